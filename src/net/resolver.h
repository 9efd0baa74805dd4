/* Host names to addresses, on one loop: /etc/hosts, then DNS with the system's search list. */
#ifndef PF_NET_RESOLVER_H
#define PF_NET_RESOLVER_H

#include "net/dns.h"

enum {
    PF_MAX_ADDRESSES = 2 * PF_DNS_MAX_ADDRESSES /* over all the reports of one lookup */
};

typedef struct pf_resolver pf_resolver;
typedef struct pf_lookup pf_lookup;

/* `servers` is "address:port,…", or NULL for the system's. */
PF_MUST_USE pf_err pf_resolver_new(uv_loop_t *loop, pf_defer_queue *deferred, const char *servers,
                                   pf_resolver **resolver, pf_why *why);

/* After every lookup has ended or been cancelled. */
void pf_resolver_close(pf_resolver *resolver);

typedef struct {
    const pf_address *addresses; /* their ports are 0 */
    size_t count;
    const char *error; /* why, if the lookup has found nothing at all */
    bool more;         /* the other family is late, and a second report will follow. Otherwise the lookup is gone */
} pf_lookup_report;

typedef struct {
    const char *host; /* borrowed; may be an address */
    /* The name comes from outside this network, so if it has a dot it is tried as written first, whatever `ndots` says.
     * The operator's own names keep the system's order, in which "hooks.dev" may be a local service. */
    bool global;
    void *context;
    /* Never from inside a call. */
    void (*on_report)(void *context, const pf_lookup_report *report);
} pf_lookup_options;

pf_lookup *pf_lookup_start(pf_resolver *resolver, const pf_lookup_options *options);
void pf_lookup_cancel(pf_lookup *lookup);

#endif
