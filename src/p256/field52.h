/* Montgomery multiplication on five limbs of 52 bits, with R = 2^260, for lanes that multiply 52 bits by 52.
 *
 * Columns have twelve spare bits and never come near overflow. Factors have none, so each must be carried first. */
#ifndef PF_P256_FIELD52_H
#define PF_P256_FIELD52_H

#include "p256/lanes.h"

/* `sum` plus the low or the high 52 bits of a * b. Both factors must be below 2^52. */
INLINE lane lane_mul_low(lane sum, lane a, lane b);
INLINE lane lane_mul_high(lane sum, lane a, lane b);

/* The low 52 bits of `a`, for use only as a factor. Free where the multiplier ignores the other bits. */
INLINE lane lane_factor(lane a);

enum {
    LIMBS = 5,
    LIMB_BITS = 52,
    FACTORS_NEED_CARRY = true,
    PAIR_PARTS = 2,
};

struct fe {
    lane limb[LIMBS];
};

static const uint64_t prime[LIMBS] = {0xfffffffffffff, 0x00fffffffffff, 0x0000000000000, 0x0001000000000,
                                      0x0ffffffff0000};
static const uint64_t four_primes[LIMBS] = {0xffffffffffffc, 0x03fffffffffff, 0x0000000000000, 0x0004000000000,
                                            0x3fffffffc0000};
static const uint64_t r_squared[LIMBS] = {0x0000000000300, 0xffffffff00000, 0xffffefffffffb, 0xfdfffffffffff,
                                          0x0000004ffffff};

/* Keeps two elements in PAIR_PARTS of them. These limbs are too wide to share a lane. */
INLINE void fe_pack(fe pair[PAIR_PARTS], const fe *a, const fe *b)
{
    pair[0] = *a;
    pair[1] = *b;
}

INLINE void fe_unpack(fe *a, fe *b, const fe pair[PAIR_PARTS])
{
    *a = pair[0];
    *b = pair[1];
}

INLINE void add_multiple(lane *column, lane a, lane b)
{
    column[0] = lane_mul_low(column[0], a, b);
    column[1] = lane_mul_high(column[1], a, b);
}

INLINE void add_product(lane column[2 * LIMBS], product term)
{
    UNROLLED
    for (int i = 0; i < LIMBS; i++) {
        UNROLLED
        for (int j = 0; j < LIMBS; j++) {
            if (!term.square || i < j) {
                add_multiple(&column[i + j], term.a->limb[i], term.b->limb[j]);
            }
        }
    }
    if (term.square) {
        /* This doubles all that the columns hold, which is why only the first term may be a square. */
        UNROLLED
        for (int k = 1; k < 2 * LIMBS - 1; k++) {
            column[k] = lane_add(column[k], column[k]);
        }
        UNROLLED
        for (int i = 0; i < LIMBS; i++) {
            add_multiple(&column[2 * i], term.a->limb[i], term.a->limb[i]);
        }
    }
}

/* Clears column[0] by adding m * p. As p = 2^256 - 2^224 + 2^192 + 2^96 - 1, m is the column's own low bits. */
INLINE void clear_column(lane *column)
{
    lane m = lane_factor(column[0]);
    add_multiple(&column[1], m, lane_set(UINT64_C(1) << (96 - LIMB_BITS)));
    add_multiple(&column[3], m, lane_set(prime[3]));
    add_multiple(&column[4], m, lane_set(prime[4]));
    column[1] = lane_add(column[1], lane_shr(column[0], LIMB_BITS));
}

/* The sum of one or two products, divided by R and not yet carried. */
INLINE void multiply(fe *out, product first, product second, bool both)
{
    lane column[2 * LIMBS];
    UNROLLED
    for (int i = 0; i < LIMBS; i++) {
        column[i] = column[LIMBS + i] = lane_set(0);
    }
    add_product(column, first);
    if (both) {
        add_product(column, second);
    }
    UNROLLED
    for (int i = 0; i < LIMBS; i++) {
        clear_column(&column[i]);
    }
    UNROLLED
    for (int i = 0; i < LIMBS; i++) {
        out->limb[i] = column[LIMBS + i];
    }
}

#endif
