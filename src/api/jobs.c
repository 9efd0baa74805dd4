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

static void on_job_stored(pf_visit *visit)
{
    if (visit->task.err) {
        pf_visit_fail(visit, visit->task.err, &visit->task.why);
    } else {
        pf_visit_reply_job(visit, (pf_head){.code = 200});
    }
}

static pf_err run_start(pf_visit *visit, pf_store *store, pf_why *why)
{
    return pf_store_job_start(store, visit->job_id, &visit->job, why);
}

void pf_route_start(pf_visit *visit)
{
    const char *reason = pf_api_unready_reason(visit->api);
    if (reason) {
        pf_visit_refuse(visit, (pf_head){.code = 503}, "%s", reason);
    } else {
        pf_visit_store(visit, true, run_start, on_job_stored);
    }
}

static pf_err run_cancel(pf_visit *visit, pf_store *store, pf_why *why)
{
    return pf_store_job_cancel(store, visit->job_id, &visit->job, why);
}

/* Cancelling and deleting are tried whatever the store's health: they are how an operator makes room. */
void pf_route_cancel(pf_visit *visit)
{
    pf_visit_store(visit, true, run_cancel, on_job_stored);
}

static pf_err run_delete(pf_visit *visit, pf_store *store, pf_why *why)
{
    return pf_store_job_delete(store, visit->job_id, why);
}

static void on_deleted(pf_visit *visit)
{
    if (visit->task.err) {
        pf_visit_fail(visit, visit->task.err, &visit->task.why);
    } else {
        pf_visit_reply(visit, &(pf_head){.code = 204}, PF_STR(""));
    }
}

void pf_route_delete(pf_visit *visit)
{
    pf_visit_store(visit, true, run_delete, on_deleted);
}

/* Waiting. The job is read again whenever the store says that it has finished, and every second in case that news is
 * lost. News can overtake the answer to a read, so news during a read asks for one more. */

typedef struct {
    pf_list link;
    pf_visit *visit;
    int64_t job_seq; /* 0 until the first read is back */
    int64_t deadline_ms;
    bool reading;
    bool read_again;
} waiter;

static void on_waiter_read(pf_visit *visit);

static void read_for_waiter(pf_visit *visit)
{
    waiter *self = visit->state;

    self->read_again = self->reading;
    if (!self->reading) {
        self->reading = true;
        pf_visit_after(visit, 0, NULL);
        pf_visit_store(visit, false, pf_visit_read_job, on_waiter_read);
    }
}

static void stop_waiting(pf_visit *visit)
{
    waiter *self = visit->state;
    pf_list_remove(&self->link);
}

static void on_waiter_read(pf_visit *visit)
{
    waiter *self = visit->state;
    int64_t left_ms = self->deadline_ms - pf_monotonic_us() / 1000;
    bool out_of_time = left_ms <= 0 || visit->api->stage == PF_API_CLOSING;
    /* A wait that has begun sits out a database's restart. */
    bool ended = visit->task.err ? visit->task.err != PF_ESTORE || self->job_seq == 0 : visit->job.finished_ms != 0;

    self->reading = false;
    if (ended || out_of_time) {
        stop_waiting(visit);
        on_job_stored(visit);
        return;
    }
    if (!visit->task.err) {
        self->job_seq = visit->job.seq;
    }
    pf_visit_after(visit, self->read_again ? 0 : MIN(left_ms, WAIT_POLL_MS), read_for_waiter);
}

void pf_api_job_finished(pf_api *api, int64_t job_seq)
{
    PF_LIST_EACH (link, &api->waiters) {
        waiter *self = PF_CONTAINER(link, waiter, link);
        if (job_seq == 0 || self->job_seq == 0 || self->job_seq == job_seq) {
            read_for_waiter(self->visit);
        }
    }
}

void pf_route_show(pf_visit *visit)
{
    if (visit->query.wait_ms == 0) {
        pf_visit_store(visit, false, pf_visit_read_job, on_job_stored);
        return;
    }
    waiter *self = PF_NEW(waiter);
    self->visit = visit;
    self->deadline_ms = pf_monotonic_us() / 1000 + visit->query.wait_ms;
    pf_list_append(&visit->api->waiters, &self->link);
    visit->state = self;
    visit->on_left = stop_waiting;
    read_for_waiter(visit);
}

/* Listing. A job is large in memory and small as JSON, so it is rendered where it is read. */

static pf_err run_list(pf_visit *visit, pf_store *store, pf_why *why)
{
    const pf_query *query = &visit->query;
    const pf_job_state *state = query->given & PF_PARAM_STATE ? &query->state : NULL;
    pf_buf *json = visit->state;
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

static void on_listed(pf_visit *visit)
{
    if (visit->task.err) {
        pf_visit_fail(visit, visit->task.err, &visit->task.why);
    } else {
        pf_visit_reply_json(visit, visit->state);
    }
}

static void free_list(pf_visit *visit)
{
    pf_buf_deinit(visit->state);
}

void pf_route_list(pf_visit *visit)
{
    if (visit->query.limit > MAX_PAGE_JOBS) {
        pf_visit_refuse(visit, (pf_head){.code = 400}, "limit must be a whole number from 1 to %d", MAX_PAGE_JOBS);
        return;
    }
    visit->state = PF_NEW(pf_buf);
    visit->on_free = free_list;
    pf_visit_store(visit, false, run_list, on_listed);
}
