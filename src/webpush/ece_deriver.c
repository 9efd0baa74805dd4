#include "webpush/ece_deriver.h"

#include <openssl/crypto.h>

#include "base/mem.h"

enum {
    /* A vector costs the same however few of its lanes are filled, and about as much as this many by OpenSSL. */
    KERNEL_MIN_COUNT = 6
};

/* Messages that share a vector. */
typedef struct {
    const pf_key_material *materials[PF_HKDF_MAX_LANES];
    pf_content_keys *keys[PF_HKDF_MAX_LANES];
    size_t count;
} group;

const pf_hkdf_kernel *pf_hkdf_kernel_find(pf_crypto crypto)
{
    static const pf_hkdf_kernel *const kernels[PF_CRYPTO_IFMA + 1] = {
        [PF_CRYPTO_OPENSSL] = NULL,
#ifdef __x86_64__
        [PF_CRYPTO_AVX2] = &pf_hkdf_avx2,
        [PF_CRYPTO_AVX512] = &pf_hkdf_avx512,
        [PF_CRYPTO_IFMA] = &pf_hkdf_avx512,
#endif
    };
    return pf_crypto_supported(crypto) ? kernels[crypto] : NULL;
}

static bool openssl_concurs(const pf_key_material *material, const pf_content_keys *keys)
{
    pf_content_keys expected;

    pf_content_keys_derive(material, &expected);
    bool same = CRYPTO_memcmp(&expected, keys, sizeof expected) == 0;
    explicit_bzero(&expected, sizeof expected);
    return same;
}

/* These keys protect nothing, so they are not wiped. */
static bool passes_self_test(const pf_hkdf_kernel *kernel)
{
    struct {
        uint8_t secret[PF_P256_SECRET_LEN], auth[PF_AUTH_LEN], salt[PF_SALT_LEN], points[2][PF_P256_POINT_LEN];
    } inputs[PF_HKDF_MAX_LANES];
    pf_key_material materials[PF_HKDF_MAX_LANES];
    pf_content_keys keys[PF_HKDF_MAX_LANES];
    group all;

    pf_random_bytes(inputs, sizeof inputs);
    for (size_t i = 0; i < PF_HKDF_MAX_LANES; i++) {
        materials[i] = (pf_key_material){PF_ENCODING_AES128GCM, inputs[i].secret,    inputs[i].auth,
                                         inputs[i].salt,        inputs[i].points[0], inputs[i].points[1]};
        all.materials[i] = &materials[i];
        all.keys[i] = &keys[i];
    }
    kernel->derive(all.materials, all.keys, kernel->lanes);
    for (size_t i = 0; i < kernel->lanes; i++) {
        if (!openssl_concurs(&materials[i], &keys[i])) {
            return false;
        }
    }
    return true;
}

void pf_deriver_init(pf_deriver *deriver, pf_crypto crypto, const pf_hkdf_kernel *kernel)
{
    *deriver = (pf_deriver){.crypto = crypto, .kernel = kernel};
    pf_spot_check_init(&deriver->spot_check);
    if (kernel && !passes_self_test(kernel)) {
        pf_self_test_failed(crypto, "key derivation");
        deriver->kernel = NULL;
    }
}

static void derive_group(pf_deriver *deriver, const group *next)
{
    if (next->count < KERNEL_MIN_COUNT) {
        for (size_t i = 0; i < next->count; i++) {
            pf_content_keys_derive(next->materials[i], next->keys[i]);
        }
        return;
    }
    deriver->kernel->derive(next->materials, next->keys, next->count);
    for (size_t i; pf_spot_check_pick(&deriver->spot_check, next->count, &i);) {
        if (!openssl_concurs(next->materials[i], next->keys[i])) {
            pf_spot_check_failed(deriver->crypto, "key derivation");
        }
    }
}

bool pf_deriver_run(pf_deriver *deriver, const pf_key_material *materials, pf_content_keys *keys, size_t count)
{
    bool use_kernel = deriver->kernel && pf_kernels_trusted();
    group next = {.count = 0};

    for (size_t i = 0; i < count; i++) {
        if (!use_kernel || materials[i].encoding == PF_ENCODING_AESGCM) {
            pf_content_keys_derive(&materials[i], &keys[i]);
            continue;
        }
        next.materials[next.count] = &materials[i];
        next.keys[next.count++] = &keys[i];
        if (next.count == deriver->kernel->lanes) {
            derive_group(deriver, &next);
            next.count = 0;
        }
    }
    derive_group(deriver, &next);
    return !use_kernel || pf_kernels_trusted();
}
