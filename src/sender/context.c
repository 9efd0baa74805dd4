#include "sender/context.h"

#include <sys/resource.h>

#include "base/mem.h"

enum {
    /* At 100 streams each and a round trip of 100 ms, enough to keep a core busy. Pools grow only as they need to. */
    HTTP2_CONNECTIONS_EACH = 96,
    HTTP1_CONNECTIONS = 128,
    MIN_HTTP1_CONNECTIONS_EACH = 8,
    MIN_SOCKETS_EACH = 2,
    MAX_SOCKETS_EACH = 1024, /* bounds their memory */
    DESCRIPTORS_EACH = 8,    /* a loop's own, and its resolver's */
};

/* A third of the descriptors is left for the API, the store and files. */
static size_t sockets_each(unsigned sender_count)
{
    struct rlimit limit = {.rlim_cur = 1024};
    getrlimit(RLIMIT_NOFILE, &limit);
    size_t share = limit.rlim_cur / 3 * 2 / sender_count;
    return MIN(MAX(share, MIN_SOCKETS_EACH + DESCRIPTORS_EACH) - DESCRIPTORS_EACH, MAX_SOCKETS_EACH);
}

pf_err pf_sender_context_new(const pf_dispatch_settings *settings, pf_keyring *keyring, unsigned sender_count,
                             pf_sender_context **context, pf_why *why)
{
    pf_network *network;
    pf_err err = pf_network_new(&settings->network, settings->routes, settings->origin_count, &network, why);
    if (err) {
        return err;
    }
    *context = PF_NEW(pf_sender_context);
    **context = (pf_sender_context){
        settings, keyring, network, pf_limit_table_new(settings), sender_count, sockets_each(sender_count),
    };
    return PF_OK;
}

void pf_sender_context_free(pf_sender_context *context)
{
    if (context) {
        pf_limit_table_free(context->limits);
        pf_network_free(context->network);
        free(context);
    }
}

static unsigned configured_cap(const pf_origin_limits *origin)
{
    return origin->settings ? origin->settings->max_connections : 0;
}

unsigned pf_origin_sender_count(const pf_origin_limits *origin, unsigned sender_count)
{
    unsigned cap = configured_cap(origin);
    return cap ? MIN(cap, sender_count) : sender_count;
}

/* Each origin has a home sender, so that its small jobs find warm connections. The hash (FNV-1a) has no key, so that a
 * run can be repeated. */
unsigned pf_origin_nth_sender(const pf_origin_limits *origin, unsigned sender_count, unsigned nth)
{
    uint32_t hash = 2166136261U;
    for (const char *c = origin->origin.text; *c; c++) {
        hash = (hash ^ (uint8_t)*c) * 16777619U;
    }
    return ((hash >> 8) + nth) % sender_count;
}

void pf_origin_connection_caps(const pf_origin_limits *origin, unsigned sender_count, unsigned sender,
                               pf_pool_options *options)
{
    unsigned cap = configured_cap(origin);

    if (cap == 0) {
        options->max_http2_connections = HTTP2_CONNECTIONS_EACH;
        options->max_http1_connections = MAX(HTTP1_CONNECTIONS / sender_count, MIN_HTTP1_CONNECTIONS_EACH);
        return;
    }
    unsigned nth = (sender + sender_count - pf_origin_nth_sender(origin, sender_count, 0)) % sender_count;
    options->max_http2_connections = MAX(cap / sender_count + (nth < cap % sender_count), 1);
    options->max_http1_connections = options->max_http2_connections;
}
