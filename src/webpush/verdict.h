/* What a push service's reply means. No I/O. */
#ifndef PF_WEBPUSH_VERDICT_H
#define PF_WEBPUSH_VERDICT_H

#include "webpush/outcome.h"

enum {
    PF_DETAIL_SIZE = 320
};

typedef enum {
    PF_SERVICE_OTHER, /* self-hosted autopush and ntfy are known by their replies */
    PF_SERVICE_FCM,
    PF_SERVICE_MOZILLA,
    PF_SERVICE_APPLE,
    PF_SERVICE_WNS,
    PF_SERVICE_PLACEHOLDER, /* under .invalid: gone, with no look-up */
} pf_service;

pf_service pf_service_of(const char *host);

typedef struct {
    pf_service service;
    unsigned code;
    pf_str body;                                     /* its start */
    pf_str retry_after, date, wns_status, wns_error; /* header values, or absent */
    pf_str endpoint; /* of the request: its path is kept out of `detail`, and its length may earn a hint */
    int64_t now_ms;
} pf_service_reply;

typedef struct {
    pf_status status; /* PF_PENDING: worth another attempt */
    pf_reason reason;
    int64_t retry_after_ms;      /* how long to stay away, or 0 */
    char detail[PF_DETAIL_SIZE]; /* the service's own words and our hints, on one line; or empty */
} pf_verdict;

void pf_verdict_of(const pf_service_reply *reply, pf_verdict *verdict);

#endif
