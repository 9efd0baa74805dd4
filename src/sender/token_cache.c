#include "sender/token_cache.h"

void pf_token_cache_deinit(pf_token_cache *cache)
{
    for (size_t i = 0; i < PF_TOKENS_AT_HAND; i++) {
        pf_token_unref(cache->slots[i].token);
    }
}

pf_err pf_token_cache_get(pf_token_cache *cache, pf_keyring *keyring, const char *identity, const pf_origin *origin,
                          int64_t now_ms, pf_token **token, pf_why *why)
{
    size_t slot = 0;

    while (slot < PF_TOKENS_AT_HAND && strcmp(identity, cache->slots[slot].identity) != 0) {
        slot++;
    }
    if (slot == PF_TOKENS_AT_HAND) {
        slot = cache->next_slot++ % PF_TOKENS_AT_HAND;
    } else if (cache->slots[slot].token && pf_token_current(cache->slots[slot].token, now_ms)) {
        *token = cache->slots[slot].token;
        return PF_OK;
    }
    pf_err err = pf_keyring_token(keyring, pf_str_of(identity), origin, now_ms, token, why);
    if (!err) {
        pf_token_unref(cache->slots[slot].token);
        cache->slots[slot].token = *token;
        pf_str_copy(cache->slots[slot].identity, PF_IDENTITY_SIZE, pf_str_of(identity));
        cache->expires_ms = (*token)->expires_ms;
    }
    return err;
}
