/* The server's side of TLS. Private to this module. */
#ifndef PF_HTTP_SERVER_TLS_H
#define PF_HTTP_SERVER_TLS_H

#include <openssl/ssl.h>

#include "http_server/server.h"

/* The PEM in `options` is used if `cert_file` is NULL. */
PF_MUST_USE pf_err pf_server_tls_new(const pf_server_options *options, const char *cert_file, const char *key_file,
                                     SSL_CTX **tls, pf_why *why);

#endif
