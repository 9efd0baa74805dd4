/* The push service's side of VAPID (RFC 8292 §3, §4.2). Everything read here comes from a stranger. */
#include "base/base64.h"
#include "base/json.h"
#include "base/mem.h"
#include "webpush/key.h"
#include "webpush/vapid.h"

enum {
    MAX_TOKEN_LEN = 8192
};

/* Takes one parameter off a list. A separator within quotes is not one. */
static pf_str take_param(pf_str *rest)
{
    bool quoted = false;
    size_t len = 0;

    for (; len < rest->len && (quoted || (rest->ptr[len] != ',' && rest->ptr[len] != ';')); len++) {
        if (rest->ptr[len] == '"') {
            quoted = !quoted;
        } else if (quoted && rest->ptr[len] == '\\' && len + 1 < rest->len) {
            len++;
        }
    }
    pf_str param = {rest->ptr, len};
    len += len < rest->len;
    *rest = pf_str_skip(*rest, len);
    return param;
}

pf_str pf_header_param(pf_str header, const char *name)
{
    while (header.len > 0) {
        pf_str value = take_param(&header);
        if (pf_str_iis(pf_str_trim(pf_str_cut(&value, '=')), name) && value.ptr) {
            value = pf_str_trim(value);
            bool quoted = value.len >= 2 && value.ptr[0] == '"' && value.ptr[value.len - 1] == '"';
            return quoted ? (pf_str){value.ptr + 1, value.len - 2} : value;
        }
    }
    return (pf_str){0};
}

pf_err pf_vapid_parse(pf_str authorization, pf_str crypto_key, pf_vapid_credentials *credentials, pf_why *why)
{
    pf_str rest = pf_str_trim(authorization);
    pf_str scheme = pf_str_cut(&rest, ' ');
    bool current = pf_str_iis(scheme, "vapid");
    pf_str key = current ? pf_header_param(rest, "k") : pf_header_param(crypto_key, "p256ecdsa");
    size_t key_len;

    /* Without p256ecdsa, a bearer token is some other kind of login. */
    if (!current && !pf_str_iis(scheme, "WebPush") && !(pf_str_iis(scheme, "Bearer") && key.ptr)) {
        return pf_fail(why, PF_ENOTFOUND, "there are no VAPID credentials");
    }
    credentials->token = current ? pf_header_param(rest, "t") : pf_str_trim(rest);
    if (credentials->token.len == 0) {
        return pf_fail(why, PF_EINVAL, "the credentials have no token%s", current ? " (t)" : "");
    }
    if (key.len == 0) {
        return pf_fail(why, PF_EINVAL, "the credentials have no public key (%s)", current ? "k" : "p256ecdsa");
    }
    if (pf_base64_decode(key, credentials->key, sizeof credentials->key, &key_len) != PF_OK ||
        key_len != sizeof credentials->key || credentials->key[0] != 4) {
        return pf_fail(why, PF_EINVAL, "the public key is not a 65-byte uncompressed point in base64url");
    }
    return PF_OK;
}

/* JWS allows only the URL alphabet, unpadded, where pf_base64_decode() takes any. */
static bool decode_part(pf_str part, void *out, size_t size, size_t *len)
{
    for (size_t i = 0; i < part.len; i++) {
        if (strchr("+/= ", part.ptr[i])) {
            return false;
        }
    }
    return pf_base64_decode(part, out, size, len) == PF_OK;
}

/* NULL unless the part is a JSON object. */
static pf_json *decode_object(pf_str part)
{
    char text[MAX_TOKEN_LEN];
    size_t len;
    pf_json *object;

    if (!decode_part(part, text, sizeof text, &len) || pf_json_parse((pf_str){text, len}, &object, NULL) != PF_OK) {
        return NULL;
    }
    if (object->type != PF_JSON_OBJECT) {
        pf_json_free(object);
        return NULL;
    }
    return object;
}

static pf_err check_header(pf_str part, pf_why *why)
{
    pf_json *header = decode_object(part);
    pf_err err = PF_OK;

    if (!header) {
        err = pf_fail(why, PF_EINVAL, "the token's header is not a JSON object in base64url");
    } else if (!pf_str_is(pf_json_get_str(header, "alg"), "ES256")) {
        err = pf_fail(why, PF_EINVAL, "the token's algorithm (alg) must be ES256");
    } else if (pf_json_get(header, "crit")) {
        err = pf_fail(why, PF_EINVAL, "the token demands extensions (crit)"); /* RFC 7515 §4.1.11 */
    }
    pf_json_free(header);
    return err;
}

static bool is_string(const pf_json *value, pf_str text)
{
    return value && value->type == PF_JSON_STRING && pf_str_eq(value->text, text);
}

static bool includes_audience(const pf_json *claim, pf_str audience)
{
    for (const pf_json *item = claim && claim->type == PF_JSON_ARRAY ? claim->first : NULL; item; item = item->next) {
        if (is_string(item, audience)) {
            return true;
        }
    }
    return is_string(claim, audience);
}

static pf_err check_claims(const pf_json *body, pf_str audience, int64_t now_s, pf_vapid_claims *claims, pf_why *why)
{
    double expires_s;

    if (!body) {
        return pf_fail(why, PF_EINVAL, "the token's claims are not a JSON object in base64url");
    }
    if (!pf_json_to_double(pf_json_get(body, "exp"), &expires_s)) {
        return pf_fail(why, PF_EINVAL, "the token's exp claim is missing or not a number");
    }
    if (expires_s < (double)now_s) {
        return pf_fail(why, PF_EINVAL, "the token has expired: its exp claim is in the past");
    }
    if (expires_s > (double)(now_s + PF_MAX_TOKEN_LIFETIME_S)) {
        return pf_fail(why, PF_EINVAL, "the token's exp claim is more than 24 hours ahead");
    }
    if (!includes_audience(pf_json_get(body, "aud"), audience)) {
        return pf_fail(why, PF_EINVAL, "the token's aud claim must include %.*s", PF_STR_ARG(audience));
    }
    claims->expires_s = (int64_t)expires_s;
    pf_str_copy(claims->subject, sizeof claims->subject, pf_json_get_str(body, "sub"));
    return PF_OK;
}

pf_err pf_vapid_verify(const pf_vapid_credentials *credentials, pf_str audience, int64_t now_s, pf_vapid_claims *claims,
                       pf_why *why)
{
    pf_str rest = credentials->token;
    pf_str header = pf_str_cut(&rest, '.');
    pf_str payload = pf_str_cut(&rest, '.');
    uint8_t signature[PF_SIGNATURE_LEN];
    size_t signature_len;

    if (credentials->token.len > MAX_TOKEN_LEN) {
        return pf_fail(why, PF_EINVAL, "the token is longer than %d bytes", MAX_TOKEN_LEN);
    }
    if (!rest.ptr || memchr(rest.ptr, '.', rest.len)) {
        return pf_fail(why, PF_EINVAL, "the token is not a JWT of three parts");
    }
    pf_err err = check_header(header, why);
    if (err) {
        return err;
    }
    if (!decode_part(rest, signature, sizeof signature, &signature_len) || signature_len != sizeof signature) {
        return pf_fail(why, PF_ECRYPTO, "the signature must be 64 bytes in base64url: r and s, not DER");
    }
    err = pf_signature_verify(credentials->key, (pf_str){header.ptr, header.len + 1 + payload.len}, signature, why);
    if (err) {
        return err;
    }
    pf_json *body = decode_object(payload);
    err = check_claims(body, audience, now_s, claims, why);
    pf_json_free(body);
    return err;
}
