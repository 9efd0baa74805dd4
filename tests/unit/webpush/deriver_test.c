/* Compares key derivation in vector lanes with OpenSSL's own HKDF, and checks that a fault in it is caught.
 *
 * HKDF_CASES sets the number of random cases. */
#include <openssl/core_names.h>
#include <openssl/kdf.h>

#include "base/mem.h"
#include "p256/cases.h"
#include "webpush/ece_internal.h"
#include "webpush/vectors.h"

enum {
    LONGEST_GAP = 2048 /* between spot checks */
};

static struct {
    uint8_t secret[PF_P256_SECRET_LEN], auth[PF_AUTH_LEN], salt[PF_SALT_LEN], points[2][PF_P256_POINT_LEN];
} inputs[PF_P256_BATCH];
static pf_key_material materials[PF_P256_BATCH];
static pf_content_keys keys[PF_P256_BATCH];
static pf_prng prng = {1};

/* A mask of 0x01 or 0x80 makes long runs of equal bits, for carries. */
static void fill(uint8_t mask, uint8_t flip)
{
    for (size_t i = 0; i < sizeof inputs; i++) {
        ((uint8_t *)inputs)[i] = (pf_prng_next(&prng) & mask) ^ flip;
    }
    for (size_t i = 0; i < PF_P256_BATCH; i++) {
        materials[i] = (pf_key_material){PF_ENCODING_AES128GCM, inputs[i].secret,    inputs[i].auth,
                                         inputs[i].salt,        inputs[i].points[0], inputs[i].points[1]};
    }
    memset(keys, 0, sizeof keys);
}

static void hkdf(uint8_t *out, size_t len, uint8_t salt[16], uint8_t secret[32], const char *info, size_t info_len)
{
    EVP_KDF *method = EVP_KDF_fetch(NULL, "HKDF", NULL);
    EVP_KDF_CTX *kdf = pf_must(EVP_KDF_CTX_new(method));
    OSSL_PARAM params[] = {
        OSSL_PARAM_utf8_string(OSSL_KDF_PARAM_DIGEST, "SHA256", 6),
        OSSL_PARAM_octet_string(OSSL_KDF_PARAM_KEY, secret, 32),
        OSSL_PARAM_octet_string(OSSL_KDF_PARAM_SALT, salt, 16),
        OSSL_PARAM_octet_string(OSSL_KDF_PARAM_INFO, (char *)info, info_len),
        OSSL_PARAM_END,
    };
    if (EVP_KDF_derive(kdf, out, len, params) != 1) {
        ck_abort_msg("HKDF failed");
    }
    EVP_KDF_CTX_free(kdf);
    EVP_KDF_free(method);
}

static void compare(const pf_hkdf_kernel *kernel, size_t count)
{
    const pf_key_material *from[PF_HKDF_MAX_LANES];
    pf_content_keys *to[PF_HKDF_MAX_LANES];
    pf_content_keys expected[PF_HKDF_MAX_LANES] = {0};

    for (size_t i = 0; i < PF_HKDF_MAX_LANES; i++) {
        from[i] = i < count ? &materials[i] : NULL;
        to[i] = &keys[i];
    }
    for (size_t i = 0; i < count; i++) {
        char info[sizeof "WebPush: info" + sizeof inputs[i].points] = "WebPush: info";
        uint8_t ikm[32];

        memcpy(info + sizeof "WebPush: info", inputs[i].points, sizeof inputs[i].points);
        hkdf(ikm, sizeof ikm, inputs[i].auth, inputs[i].secret, info, sizeof info);
        hkdf(expected[i].key, 16, inputs[i].salt, ikm, "Content-Encoding: aes128gcm", 28);
        hkdf(expected[i].nonce, 12, inputs[i].salt, ikm, "Content-Encoding: nonce", 24);
    }
    kernel->derive(from, to, count);
    ck_assert_mem_eq(keys, expected, sizeof expected);
}

START_TEST(random_cases_match_openssl_however_many_lanes_are_filled)
{
    const pf_hkdf_kernel *kernel = pf_hkdf_kernel_find(_i);
    const char *setting = getenv("HKDF_CASES");

    for (size_t done = 0, count = 0; done < (setting ? strtoul(setting, NULL, 10) : 1000); done += count) {
        count = count % kernel->lanes + 1;
        fill(0xff, 0);
        compare(kernel, count);
    }
}
END_TEST

START_TEST(long_runs_of_equal_bits_match_openssl)
{
    static const uint8_t masks[] = {0, 0x01, 0x80}, flips[] = {0, 0xff, 0x36, 0x5c};
    const pf_hkdf_kernel *kernel = pf_hkdf_kernel_find(_i);

    for (size_t i = 0; i < PF_COUNT(masks) * PF_COUNT(flips); i++) {
        fill(masks[i % PF_COUNT(masks)], flips[i / PF_COUNT(masks)]);
        compare(kernel, kernel->lanes);
    }
}
END_TEST

