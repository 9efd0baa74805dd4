#include "sink/tokens.h"

#include "base/base64.h"
#include "base/mem.h"
#include "webpush/vapid.h"

enum {
    MAX_CACHE_SIZE = 32 * 1024 * 1024
};

static void forget_all(pf_tokens *tokens)
{
    size_t cursor = 0;
    for (pf_verified_token *token; (token = pf_map_next(&tokens->verified, &cursor));) {
        free(token);
    }
    pf_map_deinit(&tokens->verified);
    tokens->size = 0;
}

void pf_tokens_deinit(pf_tokens *tokens)
{
    forget_all(tokens);
    pf_buf_deinit(&tokens->name);
}

static pf_verified_token *remember(pf_tokens *tokens, const uint8_t *key, const pf_vapid_claims *claims)
{
    pf_str name = pf_buf_str(&tokens->name);
    if (tokens->size > MAX_CACHE_SIZE) {
        forget_all(tokens);
    }
    free(pf_map_remove(&tokens->verified, name));

    pf_verified_token *token = pf_alloc(1, sizeof *token + name.len);
    name.ptr = memcpy(token + 1, name.ptr, name.len);
    token->name = name;
    pf_map_put(&tokens->verified, name, token);
    tokens->last = token;
    tokens->size += sizeof *token + name.len;

    char key_text[PF_BASE64_SIZE(PF_P256_POINT_LEN)];
    pf_base64url_encode(key_text, key, PF_P256_POINT_LEN);
    memcpy(token->key, key, PF_P256_POINT_LEN);
    pf_mint_hash_key(tokens->mint, key, token->key_hash);
    token->expires_s = claims->expires_s;
    token->has_public_subject = !pf_vapid_subject_warning(claims->subject[0] ? claims->subject : NULL);
    token->sender = pf_history_sender(tokens->history, "vapid", pf_str_of(key_text), pf_str_of(claims->subject));
    tokens->history->tally.tokens_verified++;
    return token;
}

pf_err pf_tokens_check(pf_tokens *tokens, pf_str authorization, pf_str crypto_key, const pf_origin *origin,
                       int64_t now_s, const pf_verified_token **token, pf_why *why)
{
    /* All that the verdict depends on, but the time. No header has a line break in it. */
    pf_buf *name = &tokens->name;
    name->len = 0;
    pf_buf_add_text(name, origin->text);
    pf_buf_add_char(name, '\n');
    pf_buf_add_str(name, authorization);
    if (crypto_key.ptr) {
        pf_buf_add_char(name, '\n');
        pf_buf_add_str(name, pf_header_param(crypto_key, "p256ecdsa"));
    }
    if (!tokens->last || !pf_str_eq(tokens->last->name, pf_buf_str(name))) {
        tokens->last = pf_map_get(&tokens->verified, pf_buf_str(name));
    }
    const pf_verified_token *known = tokens->last;
    if (known && now_s <= known->expires_s && known->expires_s - now_s <= PF_MAX_TOKEN_LIFETIME_S) {
        *token = known;
        return PF_OK;
    }

    pf_vapid_credentials credentials;
    pf_err err = pf_vapid_parse(authorization, crypto_key, &credentials, why);
    if (err != PF_OK) {
        return err;
    }
    pf_buf audience = {0};
    pf_vapid_claims claims;
    pf_origin_add_unicode(origin, &audience);
    err = pf_vapid_verify(&credentials, pf_buf_str(&audience), now_s, &claims, why);
    pf_buf_deinit(&audience);
    if (err == PF_OK) {
        *token = remember(tokens, credentials.key, &claims);
    }
    return err;
}
