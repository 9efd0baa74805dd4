#include "posh/document.h"

#include <math.h>
#include <stdio.h>

#include "base/base64.h"
#include "base/json.h"
#include "base/json_write.h"
#include "base/mem.h"

enum {
    MAX_SERVICE_LEN = 64
};

static const struct {
    const char *name; /* from IANA's registry of hash function textual names */
    const EVP_MD *(*digest)(void);
    size_t len;
} hashes_known[PF_POSH_HASH_COUNT] = {
    [PF_POSH_SHA1] = {"sha-1", EVP_sha1, 20},
    [PF_POSH_SHA256] = {"sha-256", EVP_sha256, 32},
    [PF_POSH_SHA384] = {"sha-384", EVP_sha384, 48},
    [PF_POSH_SHA512] = {"sha-512", EVP_sha512, 64},
};

const char *pf_posh_hash_name(pf_posh_hash hash)
{
    return hashes_known[hash].name;
}

bool pf_posh_hash_parse(pf_str name, pf_posh_hash *hash)
{
    for (pf_posh_hash known = 0; known < PF_POSH_HASH_COUNT; known++) {
        if (pf_str_iis(name, hashes_known[known].name)) {
            *hash = known;
            return true;
        }
    }
    return false;
}

/* Our decoder takes more spellings than RFC 4648 §4 allows, so the value must survive a round trip. */
static bool pad_fingerprint(const pf_json *value, pf_posh_hash hash, char out[PF_POSH_FINGERPRINT_SIZE])
{
    uint8_t digest[EVP_MAX_MD_SIZE];
    size_t len = 0;
    if (value->type != PF_JSON_STRING || pf_base64_decode(value->text, digest, sizeof digest, &len) != PF_OK ||
        len != hashes_known[hash].len) {
        return false;
    }
    pf_base64_encode(out, digest, len);
    return pf_str_is(value->text, out) || pf_str_eq(value->text, (pf_str){out, strcspn(out, "=")});
}

static pf_err read_descriptor(const pf_json *descriptor, bool allow_sha1, pf_posh_fingerprints *fingerprints,
                              pf_why *why)
{
    if (descriptor->type != PF_JSON_OBJECT || !descriptor->first) {
        return pf_fail(why, PF_EINVAL, "each fingerprint must be an object that names at least one hash");
    }
    const pf_json *strongest = NULL;
    pf_posh_hash chosen = allow_sha1 ? PF_POSH_SHA1 : PF_POSH_SHA256;
    for (const pf_json *member = descriptor->first; member; member = member->next) {
        pf_posh_hash hash = PF_POSH_SHA1;
        if (pf_posh_hash_parse(member->name, &hash) && hash >= chosen) {
            strongest = member;
            chosen = hash;
        }
    }
    if (!strongest) {
        return PF_OK;
    }
    if (fingerprints->count == PF_POSH_MAX_FINGERPRINTS) {
        return pf_fail(why, PF_EINVAL, "it has more than %d fingerprints", PF_POSH_MAX_FINGERPRINTS);
    }
    if (!pad_fingerprint(strongest, chosen, fingerprints->items[fingerprints->count].base64)) {
        return pf_fail(why, PF_EINVAL, "a %s fingerprint must be %zu bytes in standard base64",
                       hashes_known[chosen].name, hashes_known[chosen].len);
    }
    fingerprints->items[fingerprints->count++].hash = chosen;
    return PF_OK;
}

static pf_err read_fingerprints(const pf_json *list, bool allow_sha1, pf_posh_fingerprints *fingerprints, pf_why *why)
{
    if (list->type != PF_JSON_ARRAY || !list->first) {
        return pf_fail(why, PF_EINVAL, "\"fingerprints\" must be an array with at least one member");
    }
    for (const pf_json *descriptor = list->first; descriptor; descriptor = descriptor->next) {
        if (read_descriptor(descriptor, allow_sha1, fingerprints, why) != PF_OK) {
            return PF_EINVAL;
        }
    }
    if (fingerprints->count == 0) {
        return pf_fail(why, PF_EINVAL, "it has no sha-256, sha-384 or sha-512 fingerprint%s",
                       allow_sha1 ? ", nor a sha-1 one" : ", and sha-1 is not allowed");
    }
    return PF_OK;
}

