#include "public/request.h"

#include "base/mem.h"

enum {
    MAX_HEADERS = 8,
    RETRY_AFTER_S = 5,
};

static void free_if_over(pf_public_request *request)
{
    if (!request->exchange && !request->writing) {
        request->context->request_count--;
        pf_registration_deinit(&request->registration);
        pf_buf_wipe(&request->body);
        free(request);
    }
}

static void on_close(pf_exchange *exchange)
{
    pf_public_request *request = exchange->context;

    request->exchange = NULL;
    pf_list_remove(&request->reading_link);
    pf_list_remove(&request->waiter.link);
    free_if_over(request);
}

pf_public_request *pf_public_request_new(pf_public_context *context, pf_exchange *exchange)
{
    pf_public_request *request = PF_NEW(pf_public_request);

    request->context = context;
    request->exchange = exchange;
    request->began_ms = uv_now(context->loop);
    pf_list_init(&request->reading_link);
    pf_list_init(&request->waiter.link);
    context->request_count++;
    exchange->context = request;
    exchange->on_close = on_close;
    return request;
}

void pf_public_request_end_write(pf_public_request *request)
{
    request->writing = false;
    free_if_over(request);
}

pf_str pf_public_header(const pf_public_request *request, const char *name)
{
    return pf_header_find(request->exchange->headers, request->exchange->header_count, name);
}

void pf_public_reply(pf_public_request *request, unsigned code, const pf_header *headers, pf_str body)
{
    pf_header all[MAX_HEADERS] = {{PF_STR("x-content-type-options"), PF_STR("nosniff")}};
    size_t count = 1;

    for (; headers && headers->name.ptr; headers++) {
        all[count++] = *headers;
    }
    if (!pf_header_find(all, count, "cache-control").ptr) {
        all[count++] = (pf_header){PF_STR("cache-control"), PF_STR("no-store")};
    }
    if (request->reader.ptr) {
        all[count++] = (pf_header){PF_STR("access-control-allow-origin"), request->reader};
    }
    if (request->exchange) {
        request->context->counters->responses[request->route][code]++;
        pf_exchange_respond(request->exchange, code, all, count, body);
    }
}

void pf_public_reply_methods(pf_public_request *request, unsigned code, pf_str methods)
{
    const pf_header headers[4] = {
        {PF_STR("allow"), methods},
        {PF_STR("access-control-allow-headers"), PF_STR("content-type")},
        {PF_STR("access-control-max-age"), PF_STR("86400")},
    };
    pf_public_reply(request, code, headers, PF_STR(""));
}

static void refuse_for(pf_public_request *request, unsigned code, const char *detail, unsigned wait_s)
{
    char digits[PF_U64_DIGITS];
    pf_header headers[3] = {{PF_STR("content-type"), PF_STR("application/problem+json")}};
    pf_buf body = {0};

    if (wait_s > 0) {
        headers[1] = (pf_header){PF_STR("retry-after"), pf_str_from_u64(wait_s, digits)};
    }
    pf_problem_write(&body, code, detail);
    pf_public_reply(request, code, headers, pf_buf_str(&body));
    pf_buf_deinit(&body);
}

void pf_public_refuse(pf_public_request *request, unsigned code, const char *detail)
{
    refuse_for(request, code, detail, code == 503 ? RETRY_AFTER_S : 0);
}

bool pf_public_admit(pf_public_request *request, pf_limiter *limiter, pf_str key, const char *detail)
{
    unsigned wait_s = pf_limiter_take(limiter, key, uv_now(request->context->loop));
    if (wait_s > 0) {
        pf_log_repeated(PF_LOG_WARN, detail, "the public listener refused a request: %s", detail);
        refuse_for(request, 429, detail, wait_s);
    }
    return wait_s == 0;
}

bool pf_public_admit_client(pf_public_request *request)
{
    const pf_public_settings *settings = &request->context->config->public_listener;
    const pf_exchange *exchange = request->exchange;
    char peer[INET6_ADDRSTRLEN];

    pf_client_key key =
        pf_client_key_of(pf_exchange_client_address(exchange, peer), exchange->headers, exchange->header_count,
                         settings->trusted_proxies, settings->trusted_proxy_count);
    return pf_public_admit(request, request->context->clients, (pf_str){key.bytes, key.len},
                           "too many requests from one address; see public.client_rate and public.trusted_proxies");
}

static void stop_reading(pf_public_request *request)
{
    pf_list_remove(&request->reading_link);
    request->exchange->on_body = NULL;
    request->exchange->on_body_end = NULL;
}

static void refuse_body(pf_public_request *request, unsigned code)
{
    stop_reading(request);
    pf_exchange_retire_connection(request->exchange);
    pf_public_refuse(request, code, code == 413 ? "a body may have at most 8 KiB" : "the body took too long to arrive");
}

static void on_body(pf_exchange *exchange, pf_str chunk)
{
    pf_public_request *request = exchange->context;

    if (request->body.len + chunk.len > PF_PUBLIC_MAX_BODY) {
        refuse_body(request, 413);
    } else {
        pf_buf_add_str(&request->body, chunk);
    }
}

static void on_body_end(pf_exchange *exchange)
{
    pf_public_request *request = exchange->context;

    stop_reading(request);
    request->on_body(request);
}

void pf_public_read_body(pf_public_request *request, pf_public_handler *then)
{
    if (request->exchange->content_length > PF_PUBLIC_MAX_BODY) {
        refuse_body(request, 413);
        return;
    }
    request->on_body = then;
    request->exchange->on_body = on_body;
    request->exchange->on_body_end = on_body_end;
    pf_list_append(&request->context->reading, &request->reading_link);
}

/* The server itself times only stalls, and a byte now and then would hold a connection for hours. */
void pf_public_expire_bodies(pf_public_context *context)
{
    uint64_t limit_ms = (uint64_t)context->config->public_listener.client_timeout_ms;

    while (!pf_list_empty(&context->reading)) {
        pf_public_request *oldest = PF_CONTAINER(context->reading.next, pf_public_request, reading_link);
        if (uv_now(context->loop) - oldest->began_ms < limit_ms) {
            break;
        }
        refuse_body(oldest, 408);
    }
}
