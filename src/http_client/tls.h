/* The client's side of TLS: whom to trust, which certificate to offer, and sessions to resume. */
#ifndef PF_HTTP_CLIENT_TLS_H
#define PF_HTTP_CLIENT_TLS_H

#include <openssl/ssl.h>

#include "http_client/client.h"

/* A context that trusts `ca_file`, if any, and the system's store. `identity` is optional, and is borrowed. */
PF_MUST_USE pf_err pf_tls_context_new(const char *ca_file, const pf_client_cert_settings *identity, SSL_CTX **context,
                                      pf_why *why);

/* Stands in for the checks of chain and name. It runs before our own certificate is sent. */
typedef struct pf_cert_check {
    bool (*accepts)(struct pf_cert_check *cert_check, X509 *certificate);
} pf_cert_check;

/* A session with one origin. It is offered only under the context that made it, so it never crosses identities or
 * outlives a reload. Zeroed is empty. */
typedef struct {
    SSL_SESSION *session;
    SSL_CTX *context;
} pf_tls_session;

void pf_tls_session_save(pf_tls_session *saved, SSL *ssl);
void pf_tls_session_clear(pf_tls_session *saved);

typedef struct {
    const char *host;
    pf_str alpn;                   /* in wire format; may be absent */
    const pf_tls_session *session; /* optional */
    pf_cert_check *cert_check;     /* optional; borrowed until the handshake ends */
} pf_tls_options;

/* Ready to connect. NULL if `host` cannot be verified as a name or an address. */
SSL *pf_tls_new(SSL_CTX *context, const pf_tls_options *options);

bool pf_tls_chose_http2(const SSL *ssl);

/* Why the peer's certificate was refused, or NULL if it was not. */
const char *pf_tls_refusal(const SSL *ssl);

#endif
