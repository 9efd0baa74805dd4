/* Vouches for one connection through POSH, for as long as it lasts.
 *
 * The verifier gets the fingerprints first and only then dials. It judges the certificate inside the handshake, so a
 * server that does not match sees neither a request nor our own certificate. When the fingerprints go stale, it
 * withdraws its trust until it has checked the same certificate against new ones. No callback runs from inside a call.
 */
#ifndef PF_POSH_VERIFIER_H
#define PF_POSH_VERIFIER_H

#include "http_client/dial.h"
#include "posh/cache.h"

typedef enum {
    PF_TRUST_HELD,
    PF_TRUST_SUSPENDED,
    PF_TRUST_LOST, /* for good */
} pf_trust;

typedef struct pf_posh_verifier pf_posh_verifier;

/* Calls the dial's on_done as a dial would, and after a success `on_trust`, with the same context, at each change. */
pf_posh_verifier *pf_posh_verifier_new(pf_client *client, pf_posh_cache *cache, const pf_dial_options *dial,
                                       void (*on_trust)(void *context, pf_trust trust));

/* At any time, in a callback too. */
void pf_posh_verifier_free(pf_posh_verifier *verifier);

#endif
