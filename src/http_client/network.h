/* The inside of pf_network and pf_client, for the files that make up the client. */
#ifndef PF_HTTP_CLIENT_NETWORK_H
#define PF_HTTP_CLIENT_NETWORK_H

#include <pthread.h>

#include "base/map.h"
#include "base/recycler.h"
#include "http_client/budget.h"
#include "http_client/key_share.h"
#include "http_client/proxy.h"
#include "http_client/tls.h"
#include "net/resolver.h"

/* A route, checked and with its files loaded. */
typedef struct {
    const pf_route *settings;
    char host[PF_HOST_SIZE]; /* from connect_to, or empty */
    uint16_t port;
    SSL_CTX *identity;      /* or NULL; under the network's lock */
    pf_trust_source *trust; /* or NULL */
} pf_route_state;

/* Checks `settings`, and borrows them. Loads no file. */
PF_MUST_USE pf_err pf_route_state_init(pf_route_state *route, const pf_route *settings, pf_why *why);

/* Only the TLS contexts change after pf_network_new(). */
struct pf_network {
    const pf_network_settings *settings;
    pf_proxy *proxy; /* or NULL */
    pf_route_state *routes;
    size_t route_count;
    pf_map routes_by_origin;
    pthread_mutex_t lock;
    SSL_CTX *anonymous;
};

/* The connect timeout is counted in ticks, and a tick that comes late is still only one. So a loop that is slow, as it
 * is with a thousand handshakes and little CPU, gives each connection this many turns, and blames no service. */
enum {
    PF_CONNECT_TICKS = 20
};

static inline uint64_t pf_connect_tick_ms(const pf_network *network)
{
    return (uint64_t)MAX((network->settings->connect_timeout_ms + PF_CONNECT_TICKS - 1) / PF_CONNECT_TICKS, 1);
}

struct pf_client {
    uv_loop_t *loop;
    pf_network *network;
    pf_defer_queue deferred;
    pf_budget budget;
    uint64_t growth_booked_ms; /* by its pools: see pool.c */
    pf_resolver *resolver;
    pf_key_share_hints key_share_hints;
    pf_list spare_calls;
    pf_recycler http2_memory;
    pf_deferred release;
};

/* Never NULL: an origin with no route of its own gets the defaults. */
const pf_route_state *pf_network_route(const pf_network *network, const pf_origin *origin);

/* Offers the client certificate of `route`, if there is a route and it has one. Otherwise as pf_tls_new(). */
SSL *pf_network_new_tls(pf_network *network, const pf_route_state *route, const pf_tls_options *options);

#endif
