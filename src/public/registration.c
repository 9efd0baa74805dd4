#include "public/registration.h"

#include <ctype.h>
#include <openssl/crypto.h>

#include "base/mem.h"
#include "intake/reader.h"
#include "public/user_token.h"
#include "store/tags.h"

enum {
    MAX_ENDPOINT_LEN = 2048
};

static const char *const known_push_hosts[] = {
    "fcm.googleapis.com", "jmt17.google.com",     "updates.push.services.mozilla.com",
    "*.push.apple.com",   "*.notify.windows.com",
};

static const pf_json *get_unless_null(const pf_json *object, const char *name)
{
    const pf_json *value = pf_json_get(object, name);
    return value && value->type != PF_JSON_NULL ? value : NULL;
}

static bool decode_key(const pf_json *subscription, const char *name, uint8_t *key, size_t wanted)
{
    pf_str text = pf_json_get_str(pf_json_get(subscription, "keys"), name);
    size_t len = 0;
    return text.ptr && !pf_base64_decode(text, key, wanted, &len) && len == wanted;
}

static unsigned read_proof(const pf_json *body, const char *name, pf_proof *proof, pf_why *why)
{
    const pf_json *subscription = pf_json_get(body, name);

    proof->endpoint = pf_json_get_str(subscription, "endpoint");
    if (proof->endpoint.len == 0 || proof->endpoint.len > MAX_ENDPOINT_LEN) {
        return pf_fail(why, 400, "%s must be a PushSubscription's JSON, with an endpoint of at most %d bytes", name,
                       MAX_ENDPOINT_LEN);
    }
    if (!decode_key(subscription, "auth", proof->auth, sizeof proof->auth)) {
        return pf_fail(why, 400, "%s.keys.auth must be %d bytes in base64url", name, PF_AUTH_LEN);
    }
    return 0;
}

/* Anything else is refused, so that nobody believes that "user" has been taken. */
static unsigned check_members(const pf_json *body, const char *names, pf_why *why)
{
    for (const pf_json *member = body->first; member; member = member->next) {
        if (!pf_tags_have(pf_str_of(names), member->name)) {
            return pf_fail(why, 400, "the body has an unknown member; it takes %s", names);
        }
    }
    return 0;
}

static unsigned read_body(pf_registration *self, pf_str body, const char *members, pf_why *why)
{
    if (pf_json_parse(body, &self->tree, NULL)) {
        self->tree = NULL;
    }
    if (!self->tree || self->tree->type != PF_JSON_OBJECT) {
        return pf_fail(why, 400, "the body must be a JSON object");
    }
    unsigned refusal = check_members(self->tree, members, why);
    return refusal ? refusal : read_proof(self->tree, "subscription", &self->subscription, why);
}

unsigned pf_registration_read_proof(pf_registration *self, pf_str body, pf_why *why)
{
    return read_body(self, body, "subscription", why);
}

static bool is_push_service(const pf_origin *origin, const pf_public_settings *settings)
{
    bool chosen = settings->push_host_count > 0;
    size_t count = chosen ? settings->push_host_count : PF_COUNT(known_push_hosts);

    for (size_t i = 0; i < count; i++) {
        if (pf_host_matches(origin->host, chosen ? settings->push_hosts[i] : known_push_hosts[i])) {
            return chosen || (origin->tls && origin->port == 443);
        }
    }
    return false;
}

static unsigned read_destination(pf_registration *self, const pf_config *config, pf_why *why)
{
    pf_str endpoint = self->subscription.endpoint;

    if (pf_url_parse(endpoint, &self->origin, NULL, why)) {
        pf_why_prefix(why, "subscription.endpoint");
        return 400;
    }
    /* A fragment is not sent, so it would let one browser be registered many times. */
    if (memchr(endpoint.ptr, '#', endpoint.len) || !pf_utf8_valid(endpoint) ||
        (!self->origin.tls && !config->dispatch.network.allow_http)) {
        return pf_fail(why, 400, "subscription.endpoint must be an https URL with no fragment");
    }
    if (!is_push_service(&self->origin, &config->public_listener)) {
        return pf_fail(why, 403, "%s is not a known push service; see public.push_hosts", self->origin.text);
    }
    if (!decode_key(pf_json_get(self->tree, "subscription"), "p256dh", self->p256dh, sizeof self->p256dh) ||
        !pf_p256_point_valid(self->p256dh)) {
        return pf_fail(why, 400, "subscription.keys.p256dh must be a P-256 public key in base64url");
    }
    return 0;
}

