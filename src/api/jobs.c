/* Listing, showing, waiting on, starting, cancelling and deleting jobs. */
#include "api/render.h"
#include "api/routes.h"
#include "api/wait.h"
#include "base/json_write.h"

enum {
    DEFAULT_PAGE_JOBS = 50,
    MAX_PAGE_JOBS = 1000,
    JOBS_PER_READ = 64,
};

static void on_job_stored(pf_api_request *request)
{
    if (!pf_api_request_fail_if_task_failed(request)) {
        pf_api_request_reply_job(request, (pf_head){.code = 200});
    }
}

static pf_err run_start(pf_api_request *request, pf_store *store, pf_why *why)
{
    return pf_store_job_start(store, request->job_id, &request->job, why);
}

void pf_route_start(pf_api_request *request)
{
    if (!pf_api_request_refuse_if_unready(request)) {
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
    if (!pf_api_request_fail_if_task_failed(request)) {
        pf_api_request_reply(request, &(pf_head){.code = 204}, PF_STR(""));
    }
}

void pf_route_delete(pf_api_request *request)
{
    pf_api_request_store(request, true, run_delete, on_deleted);
}

void pf_route_show(pf_api_request *request)
{
    if (request->query.wait_ms > 0) {
        pf_wait_for_job(request, on_job_stored);
    } else {
        pf_api_request_store(request, false, pf_api_request_read_job, on_job_stored);
    }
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
    if (!pf_api_request_fail_if_task_failed(request)) {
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
