/* The kernel for AVX-512 IFMA: eight lanes, and the 52-bit multiplier. portable.c is its twin in plain C. */
#include "p256/kernel.h"

#ifdef __x86_64__

#include <immintrin.h>

#define INLINE static inline __attribute__((target("avx512f,avx512ifma"), always_inline))
#define FUNCTION static __attribute__((target("avx512f,avx512ifma"), noinline))
#define UNROLLED _Pragma("GCC unroll 16")

enum {
    LANES = 8
};

typedef __m512i lane;
typedef __mmask8 lane_mask;
typedef uint64_t lane_entry;

#include "p256/field52.h"

#include "p256/batch.h"

INLINE lane lane_set(uint64_t value)
{
    return _mm512_set1_epi64((long long)value);
}

INLINE lane lane_load(const uint64_t values[LANES])
{
    return _mm512_loadu_si512(values);
}

INLINE lane lane_load_bytes(const uint8_t values[LANES])
{
    return _mm512_cvtepu8_epi64(_mm_loadl_epi64((const void *)values));
}

INLINE void lane_store(uint64_t values[LANES], lane a)
{
    _mm512_storeu_si512(values, a);
}

INLINE lane lane_add(lane a, lane b)
{
    return _mm512_add_epi64(a, b);
}

INLINE lane lane_sub(lane a, lane b)
{
    return _mm512_sub_epi64(a, b);
}

INLINE lane lane_and(lane a, lane b)
{
    return _mm512_and_si512(a, b);
}

INLINE lane lane_shl(lane a, int bits)
{
    return _mm512_slli_epi64(a, (unsigned)bits);
}

INLINE lane lane_shr(lane a, int bits)
{
    return _mm512_srli_epi64(a, (unsigned)bits);
}

INLINE lane lane_mul_low(lane sum, lane a, lane b)
{
    return _mm512_madd52lo_epu64(sum, a, b);
}

INLINE lane lane_mul_high(lane sum, lane a, lane b)
{
    return _mm512_madd52hi_epu64(sum, a, b);
}

INLINE lane lane_factor(lane a)
{
    return a;
}

INLINE lane_mask lane_equal(lane a, lane b)
{
    return _mm512_cmpeq_epi64_mask(a, b);
}

/* The empty statement keeps the compiler from merging this with a load. A masked load may skip the memory of its
 * unselected lanes, and here the mask is a secret. */
INLINE lane lane_select(lane_mask mask, lane if_true, lane if_false)
{
    __asm__("" : "+v"(if_true), "+v"(if_false));
    return _mm512_mask_blend_epi64(mask, if_false, if_true);
}

/* A permutation picks among sixteen entries within two registers. */
INLINE void lane_lookup(lane *x, lane *y, const lane_block table[LOOKUP_ENTRIES / LANES], lane index)
{
    *x = *y = lane_set(0);
    UNROLLED
    for (uint64_t group = 0; group < LOOKUP_ENTRIES / 16; group++) {
        const lane_block *blocks = &table[2 * group];
        lane_mask wanted = lane_equal(lane_shr(index, 4), lane_set(group));
        *x = lane_select(wanted, _mm512_permutex2var_epi64(lane_load(blocks[0].x), index, lane_load(blocks[1].x)), *x);
        *y = lane_select(wanted, _mm512_permutex2var_epi64(lane_load(blocks[0].y), index, lane_load(blocks[1].y)), *y);
    }
}

/* VZEROALL leaves out the upper sixteen registers and the masks. */
INLINE void lane_wipe_registers(void)
{
    _mm256_zeroall();
    __asm__ volatile(".irp r, 16, 17, 18, 19, 20, 21, 22, 23, 24, 25, 26, 27, 28, 29, 30, 31\n"
                     "vpxord %%zmm\\r, %%zmm\\r, %%zmm\\r\n"
                     ".endr\n"
                     ".irp r, 0, 1, 2, 3, 4, 5, 6, 7\n"
                     "kxorw %%k\\r, %%k\\r, %%k\\r\n"
                     ".endr" ::
                         : "xmm16", "xmm17", "xmm18", "xmm19", "xmm20", "xmm21", "xmm22", "xmm23", "xmm24", "xmm25",
                           "xmm26", "xmm27", "xmm28", "xmm29", "xmm30", "xmm31", "k0", "k1", "k2", "k3", "k4", "k5",
                           "k6", "k7");
}

const pf_kernel *pf_kernel_ifma(void)
{
    static const pf_kernel kernel = {PF_CRYPTO_IFMA, sizeof(workspace), agree};
    return __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512ifma") ? &kernel : NULL;
}

#else

const pf_kernel *pf_kernel_ifma(void)
{
    return NULL;
}

#endif
