#include "api/request.h"

#include <ctype.h>
#include <stdarg.h>
#include <stdio.h>

#include "api/render.h"

enum {
    QUEUE_PATIENCE_MS = 60000,
    MAX_SMALL_BODY_BYTES = 16 * 1024,
    MAX_PREFIX_LEN = 200,
};

static void admit(pf_api_request *request)
{
    request->semaphore->free_places--;
    pf_api_request_after(request, 0, NULL);
    request->on_admitted(request);
}

static void leave_queue(pf_api_request *request)
{
    if (!pf_list_empty(&request->queue_link)) {
        pf_list_remove(&request->queue_link);
        request->semaphore = NULL;
    }
}

static void on_queue_timeout(pf_api_request *request)
{
    const char *text = request->semaphore->busy_text;
    leave_queue(request);
    pf_api_request_refuse(request, (pf_head){.code = 503}, "%s", text);
}

void pf_api_request_enter(pf_api_request *request, pf_api_semaphore *semaphore, pf_api_request_step on_admitted)
{
    request->semaphore = semaphore;
    request->on_admitted = on_admitted;
    if (semaphore->free_places > 0) {
        admit(request);
    } else {
        pf_list_append(&semaphore->queue, &request->queue_link);
        pf_api_request_after(request, QUEUE_PATIENCE_MS, on_queue_timeout);
    }
}

void pf_api_request_leave(pf_api_request *request)
{
    pf_api_semaphore *semaphore = request->semaphore;
    if (!semaphore) {
        return;
    }
    request->semaphore = NULL;
    semaphore->free_places++;
    pf_list *next = pf_list_pop(&semaphore->queue);
    if (next) {
        admit(PF_CONTAINER(next, pf_api_request, queue_link));
    }
}

static void free_request(pf_api_request *request)
{
    pf_api *api = request->api;

    if (request->on_free) {
        request->on_free(request);
    }
    pf_api_request_leave(request);
    pf_grant_unref(request->grant);
    pf_buf_deinit(&request->body);
    free(request->state);
    free(request);
    api->request_count--;
    pf_api_release(api);
}

void pf_api_request_hold(pf_api_request *request)
{
    request->holds++;
}

void pf_api_request_release(pf_api_request *request)
{
    if (--request->holds == 0) {
        free_request(request);
    }
}

static void on_timer_closed(uv_handle_t *timer)
{
    pf_api_request_release(timer->data);
}

static void on_close(pf_exchange *exchange)
{
    pf_api_request *request = exchange->context;

    request->exchange = NULL;
    leave_queue(request);
    pf_list_remove(&request->wait_link);
    if (request->timer.data) {
        pf_api_request_hold(request);
        uv_close((uv_handle_t *)&request->timer, on_timer_closed);
    }
    if (request->on_left) {
        request->on_left(request);
    }
    pf_api_request_release(request);
}

pf_api_request *pf_api_request_new(pf_api *api, pf_exchange *exchange)
{
    pf_api_request *request = PF_NEW(pf_api_request);
    request->api = api;
    request->exchange = exchange;
    request->holds = 1;
    pf_list_init(&request->queue_link);
    pf_list_init(&request->wait_link);
    api->request_count++;
    pf_api_hold(api);
    exchange->context = request;
    exchange->on_close = on_close;
    return request;
}

pf_str pf_api_request_header(const pf_api_request *request, const char *name)
{
    return pf_header_find(request->exchange->headers, request->exchange->header_count, name);
}

bool pf_api_request_may_use(const pf_api_request *request, const char *identity)
{
    return pf_grant_allows(request->grant, pf_str_of(identity));
}

pf_err pf_api_request_check_identity(const pf_api_request *request, const char *identity, pf_why *why)
{
    if (!pf_api_request_may_use(request, identity)) {
        return pf_fail(why, PF_EFORBIDDEN, "identity: the API key \"%s\" may not use \"%s\"", request->grant->name,
                       identity);
    }
    if (!pf_keyring_has(request->api->services->keyring, pf_str_of(identity))) {
        return pf_fail(why, PF_EINVAL, "identity: \"%s\" is not configured; GET /v1/identities lists those that are",
                       identity);
    }
    return PF_OK;
}

/* Only a plain path is taken, so a link can neither lead to another host nor end its header's syntax early. */
static bool is_plain_path(pf_str path)
{
    for (size_t i = 0; i < path.len; i++) {
        char c = path.ptr[i];
        bool plain = c > 0 && (isalnum(c) || strchr("/-._~%", c));
        if (!plain || (c == '/' && i > 0 && path.ptr[i - 1] == '/')) {
            return false;
        }
    }
    return path.len > 0 && path.len <= MAX_PREFIX_LEN && path.ptr[0] == '/';
}

void pf_api_request_add_prefix(const pf_api_request *request, pf_buf *link)
{
    pf_str prefix = pf_api_request_header(request, "x-forwarded-prefix");
    if (is_plain_path(prefix)) {
        prefix.len -= prefix.ptr[prefix.len - 1] == '/';
        pf_buf_add_str(link, prefix);
    }
}

static void on_small_body(pf_exchange *exchange, pf_str chunk)
{
    pf_api_request *request = exchange->context;

    if (request->body.len + chunk.len > MAX_SMALL_BODY_BYTES) {
        pf_api_request_refuse(request, (pf_head){.code = 413}, "the body is over this route's limit of %d bytes",
                              MAX_SMALL_BODY_BYTES);
    } else {
        pf_buf_add_str(&request->body, chunk);
    }
}

static void on_small_body_end(pf_exchange *exchange)
{
    pf_api_request *request = exchange->context;
    if (!request->answered) {
        request->on_body_read(request);
    }
}

