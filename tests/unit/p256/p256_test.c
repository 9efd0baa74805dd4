#include "base/mem.h"
#include "p256/cases.h"
#include "support/suite.h"

enum {
    COUNT = 2 * PF_P256_BATCH + 3,
    LONGEST_GAP = 2048, /* between rechecks */
};

/* The subscribers' side: private keys, and the points that go with them. */
static pf_scalar keys[COUNT];
static p256_point points[COUNT];
static pf_agreement agreements[COUNT];

static void subscribe(void)
{
    pf_prng prng = {1};
    for (size_t i = 0; i < COUNT; i++) {
        pf_prng same = prng;
        keys[i] = p256_random_scalar(&same);
        points[i] = p256_random_point(&prng);
        agreements[i] = (pf_agreement){.peer = points[i].bytes};
    }
}

static void assert_subscriber_agrees(size_t i)
{
    ck_assert(agreements[i].ok);
    p256_point ours;
    memcpy(ours.bytes, agreements[i].public_key, sizeof ours);
    BIGNUM *key = BN_bin2bn(keys[i].bytes, sizeof keys[i], NULL);
    p256_point shared = p256_multiply(key, &ours);
    BN_free(key);
    ck_assert_mem_eq(agreements[i].secret, shared.bytes + 1, PF_P256_SECRET_LEN);
}

static void assert_subscribers_agree(size_t count)
{
    for (size_t i = 0; i < count; i++) {
        assert_subscriber_agrees(i);
    }
}

START_TEST(subscribers_derive_the_same_secret_whatever_the_count)
{
    static const size_t counts[] = {0, 1, 2, PF_P256_BATCH, PF_P256_BATCH + 1, COUNT - 1};
    pf_p256 *p256 = pf_p256_new(_i);
    for (size_t i = 0; i < PF_COUNT(counts); i++) {
        subscribe();
        pf_p256_agree(p256, agreements, counts[i]);
        assert_subscribers_agree(counts[i]);
        ck_assert(!agreements[counts[i]].ok);
    }
    ck_assert_int_eq(pf_p256_backend(p256), _i);
    pf_p256_free(p256);
}
END_TEST

START_TEST(every_agreement_has_a_fresh_key)
{
    pf_p256 *p256 = pf_p256_new(_i);
    for (size_t i = 0; i < COUNT; i++) {
        agreements[i].peer = pf_p256_generator;
    }
    pf_p256_agree(p256, agreements, PF_P256_BATCH + 3);
    pf_p256_agree(p256, agreements + PF_P256_BATCH + 3, COUNT - PF_P256_BATCH - 3);
    size_t repeats = 0;
    for (size_t i = 0; i < COUNT; i++) {
        for (size_t j = 0; j < i; j++) {
            repeats += memcmp(agreements[i].public_key, agreements[j].public_key, PF_P256_POINT_LEN) == 0;
        }
    }
    ck_assert_uint_eq(repeats, 0);
    pf_p256_free(p256);
}
END_TEST

START_TEST(a_bad_peer_spoils_no_other)
{
    static const uint8_t zero[PF_P256_SECRET_LEN];
    pf_p256 *p256 = pf_p256_new(_i);
    subscribe();
    pf_p256_agree(p256, agreements, 11);

    points[0].bytes[64] ^= 1;
    points[5].bytes[0] = 0x02;
    points[10] = (p256_point){{0x04}};
    pf_p256_agree(p256, agreements, 11);
    for (size_t i = 0; i < 11; i++) {
        if (i % 5 == 0) {
            ck_assert(!agreements[i].ok);
            ck_assert_mem_eq(agreements[i].secret, zero, sizeof zero);
        } else {
            assert_subscriber_agrees(i);
        }
    }
    ck_assert_int_eq(pf_p256_backend(p256), _i);
    pf_p256_free(p256);
}
END_TEST

START_TEST(auto_takes_the_fastest_back_end_and_an_unsupported_one_gives_openssl)
{
    pf_p256 *p256 = pf_p256_new(PF_CRYPTO_AUTO);
    ck_assert_int_eq(pf_p256_backend(p256), pf_crypto_supported(PF_CRYPTO_IFMA)     ? PF_CRYPTO_IFMA
                                            : pf_crypto_supported(PF_CRYPTO_AVX512) ? PF_CRYPTO_AVX512
                                            : pf_crypto_supported(PF_CRYPTO_AVX2)   ? PF_CRYPTO_AVX2
                                                                                    : PF_CRYPTO_OPENSSL);
    pf_p256_free(p256);

    const pf_kernel *unsupported = NULL;
    p256 = pf_p256_new_from(&unsupported, 1);
    ck_assert_int_eq(pf_p256_backend(p256), PF_CRYPTO_OPENSSL);
    pf_p256_free(p256);
}
END_TEST

typedef enum {
    FAULT_NONE,
    FAULT_SECRET,
    FAULT_PUBLIC_KEY,
    FAULT_LAST_LANE,
} fault_kind;

