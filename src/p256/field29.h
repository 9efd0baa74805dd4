/* Montgomery multiplication on nine limbs of 29 bits, with R = 2^261, for lanes that multiply 32 bits by 32.
 *
 * A column sums at most eight full-sized partial products, so it stays within 64 bits if the limbs of the factors
 * multiply to less than 2^61. The three spare bits let a sum or a difference be a factor without carrying first. */
#ifndef PF_P256_FIELD29_H
#define PF_P256_FIELD29_H

#include "p256/lanes.h"

/* Both must be below 2^32. */
INLINE lane lane_mul(lane a, lane b);

/* Returns `a`, and makes the compiler compute it here. Left alone, compilers reorder the sums below until they need
 * several times the registers that there are. */
INLINE lane lane_pin(lane a);

/* Two lanes of numbers below 2^32 in the room of one. */
INLINE lane lane_pack(lane low, lane high);
INLINE void lane_unpack(lane *low, lane *high, lane packed);

enum {
    LIMBS = 9,
    LIMB_BITS = 29,
    FACTORS_NEED_CARRY = false,
    PAIR_PARTS = 1,
};

struct fe {
    lane limb[LIMBS];
};

static const uint64_t prime[LIMBS] = {0x1fffffff, 0x1fffffff, 0x1fffffff, 0x000001ff, 0x00000000,
                                      0x00000000, 0x00040000, 0x1fe00000, 0x00ffffff};
static const uint64_t four_primes[LIMBS] = {0x1ffffffc, 0x1fffffff, 0x1fffffff, 0x000007ff, 0x00000000,
                                            0x00000000, 0x00100000, 0x1f800000, 0x03ffffff};
static const uint64_t r_squared[LIMBS] = {0x00000c00, 0x00000000, 0x1fff0000, 0x1fdfffff, 0x1fbfffff,
                                          0x1fffffff, 0x1fffffff, 0x1ffffffe, 0x00000013};

/* Keeps two carried elements in PAIR_PARTS of them. */
INLINE void fe_pack(fe pair[PAIR_PARTS], const fe *a, const fe *b)
{
    UNROLLED
    for (int i = 0; i < LIMBS; i++) {
        pair->limb[i] = lane_pack(a->limb[i], b->limb[i]);
    }
}

INLINE void fe_unpack(fe *a, fe *b, const fe pair[PAIR_PARTS])
{
    UNROLLED
    for (int i = 0; i < LIMBS; i++) {
        lane_unpack(&a->limb[i], &b->limb[i], pair->limb[i]);
    }
}

INLINE void accumulate(lane *column, lane value)
{
    *column = lane_pin(lane_add(*column, value));
}

/* Adds limb `row` of one factor times the other factor. */
INLINE void add_row(lane column[2 * LIMBS], product term, int row)
{
    lane factor = term.a->limb[row];

    if (term.square) {
        accumulate(&column[2 * row], lane_mul(factor, factor));
        factor = lane_add(factor, factor);
    }
    UNROLLED
    for (int i = 0; i < LIMBS; i++) {
        if (!term.square || i > row) {
            accumulate(&column[row + i], lane_mul(factor, term.b->limb[i]));
        }
    }
}

/* Clears column[0] by adding m * p. As p = 2^256 - 2^224 + 2^192 + 2^96 - 1, m is the column's own low bits. */
INLINE void clear_column(lane *column)
{
    lane m = lane_and(column[0], lane_set((1 << LIMB_BITS) - 1));
    accumulate(&column[1], lane_shr(column[0], LIMB_BITS));
    accumulate(&column[3], lane_shl(m, 96 - 3 * LIMB_BITS));
    accumulate(&column[6], lane_shl(m, 192 - 6 * LIMB_BITS));
    accumulate(&column[7], lane_mul(m, lane_set(prime[7])));
    accumulate(&column[8], lane_mul(m, lane_set(prime[8])));
}

/* The sum of one or two products, divided by R and not yet carried. Clearing a column after each row leaves only
 * nine of them live, and those fit in registers. */
INLINE void multiply(fe *out, product first, product second, bool both)
{
    lane column[2 * LIMBS];
    UNROLLED
    for (int i = 0; i < LIMBS; i++) {
        column[i] = column[LIMBS + i] = lane_set(0);
    }
    UNROLLED
    for (int row = 0; row < LIMBS; row++) {
        /* Reading the factors again is cheaper than the copies that the compiler would otherwise spill. */
        __asm__ volatile("" ::: "memory");
        add_row(column, first, row);
        if (both) {
            add_row(column, second, row);
        }
        clear_column(&column[row]);
    }
    UNROLLED
    for (int i = 0; i < LIMBS; i++) {
        out->limb[i] = column[LIMBS + i];
    }
}

#endif
