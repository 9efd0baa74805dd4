/* VAPID (RFC 8292): checking what goes into a token, signing one, and verifying one as a push service does. */
#ifndef PF_WEBPUSH_VAPID_H
#define PF_WEBPUSH_VAPID_H

#include <pushfan/key.h>

#include "base/url.h"
#include "p256/p256.h"

enum {
    PF_MAX_TOKEN_LIFETIME_S = 86400,
    PF_MAX_CLAIMS_LEN = 2048, /* of the extra claims: they go with every request */
};

/* PF_EINVAL unless it is a mailto: or https: URI. */
PF_MUST_USE pf_err pf_vapid_check_subject(const char *subject, pf_why *why);

/* Why Apple would refuse this subject, which may be NULL; or NULL if it would not. */
const char *pf_vapid_subject_warning(const char *subject);

/* PF_EINVAL unless it is a JSON object, within PF_MAX_CLAIMS_LEN, without `aud`, `exp` or `sub`. */
PF_MUST_USE pf_err pf_vapid_check_claims(const char *claims, pf_why *why);

typedef struct {
    const pf_key *key;
    const pf_origin *origin;
    const char *subject; /* or NULL */
    const char *claims;  /* a JSON object, or NULL. Its `aud`, `exp` and `sub` are left out */
    int64_t expires_s;
} pf_vapid_request;

/* Adds a signed JWT to `out`, once it has passed pf_vapid_verify() at `now_s`. */
PF_MUST_USE pf_err pf_vapid_sign(const pf_vapid_request *request, int64_t now_s, pf_buf *out, pf_why *why);

typedef struct {
    pf_str token;
    uint8_t key[PF_P256_POINT_LEN];
} pf_vapid_credentials;

/* Reads "vapid t=…, k=…", or the older "WebPush …" and "Bearer …" with p256ecdsa in `crypto_key`.
 * PF_ENOTFOUND if there are no credentials of these schemes, PF_EINVAL if they are malformed. */
PF_MUST_USE pf_err pf_vapid_parse(pf_str authorization, pf_str crypto_key, pf_vapid_credentials *credentials,
                                  pf_why *why);

typedef struct {
    int64_t expires_s;
    char subject[256]; /* empty if there is none */
} pf_vapid_claims;

/* Checks the algorithm, signature, `exp` and `aud`. PF_ECRYPTO for the signature, otherwise PF_EINVAL. */
PF_MUST_USE pf_err pf_vapid_verify(const pf_vapid_credentials *credentials, pf_str audience, int64_t now_s,
                                   pf_vapid_claims *claims, pf_why *why);

/* The value of one parameter in a list such as `dh=…; p256ecdsa="…"`, without its quotes; or absent. */
pf_str pf_header_param(pf_str header, const char *name);

#endif
