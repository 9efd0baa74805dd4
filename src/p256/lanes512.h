/* The lane layer on AVX-512F. Before including this, define:
 *
 *   TARGET   the instruction sets to use
 *   PARTS    how many registers make a `lane` */
#ifndef PF_P256_LANES512_H
#define PF_P256_LANES512_H

#include <immintrin.h>
#include <stdint.h>

#define INLINE static inline __attribute__((target(TARGET), always_inline))
#define FUNCTION static __attribute__((target(TARGET), noinline, aligned(64)))
#define UNROLLED _Pragma("GCC unroll 16")

enum {
    LANES = 8 * PARTS
};

typedef struct {
    __m512i part[PARTS];
} lane;

typedef struct {
    __mmask8 part[PARTS];
} lane_mask;

typedef uint64_t lane_entry;

/* Returns a `type` whose part `p` is `value`. */
#define RETURN_PARTS(type, value) \
    type out; \
    UNROLLED \
    for (int p = 0; p < PARTS; p++) { \
        out.part[p] = (value); \
    } \
    return out

#include "p256/lanes.h"

INLINE lane lane_set(uint64_t value)
{
    RETURN_PARTS(lane, _mm512_set1_epi64((long long)value));
}

INLINE lane lane_load(const uint64_t values[LANES])
{
    RETURN_PARTS(lane, _mm512_loadu_si512(values + 8 * p));
}

INLINE void lane_store(uint64_t values[LANES], lane a)
{
    UNROLLED
    for (int p = 0; p < PARTS; p++) {
        _mm512_storeu_si512(values + 8 * p, a.part[p]);
    }
}

INLINE lane lane_add(lane a, lane b)
{
    RETURN_PARTS(lane, _mm512_add_epi64(a.part[p], b.part[p]));
}

INLINE lane lane_sub(lane a, lane b)
{
    RETURN_PARTS(lane, _mm512_sub_epi64(a.part[p], b.part[p]));
}

INLINE lane lane_and(lane a, lane b)
{
    RETURN_PARTS(lane, _mm512_and_si512(a.part[p], b.part[p]));
}

INLINE lane lane_shl(lane a, int bits)
{
    RETURN_PARTS(lane, _mm512_slli_epi64(a.part[p], (unsigned)bits));
}

INLINE lane lane_shr(lane a, int bits)
{
    RETURN_PARTS(lane, _mm512_srli_epi64(a.part[p], (unsigned)bits));
}

INLINE lane_mask lane_equal(lane a, lane b)
{
    RETURN_PARTS(lane_mask, _mm512_cmpeq_epi64_mask(a.part[p], b.part[p]));
}

/* The empty statement keeps the compiler from merging this with a load. A masked load may skip the memory of its
 * unselected lanes, and here the mask is a secret. tests/e2e/object-code.test.mjs looks for such loads. */
INLINE __m512i blend(__mmask8 mask, __m512i if_true, __m512i if_false)
{
    __asm__("" : "+v"(if_true), "+v"(if_false));
    return _mm512_mask_blend_epi64(mask, if_false, if_true);
}

INLINE lane lane_select(lane_mask mask, lane if_true, lane if_false)
{
    RETURN_PARTS(lane, blend(mask.part[p], if_true.part[p], if_false.part[p]));
}

/* A permutation picks among sixteen entries within two registers. */
INLINE lane pick(const lane_entry low[8], const lane_entry high[8], lane index)
{
    RETURN_PARTS(lane, _mm512_permutex2var_epi64(_mm512_loadu_si512(low), index.part[p], _mm512_loadu_si512(high)));
}

INLINE void lane_lookup(lane *x, lane *y, const lane_block table[LOOKUP_ENTRIES / LANES], lane index)
{
    *x = *y = lane_set(0);
    UNROLLED
    for (uint64_t low = 0, high = 8; low < LOOKUP_ENTRIES; low += 16, high += 16) {
        lane_mask wanted = lane_equal(lane_shr(index, 4), lane_set(low / 16));
        *x = lane_select(wanted, pick(&table[low / LANES].x[low % LANES], &table[high / LANES].x[high % LANES], index),
                         *x);
        *y = lane_select(wanted, pick(&table[low / LANES].y[low % LANES], &table[high / LANES].y[high % LANES], index),
                         *y);
    }
}

#endif
