/* The lane layer: a vector of LANES unsigned 64-bit integers, and what a kernel may do with one.
 *
 * Secrets live only in lanes, and no operation here turns a lane into a condition or an address. That is what keeps
 * the layers above in constant time.
 *
 * Before including this, define:
 *
 *   LANES        how many integers a `lane` holds
 *   lane         the vector
 *   lane_mask    a truth value for each lane
 *   lane_entry   an integer type that holds a limb, for tables that all lanes share
 *   INLINE       how to declare a function that must be inlined to keep its operands in registers
 *   FUNCTION     how to declare any other function that touches lanes. Its alignment can be worth a tenth in speed
 *   UNROLLED     what to put before a loop that must be unrolled, for the same reason as INLINE
 *
 * The multiplications are declared by the field that needs them. No sum, difference or left shift ever wraps. */
#ifndef PF_P256_LANES_H
#define PF_P256_LANES_H

#include <stdbool.h>
#include <stdint.h>

enum {
    LOOKUP_ENTRIES = 64
};

/* LANES entries of a table of pairs. */
typedef struct {
    lane_entry x[LANES];
    lane_entry y[LANES];
} lane_block;

INLINE lane lane_set(uint64_t value);
INLINE lane lane_load(const uint64_t values[LANES]);
INLINE void lane_store(uint64_t values[LANES], lane a);

INLINE lane lane_add(lane a, lane b);
INLINE lane lane_sub(lane a, lane b);
INLINE lane lane_and(lane a, lane b);
INLINE lane lane_shl(lane a, int bits);
INLINE lane lane_shr(lane a, int bits);

INLINE lane_mask lane_equal(lane a, lane b);
INLINE lane lane_select(lane_mask mask, lane if_true, lane if_false);

/* The pair at `index` in each lane, reading the whole table. */
INLINE void lane_lookup(lane *x, lane *y, const lane_block table[LOOKUP_ENTRIES / LANES], lane index);

/* A field element in each lane. */
typedef struct fe fe;

/* One term of a sum of products, as field.h hands it to a multiplier. The flag is a constant at every use. */
typedef struct {
    const fe *a;
    const fe *b;
    bool square; /* `b` is `a`, so half of the partial products are repeats. Only for the first term */
} product;

#endif
