/* The kernel for AVX-512 IFMA, on eight lanes. portable.c is its twin in plain C. */
#include "p256/kernel.h"

#ifdef __x86_64__

#define PARTS 1
#include "p256/ifma.h"

/* Sixteen lanes are faster for each agreement, but not by enough to pay for eight empty ones. */
static void agree_at_best_width(void *scratch, const pf_scalar *scalars, pf_agreement *const *agreements, size_t count)
{
    size_t vectors = (count + LANES - 1) / LANES;
    (vectors % 2 == 0 ? pf_ifma_agree_wide : agree)(scratch, scalars, agreements, count);
}

const pf_kernel pf_kernel_ifma = {PF_CRYPTO_IFMA, IFMA_SCRATCH_SIZE, agree_at_best_width};

#endif
