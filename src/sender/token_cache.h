/* A few VAPID tokens for one origin, kept at hand so that a message takes no lock. One thread only. */
#ifndef PF_SENDER_TOKEN_CACHE_H
#define PF_SENDER_TOKEN_CACHE_H

#include "webpush/keyring.h"

enum {
    PF_TOKENS_AT_HAND = 4
};

/* Zeroed is ready. */
typedef struct {
    struct {
        char identity[PF_IDENTITY_SIZE];
        pf_token *token;
    } slots[PF_TOKENS_AT_HAND];
    unsigned next_slot;
    int64_t expires_ms; /* of the last token fetched, or 0 */
} pf_token_cache;

void pf_token_cache_deinit(pf_token_cache *cache);

/* As pf_keyring_token(), but the token is only lent, until the next call. */
PF_MUST_USE pf_err pf_token_cache_get(pf_token_cache *cache, pf_keyring *keyring, const char *identity,
                                      const pf_origin *origin, int64_t now_ms, pf_token **token, pf_why *why);

#endif
