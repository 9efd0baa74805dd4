/* Starting and stopping, and the life of a request. */
#include "sink/sink.h"

#include <stdio.h>

#include "sink/push.h"
#include "sink/routes.h"

enum {
    CERTIFICATE_DAYS = 365,
    MAX_GRACE_MS = 2000,
};

/* Sets the sink's `origin` to the one that the request was sent to. */
static bool find_origin(pf_sink *sink, const pf_exchange *exchange)
{
    pf_str authority = exchange->authority;

    if (sink->origin_fixed || (authority.len > 0 && pf_str_eq(authority, pf_buf_str(&sink->authority)))) {
        return true;
    }
    pf_buf *url = &sink->scratch;
    url->len = 0;
    if (authority.len > 0) {
        pf_buf_add_text(url, exchange->tls ? "https://" : "http://");
        pf_buf_add_str(url, authority);
    } else {
        pf_buf_add_text(url, sink->address);
    }
    sink->authority.len = 0;
    if (pf_url_parse(pf_buf_str(url), &sink->origin, NULL, NULL) != PF_OK) {
        return false;
    }
    pf_buf_add_str(&sink->authority, authority);
    return true;
}

static void on_body_end(pf_exchange *exchange)
{
    pf_sink_request *request = exchange->context;

    exchange->on_body = NULL;
    exchange->on_body_end = NULL;
    if (find_origin(request->sink, exchange)) {
        request->handle(request);
    } else {
        pf_exchange_respond_problem(exchange, 400, "the request's host is malformed");
    }
}

static void on_body(pf_exchange *exchange, pf_str chunk)
{
    pf_sink_request *request = exchange->context;
    size_t limit = request->sink->options.profile->max_body_len;

    pf_buf_add(&request->body, chunk.ptr, MIN(chunk.len, limit + 1 - request->body.len));
    if (request->body.len > limit) {
        on_body_end(exchange);
    }
}

static void on_close(pf_exchange *exchange)
{
    pf_sink_request *request = exchange->context;

    pf_list_remove(&request->delayed.link);
    pf_list_append(request->sink->spare_requests.next, &request->delayed.link);
}

static pf_sink_request *new_request(pf_sink *sink, pf_exchange *exchange)
{
    pf_list *spare = pf_list_pop(&sink->spare_requests);
    pf_sink_request *request = spare ? PF_CONTAINER(spare, pf_sink_request, delayed.link) : PF_NEW(pf_sink_request);
    pf_buf body = {request->body.ptr, 0, request->body.capacity};
    pf_buf text = {request->text.ptr, 0, request->text.capacity};

    *request = (pf_sink_request){.sink = sink, .exchange = exchange, .body = body, .text = text};
    pf_list_init(&request->delayed.link);
    return request;
}

static void on_request(void *context, pf_exchange *exchange)
{
    pf_sink *sink = context;
    pf_sink_request *request = new_request(sink, exchange);

    exchange->context = request;
    exchange->on_close = on_close;
    if (pf_exchange_ordinal(exchange) == sink->options.faults.goaway_after) {
        pf_exchange_retire_connection(exchange);
    }
    if (pf_sink_route(request)) {
        exchange->on_body = on_body;
        exchange->on_body_end = on_body_end;
    }
}

static void on_browser_request(void *context, pf_exchange *exchange)
{
    const pf_sink *sink = context;

    if (pf_str_is(exchange->path, "/")) {
        pf_browsers_upgrade(sink->browsers, exchange, sink->origin_fixed ? sink->origin.text : sink->address);
    } else {
        pf_exchange_respond_problem(exchange, 404, "this address only takes browsers, by WebSocket at /");
    }
}

static void on_acknowledged(void *context, uint64_t message_id)
{
    pf_kept_message *message = pf_history_message(&((pf_sink *)context)->history, message_id);

    if (message) {
        message->acknowledged = true;
    }
}

static pf_err make_certificate(pf_sink *sink, const pf_sink_options *options, const char *listen, pf_buf *key,
                               pf_why *why)
{
    const char **hosts = pf_alloc(options->name_count + 5, sizeof *hosts);
    size_t count = 0;
    char host[PF_HOST_SIZE];
    uint16_t port;

    hosts[count++] = "localhost";
    hosts[count++] = "127.0.0.1";
    hosts[count++] = "::1";
    if (pf_host_port_parse(pf_str_of(listen), host, &port, NULL) == PF_OK && host[0]) {
        hosts[count++] = host;
    }
    if (sink->origin_fixed) {
        hosts[count++] = sink->origin.host;
    }
    for (size_t i = 0; i < options->name_count; i++) {
        hosts[count++] = options->names[i];
    }
    /* A trust store finds certificates by subject, so each sink needs its own for several to be trusted at once. */
    uint32_t serial;
    char name[32];
    pf_random_bytes(&serial, sizeof serial);
    snprintf(name, sizeof name, "pushfan sink %08x", serial);

    pf_certificate_request request = {
        .common_name = name, .hosts = hosts, .host_count = count, .days = CERTIFICATE_DAYS};
    pf_err err = pf_certificate_make(&request, &sink->certificate, key, why);
    free((void *)hosts);
    return err;
}

