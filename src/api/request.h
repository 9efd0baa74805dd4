/* One request in progress, and what the routes' handlers share. Private to this module.
 *
 * A request outlives its exchange for as long as something holds it, such as a task on the store thread. So handlers
 * need not watch for the client's leaving: once it has left, answers are dropped and no further step is run. */
#ifndef PF_API_REQUEST_H
#define PF_API_REQUEST_H

#include "api/api.h"
#include "api/auth.h"
#include "api/metrics.h"
#include "api/query.h"
#include "http_server/server.h"

typedef struct pf_api_request pf_api_request;
typedef void (*pf_api_request_step)(pf_api_request *request);

/* Lets a few requests at a time do what takes much memory. The others queue, for a limited time. */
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

struct pf_api {
    const pf_services *services;
    pf_server *server; /* NULL once it has closed */
    pf_auth *auth;
    pf_api_stage stage;

    size_t request_count;
    pf_list waiters;
    pf_api_semaphore large_uploads;
    pf_api_semaphore large_downloads;
    size_t buffered_bytes; /* of request bodies */

    pf_api_counters counters;
    pf_origin_labels labels;

    void (*on_closed)(void *context);
    void *context;
};

struct pf_api_request {
    pf_api *api;
    pf_exchange *exchange; /* NULL once the response is out or the client has left */
    char job_id[PF_JOB_ID_SIZE];
    pf_query query;
    pf_job job; /* for the handler's use */
    bool answered;

    /* The handler's, and all optional. `state` is freed with the request, after `on_free`. */
    void *state;
    pf_api_request_step on_left;
    pf_api_request_step on_free;

    unsigned holds;
    pf_task task;
    pf_err (*run)(pf_api_request *request, pf_store *store, pf_why *why);
    pf_api_request_step on_stored;
    uv_timer_t timer; /* initialised on first use */
    pf_api_request_step on_time;
    pf_api_semaphore *semaphore;
    pf_list queue_link;
    pf_api_request_step on_admitted;
};

/* The exchange holds the request at first. */
pf_api_request *pf_api_request_new(pf_api *api, pf_exchange *exchange);
void pf_api_request_hold(pf_api_request *request);
void pf_api_request_release(pf_api_request *request);

pf_str pf_api_request_header(const pf_api_request *request, const char *name);

/* Runs `run` on the store thread, then `on_stored` on this one, with the outcome in `task`. One at a time. */
void pf_api_request_store(pf_api_request *request, bool durable,
                          pf_err (*run)(pf_api_request *request, pf_store *store, pf_why *why),
                          pf_api_request_step on_stored);

/* A `run` that reads the job of the path into `job`. */
pf_err pf_api_request_read_job(pf_api_request *request, pf_store *store, pf_why *why);

/* Sets the request's one timer, or with NULL stops it. */
void pf_api_request_after(pf_api_request *request, int64_t delay_ms, pf_api_request_step on_time);

/* Runs `on_admitted`, now or later, or else answers 503. Uses the timer. The place is kept until the request is freed.
 */
void pf_api_request_enter(pf_api_request *request, pf_api_semaphore *semaphore, pf_api_request_step on_admitted);

/* Answers. Only the first counts. */

enum {
    PF_MAX_REPLY_HEADERS = 4
};

typedef struct {
    unsigned code;
    const char *type; /* of the body, or NULL */
    pf_header headers[PF_MAX_REPLY_HEADERS];
} pf_head;

void pf_api_request_reply(pf_api_request *request, const pf_head *head, pf_str body);
void pf_api_request_begin_stream(pf_api_request *request, const pf_head *head);

/* 200 with a document, whose buffer is then released; and any success with `job`. */
void pf_api_request_reply_json(pf_api_request *request, pf_buf *json);
void pf_api_request_reply_job(pf_api_request *request, pf_head head);

/* An RFC 9457 problem document. A 503 carries Retry-After. */
PF_PRINTF(3, 4) void pf_api_request_refuse(pf_api_request *request, pf_head head, const char *format, ...);
void pf_api_request_fail(pf_api_request *request, pf_err err, const pf_why *why);

/* Why new work is refused at present, or NULL. */
const char *pf_api_unready_reason(const pf_api *api);

/* Reports the close, if it was waiting only for the last request. */
void pf_api_check_closed(pf_api *api);

#endif
