/* The sender's side of VAPID. The push service's is in vapid_verify.c. */
#include "webpush/vapid.h"

#include "base/base64.h"
#include "base/json.h"
#include "base/json_write.h"
#include "base/mem.h"
#include "webpush/key.h"

enum {
    MAX_SUBJECT_LEN = 255
};

/* The domain of a mailto: URI's address, or absent. */
static pf_str mail_domain(pf_str subject)
{
    pf_str address = pf_str_cut(&subject, '?');
    pf_str_cut(&address, '@');
    return address;
}

static pf_err check_mailto(pf_str subject, pf_why *why)
{
    for (size_t i = 0; i < subject.len; i++) {
        if ((uint8_t)subject.ptr[i] < ' ' || subject.ptr[i] == 0x7f) {
            return pf_fail(why, PF_EINVAL, "the subject contains a control character");
        }
    }
    if (mail_domain(subject).len == 0 || pf_str_istarts(subject, "mailto:@") || !pf_utf8_valid(subject)) {
        return pf_fail(why, PF_EINVAL, "the subject needs a whole address, such as mailto:ops@example.com");
    }
    return PF_OK;
}

pf_err pf_vapid_check_subject(const char *subject, pf_why *why)
{
    pf_str text = pf_str_of(subject);
    pf_origin origin;

    if (text.len > MAX_SUBJECT_LEN) {
        return pf_fail(why, PF_EINVAL, "the subject is longer than %d bytes", MAX_SUBJECT_LEN);
    }
    if (pf_str_istarts(text, "mailto:")) {
        return check_mailto(text, why);
    }
    if (!pf_str_istarts(text, "https://")) {
        bool bare_address = pf_str_icontains(text, "@") && !pf_str_icontains(text, ":");
        return pf_fail(why, PF_EINVAL, "the subject must be a mailto: or https: URI%s",
                       bare_address ? "; put mailto: in front of the address" : ", such as mailto:ops@example.com");
    }
    pf_err err = pf_url_parse(text, &origin, NULL, why);
    if (err) {
        pf_why_prefix(why, "the subject is not a valid https: URI");
    }
    return err;
}

static bool is_public_domain(pf_str domain)
{
    static const char *const private_suffixes[] = {".localhost", ".invalid", ".test",     ".local", ".example",
                                                   ".lan",       ".home",    ".internal", ".onion", ".localdomain"};

    domain.len -= pf_str_iends(domain, ".");
    for (size_t i = 0; i < PF_COUNT(private_suffixes); i++) {
        if (pf_str_iends(domain, private_suffixes[i])) {
            return false;
        }
    }
    return pf_str_icontains(domain, ".");
}

const char *pf_vapid_subject_warning(const char *subject)
{
    pf_str text = pf_str_of(subject);
    pf_origin origin;

    if (text.len == 0) {
        return "Apple refuses pushes without a subject: set one, such as mailto:ops@example.com.";
    }
    if (strpbrk(subject, " <>")) {
        return "Apple refuses a subject with spaces or angle brackets: write it as mailto:ops@example.com.";
    }
    if (pf_str_istarts(text, "mailto:mailto:") || pf_str_istarts(text, "mailto:https:")) {
        return "The subject has a scheme twice, as when a library adds mailto: by itself: write it as "
               "mailto:ops@example.com.";
    }
    if (pf_vapid_check_subject(subject, NULL) != PF_OK) {
        return "Apple refuses a subject that is not a mailto: or https: URI.";
    }
    bool is_url = pf_url_parse(text, &origin, NULL, NULL) == PF_OK;
    if (!is_public_domain(is_url ? pf_str_of(origin.host) : mail_domain(text))) {
        return "Apple refuses a subject on localhost or a private domain such as .local or .test: use a public one.";
    }
    return NULL;
}

static bool is_reserved_claim(pf_str name)
{
    return pf_str_is(name, "aud") || pf_str_is(name, "exp") || pf_str_is(name, "sub");
}

