#include "p256/cases.h"

#include <stdio.h>
#include <string.h>
#include <unistd.h>

#include <openssl/obj_mac.h>

#include "base/mem.h"
#include "support/suite.h"

const EC_GROUP *p256_group(void)
{
    static EC_GROUP *group;
    if (!group) {
        group = pf_must(EC_GROUP_new_by_curve_name(NID_X9_62_prime256v1));
    }
    return group;
}

bool p256_runs_here(pf_crypto crypto)
{
    if (!pf_crypto_supported(crypto)) {
        skip_test("a test of the %s back end, which this CPU cannot run", pf_crypto_name(crypto));
    }
    return pf_crypto_supported(crypto);
}

pf_scalar p256_random_scalar(pf_prng *prng)
{
    pf_scalar scalar;
    do {
        for (size_t i = 0; i < sizeof scalar.bytes; i++) {
            scalar.bytes[i] = (uint8_t)pf_prng_next(prng);
        }
    } while (!pf_scalar_in_range(&scalar));
    return scalar;
}

static p256_point encode(const EC_POINT *point)
{
    p256_point out;
    size_t len = EC_POINT_point2oct(p256_group(), point, POINT_CONVERSION_UNCOMPRESSED, out.bytes, sizeof out, NULL);
    ck_assert_uint_eq(len, sizeof out);
    return out;
}

p256_point p256_multiply(const BIGNUM *k, const p256_point *point)
{
    EC_POINT *factor = EC_POINT_new(p256_group());
    EC_POINT *product = EC_POINT_new(p256_group());
    ck_assert(!point || EC_POINT_oct2point(p256_group(), factor, point->bytes, sizeof *point, NULL));
    ck_assert(point ? EC_POINT_mul(p256_group(), product, NULL, factor, k, NULL)
                    : EC_POINT_mul(p256_group(), product, k, NULL, NULL, NULL));
    p256_point out = encode(product);
    EC_POINT_free(factor);
    EC_POINT_free(product);
    return out;
}

p256_point p256_random_point(pf_prng *prng)
{
    pf_scalar scalar = p256_random_scalar(prng);
    BIGNUM *k = BN_bin2bn(scalar.bytes, sizeof scalar.bytes, NULL);
    p256_point out = p256_multiply(k, NULL);
    BN_free(k);
    return out;
}

bool p256_point_at(p256_point *out, const BIGNUM *x, bool odd_y)
{
    EC_POINT *point = EC_POINT_new(p256_group());
    bool exists = EC_POINT_set_compressed_coordinates(p256_group(), point, x, odd_y, NULL);
    if (exists) {
        *out = encode(point);
    }
    EC_POINT_free(point);
    return exists;
}

void *p256_scratch(const pf_kernel *kernel)
{
    size_t size = roundup(kernel->scratch_size, (size_t)PF_KERNEL_ALIGNMENT);
    return memset(pf_must(aligned_alloc(PF_KERNEL_ALIGNMENT, size)), 0, size);
}

static FILE *log_file;
static int real_stderr;

void p256_capture_log(void)
{
    log_file = pf_must(tmpfile());
    real_stderr = dup(STDERR_FILENO);
    dup2(fileno(log_file), STDERR_FILENO);
}

void p256_assert_fault_logged(const char *part)
{
    char text[1024] = "";
    dup2(real_stderr, STDERR_FILENO);
    ck_assert_int_gt(pread(fileno(log_file), text, sizeof text - 1, 0), 0);
    fclose(log_file);
    assert_contains(text, "error CRYPTO FAULT: the ifma back end");
    assert_contains(text, part);
}
