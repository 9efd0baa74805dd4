/* The twin of ifma.c in plain C. It lets any CPU, and Valgrind, run the logic of that kernel. */
#include "p256/kernel.h"

#define INLINE static inline
#define FUNCTION static __attribute__((noinline))
#define UNROLLED /* with a loop in every operation too, sanitized builds would take minutes */

enum {
    LANES = 8
};

typedef struct {
    uint64_t value[LANES];
} lane;

typedef lane lane_mask; /* all ones or all zeros */
typedef uint64_t lane_entry;

#include "p256/field52.h"

#include "p256/batch.h"

__extension__ typedef unsigned __int128 uint128;

/* All ones if they are equal. The empty statement hides from the compiler that it could branch on the result. */
static uint64_t equal_mask(uint64_t a, uint64_t b)
{
    uint64_t mask = (((a ^ b) | (0 - (a ^ b))) >> 63) - 1;
    __asm__("" : "+r"(mask));
    return mask;
}

INLINE lane lane_set(uint64_t value)
{
    lane out;
    for (int l = 0; l < LANES; l++) {
        out.value[l] = value;
    }
    return out;
}

INLINE lane lane_load(const uint64_t values[LANES])
{
    lane out;
    for (int l = 0; l < LANES; l++) {
        out.value[l] = values[l];
    }
    return out;
}

INLINE void lane_store(uint64_t values[LANES], lane a)
{
    memcpy(values, a.value, sizeof a.value);
}

INLINE lane lane_add(lane a, lane b)
{
    lane out;
    for (int l = 0; l < LANES; l++) {
        out.value[l] = a.value[l] + b.value[l];
    }
    return out;
}

INLINE lane lane_sub(lane a, lane b)
{
    lane out;
    for (int l = 0; l < LANES; l++) {
        out.value[l] = a.value[l] - b.value[l];
    }
    return out;
}

INLINE lane lane_and(lane a, lane b)
{
    lane out;
    for (int l = 0; l < LANES; l++) {
        out.value[l] = a.value[l] & b.value[l];
    }
    return out;
}

INLINE lane lane_shl(lane a, int bits)
{
    lane out;
    for (int l = 0; l < LANES; l++) {
        out.value[l] = a.value[l] << bits;
    }
    return out;
}

INLINE lane lane_shr(lane a, int bits)
{
    lane out;
    for (int l = 0; l < LANES; l++) {
        out.value[l] = a.value[l] >> bits;
    }
    return out;
}

/* The hardware ignores all but the low 52 bits of each factor. So does this, or it would hide a missing carry. */
static uint128 product52(uint64_t a, uint64_t b)
{
    return (uint128)(a & LIMB_MASK) * (b & LIMB_MASK);
}

INLINE lane lane_mul_low(lane sum, lane a, lane b)
{
    lane out;
    for (int l = 0; l < LANES; l++) {
        out.value[l] = sum.value[l] + ((uint64_t)product52(a.value[l], b.value[l]) & LIMB_MASK);
    }
    return out;
}

INLINE lane lane_mul_high(lane sum, lane a, lane b)
{
    lane out;
    for (int l = 0; l < LANES; l++) {
        out.value[l] = sum.value[l] + (uint64_t)(product52(a.value[l], b.value[l]) >> LIMB_BITS);
    }
    return out;
}

INLINE lane lane_factor(lane a)
{
    return a;
}

INLINE lane_mask lane_equal(lane a, lane b)
{
    lane out;
    for (int l = 0; l < LANES; l++) {
        out.value[l] = equal_mask(a.value[l], b.value[l]);
    }
    return out;
}

INLINE lane lane_select(lane_mask mask, lane if_true, lane if_false)
{
    lane out;
    for (int l = 0; l < LANES; l++) {
        out.value[l] = (if_true.value[l] & mask.value[l]) | (if_false.value[l] & ~mask.value[l]);
    }
    return out;
}

INLINE void lane_lookup(lane *x, lane *y, const lane_block table[LOOKUP_ENTRIES / LANES], lane index)
{
    *x = *y = lane_set(0);
    for (uint64_t entry = 0; entry < LOOKUP_ENTRIES; entry++) {
        lane_mask wanted = lane_equal(index, lane_set(entry));
        *x = lane_select(wanted, lane_set(table[entry / LANES].x[entry % LANES]), *x);
        *y = lane_select(wanted, lane_set(table[entry / LANES].y[entry % LANES]), *y);
    }
}

const pf_kernel pf_kernel_portable = {PF_CRYPTO_PORTABLE, sizeof(workspace), agree};
