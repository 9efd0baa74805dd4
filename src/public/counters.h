/* What the public listener has done. Its thread writes these, and any may read them. */
#ifndef PF_PUBLIC_COUNTERS_H
#define PF_PUBLIC_COUNTERS_H

#include "http_server/server.h"

typedef enum {
    PF_PUBLIC_OTHER,
    PF_PUBLIC_SCRIPT,
    PF_PUBLIC_LIST,
    PF_PUBLIC_SUBSCRIBE,
    PF_PUBLIC_UNSUBSCRIBE,
    PF_PUBLIC_EVENTS,
    PF_PUBLIC_CLICK,
    PF_PUBLIC_ROUTE_COUNT,
} pf_public_route_kind;

enum {
    PF_PUBLIC_CODE_LIMIT = 600
};

typedef struct {
    pf_server_counters server;
    _Atomic uint64_t responses[PF_PUBLIC_ROUTE_COUNT][PF_PUBLIC_CODE_LIMIT];
    _Atomic uint64_t reports_dropped;
    _Atomic uint64_t yielded_us;
} pf_public_counters;

#endif
