/* Shares the places for webhook attempts among their receivers, so that one that hangs delays only its own webhooks.
 * No I/O: time and randomness are passed in.
 *
 * One endpoint (a URL without its query) has at most PF_WEBHOOKS_PER_ENDPOINT attempts at once. One origin takes a
 * place only while it holds fewer than are free, so whatever the others do, a newcomer nearly always finds one. */
#ifndef PF_SERVER_WEBHOOK_LIMITS_H
#define PF_SERVER_WEBHOOK_LIMITS_H

#include "base/map.h"

enum {
    PF_WEBHOOKS_PER_ENDPOINT = 64,
    PF_WEBHOOK_MAX_POSTPONEMENT_MS = 5 * 60 * 1000,
};

/* Set `free_places`, and zero the rest. */
typedef struct {
    size_t free_places;
    pf_map receivers; /* origins and endpoints that have an attempt in progress */
} pf_webhook_limits;

typedef struct {
    struct pf_webhook_receiver *origin, *endpoint;
    int64_t taken_ms;
} pf_webhook_place;

/* After every place has been given back. */
void pf_webhook_limits_deinit(pf_webhook_limits *limits);

/* Returns 0 and fills `place`; or else how long to postpone the webhook, which is until the receiver is expected to
 * have got through those postponed before it. `jitter` is in [0, 1). */
int64_t pf_webhook_limits_take(pf_webhook_limits *limits, const char *url, int64_t now_ms, double jitter,
                               pf_webhook_place *place);

void pf_webhook_limits_give_back(pf_webhook_limits *limits, const pf_webhook_place *place, int64_t now_ms);

#endif
