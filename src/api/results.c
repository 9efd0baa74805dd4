/* A job's results. Batches are read a few at a time, and the next are read only when the client has taken the last.
 * A page is gathered whole instead, since the cursor that follows it goes in its headers.
 *
 * A download needs a place, for the batches that it holds. A large one keeps it for as long as its client takes. A few
 * rows are gathered whole, and give up their place before the client is waited for; they have places of their own, so
 * slow clients cannot keep them waiting. */
#include "api/render.h"
#include "api/routes.h"
#include "base/json_write.h"

enum {
    BATCHES_PER_READ = 8,
    MAX_PAGE_BYTES = 8 * 1024 * 1024,
    DEFAULT_JSON_PAGE_ROWS = 1000,
    FEW_ROWS = 200,
};

typedef struct {
    pf_batch *batches[BATCHES_PER_READ];
    size_t count, next;
    int64_t after_id;
    bool few;
    bool with_user;
    bool awaiting_client;
    pf_buf text;
    size_t rows; /* in `text`, for a page */
} download;

static void free_download(pf_api_request *request)
{
    download *self = request->state;
    while (self->next < self->count) {
        pf_batch_free(self->batches[self->next++]);
    }
    pf_buf_deinit(&self->text);
}

static pf_head head_of(const pf_api_request *request, pf_buf *disposition)
{
    pf_head head = {.code = 200, .type = "application/x-ndjson"};
    if (request->query.json) {
        head.type = "application/json";
    } else if (request->query.csv) {
        pf_buf_printf(disposition, "attachment; filename=\"%s-%s", request->job.id,
                      request->query.statuses ? "" : "results");
        pf_statuses_format(request->query.statuses, disposition);
        pf_buf_add_text(disposition, ".csv\"");
        head.type = "text/csv; charset=utf-8";
        head.headers[0] = (pf_header){PF_STR("content-disposition"), pf_buf_str(disposition)};
    }
    return head;
}

static void reply_page(pf_api_request *request, const pf_page_cursor *next)
{
    const pf_query *query = &request->query;
    download *self = request->state;
    pf_buf disposition = {0};
    pf_buf link = {0};
    pf_head head = head_of(request, &disposition);
    char cursor[PF_PAGE_CURSOR_SIZE];

    if (next) {
        pf_buf_add_char(&link, '<');
        pf_api_request_add_prefix(request, &link);
        pf_buf_printf(&link, "/v1/jobs/%s/results?limit=%zu&cursor=%s", request->job.id, query->limit,
                      pf_page_cursor_format(*next, cursor));
        if (query->statuses) {
            pf_buf_add_text(&link, "&status=");
            pf_statuses_format(query->statuses, &link);
        }
        if (query->reason) {
            pf_buf_printf(&link, "&reason=%s", pf_reason_name(query->reason));
        }
        pf_buf_printf(&link, "%s>; rel=\"next\"", query->csv ? "&format=csv" : query->json ? "&format=json" : "");
        head.headers[1] = (pf_header){PF_STR("link"), pf_buf_str(&link)};
        head.headers[2] = (pf_header){PF_STR("pushfan-next-cursor"), pf_str_of(cursor)};
    }
    if (query->json) {
        self->text.len -= self->rows > 0;
        pf_json_close(&self->text, ']');
        pf_json_text(&self->text, "next_cursor", next ? cursor : NULL);
        pf_buf_add_text(&self->text, "}\n");
    }
    pf_api_request_reply(request, &head, pf_buf_str(&self->text));
    pf_buf_deinit(&link);
    pf_buf_deinit(&disposition);
    free_download(request);
    if (self->few) {
        pf_api_request_leave(request);
    }
}

/* Sends what has been rendered. False if the client has enough for now. */
static bool flush(pf_api_request *request)
{
    download *self = request->state;

    if (!request->answered) {
        pf_buf disposition = {0};
        pf_head head = head_of(request, &disposition);
        pf_api_request_begin_stream(request, &head);
        pf_buf_deinit(&disposition);
    }
    bool wants_more = self->text.len == 0 || pf_exchange_write(request->exchange, pf_buf_str(&self->text));
    self->text.len = 0;
    return wants_more;
}