static pf_err check_https_url(pf_str url, const char *what, pf_why *why)
{
    pf_origin origin;
    if (pf_url_parse(url, &origin, NULL, why) != PF_OK) {
        pf_why_prefix(why, "%s", what);
        return PF_EINVAL;
    }
    return origin.tls ? PF_OK : pf_fail(why, PF_EINVAL, "%s must be https", what);
}

static pf_err read_document(const pf_json *root, bool allow_sha1, pf_posh_document *document, pf_why *why)
{
    const pf_json *fingerprints = pf_json_get(root, "fingerprints");
    const pf_json *url = pf_json_get(root, "url");
    if (!fingerprints == !url) {
        return pf_fail(why, PF_EINVAL, "it must be an object with either \"fingerprints\" or \"url\"%s",
                       url ? ", never both" : "");
    }
    double expires = 0;
    if (!pf_json_to_double(pf_json_get(root, "expires"), &expires) || expires < 1 || expires != floor(expires)) {
        return pf_fail(why, PF_EINVAL, "\"expires\" must be a whole number of seconds above 0");
    }
    document->expires_s = expires < UINT32_MAX ? (uint32_t)expires : UINT32_MAX;

    if (fingerprints) {
        return read_fingerprints(fingerprints, allow_sha1, &document->fingerprints, why);
    }
    if (url->type != PF_JSON_STRING || !pf_str_copy(document->url, sizeof document->url, url->text)) {
        return pf_fail(why, PF_EINVAL, "\"url\" must be a string of at most %d bytes", PF_MAX_URL_LEN);
    }
    return check_https_url(url->text, "\"url\"", why);
}

pf_err pf_posh_parse(pf_str json, bool allow_sha1, pf_posh_document *document, pf_why *why)
{
    memset(document, 0, sizeof *document);
    pf_json *root = NULL;
    if (pf_json_parse(json, &root, why) != PF_OK) {
        pf_why_prefix(why, "it is not JSON");
        return PF_EINVAL;
    }
    pf_err err = read_document(root, allow_sha1, document, why);
    pf_json_free(root);
    return err;
}

const char *pf_posh_fingerprint(const X509 *certificate, pf_posh_hash hash, char out[PF_POSH_FINGERPRINT_SIZE])
{
    uint8_t digest[EVP_MAX_MD_SIZE];
    unsigned len = 0;
    bool made = X509_digest(certificate, hashes_known[hash].digest(), digest, &len) == 1;
    pf_base64_encode(out, digest, made ? len : 0);
    return out;
}

int pf_posh_match(const pf_posh_fingerprints *fingerprints, const X509 *certificate)
{
    for (size_t i = 0; i < fingerprints->count; i++) {
        char actual[PF_POSH_FINGERPRINT_SIZE];
        pf_posh_fingerprint(certificate, fingerprints->items[i].hash, actual);
        if (strcmp(actual, fingerprints->items[i].base64) == 0) {
            return (int)i;
        }
    }
    return -1;
}

void pf_posh_write_fingerprints(X509 *const *certificates, size_t count, unsigned hashes, uint32_t expires_s,
                                pf_buf *out)
{
    pf_json_open(out, NULL, '{');
    pf_json_open(out, "fingerprints", '[');
    for (size_t i = 0; i < count; i++) {
        pf_json_open(out, NULL, '{');
        for (pf_posh_hash hash = 0; hash < PF_POSH_HASH_COUNT; hash++) {
            char text[PF_POSH_FINGERPRINT_SIZE];
            if (hashes & (1U << hash)) {
                pf_json_text(out, hashes_known[hash].name, pf_posh_fingerprint(certificates[i], hash, text));
            }
        }
        pf_json_close(out, '}');
    }
    pf_json_close(out, ']');
    pf_json_uint(out, "expires", expires_s);
    pf_json_close(out, '}');
}

