/* One request in progress, and what the routes' handlers share. Private to this module.
 *
 * A visit outlives its exchange for as long as something holds it, such as a task on the keeper's thread. So handlers
 * need not watch for the client's leaving: once it has left, answers are dropped and no further step is run. */
#ifndef PF_API_REQUEST_H
#define PF_API_REQUEST_H

#include "api/api.h"
#include "api/auth.h"
#include "api/metrics.h"
#include "api/query.h"
#include "http_server/server.h"

typedef struct pf_visit pf_visit;
typedef void (*pf_visit_step)(pf_visit *visit);

/* Lets a few visits at a time do what takes much memory. The others queue, for a limited time. */
typedef struct {
    unsigned free_places;
    pf_list queue;
    const char *busy_text;
} pf_turnstile;

typedef enum {
    PF_API_SERVING,
    PF_API_DRAINING,
    PF_API_CLOSING,
} pf_api_stage;

struct pf_api {
    const pf_services *services;
    pf_server *server; /* NULL once it has closed */
    pf_guard *guard;
    pf_api_stage stage;

    size_t visit_count;
    pf_list waiters;
    pf_turnstile large_uploads;
    pf_turnstile large_downloads;
    size_t buffered_bytes; /* of request bodies */

    pf_api_counters counters;
    pf_origin_labels labels;

    void (*on_closed)(void *context);
    void *context;
};

struct pf_visit {
    pf_api *api;
    pf_exchange *exchange; /* NULL once the response is out or the client has left */
    char job_id[PF_JOB_ID_SIZE];
    pf_query query;
    pf_job job; /* for the handler's use */
    bool answered;

    /* The handler's, and all optional. `state` is freed with the visit, after `on_free`. */
    void *state;
    pf_visit_step on_left;
    pf_visit_step on_free;

    unsigned holds;
    pf_task task;
    pf_err (*run)(pf_visit *visit, pf_store *store, pf_why *why);
    pf_visit_step on_stored;
    uv_timer_t timer; /* initialised on first use */
    pf_visit_step on_time;
    pf_turnstile *turnstile;
    pf_list queue_link;
    pf_visit_step on_admitted;
};

/* The exchange holds the visit at first. */
pf_visit *pf_visit_new(pf_api *api, pf_exchange *exchange);
void pf_visit_hold(pf_visit *visit);
void pf_visit_release(pf_visit *visit);

pf_str pf_visit_header(const pf_visit *visit, const char *name);

/* Runs `run` on the keeper's thread, then `on_stored` on this one, with the outcome in `task`. One at a time. */
void pf_visit_store(pf_visit *visit, bool durable, pf_err (*run)(pf_visit *visit, pf_store *store, pf_why *why),
                    pf_visit_step on_stored);

/* A `run` that reads the job of the path into `job`. */
pf_err pf_visit_read_job(pf_visit *visit, pf_store *store, pf_why *why);

/* Sets the visit's one timer, or with NULL stops it. */
void pf_visit_after(pf_visit *visit, int64_t delay_ms, pf_visit_step on_time);

/* Runs `on_admitted`, now or later, or else answers 503. Uses the timer. The place is kept until the visit is freed. */
void pf_visit_enter(pf_visit *visit, pf_turnstile *turnstile, pf_visit_step on_admitted);

/* Answers. Only the first counts. */

enum {
    PF_MAX_REPLY_HEADERS = 4
};

typedef struct {
    unsigned code;
    const char *type; /* of the body, or NULL */
    pf_header headers[PF_MAX_REPLY_HEADERS];
} pf_head;

void pf_visit_reply(pf_visit *visit, const pf_head *head, pf_str body);
void pf_visit_begin_stream(pf_visit *visit, const pf_head *head);

/* 200 with a document, whose buffer is then released; and any success with `job`. */
void pf_visit_reply_json(pf_visit *visit, pf_buf *json);
void pf_visit_reply_job(pf_visit *visit, pf_head head);

/* An RFC 9457 problem document. A 503 carries Retry-After. */
PF_PRINTF(3, 4) void pf_visit_refuse(pf_visit *visit, pf_head head, const char *format, ...);
void pf_visit_fail(pf_visit *visit, pf_err err, const pf_why *why);

/* Why new work is refused at present, or NULL. */
const char *pf_api_unready_reason(const pf_api *api);

/* Reports the close, if it was waiting only for the last visit. */
void pf_api_check_closed(pf_api *api);

#endif
