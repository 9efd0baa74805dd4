/* Ephemeral P-256 key agreement, in batches: for each subscriber, a fresh key pair and the secret shared with it. */
#ifndef PF_P256_P256_H
#define PF_P256_P256_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#include "p256/backend.h"

enum {
    PF_P256_POINT_LEN = 65, /* uncompressed */
    PF_P256_SECRET_LEN = 32,
    PF_P256_BATCH = 64, /* callers who have this many at hand get the best speed; any count works */
};

typedef struct {
    const uint8_t *peer;                   /* in: the subscriber's point */
    uint8_t public_key[PF_P256_POINT_LEN]; /* out: ours, never used again */
    uint8_t secret[PF_P256_SECRET_LEN];    /* out: the caller wipes it */
    bool ok;                               /* out: false if `peer` is not on the curve */
} pf_agreement;

/* Scratch space for one thread. */
typedef struct pf_p256 pf_p256;

/* Falls back to OpenSSL if the back end is unsupported or fails its self-test. */
pf_p256 *pf_p256_new(pf_crypto wanted);
void pf_p256_free(pf_p256 *p256);

/* The back end in use, never PF_CRYPTO_AUTO. It turns to OpenSSL, process-wide, if a spot check ever fails. */
pf_crypto pf_p256_backend(const pf_p256 *p256);

/* Never waits for more work. A bad peer affects no other agreement. */
void pf_p256_agree(pf_p256 *p256, pf_agreement *agreements, size_t count);

/* Whether this is an uncompressed point on the curve. Any thread; cheap enough for every row at intake. */
bool pf_p256_point_valid(const uint8_t point[PF_P256_POINT_LEN]);

#endif
