/* The kernel for AVX-512 without IFMA, as in Skylake and Cascade Lake: eight lanes, and the 32-bit multiplier. */
#include "p256/kernel.h"

#ifdef __x86_64__

#define PARTS 1
#define TARGET "avx512f"
#include "p256/lanes512.h"

#include "p256/field29.h"

#include "p256/batch.h"

INLINE lane lane_mul(lane a, lane b)
{
    RETURN_PARTS(lane, _mm512_mul_epu32(a.part[p], b.part[p]));
}

INLINE lane lane_pin(lane a)
{
    __asm__ volatile("" : "+v"(a.part[0]));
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

const pf_kernel pf_kernel_avx512 = {PF_CRYPTO_AVX512, sizeof(workspace), agree};

#endif
