/* Self-signed certificates, for a sender that identifies itself or a test server, and what a certificate says. */
#ifndef PF_NET_CERTIFICATE_H
#define PF_NET_CERTIFICATE_H

#include <openssl/x509.h>

#include "base/buf.h"

typedef struct {
    const char *common_name;  /* NULL for "pushfan" */
    const char *const *hosts; /* DNS names and IP addresses, for a server; without any it is a client's certificate */
    size_t host_count;
    const char *contact; /* or NULL. "mailto:ADDRESS" becomes an rfc822Name, and "https://…" a URI name */
    unsigned days;
    pf_str key_pem; /* the private key to certify; absent for a new P-256 key */
} pf_certificate_request;

/* Appends the certificate to `cert_pem`, and its private key to `key_pem` unless that is NULL. The caller wipes the
 * key. PF_EINVAL for a bad name, contact or key. */
PF_MUST_USE pf_err pf_certificate_make(const pf_certificate_request *request, pf_buf *cert_pem, pf_buf *key_pem,
                                       pf_why *why);

typedef struct {
    char key_hash[44]; /* SHA-256 of the SubjectPublicKeyInfo, in base64url: the same across renewals */
    char contact[256]; /* the first e-mail (as mailto:) or URI name that is printable ASCII and fits; or empty */
} pf_certificate_identity;

/* The contact is only the holder's claim. */
void pf_certificate_identify(const X509 *certificate, pf_certificate_identity *identity);

/* The first certificate in `pem`, to release with X509_free(); or NULL. */
X509 *pf_certificate_parse(pf_str pem);

#endif
