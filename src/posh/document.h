/* POSH documents (RFC 7711 and draft-ietf-xmpp-posh-02): reading, writing, matching, and where they live. No I/O. */
#ifndef PF_POSH_DOCUMENT_H
#define PF_POSH_DOCUMENT_H

#include <openssl/x509.h>

#include "base/url.h"

enum {
    PF_POSH_MAX_DOCUMENT_LEN = 64 * 1024,
    PF_POSH_MAX_FINGERPRINTS = 64,
    PF_POSH_MAX_LIFETIME_S = 24 * 3600, /* however long a document says that it lasts */
    PF_POSH_FINGERPRINT_SIZE = 96,      /* for the base64 of any digest */
};

/* Weakest first. */
typedef enum {
    PF_POSH_SHA1,
    PF_POSH_SHA256,
    PF_POSH_SHA384,
    PF_POSH_SHA512,
    PF_POSH_HASH_COUNT,
} pf_posh_hash;

const char *pf_posh_hash_name(pf_posh_hash hash);
bool pf_posh_hash_parse(pf_str name, pf_posh_hash *hash);

/* One for each descriptor that we can use: its strongest hash, so that a weaker one cannot overrule it. */
typedef struct {
    size_t count;
    struct {
        pf_posh_hash hash;
        char base64[PF_POSH_FINGERPRINT_SIZE]; /* padded */
    } items[PF_POSH_MAX_FINGERPRINTS];
} pf_posh_fingerprints;

typedef struct {
    pf_posh_fingerprints fingerprints; /* none in a reference */
    char url[PF_MAX_URL_LEN + 1];      /* empty unless it is a reference */
    uint32_t expires_s;
} pf_posh_document;

/* PF_EINVAL says which rule the document breaks. */
PF_MUST_USE pf_err pf_posh_parse(pf_str json, bool allow_sha1, pf_posh_document *document, pf_why *why);

/* The padded base64 of the hash of the certificate's DER. Empty if OpenSSL lacks that hash. */
const char *pf_posh_fingerprint(const X509 *certificate, pf_posh_hash hash, char out[PF_POSH_FINGERPRINT_SIZE]);

/* The index of the first fingerprint that matches, or -1. */
int pf_posh_match(const pf_posh_fingerprints *fingerprints, const X509 *certificate);

/* Bit N of `hashes` selects hash N. */
void pf_posh_write_fingerprints(X509 *const *certificates, size_t count, unsigned hashes, uint32_t expires_s,
                                pf_buf *out);
PF_MUST_USE pf_err pf_posh_write_reference(const char *url, uint32_t expires_s, pf_buf *out, pf_why *why);

/* Where a service's document is published. */
typedef struct {
    char rfc_url[PF_ORIGIN_SIZE + 96];
    char draft_url[PF_ORIGIN_SIZE + 96];
    bool allow_sha1;
} pf_posh_source;

/* `source` is an https origin, or NULL for `host` on port 443. A NULL `service` means "webpush". */
PF_MUST_USE pf_err pf_posh_locate(const char *host, const char *source, const char *service, pf_posh_source *located,
                                  pf_why *why);

/* Adds the absolute URL that a redirect from `base` leads to. PF_EINVAL unless that is a valid https URL. */
PF_MUST_USE pf_err pf_posh_follow(pf_str base, pf_str location, pf_buf *out, pf_why *why);

#endif
