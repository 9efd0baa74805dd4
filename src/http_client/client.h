/* The HTTP client: what one loop's connections share (resolver, trust store, socket budget), and how to reach an
 * origin. Requests go through a pool (pool.h) or a one-off fetch (fetch.h). */
#ifndef PF_HTTP_CLIENT_CLIENT_H
#define PF_HTTP_CLIENT_CLIENT_H

#include <uv.h>

#include "base/url.h"
#include "net/http.h"

/* Sent with every request that names no other, since common firewall rules block a request without one. */
#define PF_USER_AGENT "pushfan/" PF_VERSION

/* Why no reply came. */
typedef enum {
    PF_FAULT_NONE,
    /* Refused by our own policy; trying again is pointless. */
    PF_FAULT_BLOCKED_ADDRESS,
    PF_FAULT_BLOCKED_HOST,
    PF_FAULT_INSECURE,
    /* No connection could be made. */
    PF_FAULT_DNS,
    PF_FAULT_CONNECT,
    PF_FAULT_PROXY,
    PF_FAULT_TLS,
    PF_FAULT_POSH_UNAVAILABLE,
    PF_FAULT_POSH_INVALID,
    PF_FAULT_POSH_MISMATCH,
    /* The request may or may not have been processed. */
    PF_FAULT_TIMEOUT,
    PF_FAULT_CONNECTION_LOST,
    PF_FAULT_PROTOCOL,
    /* The request is not to blame, and should be sent again at no cost. It was not processed (GOAWAY, REFUSED_STREAM,
     * or never written), or its reply was lost with a connection that another stream's reply broke. */
    PF_FAULT_UNPROCESSED,
    /* We closed the pool or cancelled the fetch. */
    PF_FAULT_ABORTED,
} pf_fault;

typedef struct {
    char *ca_file; /* trusted besides the system's store, or NULL */
    bool allow_private;
    bool allow_http;
    char **allowed_hosts; /* patterns for pf_host_matches(); none means any */
    size_t allowed_host_count;
    char *proxy;    /* http://[user:password@]host:port, or NULL */
    char *no_proxy; /* as in NO_PROXY, or NULL */
    char *resolver; /* name servers as "address:port,…" in place of the system's, or NULL */
    int64_t connect_timeout_ms;
    int64_t request_timeout_ms;
    int64_t idle_timeout_ms; /* unused connections are closed after this */
} pf_network_settings;

typedef enum {
    PF_PROTOCOL_AUTO, /* by ALPN; HTTP/1.1 without TLS */
    PF_PROTOCOL_HTTP1,
    PF_PROTOCOL_HTTP2, /* without TLS, by prior knowledge */
} pf_protocol;

typedef struct {
    char *cert_file, *key_file; /* NULL for no client certificate */
    bool allow_tls12;           /* TLS 1.2 shows the certificate to the network */
} pf_client_cert_settings;

typedef struct pf_trust_source pf_trust_source;

/* A check of an origin's certificate that stands in for its chain and name: see trust.h. Zeroed for none. */
typedef struct {
    pf_err (*open)(const pf_origin *origin, const void *settings, pf_trust_source **source, pf_why *why);
    const void *settings;
} pf_trust_settings;

/* How one origin departs from the defaults. */
typedef struct {
    pf_origin origin;
    char *connect_to; /* "host:port", or NULL. The operator chose it, so the address policy does not apply */
    pf_protocol protocol;
    unsigned max_streams; /* for each HTTP/2 connection, below the peer's own limit; 0 for the default */
    pf_client_cert_settings client_cert;
    pf_trust_settings trust;
} pf_route;

/* What every loop shares: the settings, loaded certificates and sources of trust. Any thread. */
typedef struct pf_network pf_network;

/* Borrows `settings` and `routes` for its lifetime. Reads and checks the files and the proxy URL. */
PF_MUST_USE pf_err pf_network_new(const pf_network_settings *settings, const pf_route *routes, size_t route_count,
                                  pf_network **network, pf_why *why);
void pf_network_free(pf_network *network);

/* Reads the CA file and client certificates again, for new connections. On failure the old ones stay. */
PF_MUST_USE pf_err pf_network_reload(pf_network *network, pf_why *why);

typedef struct pf_client pf_client;

/* Its pools together open at most `max_sockets`. When that is reached, idle connections are closed and busy pools give
 * way, so that every pool with demand gets its turn. */
PF_MUST_USE pf_err pf_client_new(uv_loop_t *loop, pf_network *network, size_t max_sockets, pf_client **client,
                                 pf_why *why);

/* After its pools are closed and its fetches have ended. The memory goes on a later loop turn. */
void pf_client_close(pf_client *client);

#endif