static fault_kind fault;
static const pf_kernel *sound_kernel;
static size_t faulty_calls;

static void agree_with_fault(void *scratch, const pf_scalar *scalars, pf_agreement *const *batch, size_t count)
{
    faulty_calls++;
    sound_kernel->agree(scratch, scalars, batch, count);
    for (size_t i = 0; i < count; i++) {
        batch[i]->secret[31] ^= fault == FAULT_SECRET || (fault == FAULT_LAST_LANE && count == 16 && i == 15);
        batch[i]->public_key[64] ^= fault == FAULT_PUBLIC_KEY;
    }
}

static const pf_kernel *faulty_kernel(void)
{
    static pf_kernel kernel;
    sound_kernel = pf_kernel_find(pf_crypto_supported(PF_CRYPTO_AVX2) ? PF_CRYPTO_AVX2 : PF_CRYPTO_PORTABLE);
    kernel = (pf_kernel){PF_CRYPTO_IFMA, sound_kernel->scratch_size, agree_with_fault};
    return &kernel;
}

START_TEST(a_kernel_that_fails_its_self_test_is_passed_over)
{
    const pf_kernel *kernels[] = {faulty_kernel(), &pf_kernel_portable};
    fault = _i;
    p256_capture_log();
    pf_p256 *alone = pf_p256_new_from(kernels, 1);
    pf_p256 *with_spare = pf_p256_new_from(kernels, 2);
    p256_assert_fault_logged("self-test");

    ck_assert_int_eq(pf_p256_backend(alone), PF_CRYPTO_OPENSSL);
    ck_assert_int_eq(pf_p256_backend(with_spare), PF_CRYPTO_PORTABLE);
    subscribe();
    pf_p256_agree(alone, agreements, 9);
    assert_subscribers_agree(9);
    pf_p256_free(alone);
    pf_p256_free(with_spare);
}
END_TEST

START_TEST(a_lone_agreement_goes_to_openssl)
{
    const pf_kernel *kernel = faulty_kernel();
    pf_p256 *p256 = pf_p256_new_from(&kernel, 1);
    subscribe();
    faulty_calls = 0;
    pf_p256_agree(p256, agreements, 1);
    ck_assert_uint_eq(faulty_calls, 0);
    pf_p256_agree(p256, agreements, 2);
    ck_assert_uint_eq(faulty_calls, 1);
    pf_p256_free(p256);
}
END_TEST

START_TEST(a_later_fault_turns_the_process_to_openssl_and_its_batch_is_redone)
{
    const pf_kernel *kernel = faulty_kernel();
    pf_p256 *p256 = pf_p256_new_from(&kernel, 1);
    pf_p256 *bystander = pf_p256_new(PF_CRYPTO_PORTABLE);
    ck_assert_int_eq(pf_p256_backend(p256), PF_CRYPTO_IFMA);
    subscribe();

    fault = _i;
    p256_capture_log();
    for (size_t done = 0; done < LONGEST_GAP && pf_p256_backend(p256) != PF_CRYPTO_OPENSSL; done += COUNT - 1) {
        pf_p256_agree(p256, agreements, COUNT - 1);
    }
    p256_assert_fault_logged("takes over");
    ck_assert_int_eq(pf_p256_backend(p256), PF_CRYPTO_OPENSSL);
    assert_subscribers_agree(COUNT - 1);

    faulty_calls = 0;
    pf_p256 *newcomer = pf_p256_new_from(&kernel, 1);
    pf_p256_agree(p256, agreements, 9);
    ck_assert_uint_eq(faulty_calls, 0);
    ck_assert_int_eq(pf_p256_backend(bystander), PF_CRYPTO_OPENSSL);
    ck_assert_int_eq(pf_p256_backend(newcomer), PF_CRYPTO_OPENSSL);
    pf_p256_free(p256);
    pf_p256_free(bystander);
    pf_p256_free(newcomer);
}
END_TEST

void add_tests(TCase *tests)
{
    p256_add_for_each(tests, subscribers_derive_the_same_secret_whatever_the_count, PF_CRYPTO_OPENSSL);
    p256_add_for_each(tests, every_agreement_has_a_fresh_key, PF_CRYPTO_OPENSSL);
    p256_add_for_each(tests, a_bad_peer_spoils_no_other, PF_CRYPTO_OPENSSL);
    tcase_add_test(tests, auto_takes_the_fastest_back_end_and_an_unsupported_one_gives_openssl);
    tcase_add_test(tests, a_lone_agreement_goes_to_openssl);
    tcase_add_loop_test(tests, a_kernel_that_fails_its_self_test_is_passed_over, FAULT_SECRET, FAULT_LAST_LANE + 1);
    tcase_add_loop_test(tests, a_later_fault_turns_the_process_to_openssl_and_its_batch_is_redone, FAULT_SECRET,
                        FAULT_PUBLIC_KEY + 1);
}