void pf_api_request_read_body(pf_api_request *request, pf_api_request_step on_body_read)
{
    request->on_body_read = on_body_read;
    request->exchange->on_body = on_small_body;
    request->exchange->on_body_end = on_small_body_end;
}

static pf_err run_task(pf_task *task, pf_store *store)
{
    pf_api_request *request = PF_CONTAINER(task, pf_api_request, task);
    return request->run(request, store, &task->why);
}

static void on_task_done(pf_task *task)
{
    pf_api_request *request = PF_CONTAINER(task, pf_api_request, task);
    if (request->exchange) {
        request->on_stored(request);
    }
    pf_api_request_release(request);
}

static void post_task(pf_api_request *request, pf_task task,
                      pf_err (*run)(pf_api_request *request, pf_store *store, pf_why *why),
                      pf_api_request_step on_stored)
{
    const pf_services *services = request->api->services;

    request->run = run;
    request->on_stored = on_stored;
    request->task = task;
    request->task.run = run_task;
    request->task.done = on_task_done;
    request->task.reply_to = services->mailbox;
    pf_api_request_hold(request);
    pf_store_thread_post(services->store_thread, &request->task);
}

void pf_api_request_store(pf_api_request *request, bool durable,
                          pf_err (*run)(pf_api_request *request, pf_store *store, pf_why *why),
                          pf_api_request_step on_stored)
{
    pf_task task = {
        .kind = durable ? PF_TASK_BACKGROUND : PF_TASK_READ,
        .durable = durable,
        .job_id = request->job_id[0] ? request->job_id : NULL,
    };
    post_task(request, task, run, on_stored);
}

void pf_api_request_store_alone(pf_api_request *request,
                                pf_err (*run)(pf_api_request *request, pf_store *store, pf_why *why),
                                pf_api_request_step on_stored)
{
    post_task(request, (pf_task){.durable = true, .alone = true}, run, on_stored);
}

pf_err pf_api_request_read_job(pf_api_request *request, pf_store *store, pf_why *why)
{
    return pf_store_job_get(store, request->job_id, &request->job, why);
}

static void on_timer(uv_timer_t *timer)
{
    pf_api_request *request = timer->data;
    request->on_time(request);
}

void pf_api_request_after(pf_api_request *request, int64_t delay_ms, pf_api_request_step on_time)
{
    request->on_time = on_time;
    if (!on_time) {
        if (request->timer.data) {
            uv_timer_stop(&request->timer);
        }
        return;
    }
    if (!request->timer.data) {
        uv_timer_init(request->api->services->loop, &request->timer);
        request->timer.data = request;
    }
    uv_timer_start(&request->timer, on_timer, (uint64_t)MAX(delay_ms, 0), 0);
}

static void answer(pf_api_request *request, const pf_head *head, const pf_str *body)
{
    pf_exchange *exchange = request->exchange;
    if (!exchange || request->answered) {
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

    request->answered = true;
    request->api->counters.responses[head->code]++;
    if (body) {
        pf_exchange_respond(exchange, head->code, headers, count, *body);
    } else {
        pf_exchange_begin(exchange, head->code, headers, count);
    }
}

void pf_api_request_reply(pf_api_request *request, const pf_head *head, pf_str body)
{
    answer(request, head, &body);
}

void pf_api_request_begin_stream(pf_api_request *request, const pf_head *head)
{
    answer(request, head, NULL);
}

static void reply_document(pf_api_request *request, const pf_head *head, pf_buf *json)
{
    pf_buf_add_char(json, '\n');
    pf_api_request_reply(request, head, pf_buf_str(json));
    pf_buf_deinit(json);
}

void pf_api_request_reply_json(pf_api_request *request, pf_buf *json)
{
    reply_document(request, &(pf_head){.code = 200, .type = "application/json"}, json);
}

void pf_api_request_reply_job(pf_api_request *request, pf_head head)
{
    pf_buf json = {0};
    pf_render_job(&json, &request->job);
    head.type = "application/json";
    reply_document(request, &head, &json);
}

void pf_api_request_refuse(pf_api_request *request, pf_head head, const char *format, ...)
{
    char detail[512];
    va_list args;
    va_start(args, format);
    vsnprintf(detail, sizeof detail, format, args);
    va_end(args);

    pf_buf json = {0};
    pf_problem_write(&json, head.code, detail);
    head.type = "application/problem+json";
    pf_api_request_reply(request, &head, pf_buf_str(&json));
    pf_buf_deinit(&json);
}

void pf_api_request_fail(pf_api_request *request, pf_err err, const pf_why *why)
{
    static const unsigned codes[] = {
        [PF_OK] = 500,        [PF_EINVAL] = 400,    [PF_ETOOBIG] = 413,    [PF_ENOTFOUND] = 404,
        [PF_ECONFLICT] = 409, [PF_EMISMATCH] = 422, [PF_EFULL] = 503,      [PF_EIO] = 503,
        [PF_ESTORE] = 503,    [PF_ECRYPTO] = 500,   [PF_EFORBIDDEN] = 403,
    };
    pf_api_request_refuse(request, (pf_head){.code = codes[err]}, "%s%s",
                          err == PF_ESTORE ? "the store is failing: " : "", why->text);
}

bool pf_api_request_refuse_if_unready(pf_api_request *request)
{
    const char *reason = pf_api_unready_reason(request->api);
    if (reason) {
        pf_api_request_refuse(request, (pf_head){.code = 503}, "%s", reason);
    }
    return reason != NULL;
}

bool pf_api_request_fail_if_task_failed(pf_api_request *request)
{
    if (request->task.err) {
        pf_api_request_fail(request, request->task.err, &request->task.why);
    }
    return request->task.err != PF_OK;
}
