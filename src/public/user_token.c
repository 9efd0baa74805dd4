#include "public/user_token.h"

#include <math.h>
#include <openssl/crypto.h>
#include <openssl/hmac.h>
#include <openssl/sha.h>

#include "base/base64.h"
#include "base/mem.h"
#include "store/subscription.h"

enum {
    CLOCK_LEEWAY_S = 60 /* for `nbf` alone: a new token must work though its maker's clock is ahead */
};

static bool is_signed(pf_str input, pf_str signature, const char *secret)
{
    uint8_t mac[SHA256_DIGEST_LENGTH];
    char expected[PF_BASE64_SIZE(sizeof mac)];

    pf_must(HMAC(EVP_sha256(), secret, (int)strlen(secret), (const uint8_t *)input.ptr, input.len, mac, NULL));
    size_t len = pf_base64url_encode(expected, mac, sizeof mac);
    return signature.len == len && CRYPTO_memcmp(signature.ptr, expected, len) == 0;
}

/* NULL unless it is JSON. */
static pf_json *decode_part(pf_str part)
{
    char *text = pf_alloc(part.len + 1, 1);
    size_t len = 0;
    pf_json *tree = NULL;

    bool good = !pf_base64_decode(part, text, part.len, &len) && !pf_json_parse((pf_str){text, len}, &tree, NULL);
    free(text);
    return good ? tree : NULL;
}

static bool is_text(const pf_json *value, const char *text)
{
    return value && value->type == PF_JSON_STRING && pf_str_is(value->text, text);
}

static bool names_list(const pf_json *audience, const char *list)
{
    bool named = is_text(audience, list);
    if (audience && audience->type == PF_JSON_ARRAY) {
        for (const pf_json *one = audience->first; one; one = one->next) {
            named |= is_text(one, list);
        }
    }
    return named;
}

static pf_err check_times(const pf_json *claims, double now_s, pf_why *why)
{
    const pf_json *not_before = pf_json_get(claims, "nbf");
    double time_s;

    if (!pf_json_to_double(pf_json_get(claims, "exp"), &time_s) || !isfinite(time_s)) {
        return pf_fail(why, PF_EINVAL, "it needs exp, a number of seconds since 1970");
    }
    if (time_s <= now_s) {
        return pf_fail(why, PF_EINVAL, "it has expired");
    }
    if (not_before && (!pf_json_to_double(not_before, &time_s) || time_s > now_s + CLOCK_LEEWAY_S)) {
        return pf_fail(why, PF_EINVAL, "its nbf has not come yet");
    }
    return PF_OK;
}

static pf_err read_claims(const pf_json *claims, const char *list, pf_buf *user, pf_buf *tags, pf_why *why)
{
    const pf_json *subject = pf_json_get(claims, "sub");
    const pf_json *granted = pf_json_get(claims, "tags");

    if (!names_list(pf_json_get(claims, "aud"), list)) {
        return pf_fail(why, PF_EINVAL, "its aud must be the list's name, \"%s\"", list);
    }
    if (!subject || subject->type != PF_JSON_STRING) {
        return pf_fail(why, PF_EINVAL, "it needs sub, the user, as a string");
    }
    if (pf_subscription_check_user(subject->text, why)) {
        pf_why_prefix(why, "sub");
        return PF_EINVAL;
    }
    if (granted && pf_tags_from_json(granted, tags, why)) {
        pf_why_prefix(why, "tags");
        return PF_EINVAL;
    }
    pf_buf_add_str(user, subject->text);
    return PF_OK;
}

pf_err pf_user_token_read(pf_str token, const char *secret, const char *list, int64_t now_ms, pf_buf *user,
                          pf_buf *tags, pf_why *why)
{
    if (!secret) {
        return pf_fail(why, PF_EINVAL, "this server has no public.secret to check it with");
    }
    pf_str signature = token;
    pf_str header_text = pf_str_cut(&signature, '.');
    pf_str claims_text = signature.ptr ? pf_str_cut(&signature, '.') : signature;
    if (!signature.ptr || !is_signed((pf_str){token.ptr, header_text.len + 1 + claims_text.len}, signature, secret)) {
        return pf_fail(why, PF_EINVAL, "it is not a JWT signed with HS256 and public.secret");
    }

    pf_json *header = decode_part(header_text);
    pf_json *claims = decode_part(claims_text);
    pf_err err;
    if (!is_text(pf_json_get(header, "alg"), "HS256") || pf_json_get(header, "crit")) {
        err = pf_fail(why, PF_EINVAL, "its header must have the alg HS256, and no crit");
    } else {
        err = check_times(claims, (double)now_ms / 1000, why);
    }
    err = err ? err : read_claims(claims, list, user, tags, why);
    pf_json_free(header);
    pf_json_free(claims);
    return err;
}
