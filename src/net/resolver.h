/* Host names to addresses, through c-ares on one loop. Nothing is cached: each connection gets a fresh answer. */
#ifndef PF_NET_RESOLVER_H
#define PF_NET_RESOLVER_H

#include "base/err.h"
#include "net/address.h"
#include "net/defer.h"

enum {
    PF_MAX_ADDRESSES = 16 /* half of each family, at most */
};

typedef struct pf_resolver pf_resolver;
typedef struct pf_lookup pf_lookup;

/* `servers` is "address:port,…", or NULL for the system's. */
PF_MUST_USE pf_err pf_resolver_new(uv_loop_t *loop, pf_defer_queue *deferred, const char *servers,
                                   pf_resolver **resolver, pf_why *why);

/* After every lookup has ended or been cancelled. */
void pf_resolver_close(pf_resolver *resolver);

PF_MUST_USE pf_err pf_resolver_check_servers(const char *servers, pf_why *why);

/* With no addresses, `error` says why. Their ports are 0. The lookup is gone. */
typedef void (*pf_lookup_cb)(void *context, const pf_address *addresses, size_t count, const char *error);

/* `host` may be an address. `on_done` runs once, and never from inside this call. */
pf_lookup *pf_lookup_start(pf_resolver *resolver, const char *host, pf_lookup_cb on_done, void *context);
void pf_lookup_cancel(pf_lookup *lookup);

#endif
