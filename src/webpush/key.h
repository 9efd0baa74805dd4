/* What the rest of pushfan may do with a VAPID key, beyond <pushfan/key.h>. All of it is OpenSSL's work. */
#ifndef PF_WEBPUSH_KEY_H
#define PF_WEBPUSH_KEY_H

#include <pushfan/key.h>

#include "base/str.h"
#include "p256/p256.h"

enum {
    PF_SIGNATURE_LEN = 64 /* r and s, as JWS has them */
};

/* PF_EINVAL unless the big-endian scalar lies between 0 and the group's order. */
PF_MUST_USE pf_err pf_key_from_scalar(const uint8_t scalar[PF_P256_SECRET_LEN], pf_key **key, pf_why *why);

/* Shares the key. Each reference is given up with pf_key_free(). */
pf_key *pf_key_ref(pf_key *key);

/* The uncompressed public point, of PF_P256_POINT_LEN bytes. It lasts as long as the key. */
const uint8_t *pf_key_point(const pf_key *key);

/* ES256. Verifying gives PF_EINVAL for a point off the curve, and PF_ECRYPTO for a wrong signature. */
PF_MUST_USE pf_err pf_key_sign(const pf_key *key, pf_str data, uint8_t signature[PF_SIGNATURE_LEN], pf_why *why);
PF_MUST_USE pf_err pf_signature_verify(const uint8_t point[PF_P256_POINT_LEN], pf_str data,
                                       const uint8_t signature[PF_SIGNATURE_LEN], pf_why *why);

#endif
