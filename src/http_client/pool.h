/* One loop's connections to one origin.
 *
 * A pool queues nothing. Its owner says how many requests are waiting, the pool connects accordingly, and the owner
 * submits when there is room. So a message is chosen, and encrypted, only when a stream is free for it.
 * Loop thread only. No callback runs from inside a call to the pool; any may call the pool, or close it. */
#ifndef PF_HTTP_CLIENT_POOL_H
#define PF_HTTP_CLIENT_POOL_H

#include "http_client/client.h"

typedef struct {
    pf_fault fault;
    const char *fault_text; /* a sentence with no path or secret in it */
    /* Without a fault: */
    unsigned code;
    const pf_header *headers; /* a bounded number; for speed, a push's 2xx keeps only those that start with "x-" */
    size_t header_count;
    pf_str body; /* at most its first 1024 bytes */
} pf_reply;

/* The caller's memory. It, and all it points to, stays untouched from submission until on_done. */
typedef struct pf_request {
    const char *method;
    pf_str target;            /* as pf_url_target() gives it */
    const pf_header *headers; /* the pool adds the host, Content-Length and any missing User-Agent */
    size_t header_count;
    pf_str body;
    /* Called exactly once. The reply lasts for the call. */
    void (*on_done)(struct pf_request *request, const pf_reply *reply);
} pf_request;

typedef struct {
    size_t max_http2_connections;
    size_t max_http1_connections;
    bool eager; /* it grows without waiting for its turn among the client's pools */
    void *context;
    /* There may be more room than before. Called at most once a loop turn, after that turn's replies. */
    void (*on_room)(void *context);
    /* A connection attempt failed and the pool has no other connection. Its demand is now 0. */
    void (*on_unreachable)(void *context, pf_fault fault, const char *text);
} pf_pool_options;

typedef struct {
    pf_protocol protocol; /* PF_PROTOCOL_AUTO until known */
    size_t connections;
    size_t in_flight;
    uint64_t connections_opened;
} pf_pool_stats;

typedef struct pf_pool pf_pool;

pf_pool *pf_pool_new(pf_client *client, const pf_origin *origin, const pf_pool_options *options);

/* Requests in flight end with PF_FAULT_ABORTED on a later loop turn. The options' callbacks are not called again. */
void pf_pool_close(pf_pool *pool);

/* How many requests the owner would submit now, and has no room for. Cheap. */
void pf_pool_set_demand(pf_pool *pool, size_t waiting);

/* How many requests can be submitted now. */
size_t pf_pool_room(const pf_pool *pool);

/* Needs room; each call uses exactly one. Everything submitted in one loop turn is written together. */
void pf_pool_submit(pf_pool *pool, pf_request *request);

pf_pool_stats pf_pool_get_stats(const pf_pool *pool);

#endif