pf_err pf_posh_write_reference(const char *url, uint32_t expires_s, pf_buf *out, pf_why *why)
{
    if (check_https_url(pf_str_of(url), "the URL", why) != PF_OK) {
        return PF_EINVAL;
    }
    pf_json_open(out, NULL, '{');
    pf_json_text(out, "url", url);
    pf_json_uint(out, "expires", expires_s);
    pf_json_close(out, '}');
    return PF_OK;
}

pf_err pf_posh_locate(const char *host, const char *source, const char *service, pf_posh_source *located, pf_why *why)
{
    service = service ? service : "webpush";
    size_t len = strspn(service, "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789._-");
    if (len == 0 || len > MAX_SERVICE_LEN || service[len] != '\0') {
        return pf_fail(why, PF_EINVAL, "the service must be 1 to %d letters, digits, dots, hyphens or underscores",
                       MAX_SERVICE_LEN);
    }
    char usual[PF_ORIGIN_SIZE];
    snprintf(usual, sizeof usual, strchr(host, ':') ? "https://[%s]" : "https://%s", host);

    pf_origin origin;
    pf_str target = {0};
    if (pf_url_parse(pf_str_of(source ? source : usual), &origin, &target, NULL) != PF_OK || !origin.tls ||
        (target.len > 0 && !pf_str_is(target, "/"))) {
        return pf_fail(why, PF_EINVAL, "the source must be an https origin with no path, like https://example.com");
    }
    /* The draft names an SRV service "_xmpp-server._tcp", where the RFC has "xmpp-server". */
    pf_str name = pf_str_of(service);
    if (service[0] == '_' && len > strlen("_._tcp") && pf_str_iends(name, "._tcp")) {
        name = (pf_str){service + 1, len - strlen("_._tcp")};
    }
    snprintf(located->rfc_url, sizeof located->rfc_url, "%s/.well-known/posh/%.*s.json", origin.text, PF_STR_ARG(name));
    snprintf(located->draft_url, sizeof located->draft_url, "%s/.well-known/posh.%.*s.json", origin.text, (int)len,
             service);
    return PF_OK;
}

/* Whether a colon comes before any of "/?#" (RFC 3986 §4.2). */
static bool has_scheme(pf_str reference)
{
    size_t i = 0;
    while (i < reference.len && !strchr(":/?#", reference.ptr[i])) {
        i++;
    }
    return i < reference.len && reference.ptr[i] == ':';
}

/* Adds the part of `base` that a relative reference keeps. Dot segments are left for the server to resolve. */
static void add_base(pf_str base, pf_str reference, pf_buf *out)
{
    if (pf_str_istarts(reference, "//")) {
        pf_buf_add_text(out, "https:");
        return;
    }
    pf_str target = pf_url_target(base);
    pf_buf_add(out, base.ptr, (size_t)(target.ptr - base.ptr));
    if (reference.ptr[0] != '/') {
        pf_str path = pf_str_cut(&target, '?');
        while (reference.ptr[0] != '?' && path.len > 0 && path.ptr[path.len - 1] != '/') {
            path.len--;
        }
        pf_buf_add_str(out, path.len > 0 ? path : PF_STR("/"));
    }
}

pf_err pf_posh_follow(pf_str base, pf_str location, pf_buf *out, pf_why *why)
{
    if (location.len == 0) {
        return pf_fail(why, PF_EINVAL, "a redirect has no Location");
    }
    size_t start = out->len;
    if (!has_scheme(location)) {
        add_base(base, location, out);
    }
    pf_buf_add_str(out, location);
    return check_https_url(pf_str_skip(pf_buf_str(out), start), "a redirect's Location", why);
}
