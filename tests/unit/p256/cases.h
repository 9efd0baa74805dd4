/* Inputs for the P-256 tests, made with OpenSSL's arithmetic so that they owe nothing to ours. */
#ifndef PF_TESTS_P256_CASES_H
#define PF_TESTS_P256_CASES_H

#include <openssl/ec.h>

#include "base/random.h"
#include "p256/kernel.h"

#if defined(__SANITIZE_ADDRESS__) || defined(__SANITIZE_THREAD__)
#define P256_SANITIZED true
#elif defined(__has_feature)
#define P256_SANITIZED (__has_feature(address_sanitizer) || __has_feature(thread_sanitizer))
#else
#define P256_SANITIZED false
#endif

typedef struct {
    uint8_t bytes[PF_P256_POINT_LEN];
} p256_point;

/* Made on first use, and kept. */
const EC_GROUP *p256_group(void);

/* Adds a test for each back end from `first` on that this CPU has, passing it as `_i`. Says which it skipped. */
#define p256_add_for_each(tests, test, first) \
    for (pf_crypto crypto = (first); crypto <= PF_CRYPTO_IFMA; crypto++) { \
        if (p256_runs_here(crypto)) { \
            tcase_add_loop_test(tests, test, (int)crypto, (int)crypto + 1); \
        } \
    }

bool p256_runs_here(pf_crypto crypto);

pf_scalar p256_random_scalar(pf_prng *prng);
p256_point p256_random_point(pf_prng *prng);

/* The point with this x and this parity of y, if there is one. */
bool p256_point_at(p256_point *out, const BIGNUM *x, bool odd_y);

/* k times `point`, or times the generator if that is NULL. */
p256_point p256_multiply(const BIGNUM *k, const p256_point *point);

/* Zeroed memory for a kernel. Release with free(). */
void *p256_scratch(const pf_kernel *kernel);

/* Between these two, a fault of the `ifma` back end must be logged, in words that include `part`. */
void p256_capture_log(void);
void p256_assert_fault_logged(const char *part);

#endif
