/* Checks VAPID credentials, and remembers those that verified: a signature costs as much as dozens of pushes. */
#ifndef PF_SINK_TOKENS_H
#define PF_SINK_TOKENS_H

#include "base/url.h"
#include "sink/history.h"

typedef struct {
    uint8_t key[PF_P256_POINT_LEN];
    uint8_t key_hash[PF_KEY_HASH_LEN];
    int64_t expires_s;
    bool has_public_subject; /* one that Apple would take */
    pf_sender_tally *sender;
    pf_str name; /* in the cache */
} pf_verified_token;

/* Set `mint` and `history`, and zero the rest. */
typedef struct {
    pf_mint *mint;
    pf_history *history;
    pf_map verified;
    const pf_verified_token *last; /* most pushes carry the same token as the one before, and this saves hashing it */
    size_t size;
    pf_buf name;
} pf_tokens;

void pf_tokens_deinit(pf_tokens *tokens);

/* PF_ENOTFOUND if the request has no VAPID credentials; any other error means that they are invalid.
 * `*token` lasts until the next call. */
PF_MUST_USE pf_err pf_tokens_check(pf_tokens *tokens, pf_str authorization, pf_str crypto_key, const pf_origin *origin,
                                   int64_t now_s, const pf_verified_token **token, pf_why *why);

#endif
