/* Reading a list's subscriptions, to export or to count them. The next step is read only when the client has taken the
 * last. An export that outgrows one small reply needs a place, as a job's results do. */
#include "api/list_access.h"
#include "api/list_filter.h"
#include "api/list_render.h"
#include "api/routes.h"
#include "base/clock.h"
#include "base/json_write.h"

typedef struct {
    pf_query_filter filter;
    pf_list_cursor cursor;
    uint64_t count;
    pf_buf text;
    bool awaiting_client;
} reading;

static void free_reading(pf_api_request *request)
{
    reading *self = request->state;
    pf_query_filter_deinit(&self->filter);
    pf_buf_deinit(&self->text);
}

static bool begin_reading(pf_api_request *request)
{
    if (pf_list_refuse_bad_name(request)) {
        return false;
    }
    reading *self = PF_NEW(reading);
    pf_why why;
    request->state = self;
    request->on_free = free_reading;
    if (pf_query_filter_init(&self->filter, &request->query, PF_ROW_ACTIVE, pf_wall_ms(), &why)) {
        pf_api_request_fail(request, PF_EINVAL, &why);
        return false;
    }
    return true;
}

static pf_err run_count(pf_api_request *request, pf_store *store, pf_why *why)
{
    reading *self = request->state;
    pf_list_info list;
    pf_err err = pf_list_get_visible(request, store, request->name, &list, why);
    return err ? err : pf_lists_count(store, &list, &self->filter.filter, &self->cursor, &self->count, why);
}

static void on_counted(pf_api_request *request)
{
    const reading *self = request->state;
    if (pf_api_request_fail_if_task_failed(request)) {
        return;
    }
    if (!self->cursor.done) {
        pf_api_request_store(request, false, run_count, on_counted);
        return;
    }
    pf_buf json = {0};
    pf_json_open(&json, NULL, '{');
    pf_json_uint(&json, "count", self->count);
    pf_json_close(&json, '}');
    pf_api_request_reply_json(request, &json);
}

void pf_route_list_count(pf_api_request *request)
{
    if (begin_reading(request)) {
        pf_api_request_store(request, false, run_count, on_counted);
    }
}

static void render(void *context, const pf_subscription *one)
{
    const pf_api_request *request = context;
    reading *self = request->state;
    (request->query.csv ? pf_render_csv_subscription : pf_render_subscription)(&self->text, one);
}

static pf_err run_export(pf_api_request *request, pf_store *store, pf_why *why)
{
    reading *self = request->state;
    pf_list_info list;
    pf_err err = pf_list_get_visible(request, store, request->name, &list, why);
    return err ? err : pf_lists_read(store, &list, &self->filter.filter, &self->cursor, render, request, why);
}

static void begin_answer(pf_api_request *request)
{
    const reading *self = request->state;
    pf_head head = {.code = 200, .type = "application/x-ndjson"};
    pf_buf disposition = {0};

    if (request->query.csv) {
        pf_buf_printf(&disposition, "attachment; filename=\"%s.csv\"", request->name);
        head.type = "text/csv; charset=utf-8";
        head.headers[0] = (pf_header){PF_STR("content-disposition"), pf_buf_str(&disposition)};
    }
    if (self->cursor.done) {
        pf_api_request_reply(request, &head, pf_buf_str(&self->text));
    } else {
        pf_api_request_begin_stream(request, &head);
    }
    pf_buf_deinit(&disposition);
}

static void on_exported(pf_api_request *request);

static void read_on(pf_api_request *request)
{
    pf_api_request_store(request, false, run_export, on_exported);
}

static void on_exported(pf_api_request *request)
{
    reading *self = request->state;

    if (request->task.err && request->answered) {
        pf_exchange_abort(request->exchange);
        return;
    }
    if (pf_api_request_fail_if_task_failed(request)) {
        return;
    }
    if (!request->answered) {
        begin_answer(request);
        if (self->cursor.done) {
            return;
        }
    }
    bool wants_more = self->text.len == 0 || pf_exchange_write(request->exchange, pf_buf_str(&self->text));
    self->text.len = 0;
    if (self->cursor.done) {
        pf_exchange_end(request->exchange);
    } else if (wants_more) {
        read_on(request);
    } else {
        self->awaiting_client = true;
    }
}

static void on_drain(pf_exchange *exchange)
{
    pf_api_request *request = exchange->context;
    reading *self = request->state;

    if (self->awaiting_client) {
        self->awaiting_client = false;
        read_on(request);
    }
}

void pf_route_list_export(pf_api_request *request)
{
    if (!begin_reading(request)) {
        return;
    }
    if (request->query.csv) {
        pf_render_csv_subscription_header(&((reading *)request->state)->text);
    }
    request->exchange->on_drain = on_drain;
    bool few = request->query.given & (PF_PARAM_USER | PF_PARAM_ENDPOINT);
    pf_api_request_enter(request, few ? &request->api->small_downloads : &request->api->large_downloads, read_on);
}
