/* A kernel on AVX-512 IFMA, with the 52-bit multiplier. Define PARTS first, as lanes512.h asks. */
#ifndef PF_P256_IFMA_H
#define PF_P256_IFMA_H

#define TARGET "avx512f,avx512ifma"
#include "p256/lanes512.h"

#include "p256/field52.h"

#include "p256/batch.h"

enum {
    IFMA_SCRATCH_SIZE = 170 * 1024
};

_Static_assert(sizeof(workspace) <= IFMA_SCRATCH_SIZE, "the same scratch memory serves both widths");

void pf_ifma_agree_wide(void *scratch, const pf_scalar *scalars, pf_agreement *const *agreements, size_t count);

INLINE lane lane_mul_low(lane sum, lane a, lane b)
{
    RETURN_PARTS(lane, _mm512_madd52lo_epu64(sum.part[p], a.part[p], b.part[p]));
}

INLINE lane lane_mul_high(lane sum, lane a, lane b)
{
    RETURN_PARTS(lane, _mm512_madd52hi_epu64(sum.part[p], a.part[p], b.part[p]));
}

INLINE lane lane_factor(lane a)
{
    return a;
}

#endif
