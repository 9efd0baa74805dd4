/* One request in progress, and what the routes' handlers share. Private to this module.
 *
 * A request outlives its exchange for as long as something holds it, such as a task on the store thread. So handlers
 * need not watch for the client's leaving: once it has left, answers are dropped and no further step is run. */
#ifndef PF_API_REQUEST_H
#define PF_API_REQUEST_H

#include "api/query.h"
#include "api/state.h"

enum {
    PF_PATH_NAME_SIZE = 256
};

typedef struct pf_api_request pf_api_request;
typedef void (*pf_api_request_step)(pf_api_request *request);

struct pf_api_request {
    pf_api *api;
    pf_exchange *exchange;        /* NULL once the response is out or the client has left */
    pf_grant *grant;              /* NULL on a public route */
    char job_id[PF_JOB_ID_SIZE];  /* the path's {id} */
    char name[PF_PATH_NAME_SIZE]; /* the path's other variable, such as {list}, decoded */
    pf_query query;
    pf_buf body; /* see pf_api_request_read_body() */
    pf_job job;  /* for the handler's use */
    bool answered;

    /* The handler's, and all optional. `state` is freed with the request, after `on_free`. */
    void *state;
    pf_api_request_step on_left;
    pf_api_request_step on_free;

    const struct pf_api_route *route;
    unsigned holds;
    pf_api_request_step on_body_read;
    pf_task task;
    pf_err (*run)(pf_api_request *request, pf_store *store, pf_why *why);
    pf_api_request_step on_stored;
    uv_timer_t timer; /* initialised on first use */
    pf_api_request_step on_time;
    pf_api_semaphore *semaphore;
    pf_list queue_link;
    pf_api_request_step on_admitted;
    pf_list wait_link;
    pf_api_request_step on_waited;
};

/* The exchange holds the request at first. */
pf_api_request *pf_api_request_new(pf_api *api, pf_exchange *exchange);
void pf_api_request_hold(pf_api_request *request);
void pf_api_request_release(pf_api_request *request);

pf_str pf_api_request_header(const pf_api_request *request, const char *name);

/* Whether its API key may see and use what belongs to this identity. Any thread. What it may not see is "not found";
 * an identity that it names and may not use is PF_EFORBIDDEN, which the second call gives. */
bool pf_api_request_may_use(const pf_api_request *request, const char *identity);
PF_MUST_USE pf_err pf_api_request_check_identity(const pf_api_request *request, const char *identity, pf_why *why);

/* Adds the path under which a reverse proxy serves the API, if it has said so, to begin a link to one of the routes. */
void pf_api_request_add_prefix(const pf_api_request *request, pf_buf *link);

/* Gathers a small body into `body`, and then runs `on_body_read`; or else answers 413. For large ones see upload.h. */
void pf_api_request_read_body(pf_api_request *request, pf_api_request_step on_body_read);

/* Runs `run` on a thread of the store's, then `on_stored` on this one, with the outcome in `task`. One at a time. Only
 * a `durable` one may write. */
void pf_api_request_store(pf_api_request *request, bool durable,
                          pf_err (*run)(pf_api_request *request, pf_store *store, pf_why *why),
                          pf_api_request_step on_stored);

/* The same, durable, and in a transaction of its own: for a `run` that locks a list. */
void pf_api_request_store_alone(pf_api_request *request,
                                pf_err (*run)(pf_api_request *request, pf_store *store, pf_why *why),
                                pf_api_request_step on_stored);

/* A `run` that reads the job of the path into `job`. */
pf_err pf_api_request_read_job(pf_api_request *request, pf_store *store, pf_why *why);

/* Sets the request's one timer, or with NULL stops it. */
void pf_api_request_after(pf_api_request *request, int64_t delay_ms, pf_api_request_step on_time);

/* Runs `on_admitted`, now or later, or else answers 503. Uses the timer. The place is kept until the request is freed.
 */
void pf_api_request_enter(pf_api_request *request, pf_api_semaphore *semaphore, pf_api_request_step on_admitted);

/* Gives up its place sooner, if it has one. */
void pf_api_request_leave(pf_api_request *request);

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

/* Each answers and returns true if something is wrong: the server takes no new work, or the last task failed. */
bool pf_api_request_refuse_if_unready(pf_api_request *request);
bool pf_api_request_fail_if_task_failed(pf_api_request *request);

#endif
