#include "api/request.h"

#include <stdarg.h>
#include <stdio.h>

#include "api/render.h"

enum {
    QUEUE_PATIENCE_MS = 60000
};

static void admit(pf_visit *visit)
{
    visit->turnstile->free_places--;
    pf_visit_after(visit, 0, NULL);
    visit->on_admitted(visit);
}

static void leave_queue(pf_visit *visit)
{
    if (!pf_list_empty(&visit->queue_link)) {
        pf_list_remove(&visit->queue_link);
        visit->turnstile = NULL;
    }
}

static void on_queue_timeout(pf_visit *visit)
{
    const char *text = visit->turnstile->busy_text;
    leave_queue(visit);
    pf_visit_refuse(visit, (pf_head){.code = 503}, "%s", text);
}

void pf_visit_enter(pf_visit *visit, pf_turnstile *turnstile, pf_visit_step on_admitted)
{
    visit->turnstile = turnstile;
    visit->on_admitted = on_admitted;
    if (turnstile->free_places > 0) {
        admit(visit);
    } else {
        pf_list_append(&turnstile->queue, &visit->queue_link);
        pf_visit_after(visit, QUEUE_PATIENCE_MS, on_queue_timeout);
    }
}

static void free_visit(pf_visit *visit)
{
    pf_api *api = visit->api;
    pf_turnstile *turnstile = visit->turnstile;

    if (visit->on_free) {
        visit->on_free(visit);
    }
    api->visit_count--;
    free(visit->state);
    free(visit);

    if (turnstile) {
        turnstile->free_places++;
        pf_list *next = pf_list_pop(&turnstile->queue);
        if (next) {
            admit(PF_CONTAINER(next, pf_visit, queue_link));
        }
    }
    pf_api_check_closed(api);
}

void pf_visit_hold(pf_visit *visit)
{
    visit->holds++;
}

void pf_visit_release(pf_visit *visit)
{
    if (--visit->holds == 0) {
        free_visit(visit);
    }
}

static void on_timer_closed(uv_handle_t *timer)
{
    pf_visit_release(timer->data);
}

static void on_close(pf_exchange *exchange)
{
    pf_visit *visit = exchange->context;

    visit->exchange = NULL;
    leave_queue(visit);
    if (visit->timer.data) {
        pf_visit_hold(visit);
        uv_close((uv_handle_t *)&visit->timer, on_timer_closed);
    }
    if (visit->on_left) {
        visit->on_left(visit);
    }
    pf_visit_release(visit);
}

pf_visit *pf_visit_new(pf_api *api, pf_exchange *exchange)
{
    pf_visit *visit = PF_NEW(pf_visit);
    visit->api = api;
    visit->exchange = exchange;
    visit->holds = 1;
    pf_list_init(&visit->queue_link);
    api->visit_count++;
    exchange->context = visit;
    exchange->on_close = on_close;
    return visit;
}

pf_str pf_visit_header(const pf_visit *visit, const char *name)
{
    return pf_header_find(visit->exchange->headers, visit->exchange->header_count, name);
}

static pf_err run_task(pf_task *task, pf_store *store)
{
    pf_visit *visit = PF_CONTAINER(task, pf_visit, task);
    return visit->run(visit, store, &task->why);
}

static void on_task_done(pf_task *task)
{
    pf_visit *visit = PF_CONTAINER(task, pf_visit, task);
    if (visit->exchange) {
        visit->on_stored(visit);
    }
    pf_visit_release(visit);
}

void pf_visit_store(pf_visit *visit, bool durable, pf_err (*run)(pf_visit *visit, pf_store *store, pf_why *why),
                    pf_visit_step on_stored)
{
    const pf_services *services = visit->api->services;

    visit->run = run;
    visit->on_stored = on_stored;
    visit->task = (pf_task){.run = run_task, .done = on_task_done, .reply_to = services->mailbox, .durable = durable};
    pf_visit_hold(visit);
    pf_keeper_post(services->keeper, &visit->task);
}

