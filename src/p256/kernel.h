/* Our own back ends. A kernel does one agreement in each lane of a vector, and is assembled from four layers:
 *
 *   batch.h                 the two scalar multiplications, for a whole batch
 *   curve.h                 points
 *   field.h                 numbers modulo p, with the multiplier of field29.h or field52.h
 *   lanes.h                 integer operations, supplied by avx2.c, lanes512.h or portable.c
 *
 * Each kernel's C file includes all four, so all compile the same logic. docs/cryptography.md has
 * the design. Only this module, its tests and its benchmark include this header. */
#ifndef PF_P256_KERNEL_H
#define PF_P256_KERNEL_H

#include "p256/p256.h"
#include "p256/scalar.h"

enum {
    PF_KERNEL_ALIGNMENT = 64
};

typedef struct {
    pf_crypto crypto;
    size_t scratch_size;

    /* Fills `public_key` and `secret` of 1 to PF_P256_BATCH agreements, whose peers must be valid. Leaves no secret in
     * `scratch`; the registers and the stack are the caller's to wipe. */
    void (*agree)(void *scratch, const pf_scalar *scalars, pf_agreement *const *agreements, size_t count);
} pf_kernel;

extern const uint8_t pf_p256_generator[PF_P256_POINT_LEN];

/* Take these from pf_kernel_find(). All but the first exist only on x86-64. */
extern const pf_kernel pf_kernel_portable, pf_kernel_avx2, pf_kernel_avx512, pf_kernel_ifma;

/* NULL if this CPU cannot run it, and for PF_CRYPTO_AUTO and PF_CRYPTO_OPENSSL. */
const pf_kernel *pf_kernel_find(pf_crypto crypto);

/* pf_p256_new() with the first of these kernels that passes its self-test. NULL entries are skipped. */
pf_p256 *pf_p256_new_from(const pf_kernel *const *kernels, size_t count);

#endif
