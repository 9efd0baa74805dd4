/* Chooses a back end, feeds it batches, and keeps our own kernels under watch.
 *
 * A kernel is used only after it has matched OpenSSL in a self-test, and a sample of its work is then done again by
 * OpenSSL. One mismatch in that sample turns every thread to OpenSSL for the life of the process. */
#include "p256/p256.h"

#include <stdatomic.h>
#include <string.h>

#include <openssl/crypto.h>

#include "base/log.h"
#include "base/mem.h"
#include "base/random.h"
#include "p256/kernel.h"
#include "p256/openssl.h"

enum {
    /* A vector costs the same however few of its lanes are filled, and about as much as one agreement by OpenSSL. */
    KERNEL_MIN_COUNT = 2,
    SELF_TEST_COUNT = 9,     /* every lane of the widest kernel, and a second vector to share inversions with */
    RECHECK_MEAN_GAP = 1024, /* agreements */
    STACK_WIPE_SIZE = 16384,
};

struct pf_p256 {
    pf_p256_openssl *openssl;
    const pf_kernel *kernel; /* NULL: OpenSSL does everything */
    void *scratch;
    pf_prng sampler;
    size_t until_recheck;
    pf_scalar scalars[PF_P256_BATCH];
};

static atomic_bool kernels_distrusted;

const char *pf_crypto_name(pf_crypto crypto)
{
    static const char *const names[] = {"auto", "openssl", "portable", "avx2", "ifma"};
    return names[crypto];
}

const pf_kernel *pf_kernel_find(pf_crypto crypto)
{
    switch (crypto) {
    case PF_CRYPTO_PORTABLE:
        return pf_kernel_portable();
    case PF_CRYPTO_AVX2:
        return pf_kernel_avx2();
    case PF_CRYPTO_IFMA:
        return pf_kernel_ifma();
    default:
        return NULL;
    }
}

bool pf_crypto_supported(pf_crypto crypto)
{
    return crypto == PF_CRYPTO_AUTO || crypto == PF_CRYPTO_OPENSSL || pf_kernel_find(crypto);
}

/* Zeroes the stack that the caller's callees have used. AddressSanitizer would move the array off the stack, and a
 * stack protector would keep it from the edge of the frame. */
__attribute__((noinline, no_sanitize_address, no_stack_protector)) static void wipe_stack(void)
{
    uint8_t below[STACK_WIPE_SIZE];
    explicit_bzero(below, sizeof below);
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
        pf_scalars_draw(scalars, SELF_TEST_COUNT);
        for (size_t i = 0; i < SELF_TEST_COUNT; i++) {
            batch[i] = &rounds[round][i];
            batch[i]->peer = round == 0 ? pf_p256_generator : rounds[0][i].public_key;
        }
        kernel->agree(scratch, scalars, batch, SELF_TEST_COUNT);
        for (size_t i = 0; i < SELF_TEST_COUNT; i++) {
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
    pf_log(PF_LOG_ERROR,
           "CRYPTO FAULT: the %s back end disagreed with OpenSSL in its self-test and will not be used. "
           "Please report this, with the CPU model and the compiler",
           pf_crypto_name(kernel->crypto));
    free(scratch);
}

/* The gap varies so that the sample falls on every lane, whatever the size of the batches. */
static size_t next_gap(pf_p256 *p256)
{
    return 1 + pf_prng_next(&p256->sampler) % (2 * RECHECK_MEAN_GAP - 1);
}

pf_p256 *pf_p256_new_from(const pf_kernel *const *kernels, size_t count)
{
    pf_p256 *p256 = PF_NEW(pf_p256);
    p256->openssl = pf_p256_openssl_new();
    pf_random_bytes(&p256->sampler, sizeof p256->sampler);
    p256->until_recheck = next_gap(p256);
    for (size_t i = 0; i < count && !p256->kernel && !kernels_distrusted; i++) {
        if (kernels[i]) {
            try_kernel(p256, kernels[i]);
        }
    }
    return p256;
}

pf_p256 *pf_p256_new(pf_crypto wanted)
{
    if (wanted == PF_CRYPTO_AUTO) {
        const pf_kernel *fastest_first[] = {pf_kernel_ifma(), pf_kernel_avx2()};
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
    return p256->kernel && !kernels_distrusted ? p256->kernel->crypto : PF_CRYPTO_OPENSSL;
}

static void recheck_sample(pf_p256 *p256, pf_agreement *const *batch, size_t count)
{
    for (; p256->until_recheck < count; p256->until_recheck += next_gap(p256)) {
        size_t i = p256->until_recheck;
        if (!openssl_concurs(p256, &p256->scalars[i], batch[i]) && !atomic_exchange(&kernels_distrusted, true)) {
            pf_log(PF_LOG_ERROR,
                   "CRYPTO FAULT: the %s back end disagreed with OpenSSL, which now takes over. Some earlier messages "
                   "may have been unreadable. Please report this, with the CPU model and the compiler",
                   pf_crypto_name(p256->kernel->crypto));
        }
    }
    p256->until_recheck -= count;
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
    if (use_kernel && kernels_distrusted) {
        /* A fault was found meanwhile, by this thread or another. None of that work leaves, nor any of its keys. */
        agree_all(p256, agreements, count, false);
    }
    wipe_stack();
}
