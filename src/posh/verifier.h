/* POSH as the HTTP client's source of trust for an origin.
 *
 * Each connection's verifier gets the fingerprints first and only then dials. It judges the certificate inside the
 * handshake, so a server that does not match sees neither a request nor our own certificate. When the fingerprints go
 * stale, it withdraws its trust until it has checked the same certificate against new ones. No callback runs from
 * inside a call.
 */
#ifndef PF_POSH_VERIFIER_H
#define PF_POSH_VERIFIER_H

#include "http_client/client.h"

typedef struct {
    bool enabled;
    char *service; /* NULL means "webpush" */
    char *source;  /* an https origin; NULL means the origin's host on port 443 */
    bool allow_sha1;
} pf_posh_settings;

/* For a route. Borrows `settings`. */
pf_trust_settings pf_posh_trust(const pf_posh_settings *settings);

/* The settings of a route that has POSH, or NULL. */
const pf_posh_settings *pf_posh_settings_of(const pf_route *route);

#endif
