/* VAPID tokens (RFC 8292). Any thread may call these. */
#ifndef PF_PUBLIC_TOKEN_H
#define PF_PUBLIC_TOKEN_H

#include <pushfan/key.h>

#ifdef __cplusplus
extern "C" {
#endif

enum {
    PF_ENDPOINT_ORIGIN_SIZE = 272,
    PF_AUTHORIZATION_SIZE = 4096
};

typedef struct {
    const char *subject; /* a mailto: or https: URI; or NULL, which Apple refuses */
    const char *claims;  /* a JSON object of extra claims, without aud, exp or sub; or NULL */
    uint32_t lifetime_s; /* at most 86400; 0 for 12 hours */
} pf_token_options;

typedef struct {
    char value[PF_AUTHORIZATION_SIZE]; /* of the Authorization header: "vapid t=..., k=..." */
    int64_t expires_s;                 /* in seconds since 1970 */
} pf_authorization;

/* Signs a token for the endpoint's origin, and verifies it. It serves every endpoint of that origin: reuse it for
 * hours, as push services ask. `options` may be NULL. PF_EINVAL for a bad endpoint or option. */
PF_API PF_MUST_USE pf_err pf_authorize(const pf_key *key, const char *endpoint, const pf_token_options *options,
                                       pf_authorization *authorization, pf_why *why);

/* Writes the origin in a normal form, such as "https://push.example.net": what to keep a token under. */
PF_API PF_MUST_USE pf_err pf_endpoint_origin(const char *endpoint, char out[PF_ENDPOINT_ORIGIN_SIZE], pf_why *why);

#ifdef __cplusplus
}
#endif

#endif