/* The caller frees `*tree` whatever the result. */
static pf_err parse_claims(const char *claims, pf_json **tree, pf_why *why)
{
    *tree = NULL;
    if (strlen(claims) > PF_MAX_CLAIMS_LEN) {
        return pf_fail(why, PF_EINVAL, "the extra claims are longer than %d bytes", PF_MAX_CLAIMS_LEN);
    }
    if (pf_json_parse(pf_str_of(claims), tree, NULL) != PF_OK || (*tree)->type != PF_JSON_OBJECT) {
        return pf_fail(why, PF_EINVAL, "the extra claims must be a JSON object");
    }
    return PF_OK;
}

pf_err pf_vapid_check_claims(const char *claims, pf_why *why)
{
    pf_json *tree;
    pf_err err = parse_claims(claims, &tree, why);

    for (const pf_json *claim = err ? NULL : tree->first; claim && !err; claim = claim->next) {
        if (is_reserved_claim(claim->name)) {
            err = pf_fail(why, PF_EINVAL, "\"%s\" cannot be an extra claim: aud, exp and sub are set for each token",
                          claim->name.ptr);
        }
    }
    pf_json_free(tree);
    return err;
}

static pf_err write_claims(const pf_vapid_request *request, pf_str audience, pf_buf *out, pf_why *why)
{
    pf_json *extra = NULL;
    pf_err err = request->claims ? parse_claims(request->claims, &extra, why) : PF_OK;

    pf_json_open(out, NULL, '{');
    pf_json_str(out, "aud", audience);
    pf_json_int(out, "exp", request->expires_s);
    if (request->subject) {
        pf_json_text(out, "sub", request->subject);
    }
    for (const pf_json *claim = extra ? extra->first : NULL; claim; claim = claim->next) {
        if (!is_reserved_claim(claim->name)) {
            pf_json_name(out, claim->name);
            pf_json_tree(out, NULL, claim);
        }
    }
    pf_json_close(out, '}');
    pf_json_free(extra);
    return err;
}

static pf_err write_jwt(const pf_key *key, pf_str claims, pf_buf *jwt, pf_why *why)
{
    static const char header[] = "{\"typ\":\"JWT\",\"alg\":\"ES256\"}";
    uint8_t signature[PF_SIGNATURE_LEN];

    pf_buf_add_base64url(jwt, header, sizeof header - 1);
    pf_buf_add_char(jwt, '.');
    pf_buf_add_base64url(jwt, claims.ptr, claims.len);
    pf_err err = pf_key_sign(key, pf_buf_str(jwt), signature, why);
    if (!err) {
        pf_buf_add_char(jwt, '.');
        pf_buf_add_base64url(jwt, signature, sizeof signature);
    }
    return err;
}

pf_err pf_vapid_sign(const pf_vapid_request *request, int64_t now_s, pf_buf *out, pf_why *why)
{
    pf_buf audience = {0};
    pf_buf claims = {0};
    pf_buf jwt = {0};

    pf_origin_add_unicode(request->origin, &audience);
    pf_err err = write_claims(request, pf_buf_str(&audience), &claims, why);
    if (!err) {
        err = write_jwt(request->key, pf_buf_str(&claims), &jwt, why);
    }
    if (!err) {
        /* A token is reused for hours, so one bad signature would fail millions of pushes. */
        pf_vapid_credentials credentials = {.token = pf_buf_str(&jwt)};
        memcpy(credentials.key, pf_key_point(request->key), sizeof credentials.key);
        err = pf_vapid_verify(&credentials, pf_buf_str(&audience), now_s, &(pf_vapid_claims){0}, why);
    }
    if (!err) {
        pf_buf_add_str(out, pf_buf_str(&jwt));
    }
    pf_buf_wipe(&jwt);
    pf_buf_deinit(&claims);
    pf_buf_deinit(&audience);
    return err;
}