pf_err pf_visit_read_job(pf_visit *visit, pf_store *store, pf_why *why)
{
    return pf_store_job_get(store, visit->job_id, &visit->job, why);
}

static void on_timer(uv_timer_t *timer)
{
    pf_visit *visit = timer->data;
    visit->on_time(visit);
}

void pf_visit_after(pf_visit *visit, int64_t delay_ms, pf_visit_step on_time)
{
    visit->on_time = on_time;
    if (!on_time) {
        if (visit->timer.data) {
            uv_timer_stop(&visit->timer);
        }
        return;
    }
    if (!visit->timer.data) {
        uv_timer_init(visit->api->services->loop, &visit->timer);
        visit->timer.data = visit;
    }
    uv_timer_start(&visit->timer, on_timer, (uint64_t)MAX(delay_ms, 0), 0);
}

static void answer(pf_visit *visit, const pf_head *head, const pf_str *body)
{
    pf_exchange *exchange = visit->exchange;
    if (!exchange || visit->answered) {
        return;
    }
    pf_header headers[PF_MAX_REPLY_HEADERS + 4] = {
        {PF_STR("cache-control"), PF_STR("no-store")},
        {PF_STR("x-content-type-options"), PF_STR("nosniff")},
    };
    size_t count = 2;
    if (head->type) {
        headers[count++] = (pf_header){PF_STR("content-type"), pf_str_of(head->type)};
    }
    if (head->code == 503) {
        headers[count++] = (pf_header){PF_STR("retry-after"), PF_STR("5")};
    }
    for (size_t i = 0; i < PF_MAX_REPLY_HEADERS; i++) {
        if (head->headers[i].value.ptr) {
            headers[count++] = head->headers[i];
        }
    }

    visit->answered = true;
    visit->api->counters.responses[head->code]++;
    if (body) {
        pf_exchange_respond(exchange, head->code, headers, count, *body);
    } else {
        pf_exchange_begin(exchange, head->code, headers, count);
    }
}

void pf_visit_reply(pf_visit *visit, const pf_head *head, pf_str body)
{
    answer(visit, head, &body);
}

void pf_visit_begin_stream(pf_visit *visit, const pf_head *head)
{
    answer(visit, head, NULL);
}

static void reply_document(pf_visit *visit, const pf_head *head, pf_buf *json)
{
    pf_buf_add_char(json, '\n');
    pf_visit_reply(visit, head, pf_buf_str(json));
    pf_buf_deinit(json);
}

void pf_visit_reply_json(pf_visit *visit, pf_buf *json)
{
    reply_document(visit, &(pf_head){.code = 200, .type = "application/json"}, json);
}

void pf_visit_reply_job(pf_visit *visit, pf_head head)
{
    pf_buf json = {0};
    pf_render_job(&json, &visit->job);
    head.type = "application/json";
    reply_document(visit, &head, &json);
}

void pf_visit_refuse(pf_visit *visit, pf_head head, const char *format, ...)
{
    char detail[512];
    va_list args;
    va_start(args, format);
    vsnprintf(detail, sizeof detail, format, args);
    va_end(args);

    pf_buf json = {0};
    pf_problem_write(&json, head.code, detail);
    head.type = "application/problem+json";
    pf_visit_reply(visit, &head, pf_buf_str(&json));
    pf_buf_deinit(&json);
}

void pf_visit_fail(pf_visit *visit, pf_err err, const pf_why *why)
{
    static const unsigned codes[] = {
        [PF_OK] = 500,        [PF_EINVAL] = 400, [PF_ETOOBIG] = 413, [PF_ENOTFOUND] = 404, [PF_ECONFLICT] = 409,
        [PF_EMISMATCH] = 422, [PF_EFULL] = 503,  [PF_EIO] = 503,     [PF_ESTORE] = 503,    [PF_ECRYPTO] = 500,
    };
    pf_visit_refuse(visit, (pf_head){.code = codes[err]}, "%s%s", err == PF_ESTORE ? "the store is failing: " : "",
                    why->text);
}