/* Renders the wanted rows. False if it met one that the page has no room for, which is then at `*next`. */
static bool render(pf_api_request *request, const pf_batch *batch, pf_page_cursor *next)
{
    const pf_query *query = &request->query;
    download *self = request->state;

    for (uint32_t i = batch->id == query->cursor.key ? query->cursor.row : 0; i < batch->count; i++) {
        if ((query->statuses && !(query->statuses & 1U << batch->outcomes[i].status)) ||
            (query->reason && query->reason != batch->outcomes[i].reason)) {
            continue;
        }
        if (query->limit && (self->rows == query->limit || self->text.len >= MAX_PAGE_BYTES)) {
            *next = (pf_page_cursor){batch->id, i};
            return false;
        }
        if (query->json && self->rows > 0) {
            self->text.ptr[self->text.len - 1] = ','; /* in place of the line's end */
        }
        (query->csv ? pf_render_csv_result : pf_render_result)(&self->text, batch, i, self->with_user);
        self->rows++;
    }
    return true;
}

static pf_err run_read(pf_api_request *request, pf_store *store, pf_why *why)
{
    download *self = request->state;
    size_t count = BATCHES_PER_READ;

    pf_err err =
        pf_store_read(store, request->job.seq, self->after_id, request->query.statuses, self->batches, &count, why);
    self->next = 0;
    self->count = err ? 0 : count;
    return err;
}

static void on_read(pf_api_request *request);

static void proceed(pf_api_request *request)
{
    download *self = request->state;

    while (self->next < self->count) {
        pf_batch *batch = self->batches[self->next++];
        pf_page_cursor next;
        bool fitted = render(request, batch, &next);
        self->after_id = batch->id;
        pf_batch_free(batch);
        if (!fitted) {
            reply_page(request, &next);
            return;
        }
        if (!request->query.limit && !self->few && !flush(request)) {
            self->awaiting_client = true;
            return;
        }
    }
    pf_api_request_store(request, false, run_read, on_read);
}

static void on_read(pf_api_request *request)
{
    const download *self = request->state;

    if (request->task.err && request->answered) {
        pf_exchange_abort(request->exchange);
    } else if (request->task.err == PF_EINVAL) { /* what is stored is at fault, not the request */
        pf_api_request_refuse(request, (pf_head){.code = 500}, "%s", request->task.why.text);
    } else if (request->task.err) {
        pf_api_request_fail(request, request->task.err, &request->task.why);
    } else if (self->count > 0) {
        proceed(request);
    } else if (request->answered) {
        pf_exchange_end(request->exchange);
    } else {
        reply_page(request, NULL);
    }
}

static void on_drain(pf_exchange *exchange)
{
    pf_api_request *request = exchange->context;
    download *self = request->state;

    if (self->awaiting_client) {
        self->awaiting_client = false;
        proceed(request);
    }
}

/* Whether the answer is sure to be short. Until a job has finished, any of its rows may yet get the status asked for.
 */
static bool wants_few(const pf_query *query, const pf_job *job)
{
    uint64_t rows = job->total;
    for (pf_status status = 0; job->finished_ms && query->statuses && status < PF_STATUS_COUNT; status++) {
        rows -= query->statuses & 1U << status ? 0 : pf_tally_count(&job->tally, status);
    }
    return (query->limit && query->limit <= FEW_ROWS) || (rows <= FEW_ROWS && job->state != PF_JOB_DRAFT);
}

static void on_job_read(pf_api_request *request)
{
    if (pf_api_request_fail_if_task_failed(request)) {
        return;
    }
    download *self = PF_NEW(download);
    self->after_id = MAX(request->query.cursor.key - 1, 0);
    self->with_user = request->job.spec.audience.list[0] != '\0';
    if (request->query.csv) {
        pf_render_csv_header(&self->text, self->with_user);
    } else if (request->query.json) {
        request->query.limit = request->query.limit ? request->query.limit : DEFAULT_JSON_PAGE_ROWS;
        pf_buf_add_text(&self->text, "{\"results\":[");
    }
    request->state = self;
    request->on_free = free_download;
    request->exchange->on_drain = on_drain;
    self->few = wants_few(&request->query, &request->job);
    if (request->job.total <= FEW_ROWS) {
        proceed(request);
    } else {
        pf_api_request_enter(request, self->few ? &request->api->small_downloads : &request->api->large_downloads,
                             proceed);
    }
}

void pf_route_results(pf_api_request *request)
{
    pf_api_request_store(request, false, pf_api_request_read_job, on_job_read);
}
