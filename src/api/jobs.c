/* Listing, showing, waiting on, starting, cancelling and deleting jobs. */
#include "api/render.h"
#include "api/routes.h"
#include "base/clock.h"
#include "base/json_write.h"

enum {
    DEFAULT_PAGE_JOBS = 50,
    MAX_PAGE_JOBS = 1000,
    JOBS_PER_READ = 64,
    WAIT_POLL_MS = 1000,
};

static void on_job_stored(pf_api_request *request)
{
    if (request->task.err) {
        pf_api_request_fail(request, request->task.err, &request->task.why);
    } else {
        pf_api_request_reply_job(request, (pf_head){.code = 200});
    }
}

static pf_err run_start(pf_api_request *request, pf_store *store, pf_why *why)
{
    return pf_store_job_start(store, request->job_id, &request->job, why);
}

void pf_route_start(pf_api_request *request)
{
    const char *reason = pf_api_unready_reason(request->api);
    if (reason) {
        pf_api_request_refuse(request, (pf_head){.code = 503}, "%s", reason);
    } else {
        pf_api_request_store(request, true, run_start, on_job_stored);
    }
}

static pf_err run_cancel(pf_api_request *request, pf_store *store, pf_why *why)
{
    return pf_store_job_cancel(store, request->job_id, &request->job, why);
}

/* Cancelling and deleting are tried whatever the store's health: they are how an operator makes room. */
void pf_route_cancel(pf_api_request *request)
{
    pf_api_request_store(request, true, run_cancel, on_job_stored);
}

static pf_err run_delete(pf_api_request *request, pf_store *store, pf_why *why)
{
    return pf_store_job_delete(store, request->job_id, why);
}

static void on_deleted(pf_api_request *request)
{
    if (request->task.err) {
        pf_api_request_fail(request, request->task.err, &request->task.why);
    } else {
        pf_api_request_reply(request, &(pf_head){.code = 204}, PF_STR(""));
    }
}

void pf_route_delete(pf_api_request *request)
{
    pf_api_request_store(request, true, run_delete, on_deleted);
}

/* Waiting. The job is read again whenever the store says that it has finished, and every second in case that event is
 * lost. An event can overtake the answer to a read, so one during a read asks for one more. */

typedef struct {
    pf_list link;
    pf_api_request *request;
    int64_t job_seq; /* 0 until the first read is back */
    int64_t deadline_ms;
    bool reading;
    bool read_again;
} waiter;

static void on_waiter_read(pf_api_request *request);

static void read_for_waiter(pf_api_request *request)
{
    waiter *self = request->state;

    self->read_again = self->reading;
    if (!self->reading) {
        self->reading = true;
        pf_api_request_after(request, 0, NULL);
        pf_api_request_store(request, false, pf_api_request_read_job, on_waiter_read);
    }
}

static void stop_waiting(pf_api_request *request)
{
    waiter *self = request->state;
    pf_list_remove(&self->link);
}

static void on_waiter_read(pf_api_request *request)
{
    waiter *self = request->state;
    int64_t left_ms = self->deadline_ms - pf_monotonic_us() / 1000;
    bool out_of_time = left_ms <= 0 || request->api->stage == PF_API_CLOSING;
    /* A wait that has begun sits out a database's restart. */
    bool ended =
        request->task.err ? request->task.err != PF_ESTORE || self->job_seq == 0 : request->job.finished_ms != 0;

    self->reading = false;
    if (ended || out_of_time) {
        stop_waiting(request);
        on_job_stored(request);
        return;
    }
    if (!request->task.err) {
        self->job_seq = request->job.seq;
    }
    pf_api_request_after(request, self->read_again ? 0 : MIN(left_ms, WAIT_POLL_MS), read_for_waiter);
}

void pf_api_job_finished(pf_api *api, int64_t job_seq)
{
    PF_LIST_EACH (link, &api->waiters) {
        waiter *self = PF_CONTAINER(link, waiter, link);
        if (job_seq == 0 || self->job_seq == 0 || self->job_seq == job_seq) {
            read_for_waiter(self->request);
        }
    }
}

void pf_route_show(pf_api_request *request)
{
    if (request->query.wait_ms == 0) {
        pf_api_request_store(request, false, pf_api_request_read_job, on_job_stored);
        return;
    }
    waiter *self = PF_NEW(waiter);
    self->request = request;
    self->deadline_ms = pf_monotonic_us() / 1000 + request->query.wait_ms;
    pf_list_append(&request->api->waiters, &self->link);
    request->state = self;
    request->on_left = stop_waiting;
    read_for_waiter(request);
}

/* Listing. A job is large in memory and small as JSON, so it is rendered where it is read. */

static pf_err run_list(pf_api_request *request, pf_store *store, pf_why *why)
{
    const pf_query *query = &request->query;
    const pf_job_state *state = query->given & PF_PARAM_STATE ? &query->state : NULL;
    pf_buf *json = request->state;
    pf_job *jobs = pf_realloc(NULL, JOBS_PER_READ, sizeof *jobs);
    size_t room = query->limit ? query->limit : DEFAULT_PAGE_JOBS;
    pf_page_cursor cursor = {.key = query->cursor.key};
    bool more = false;
    size_t count;
    pf_err err;

    pf_json_open(json, NULL, '{');
    pf_json_open(json, "jobs", '[');
    do {
        count = MIN(room + 1, JOBS_PER_READ);
        err = pf_store_job_list(store, cursor.key, state, jobs, &count, why);
        more = count > room;
        for (size_t i = 0; !err && i < count && room > 0; i++, room--) {
            pf_render_job(json, &jobs[i]);
            cursor.key = jobs[i].seq;
        }
    } while (!err && !more && count == JOBS_PER_READ);
    free(jobs);

    char text[PF_PAGE_CURSOR_SIZE];
    pf_json_close(json, ']');
    pf_json_text(json, "next_cursor", more ? pf_page_cursor_format(cursor, text) : NULL);
    pf_json_close(json, '}');
    return err;
}

static void on_listed(pf_api_request *request)
{
    if (request->task.err) {
        pf_api_request_fail(request, request->task.err, &request->task.why);
    } else {
        pf_api_request_reply_json(request, request->state);
    }
}

static void free_list(pf_api_request *request)
{
    pf_buf_deinit(request->state);
}

void pf_route_list(pf_api_request *request)
{
    if (request->query.limit > MAX_PAGE_JOBS) {
        pf_api_request_refuse(request, (pf_head){.code = 400}, "limit must be a whole number from 1 to %d",
                              MAX_PAGE_JOBS);
        return;
    }
    request->state = PF_NEW(pf_buf);
    request->on_free = free_list;
    pf_api_request_store(request, false, run_list, on_listed);
}
