/* What all the requests of one API share. Private to this module. */
#ifndef PF_API_STATE_H
#define PF_API_STATE_H

#include "api/auth.h"
#include "api/history.h"
#include "api/metrics.h"
#include "base/map.h"
#include "http_server/server.h"

/* Lets a few requests at a time do what takes much memory. The others queue: see pf_api_request_enter(). */
typedef struct {
    unsigned free_places;
    pf_list queue;
    const char *busy_text;
} pf_api_semaphore;

typedef enum {
    PF_API_SERVING,
    PF_API_DRAINING,
    PF_API_CLOSING,
} pf_api_stage;

typedef struct pf_api {
    const pf_services *services;
    pf_server *server; /* NULL once it has closed */
    pf_auth *auth;
    pf_api_stage stage;

    size_t holds; /* the listener, each request, and each job that is waited on */
    size_t request_count;
    pf_list awaited; /* see wait.c */
    pf_map awaited_by_id;
    pf_api_semaphore large_uploads;
    pf_api_semaphore large_downloads;
    pf_api_semaphore small_downloads; /* held while the store is read, and never while a client is waited for */
    size_t buffered_bytes;            /* of request bodies */

    pf_api_counters counters;
    pf_origin_labels labels;
    pf_history *history; /* NULL once the listener has closed */

    void (*on_closed)(void *context);
    void *context;
} pf_api;

static inline void pf_api_hold(pf_api *api)
{
    api->holds++;
}

/* The last release reports the close, after which `api` may be gone. */
static inline void pf_api_release(pf_api *api)
{
    if (--api->holds == 0) {
        api->on_closed(api->context);
    }
}

/* Why new work is refused at present, or NULL. */
static inline const char *pf_api_unready_reason(const pf_api *api)
{
    if (api->stage != PF_API_SERVING) {
        return "the server is shutting down";
    }
    if (!pf_store_thread_healthy(api->services->store_thread)) {
        return "the store is failing; the server's log says why";
    }
    bool slow = pf_store_thread_lag_ms(api->services->store_thread) >= 3000;
    return slow ? "the store is slow: work has been waiting for it for over 3 s" : NULL;
}

#endif
