/* The kernel for AVX2: four lanes, and the 32-bit multiplier. */
#include "p256/kernel.h"

#ifdef __x86_64__

#include <immintrin.h>

#define INLINE static inline __attribute__((target("avx2"), always_inline))
#define FUNCTION static __attribute__((target("avx2"), noinline, aligned(64)))
#define UNROLLED _Pragma("GCC unroll 16")

enum {
    LANES = 4
};

typedef __m256i lane;
typedef __m256i lane_mask;
typedef uint32_t lane_entry;

#include "p256/field29.h"

#include "p256/batch.h"

INLINE lane lane_set(uint64_t value)
{
    return _mm256_set1_epi64x((long long)value);
}

INLINE lane lane_load(const uint64_t values[LANES])
{
    return _mm256_loadu_si256((const void *)values);
}

INLINE void lane_store(uint64_t values[LANES], lane a)
{
    _mm256_storeu_si256((void *)values, a);
}

INLINE lane lane_add(lane a, lane b)
{
    return _mm256_add_epi64(a, b);
}

INLINE lane lane_sub(lane a, lane b)
{
    return _mm256_sub_epi64(a, b);
}

INLINE lane lane_and(lane a, lane b)
{
    return _mm256_and_si256(a, b);
}

INLINE lane lane_shl(lane a, int bits)
{
    return _mm256_slli_epi64(a, bits);
}

INLINE lane lane_shr(lane a, int bits)
{
    return _mm256_srli_epi64(a, bits);
}

INLINE lane lane_mul(lane a, lane b)
{
    return _mm256_mul_epu32(a, b);
}

INLINE lane lane_pin(lane a)
{
    __asm__ volatile("" : "+x"(a));
    return a;
}

INLINE lane lane_pack(lane low, lane high)
{
    return lane_add(low, lane_shl(high, 32));
}

INLINE void lane_unpack(lane *low, lane *high, lane packed)
{
    *low = lane_and(packed, lane_set(UINT32_MAX));
    *high = lane_shr(packed, 32);
}

INLINE lane_mask lane_equal(lane a, lane b)
{
    return _mm256_cmpeq_epi64(a, b);
}

INLINE lane lane_select(lane_mask mask, lane if_true, lane if_false)
{
    return _mm256_blendv_epi8(if_false, if_true, mask);
}

/* A permutation picks among the four entries in each half of a register: x for every lane in the low half, and y in
 * the high half. Permuting across the halves is several times slower on some CPUs. */
INLINE void lane_lookup(lane *x, lane *y, const lane_block table[LOOKUP_ENTRIES / LANES], lane index)
{
    __m256i indexes = _mm256_permutevar8x32_epi32(index, _mm256_setr_epi32(0, 2, 4, 6, 0, 2, 4, 6));
    __m256 found = _mm256_setzero_ps();
    UNROLLED
    for (int block = 0; block < LOOKUP_ENTRIES / LANES; block++) {
        __m256i wanted = _mm256_cmpeq_epi32(_mm256_srli_epi32(indexes, 2), _mm256_set1_epi32(block));
        __m256 picked = _mm256_permutevar_ps(_mm256_loadu_ps((const void *)&table[block]), indexes);
        found = _mm256_blendv_ps(found, picked, _mm256_castsi256_ps(wanted));
    }
    *x = _mm256_cvtepu32_epi64(_mm256_castsi256_si128(_mm256_castps_si256(found)));
    *y = _mm256_cvtepu32_epi64(_mm256_extracti128_si256(_mm256_castps_si256(found), 1));
}

const pf_kernel pf_kernel_avx2 = {PF_CRYPTO_AVX2, sizeof(workspace), agree};

#endif
