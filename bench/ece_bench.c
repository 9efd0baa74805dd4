/* What sealing a message costs beyond key agreement: each way to derive its keys, and then AES-GCM. */
#include <stdio.h>
#include <time.h>

#include <openssl/core_names.h>
#include <openssl/kdf.h>

#include "base/mem.h"
#include "webpush/ece_internal.h"

enum {
    ROUNDS = 20,
    MESSAGES = 64 * PF_P256_BATCH,
    PAYLOAD_LEN = 256
};

static pf_ece *ece;
static EVP_KDF_CTX *kdf;
static uint8_t input[PAYLOAD_LEN];

static void derive(void)
{
    pf_key_material material = {PF_ENCODING_AES128GCM, input, input, input, input, input};
    pf_content_keys_derive(&material, &(pf_content_keys){0});
}

static void derive_batch(void)
{
    static pf_key_material materials[PF_P256_BATCH];

    for (size_t i = 0; i < PF_P256_BATCH; i++) {
        materials[i] = (pf_key_material){PF_ENCODING_AES128GCM, input, input, input, input, input};
    }
    if (!pf_deriver_run(&ece->deriver, materials, ece->keys, PF_P256_BATCH)) {
        abort();
    }
}

static void derive_with_evp(void)
{
    static const size_t info_lens[] = {144, 28, 24};
    uint8_t output[32];

    for (size_t i = 0; i < PF_COUNT(info_lens); i++) {
        OSSL_PARAM params[] = {
            OSSL_PARAM_utf8_string(OSSL_KDF_PARAM_DIGEST, "SHA256", 6),
            OSSL_PARAM_octet_string(OSSL_KDF_PARAM_KEY, input, PF_P256_SECRET_LEN),
            OSSL_PARAM_octet_string(OSSL_KDF_PARAM_SALT, input, PF_SALT_LEN),
            OSSL_PARAM_octet_string(OSSL_KDF_PARAM_INFO, input, info_lens[i]),
            OSSL_PARAM_END,
        };
        EVP_KDF_CTX_reset(kdf);
        if (EVP_KDF_derive(kdf, output, sizeof output, params) != 1) {
            abort();
        }
    }
}

static void seal(void)
{
    static const pf_agreement agreement = {.ok = true};
    static uint8_t body[PF_MAX_BODY_LEN];
    pf_sealing sealing = {input, input, {(const char *)input, PAYLOAD_LEN}, .body = body};

    pf_ece_seal_with(ece, &sealing, &agreement, input);
}

static void measure(const char *name, void (*work)(void), int messages_each)
{
    clock_t best = 0;

    for (int round = 0; round < ROUNDS; round++) {
        clock_t start = clock();
        for (int i = 0; i < MESSAGES; i += messages_each) {
            work();
        }
        clock_t spent = clock() - start;
        best = round == 0 ? spent : MIN(best, spent);
    }
    printf("%-32s %5.2f µs a message\n", name, (double)best * 1e6 / CLOCKS_PER_SEC / MESSAGES);
}

int main(void)
{
    EVP_KDF *hkdf = pf_must(EVP_KDF_fetch(NULL, "HKDF", NULL));

    kdf = pf_must(EVP_KDF_CTX_new(hkdf));
    ece = pf_ece_new(PF_CRYPTO_OPENSSL);
    measure("key derivation through EVP_KDF", derive_with_evp, 1);
    measure("key derivation", derive, 1);
    measure("derivation and AES-GCM, 256 B", seal, 1);
    for (pf_crypto crypto = PF_CRYPTO_AVX2; crypto <= PF_CRYPTO_AVX512 && pf_crypto_supported(crypto); crypto++) {
        pf_deriver_init(&ece->deriver, crypto, pf_hkdf_kernel_find(crypto));
        measure(crypto == PF_CRYPTO_AVX2 ? "key derivation in lanes, avx2" : "key derivation in lanes, avx512",
                derive_batch, PF_P256_BATCH);
    }
    pf_ece_free(ece);
    EVP_KDF_CTX_free(kdf);
    EVP_KDF_free(hkdf);
    return 0;
}
