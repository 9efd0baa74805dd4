/* How to send. Whoever fills these in owns their memory, and keeps it unchanged while the engine runs. */
#ifndef PF_SENDER_SETTINGS_H
#define PF_SENDER_SETTINGS_H

#include "http_client/client.h"
#include "p256/p256.h"
#include "tracking/link.h"

typedef struct {
    unsigned max_attempts; /* 1 to 100 */
    int64_t base_delay_ms;
    int64_t max_delay_ms;
    int64_t outage_grace_ms; /* how long rows wait, at no cost in attempts, for an origin that was working */
    bool attempts_chosen;    /* by the operator: then they also bound a service that only ever throttles */
} pf_retry_settings;

typedef struct {
    unsigned max_connections; /* over all workers; 0 for the default */
    double rate;              /* messages a second; 0 for no limit */
    pf_header *headers;       /* added to every push; at most PF_MAX_ORIGIN_HEADERS */
    size_t header_count;
    bool vapid; /* false: pushes carry no token, as when a client certificate identifies us */
} pf_origin_settings;

enum {
    PF_MAX_ORIGIN_HEADERS = 8
};

typedef struct {
    unsigned threads; /* 0 for one on each usable core */
    pf_crypto crypto;
    pf_retry_settings retry;
    bool relentless; /* for load tests: replies never slow an origin down, or mark it as down */
    pf_network_settings network;
    pf_tracking_settings tracking;
    /* Two arrays in step, for the origins that are configured. */
    pf_route *routes;
    pf_origin_settings *origins;
    size_t origin_count;
} pf_dispatch_settings;

#endif