START_TEST(a_batch_of_any_size_may_mix_both_codings)
{
    pf_deriver deriver;

    pf_deriver_init(&deriver, _i, pf_hkdf_kernel_find(_i));
    ck_assert((deriver.kernel != NULL) == (_i >= PF_CRYPTO_AVX2));
    for (size_t count = 0; count <= PF_P256_BATCH; count++) {
        pf_content_keys expected[PF_P256_BATCH] = {0};

        fill(0xff, 0);
        for (size_t i = 0; i < count; i++) {
            materials[i].encoding = pf_prng_next(&prng) % 4 ? PF_ENCODING_AES128GCM : PF_ENCODING_AESGCM;
            pf_content_keys_derive(&materials[i], &expected[i]);
        }
        ck_assert(pf_deriver_run(&deriver, materials, keys, count));
        ck_assert(memcmp(keys, expected, sizeof keys) == 0);
    }
}
END_TEST

static enum {
    FAULT_NONE,
    FAULT_KEY,
    FAULT_NONCE,
    FAULT_LAST_LANE,
} fault;

static void derive_with_fault(const pf_key_material *const *from, pf_content_keys *const *to, size_t count)
{
    for (size_t i = 0; i < count; i++) {
        pf_content_keys_derive(from[i], to[i]);
        to[i]->key[15] ^= fault == FAULT_KEY || (fault == FAULT_LAST_LANE && i == PF_HKDF_MAX_LANES - 1);
        to[i]->nonce[11] ^= fault == FAULT_NONCE;
    }
}

static const pf_hkdf_kernel faulty_kernel = {PF_HKDF_MAX_LANES, derive_with_fault};

START_TEST(a_kernel_that_fails_its_self_test_is_not_used)
{
    pf_deriver deriver;

    fault = _i;
    p256_capture_log();
    pf_deriver_init(&deriver, PF_CRYPTO_IFMA, &faulty_kernel);
    p256_assert_fault_logged("will not be used for key derivation");
    ck_assert_ptr_null(deriver.kernel);
}
END_TEST

START_TEST(a_later_fault_turns_the_process_to_openssl_and_its_batch_is_redone)
{
    static pf_sealing sealings[PF_P256_BATCH];
    static uint8_t bodies[PF_P256_BATCH][128];
    uint8_t private_key[PF_P256_SECRET_LEN], p256dh[PF_P256_POINT_LEN], auth[PF_AUTH_LEN] = {0};
    pf_ece *ece = pf_ece_new(PF_CRYPTO_AUTO);
    pf_p256 *bystander = pf_p256_new(PF_CRYPTO_PORTABLE);

    decode(RFC_BROWSER_PRIVATE, private_key, sizeof private_key);
    decode(RFC_BROWSER_PUBLIC, p256dh, sizeof p256dh);
    for (size_t i = 0; i < PF_P256_BATCH; i++) {
        sealings[i] = (pf_sealing){p256dh, auth, PF_STR("hi"), .body = bodies[i]};
    }
    pf_deriver_init(&ece->deriver, PF_CRYPTO_IFMA, &faulty_kernel);
    fault = _i;
    p256_capture_log();
    for (size_t done = 0; done < LONGEST_GAP && pf_kernels_trusted(); done += PF_P256_BATCH) {
        pf_ece_seal(ece, sealings, PF_P256_BATCH);
    }
    p256_assert_fault_logged("in key derivation, and OpenSSL now takes over");
    ck_assert_int_eq(pf_ece_backend(ece), PF_CRYPTO_OPENSSL);
    ck_assert_int_eq(pf_p256_backend(bystander), PF_CRYPTO_OPENSSL);

    for (size_t i = 0; i < PF_P256_BATCH; i++) {
        pf_opening opening = {private_key, p256dh, auth, .body = {(const char *)bodies[i], sealings[i].body_len}};
        pf_buf payload = {0};
        assert_ok(pf_ece_open(ece, &opening, &payload, NULL));
        pf_buf_deinit(&payload);
    }
    pf_p256_free(bystander);
    pf_ece_free(ece);
}
END_TEST

START_TEST(the_back_end_chooses_the_hashing_too)
{
    pf_ece *ece = pf_ece_new(_i);
    ck_assert(ece->deriver.kernel == pf_hkdf_kernel_find(_i));
    pf_ece_free(ece);
}
END_TEST

void add_tests(TCase *tests)
{
    if (getenv("HKDF_CASES")) {
        tcase_set_timeout(tests, 0);
    }
    for (pf_crypto crypto = PF_CRYPTO_AVX2; crypto <= PF_CRYPTO_AVX512; crypto++) {
        if (p256_runs_here(crypto)) {
            tcase_add_loop_test(tests, random_cases_match_openssl_however_many_lanes_are_filled, crypto, crypto + 1);
            tcase_add_loop_test(tests, long_runs_of_equal_bits_match_openssl, crypto, crypto + 1);
        }
    }
    p256_add_for_each(tests, a_batch_of_any_size_may_mix_both_codings, PF_CRYPTO_OPENSSL);
    p256_add_for_each(tests, the_back_end_chooses_the_hashing_too, PF_CRYPTO_OPENSSL);
    tcase_add_loop_test(tests, a_kernel_that_fails_its_self_test_is_not_used, FAULT_KEY, FAULT_LAST_LANE + 1);
    tcase_add_loop_test(tests, a_later_fault_turns_the_process_to_openssl_and_its_batch_is_redone, FAULT_KEY,
                        FAULT_NONCE + 1);
}
