/* The process's identities, and its one cache of VAPID tokens. Any thread may call these. */
#ifndef PF_WEBPUSH_KEYRING_H
#define PF_WEBPUSH_KEYRING_H

#include <pushfan/key.h>

#include "base/base64.h"
#include "base/url.h"
#include "p256/p256.h"

enum {
    PF_IDENTITY_SIZE = 65,
    PF_MAX_CACHED_TOKENS = 16384
};

#define PF_DEFAULT_IDENTITY "default"

typedef struct {
    char name[PF_IDENTITY_SIZE];
    pf_key *key;
    char *subject; /* or NULL */
    char *claims;  /* a JSON object of extra claims, or NULL */
} pf_identity;

typedef struct {
    int64_t lifetime_ms;
    int64_t renew_before_ms;
} pf_token_policy;

/* Immutable and reference counted. */
typedef struct {
    pf_str authorization;        /* "vapid t=…, k=…" */
    pf_str legacy_authorization; /* "WebPush …", for aesgcm */
    pf_str public_key;           /* base64url, for aesgcm's Crypto-Key */
    int64_t expires_ms;
} pf_token;

typedef struct pf_keyring pf_keyring;

pf_keyring *pf_keyring_new(void);
void pf_keyring_free(pf_keyring *keyring);

/* Replaces every identity at once, sharing the keys and copying the rest. Tokens of unchanged identities are kept. */
void pf_keyring_set(pf_keyring *keyring, const pf_identity *identities, size_t count, pf_token_policy policy);

bool pf_keyring_has(pf_keyring *keyring, pf_str name);

/* Whether a token is cached for this identity and origin, which shows that the one has lately sent to the other. */
bool pf_keyring_has_token(pf_keyring *keyring, pf_str identity, pf_str origin);

/* Gives a reference to the token for this identity and origin, first signing and verifying a new one if none is
 * current at `now_ms`. PF_ENOTFOUND for an unknown identity. The cache is bounded. */
PF_MUST_USE pf_err pf_keyring_token(pf_keyring *keyring, pf_str identity, const pf_origin *origin, int64_t now_ms,
                                    pf_token **token, pf_why *why);

/* False once the token is due for renewal, its identity has changed, or the clock has gone back. Takes no lock. */
bool pf_token_current(const pf_token *token, int64_t now_ms);
pf_token *pf_token_ref(pf_token *token);
void pf_token_unref(pf_token *token); /* takes NULL */

uint64_t pf_keyring_tokens_signed(pf_keyring *keyring);

/* Calls `visit` for each identity, under the keyring's lock. */
void pf_keyring_each(pf_keyring *keyring, void (*visit)(void *context, const pf_identity *identity), void *context);

#endif
