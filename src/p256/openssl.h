/* Key agreement by OpenSSL: a back end in its own right, and the judge of the others. */
#ifndef PF_P256_OPENSSL_H
#define PF_P256_OPENSSL_H

#include "p256/p256.h"
#include "p256/scalar.h"

/* Objects that one thread reuses. */
typedef struct pf_p256_openssl pf_p256_openssl;

pf_p256_openssl *pf_p256_openssl_new(void);
void pf_p256_openssl_free(pf_p256_openssl *openssl);

/* Fills `public_key` and `secret`. The peer must be valid. */
void pf_p256_openssl_agree(pf_p256_openssl *openssl, const pf_scalar *scalar, pf_agreement *agreement);

#endif