static pf_err start_server(pf_sink *sink, uv_loop_t *loop, const pf_sink_options *options, pf_why *why)
{
    const pf_profile *profile = sink->options.profile;
    unsigned usual_streams = profile->max_streams ? profile->max_streams : PF_SINK_MAX_STREAMS;
    pf_server_options server = {
        .listen = options->listen ? options->listen : "127.0.0.1:0",
        .cert_file = options->cert_file,
        .key_file = options->key_file,
        .ask_client_cert = options->ask_client_cert,
        .http1_only = options->http1_only || profile->http1_only,
        .max_connections = PF_SINK_MAX_CONNECTIONS,
        .max_streams = options->max_streams ? options->max_streams : usual_streams,
        .context = sink,
        .on_request = on_request,
    };
    pf_buf key = {0};
    pf_err err = PF_OK;

    if (!options->plain && !options->cert_file && !options->key_file) {
        err = make_certificate(sink, options, server.listen, &key, why);
        server.cert_pem = pf_buf_str(&sink->certificate);
        server.key_pem = pf_buf_str(&key);
    }
    if (err == PF_OK) {
        err = pf_server_new(loop, &server, &sink->server, why);
    }
    pf_buf_wipe(&key);
    return err;
}

static pf_err start_browser_server(pf_sink *sink, uv_loop_t *loop, const char *listen, pf_why *why)
{
    pf_server_options server = {
        .listen = listen,
        .http1_only = true,
        .max_connections = PF_SINK_MAX_CONNECTIONS,
        .context = sink,
        .on_request = on_browser_request,
    };
    return pf_server_new(loop, &server, &sink->browser_server, why);
}

static void describe_address(const pf_server *server, const char *scheme, const char *path, char out[PF_ORIGIN_SIZE])
{
    const char *bound = pf_server_address(server);

    if (pf_str_istarts(pf_str_of(bound), "0.0.0.0:") || pf_str_istarts(pf_str_of(bound), "[::]:")) {
        snprintf(out, PF_ORIGIN_SIZE, "%s://localhost%s%s", scheme, strrchr(bound, ':'), path);
    } else {
        snprintf(out, PF_ORIGIN_SIZE, "%s://%s%s", scheme, bound, path);
    }
}

pf_err pf_sink_start(uv_loop_t *loop, const pf_sink_options *options, pf_sink **sink, pf_why *why)
{
    pf_sink *made = PF_NEW(pf_sink);
    made->options = *options;
    made->options.profile = options->profile ? options->profile : pf_profile_find("rfc");
    made->origin_fixed = options->origin != NULL;

    pf_err err = options->origin ? pf_url_parse(pf_str_of(options->origin), &made->origin, NULL, why) : PF_OK;
    if (err == PF_OK) {
        err = start_server(made, loop, options, why);
    }
    if (err != PF_OK) {
        pf_buf_deinit(&made->certificate);
        free(made);
        return err;
    }
    made->open_servers = 1;
    describe_address(made->server, options->plain ? "http" : "https", "", made->address);
    describe_address(made->server, options->plain ? "ws" : "wss", "/", made->browser_address);
    made->mint = pf_mint_new(options->seed);
    made->ece = pf_ece_new(PF_CRYPTO_OPENSSL);
    made->tokens = (pf_tokens){.mint = made->mint, .history = &made->history};
    made->prng = (pf_prng){options->seed};
    pf_history_init(&made->history, options->keep, options->track);
    pf_delay_init(&made->delay, loop, options->faults.latency_ms, options->faults.jitter_ms, pf_sink_answer_push);
    pf_list_init(&made->spare_requests);
    made->browsers = pf_browsers_new(loop, made->mint, options->redeliver_ms, on_acknowledged, made);
    made->relay = pf_browsers_relay(made->browsers);

    if (options->browser_listen) {
        if ((err = start_browser_server(made, loop, options->browser_listen, why)) != PF_OK) {
            pf_sink_close(made, NULL, NULL);
            return err;
        }
        made->open_servers++;
        describe_address(made->browser_server, "ws", "/", made->browser_address);
    }
    *sink = made;
    return PF_OK;
}

static void on_timer_closed(uv_handle_t *handle)
{
    pf_sink *sink = PF_CONTAINER(handle, pf_sink, delay.timer);
    void (*on_closed)(void *) = sink->on_closed;
    void *context = sink->closed_context;

    PF_LIST_EACH (link, &sink->spare_requests) {
        pf_sink_request *request = PF_CONTAINER(link, pf_sink_request, delayed.link);
        pf_buf_deinit(&request->body);
        pf_buf_deinit(&request->text);
        free(request);
    }
    size_t cursor = 0;
    for (void *number; (number = pf_map_next(&sink->ended, &cursor));) {
        free(number);
    }
    pf_map_deinit(&sink->ended);
    pf_tokens_deinit(&sink->tokens);
    pf_history_deinit(&sink->history);
    pf_ece_free(sink->ece);
    pf_mint_free(sink->mint);
    pf_buf_deinit(&sink->certificate);
    pf_buf_deinit(&sink->authority);
    pf_buf_deinit(&sink->last_plaintext);
    pf_buf_deinit(&sink->scratch);
    free(sink);
    if (on_closed) {
        on_closed(context);
    }
}

static void on_server_closed(void *context)
{
    pf_sink *sink = context;

    if (--sink->open_servers == 0) {
        pf_browsers_close(sink->browsers);
        uv_close((uv_handle_t *)&sink->delay.timer, on_timer_closed);
    }
}

void pf_sink_close(pf_sink *sink, void (*on_closed)(void *context), void *context)
{
    const pf_faults *faults = &sink->options.faults;

    sink->on_closed = on_closed;
    sink->closed_context = context;
    if (sink->browser_server) {
        pf_server_close(sink->browser_server, 0, on_server_closed);
    }
    pf_server_close(sink->server, MIN(faults->latency_ms + faults->jitter_ms, MAX_GRACE_MS), on_server_closed);
}
