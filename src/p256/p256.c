/* Chooses a back end, feeds it batches, and checks it as trust.h describes. */
#include "p256/p256.h"

#include <string.h>

#include <openssl/crypto.h>

#include "base/mem.h"
#include "p256/kernel.h"
#include "p256/openssl.h"
#include "p256/trust.h"
#include "p256/wipe.h"

enum {
    /* A vector costs the same however few of its lanes are filled, and about as much as one agreement by OpenSSL. */
    KERNEL_MIN_COUNT = 2,
    /* Three vectors of eight, which share inversions. The second round has one less: every lane of the widest kernel.
     */
    SELF_TEST_COUNT = 17,
};

struct pf_p256 {
    pf_p256_openssl *openssl;
    const pf_kernel *kernel; /* NULL: OpenSSL does everything */
    void *scratch;
    pf_spot_check spot_check;
    pf_scalar scalars[PF_P256_BATCH];
};

const pf_kernel *pf_kernel_find(pf_crypto crypto)
{
    static const pf_kernel *const kernels[PF_CRYPTO_IFMA + 1] = {
        [PF_CRYPTO_PORTABLE] = &pf_kernel_portable,
#ifdef __x86_64__
        [PF_CRYPTO_AVX2] = &pf_kernel_avx2,
        [PF_CRYPTO_AVX512] = &pf_kernel_avx512,
        [PF_CRYPTO_IFMA] = &pf_kernel_ifma,
#endif
    };
    return pf_crypto_supported(crypto) ? kernels[crypto] : NULL;
}

static bool openssl_concurs(pf_p256 *p256, const pf_scalar *scalar, const pf_agreement *agreement)
{
    pf_agreement expected = {.peer = agreement->peer};
    pf_p256_openssl_agree(p256->openssl, scalar, &expected);
    bool same = CRYPTO_memcmp(expected.public_key, agreement->public_key, PF_P256_POINT_LEN) == 0 &&
                CRYPTO_memcmp(expected.secret, agreement->secret, PF_P256_SECRET_LEN) == 0;
    explicit_bzero(&expected, sizeof expected);
    return same;
}

/* The first round's public keys are the second round's peers. These keys protect nothing, so they are not wiped. */
static bool passes_self_test(pf_p256 *p256, const pf_kernel *kernel, void *scratch)
{
    pf_scalar scalars[SELF_TEST_COUNT];
    pf_agreement rounds[2][SELF_TEST_COUNT] = {0};
    pf_agreement *batch[SELF_TEST_COUNT];

    for (size_t round = 0; round < PF_COUNT(rounds); round++) {
        size_t count = SELF_TEST_COUNT - round;
        pf_scalars_draw(scalars, count);
        for (size_t i = 0; i < count; i++) {
            batch[i] = &rounds[round][i];
            batch[i]->peer = round == 0 ? pf_p256_generator : rounds[0][i].public_key;
        }
        kernel->agree(scratch, scalars, batch, count);
        for (size_t i = 0; i < count; i++) {
            if (!openssl_concurs(p256, &scalars[i], batch[i])) {
                return false;
            }
        }
    }
    return true;
}

static void try_kernel(pf_p256 *p256, const pf_kernel *kernel)
{
    size_t alignment = PF_KERNEL_ALIGNMENT;
    void *scratch = pf_must(aligned_alloc(alignment, roundup(kernel->scratch_size, alignment)));
    if (passes_self_test(p256, kernel, scratch)) {
        p256->kernel = kernel;
        p256->scratch = scratch;
        return;
    }
    pf_self_test_failed(kernel->crypto, "key agreement");
    free(scratch);
}

pf_p256 *pf_p256_new_from(const pf_kernel *const *kernels, size_t count)
{
    pf_p256 *p256 = PF_NEW(pf_p256);
    p256->openssl = pf_p256_openssl_new();
    pf_spot_check_init(&p256->spot_check);
    for (size_t i = 0; i < count && !p256->kernel && pf_kernels_trusted(); i++) {
        if (kernels[i]) {
            try_kernel(p256, kernels[i]);
        }
    }
    return p256;
}

pf_p256 *pf_p256_new(pf_crypto wanted)
{
    if (wanted == PF_CRYPTO_AUTO) {
        const pf_kernel *fastest_first[] = {pf_kernel_find(PF_CRYPTO_IFMA), pf_kernel_find(PF_CRYPTO_AVX512),
                                            pf_kernel_find(PF_CRYPTO_AVX2)};
        return pf_p256_new_from(fastest_first, PF_COUNT(fastest_first));
    }
    const pf_kernel *kernel = pf_kernel_find(wanted);
    return pf_p256_new_from(&kernel, 1);
}

void pf_p256_free(pf_p256 *p256)
{
    if (p256) {
        pf_p256_openssl_free(p256->openssl);
        free(p256->scratch);
        free(p256);
    }
}

pf_crypto pf_p256_backend(const pf_p256 *p256)
{
    return p256->kernel && pf_kernels_trusted() ? p256->kernel->crypto : PF_CRYPTO_OPENSSL;
}

static void recheck_sample(pf_p256 *p256, pf_agreement *const *batch, size_t count)
{
    for (size_t i; pf_spot_check_pick(&p256->spot_check, count, &i);) {
        if (!openssl_concurs(p256, &p256->scalars[i], batch[i])) {
            pf_spot_check_failed(p256->kernel->crypto, "key agreement");
        }
    }
}

static void agree_batch(pf_p256 *p256, pf_agreement *const *batch, size_t count, bool use_kernel)
{
    pf_scalars_draw(p256->scalars, count);
    if (use_kernel && count >= KERNEL_MIN_COUNT) {
        p256->kernel->agree(p256->scratch, p256->scalars, batch, count);
        recheck_sample(p256, batch, count);
    } else {
        for (size_t i = 0; i < count; i++) {
            pf_p256_openssl_agree(p256->openssl, &p256->scalars[i], batch[i]);
        }
    }
    explicit_bzero(p256->scalars, count * sizeof(pf_scalar));
}

/* Bad peers are weeded out here, so no back end ever sees one. Never inlined, so that all the work happens in the part
 * of the stack that is wiped afterwards. */
__attribute__((noinline)) static void agree_all(pf_p256 *p256, pf_agreement *agreements, size_t count, bool use_kernel)
{
    pf_agreement *batch[PF_P256_BATCH];
    size_t filled = 0;

    for (size_t i = 0; i < count; i++) {
        pf_agreement *agreement = &agreements[i];
        *agreement = (pf_agreement){.peer = agreement->peer, .ok = pf_p256_point_valid(agreement->peer)};
        if (agreement->ok) {
            batch[filled++] = agreement;
        }
        if (filled == PF_P256_BATCH || (filled > 0 && i == count - 1)) {
            agree_batch(p256, batch, filled, use_kernel);
            filled = 0;
        }
    }
}

void pf_p256_agree(pf_p256 *p256, pf_agreement *agreements, size_t count)
{
    bool use_kernel = pf_p256_backend(p256) != PF_CRYPTO_OPENSSL;
    agree_all(p256, agreements, count, use_kernel);
    if (use_kernel && !pf_kernels_trusted()) {
        /* A fault was found meanwhile, by this thread or another. None of that work leaves, nor any of its keys. */
        agree_all(p256, agreements, count, false);
    }
    pf_wipe_traces();
}
