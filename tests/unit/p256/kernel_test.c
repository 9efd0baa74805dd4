/* Compares each kernel with OpenSSL, given the same scalars and peers. These call the kernel directly, so no fall-back
 * can hide a fault.
 *
 * P256_CASES sets the number of random cases, P256_SEED their seed, and P256_BACKEND a single kernel to run. */
#include <stdio.h>

#include "base/mem.h"
#include "p256/cases.h"
#include "p256/openssl.h"
#include "support/suite.h"

static const pf_kernel *kernel;
static void *scratch;
static pf_p256_openssl *openssl;
static BN_CTX *bn;
static pf_prng prng;

static pf_scalar scalars[PF_P256_BATCH];
static p256_point peers[PF_P256_BATCH];
static pf_agreement results[PF_P256_BATCH];
static size_t queued;

static uint64_t setting(const char *name, uint64_t otherwise)
{
    const char *text = getenv(name);
    return text ? strtoull(text, NULL, 10) : otherwise;
}

static void start(int crypto)
{
    kernel = pf_kernel_find(crypto);
    scratch = p256_scratch(kernel);
    openssl = pf_p256_openssl_new();
    bn = BN_CTX_new();
    BN_CTX_start(bn);
    prng.state = setting("P256_SEED", 1);
}

static void run_kernel(size_t first, size_t count)
{
    pf_agreement *batch[PF_P256_BATCH] = {0};
    for (size_t i = 0; i < count; i++) {
        results[first + i] = (pf_agreement){.peer = peers[first + i].bytes};
        batch[i] = &results[first + i];
    }
    kernel->agree(scratch, scalars + first, batch, count);
}

static void require_equal(const pf_agreement *expected, size_t count)
{
    for (size_t i = 0; i < count; i++) {
        if (memcmp(results[i].public_key, expected[i].public_key, PF_P256_POINT_LEN) != 0 ||
            memcmp(results[i].secret, expected[i].secret, PF_P256_SECRET_LEN) != 0) {
            ck_abort_msg("%s differs at %zu of %zu: scalar %s, peer %s", pf_crypto_name(kernel->crypto), i, count,
                         OPENSSL_buf2hexstr(scalars[i].bytes, sizeof scalars[i]),
                         OPENSSL_buf2hexstr(peers[i].bytes, sizeof peers[i]));
        }
    }
}

static void compare(size_t count)
{
    pf_agreement expected[PF_P256_BATCH];

    for (size_t i = 0; i < count; i++) {
        expected[i] = (pf_agreement){.peer = peers[i].bytes};
        pf_p256_openssl_agree(openssl, &scalars[i], &expected[i]);
    }
    run_kernel(0, count);
    require_equal(expected, count);
    if (kernel->crypto == PF_CRYPTO_IFMA) {
        /* One vector at a time, so that every case meets the narrow kernel as well. */
        for (size_t first = 0; first < count; first += 8) {
            run_kernel(first, MIN(count - first, 8));
        }
        require_equal(expected, count);
    }
}

static void finish(void)
{
    if (queued > 0) {
        compare(queued);
    }
    queued = 0;
    BN_CTX_end(bn);
    BN_CTX_free(bn);
    pf_p256_openssl_free(openssl);
    free(scratch);
}

static void add_case(pf_scalar scalar, p256_point peer)
{
    scalars[queued] = scalar;
    peers[queued] = peer;
    if (++queued == PF_P256_BATCH) {
        compare(queued);
        queued = 0;
    }
}

static void fill_at_random(void)
{
    for (size_t i = 0; i < PF_P256_BATCH; i++) {
        scalars[i] = p256_random_scalar(&prng);
        peers[i] = p256_random_point(&prng);
    }
}

static void add_scalar(const BIGNUM *k)
{
    pf_scalar scalar;
    ck_assert_int_eq(BN_bn2binpad(k, scalar.bytes, sizeof scalar), sizeof scalar);
    ck_assert(pf_scalar_in_range(&scalar));
    add_case(scalar, p256_random_point(&prng));
}

static void set_power_of_two(BIGNUM *out, int exponent)
{
    BN_zero(out);
    BN_set_bit(out, exponent);
}

/* Finds the first point at x = start / 2^shift, with `start` stepping up or down modulo p. With the shift of a field's
 * R, the kernel holds `start` itself in its limbs. The point becomes a peer, and also the result of another case. */
static void add_point_near(const BIGNUM *start, int shift, bool upwards)
{
    const BIGNUM *p = EC_GROUP_get0_field(p256_group());
    BN_CTX_start(bn);
    BIGNUM *unit = BN_CTX_get(bn);
    BIGNUM *x = BN_CTX_get(bn);
    BIGNUM *k = BN_CTX_get(bn);

    set_power_of_two(unit, shift);
    ck_assert(BN_mod_inverse(unit, unit, p, bn) && BN_mod_mul(x, start, unit, p, bn));
    p256_point point;
    while (!p256_point_at(&point, x, pf_prng_next(&prng) & 1)) {
        ck_assert((upwards ? BN_mod_add : BN_mod_sub)(x, x, unit, p, bn));
    }
    pf_scalar scalar = p256_random_scalar(&prng);
    add_case(scalar, point);
    ck_assert(BN_bin2bn(scalar.bytes, sizeof scalar, k) && BN_mod_inverse(k, k, EC_GROUP_get0_order(p256_group()), bn));
    add_case(scalar, p256_multiply(k, &point));
    BN_CTX_end(bn);
}