/* An optional string of letters, digits and `others`, which starts with a letter. */
static bool read_word(const pf_json *body, const char *name, size_t max_len, const char *others, pf_str *word)
{
    const pf_json *value = get_unless_null(body, name);
    if (!value) {
        return true;
    }
    bool good = value->type == PF_JSON_STRING && value->text.len > 0 && value->text.len <= max_len;
    for (size_t i = 0; good && i < value->text.len; i++) {
        unsigned char c = (unsigned char)value->text.ptr[i];
        good = isalpha(c) || (i > 0 && c != 0 && (isdigit(c) || strchr(others, c)));
    }
    *word = value->text;
    return good;
}

static unsigned read_labels(pf_registration *self, pf_why *why)
{
    const pf_json *tags = get_unless_null(self->tree, "tags");
    const pf_json *last_tags = get_unless_null(self->tree, "last_tags");

    if (!read_word(self->tree, "lang", PF_MAX_LANG_LEN, "-_", &self->lang)) {
        return pf_fail(why, 400, "lang must be a language tag, such as \"de-AT\"");
    }
    if (!read_word(self->tree, "tz", PF_MAX_TZ_LEN, "/-_+", &self->tz)) {
        return pf_fail(why, 400, "tz must be the name of a time zone, such as \"Europe/Vienna\"");
    }
    if (!read_word(self->tree, "public_key", PF_BASE64_SIZE(PF_P256_POINT_LEN), "-_", &self->public_key)) {
        return pf_fail(why, 400, "public_key must be a VAPID public key in base64url");
    }
    if (tags && pf_tags_from_json(tags, &self->tags, why)) {
        pf_why_prefix(why, "tags");
        return 400;
    }
    if (last_tags && pf_tags_from_json(last_tags, &self->last_tags, why)) {
        pf_why_prefix(why, "last_tags");
        return 400;
    }
    self->sets_tags = tags != NULL;
    return get_unless_null(self->tree, "replaces") ? read_proof(self->tree, "replaces", &self->replaces, why) : 0;
}

static unsigned read_token(pf_registration *self, const char *secret, const char *list, int64_t now_ms, pf_why *why)
{
    const pf_json *token = pf_json_get(self->tree, "token");

    self->sets_user = token != NULL;
    if (!token || token->type == PF_JSON_NULL) {
        return 0;
    }
    if (token->type != PF_JSON_STRING) {
        return pf_fail(why, 400, "token must be a JWT, or null to log out");
    }
    if (pf_user_token_read(token->text, secret, list, now_ms, &self->user, &self->granted_tags, why)) {
        pf_why_prefix(why, "token");
        return 403;
    }
    return 0;
}

unsigned pf_registration_read(pf_registration *self, pf_str body, const pf_config *config, const char *list,
                              int64_t now_ms, pf_why *why)
{
    unsigned refusal = read_body(self, body, "subscription,tags,last_tags,lang,tz,token,replaces,public_key", why);
    refusal = refusal ? refusal : read_destination(self, config, why);
    refusal = refusal ? refusal : read_labels(self, why);
    return refusal ? refusal : read_token(self, config->dispatch.tracking.secret, list, now_ms, why);
}

unsigned pf_registration_check_tags(const pf_registration *self, pf_str public_tags, pf_why *why)
{
    for (pf_str rest = pf_buf_str(&self->tags), name; pf_tags_next(&rest, &name);) {
        if (!pf_tags_have(public_tags, name) && !pf_tags_have(pf_buf_str(&self->granted_tags), name)) {
            return pf_fail(why, 403, "the tag \"%.*s\" is not among the list's public_tags, and no token grants it",
                           PF_STR_ARG(name));
        }
    }
    return 0;
}

void pf_registration_deinit(pf_registration *self)
{
    pf_json_free(self->tree);
    pf_buf_deinit(&self->tags);
    pf_buf_deinit(&self->last_tags);
    pf_buf_deinit(&self->user);
    pf_buf_deinit(&self->granted_tags);
    OPENSSL_cleanse(self, sizeof *self);
}
