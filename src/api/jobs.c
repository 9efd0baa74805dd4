/* Listing, showing, waiting on, starting, pausing, cancelling and deleting jobs. */
#include "api/render.h"
#include "api/routes.h"
#include "api/start.h"
#include "api/wait.h"
#include "base/json_write.h"
#include "store/origins.h"

enum {
    DEFAULT_PAGE_JOBS = 50,
    MAX_PAGE_JOBS = 1000,
    JOBS_PER_READ = 64,
    JOBS_PER_TASK = 1024,
    MAX_JOBS_SEARCHED = 64 * JOBS_PER_TASK,
};

static void on_job_stored(pf_api_request *request)
{
    if (!pf_api_request_fail_if_task_failed(request)) {
        pf_api_request_reply_job(request, (pf_head){.code = 200});
    }
}

/* For the job that a call has just given, unless that failed. */
static pf_err explain(pf_api_request *request, pf_store *store, pf_err err, pf_why *why)
{
    return err ? err : pf_store_explain_jobs(store, &request->job, 1, why);
}

void pf_route_start(pf_api_request *request)
{
    if (!pf_api_request_refuse_if_unready(request)) {
        pf_api_start_job(request, on_job_stored);
    }
}

static pf_err run_pause(pf_api_request *request, pf_store *store, pf_why *why)
{
    return explain(request, store, pf_store_job_pause(store, request->job_id, &request->job, why), why);
}

void pf_route_pause(pf_api_request *request)
{
    pf_api_request_store(request, true, run_pause, on_job_stored);
}

static pf_err run_resume(pf_api_request *request, pf_store *store, pf_why *why)
{
    return explain(request, store, pf_store_job_resume(store, request->job_id, &request->job, why), why);
}

void pf_route_resume(pf_api_request *request)
{
    if (!pf_api_request_refuse_if_unready(request)) {
        pf_api_request_store(request, true, run_resume, on_job_stored);
    }
}

static pf_err run_cancel(pf_api_request *request, pf_store *store, pf_why *why)
{
    return explain(request, store, pf_store_job_cancel(store, request->job_id, &request->job, why), why);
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
    if (!pf_api_request_fail_if_task_failed(request)) {
        pf_api_request_reply(request, &(pf_head){.code = 204}, PF_STR(""));
    }
}

void pf_route_delete(pf_api_request *request)
{
    pf_api_request_store(request, true, run_delete, on_deleted);
}

static pf_err run_show(pf_api_request *request, pf_store *store, pf_why *why)
{
    return explain(request, store, pf_api_request_read_job(request, store, why), why);
}

void pf_route_show(pf_api_request *request)
{
    if (request->query.wait_ms > 0) {
        pf_wait_for_job(request, on_job_stored);
    } else {
        pf_api_request_store(request, false, run_show, on_job_stored);
    }
}

/* Listing. A job is large in memory and small as JSON, so it is rendered where it is read. For a key that sees only
 * some identities, many may have to be read to fill a page. That is done in short tasks, and at last given up, with a
 * cursor from which to go on. */

typedef struct {
    pf_buf json;
    pf_page_cursor cursor; /* the last job passed */
    size_t room;
    size_t searched;
    bool more; /* a job follows that the page has no room for */
    bool ended;
} listing;

static void add_if_visible(const pf_api_request *request, const pf_job *job)
{
    listing *self = request->state;

    if (pf_api_request_may_use(request, job->spec.identity)) {
        self->more = self->room == 0;
        if (self->more) {
            return;
        }
        pf_render_job(&self->json, job);
        self->room--;
    }
    self->cursor.key = job->seq;
}

static pf_err run_list(pf_api_request *request, pf_store *store, pf_why *why)
{
    const pf_job_state *state = request->query.given & PF_PARAM_STATE ? &request->query.state : NULL;
    listing *self = request->state;
    pf_job *jobs = pf_realloc(NULL, JOBS_PER_READ, sizeof *jobs);
    size_t stop = self->searched + JOBS_PER_TASK;
    pf_err err = PF_OK;

    while (!err && !self->more && !self->ended && self->searched < stop) {
        size_t asked = request->grant->identity_count > 0 ? JOBS_PER_READ : MIN(self->room + 1, JOBS_PER_READ);
        size_t count = asked;
        err = pf_store_job_list(store, self->cursor.key, state, jobs, &count, why);
        err = err ? err : pf_store_explain_jobs(store, jobs, count, why);
        for (size_t i = 0; !err && i < count && !self->more; i++) {
            add_if_visible(request, &jobs[i]);
        }
        self->searched += count;
        self->ended = count < asked && !self->more;
    }
    free(jobs);
    return err;
}

static void on_listed(pf_api_request *request)
{
    listing *self = request->state;
    char text[PF_PAGE_CURSOR_SIZE];

    if (pf_api_request_fail_if_task_failed(request)) {
        return;
    }
    if (!self->more && !self->ended && self->searched < MAX_JOBS_SEARCHED) {
        pf_api_request_store(request, false, run_list, on_listed);
        return;
    }
    pf_json_close(&self->json, ']');
    pf_json_text(&self->json, "next_cursor", self->ended ? NULL : pf_page_cursor_format(self->cursor, text));
    pf_json_close(&self->json, '}');
    pf_api_request_reply_json(request, &self->json);
}

static void free_list(pf_api_request *request)
{
    listing *self = request->state;
    pf_buf_deinit(&self->json);
}

void pf_route_list(pf_api_request *request)
{
    if (request->query.limit > MAX_PAGE_JOBS) {
        pf_api_request_refuse(request, (pf_head){.code = 400}, "limit must be a whole number from 1 to %d",
                              MAX_PAGE_JOBS);
        return;
    }
    listing *self = PF_NEW(listing);
    self->cursor.key = request->query.cursor.key;
    self->room = request->query.limit ? request->query.limit : DEFAULT_PAGE_JOBS;
    pf_json_open(&self->json, NULL, '{');
    pf_json_open(&self->json, "jobs", '[');
    request->state = self;
    request->on_free = free_list;
    pf_api_request_store(request, false, run_list, on_listed);
}
