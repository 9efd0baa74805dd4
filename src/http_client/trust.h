/* Vouching for an origin's certificates by other means than the trust store, such as POSH. The client is handed a
 * source in the origin's route, and knows no more of it than this. */
#ifndef PF_HTTP_CLIENT_TRUST_H
#define PF_HTTP_CLIENT_TRUST_H

#include "http_client/dial.h"

typedef enum {
    PF_TRUST_HELD,
    PF_TRUST_SUSPENDED,
    PF_TRUST_LOST, /* for good */
} pf_trust;

/* Vouches for one connection, for as long as it lasts. */
typedef struct pf_verifier {
    /* At any time, in a callback too. */
    void (*free)(struct pf_verifier *verifier);
} pf_verifier;

/* One for each origin, shared by all loops. */
struct pf_trust_source {
    /* Dials, with a certificate check of its own. Calls the dial's on_done as a dial would, and after a success
     * `on_trust`, with the same context, at each change. No callback runs from inside a call. */
    pf_verifier *(*dial)(pf_trust_source *source, pf_client *client, const pf_dial_options *options,
                         void (*on_trust)(void *context, pf_trust trust));
    void (*free)(pf_trust_source *source);
};

#endif
