/* The back ends: whose code agrees on keys and derives them. docs/cryptography.md compares them. */
#ifndef PF_P256_BACKEND_H
#define PF_P256_BACKEND_H

#include <stdbool.h>

#include "base/err.h"

typedef enum {
    PF_CRYPTO_AUTO, /* the fastest that this CPU has and that passes its self-test */
    PF_CRYPTO_OPENSSL,
    PF_CRYPTO_PORTABLE, /* the vector back ends' logic in plain C: slow, and only for testing that logic anywhere */
    PF_CRYPTO_AVX2,
    PF_CRYPTO_AVX512,
    PF_CRYPTO_IFMA,
} pf_crypto;

/* "auto", "openssl", "portable", "avx2", "avx512", "ifma". */
const char *pf_crypto_name(pf_crypto crypto);

/* Whether this CPU can run it. */
bool pf_crypto_supported(pf_crypto crypto);

/* Reads a name, in either case. PF_EINVAL if it is unknown, or if this CPU cannot run it. */
PF_MUST_USE pf_err pf_crypto_parse(const char *name, pf_crypto *crypto, pf_why *why);

#endif