START_TEST(random_cases_match_openssl)
{
    start(_i);
    uint64_t cases = setting("P256_CASES", _i == PF_CRYPTO_PORTABLE ? 128 : 2048);
    uint64_t done = 0;

    fill_at_random();
    for (; done < cases; done += PF_P256_BATCH) {
        compare(PF_P256_BATCH);
        for (size_t i = 0; i < PF_P256_BATCH; i++) {
            memcpy(peers[i].bytes, results[PF_P256_BATCH - 1 - i].public_key, PF_P256_POINT_LEN);
            scalars[i] = p256_random_scalar(&prng);
        }
    }
    fprintf(stderr, "%s matched OpenSSL on %llu random cases\n", pf_crypto_name(_i), (unsigned long long)done);
    finish();
}
END_TEST

/* Only the last addition of a multiplication could meet its own operand, and only for a scalar within twice the
 * largest digit of 0 or n. These are all of them. */
START_TEST(scalars_near_zero_and_the_order_match_openssl)
{
    start(_i);
    BIGNUM *k = BN_CTX_get(bn);
    for (BN_ULONG distance = 1; distance <= 256; distance++) {
        BN_set_word(k, distance);
        add_scalar(k);
        BN_sub(k, EC_GROUP_get0_order(p256_group()), k);
        add_scalar(k);
    }
    finish();
}
END_TEST

START_TEST(scalars_with_long_runs_of_equal_bits_match_openssl)
{
    start(_i);
    BIGNUM *k = BN_CTX_get(bn);
    for (int bit = 255; bit > 8; bit -= 3) {
        set_power_of_two(k, bit);
        add_scalar(k);
        BN_sub_word(k, 1);
        add_scalar(k);
    }
    finish();
}
END_TEST

START_TEST(coordinates_near_zero_and_the_prime_match_openssl)
{
    start(_i);
    static const int shifts[] = {0, 260, 261};
    BIGNUM *x = BN_CTX_get(bn);
    for (size_t i = 0; i < PF_COUNT(shifts); i++) {
        for (BN_ULONG distance = 0; distance < 4; distance++) {
            BN_set_word(x, distance);
            add_point_near(x, shifts[i], true);
            BN_sub(x, EC_GROUP_get0_field(p256_group()), x);
            BN_sub_word(x, 1);
            add_point_near(x, shifts[i], false);
        }
    }
    finish();
}
END_TEST

START_TEST(coordinates_that_carry_across_limbs_match_openssl)
{
    start(_i);
    static const struct {
        int limb_bits, shift;
    } layouts[] = {{29, 0}, {29, 261}, {52, 0}, {52, 260}, {32, 0}};
    BIGNUM *x = BN_CTX_get(bn);
    for (size_t i = 0; i < PF_COUNT(layouts); i++) {
        for (int bit = layouts[i].limb_bits; bit < 256; bit += layouts[i].limb_bits) {
            set_power_of_two(x, bit);
            add_point_near(x, layouts[i].shift, true);
            BN_sub_word(x, 1);
            add_point_near(x, layouts[i].shift, false);
        }
    }
    finish();
}
END_TEST

START_TEST(secrets_keep_their_leading_zeros)
{
    start(_i);
    BIGNUM *x = BN_CTX_get(bn);
    for (int zeros = 1; zeros <= PF_P256_SECRET_LEN; zeros++) {
        static const uint8_t zero[PF_P256_SECRET_LEN];
        set_power_of_two(x, 256 - 8 * zeros);
        BN_sub_word(x, 1);
        add_point_near(x, 0, false);
        compare(2);
        ck_assert_mem_eq(results[1].secret, zero, zeros);
        queued = 0;
    }
    finish();
}
END_TEST

START_TEST(part_filled_batches_match_openssl)
{
    start(_i);
    static const size_t counts[] = {PF_P256_BATCH - 1, 1, 2, 3, 4, 5, 7, 8, 9, 12, 13, 16, 17, 25};
    for (size_t i = 0; i < PF_COUNT(counts); i++) {
        fill_at_random();
        compare(counts[i]);
    }
    finish();
}
END_TEST

/* Odd and even numbers of vectors, which the IFMA kernel does at different widths. */
START_TEST(scratch_memory_keeps_no_trace_of_the_scalars)
{
    start(_i);
    fill_at_random();
    for (size_t count = 17; count <= 25; count += 8) {
        run_kernel(0, count);
        void *before = memcpy(p256_scratch(kernel), scratch, kernel->scratch_size);

        for (size_t i = 0; i < count; i++) {
            scalars[i] = p256_random_scalar(&prng);
        }
        run_kernel(0, count);
        ck_assert(memcmp(before, scratch, kernel->scratch_size) == 0);
        free(before);
    }
    finish();
}
END_TEST

void add_tests(TCase *tests)
{
    const TTest *all[] = {
        random_cases_match_openssl,
        scalars_near_zero_and_the_order_match_openssl,
        scalars_with_long_runs_of_equal_bits_match_openssl,
        coordinates_near_zero_and_the_prime_match_openssl,
        coordinates_that_carry_across_limbs_match_openssl,
        secrets_keep_their_leading_zeros,
        part_filled_batches_match_openssl,
        scratch_memory_keeps_no_trace_of_the_scalars,
    };
    const char *only = getenv("P256_BACKEND");

    if (getenv("P256_CASES")) {
        tcase_set_timeout(tests, 0);
    }
    for (int crypto = PF_CRYPTO_PORTABLE; crypto <= PF_CRYPTO_IFMA; crypto++) {
        for (size_t i = 0; i < PF_COUNT(all) && (!only || strcmp(only, pf_crypto_name(crypto)) == 0); i++) {
            if (p256_runs_here(crypto)) {
                tcase_add_loop_test(tests, all[i], crypto, crypto + 1);
            }
        }
    }
}
