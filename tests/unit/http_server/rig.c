#include "http_server/rig.h"

#include <arpa/inet.h>
#include <errno.h>
#include <fcntl.h>
#include <poll.h>
#include <unistd.h>

#include "base/clock.h"
#include "base/mem.h"

enum {
    QUIET_TURNS = 50
};

server_rig rig;

char rig_pattern(uint64_t offset)
{
    return (char)('g' + offset % 19);
}

static void on_echo_body(pf_exchange *exchange, pf_str chunk)
{
    pf_buf_add_str(exchange->context, chunk);
}

static void on_echo_end(pf_exchange *exchange)
{
    pf_buf_add_char(exchange->context, ']');
    pf_exchange_respond(exchange, 200, NULL, 0, pf_buf_str(exchange->context));
}

static void echo(pf_exchange *exchange)
{
    pf_buf *text = exchange->context;
    pf_str note = pf_header_find(exchange->headers, exchange->header_count, "x-note");

    pf_buf_printf(text, "%.*s %.*s q=", PF_STR_ARG(exchange->method), PF_STR_ARG(exchange->authority));
    pf_exchange_param(exchange, "q", text);
    pf_buf_printf(text, " note=%.*s length=%lld [", PF_STR_ARG(note), (long long)exchange->content_length);
    exchange->on_body = on_echo_body;
    exchange->on_body_end = on_echo_end;
}

static void on_held_body(pf_exchange *exchange, pf_str chunk)
{
    (void)exchange;
    rig.held_bytes += chunk.len;
}

static void on_held_end(pf_exchange *exchange)
{
    pf_exchange_respond(exchange, 200, NULL, 0, PF_STR("released"));
}

static void stream(pf_exchange *exchange)
{
    bool room = true;
    while (room && rig.streamed < rig.stream_len) {
        char block[8192];
        size_t len = MIN(sizeof block, rig.stream_len - rig.streamed);
        for (size_t i = 0; i < len; i++) {
            block[i] = rig_pattern(rig.streamed++);
        }
        room = pf_exchange_write(exchange, (pf_str){block, len});
    }
    if (rig.streamed == rig.stream_len) {
        pf_exchange_end(exchange);
    }
}

static void on_close(pf_exchange *exchange)
{
    rig.closes++;
    if (rig.held == exchange) {
        rig.held = NULL;
    }
    pf_exchange_respond(exchange, 500, NULL, 0, PF_STR("too late"));
    pf_buf_deinit(exchange->context);
    free(exchange->context);
}

static void on_request(void *context, pf_exchange *exchange)
{
    (void)context;
    rig.requests++;
    exchange->context = PF_NEW(pf_buf);
    exchange->on_close = on_close;

    if (pf_str_is(exchange->path, "/echo")) {
        echo(exchange);
    } else if (pf_str_is(exchange->path, "/hold")) {
        rig.held = exchange;
        exchange->on_body = on_held_body;
        exchange->on_body_end = on_held_end;
        pf_exchange_pause(exchange, true);
    } else if (pf_str_is(exchange->path, "/stream")) {
        exchange->on_drain = stream;
        pf_exchange_begin(exchange, 200, NULL, 0);
        stream(exchange);
    } else if (pf_str_is(exchange->path, "/abort")) {
        pf_exchange_begin(exchange, 200, NULL, 0);
        pf_exchange_write(exchange, PF_STR("partial"));
        pf_exchange_abort(exchange);
    } else if (pf_str_is(exchange->path, "/split")) {
        pf_header header = {PF_STR("location"), PF_STR("/\r\nset-cookie: forged")};
        pf_exchange_respond(exchange, 200, &header, 1, PF_STR("hello"));
    } else {
        pf_exchange_respond(exchange, 200, NULL, 0, PF_STR("hello"));
    }
}

void rig_start(pf_server_options options)
{
    rig = (server_rig){0};
    uv_loop_init(&rig.loop);
    options.listen = "127.0.0.1:0";
    options.on_request = on_request;
    assert_ok(pf_server_new(&rig.loop, &options, &rig.server, NULL));
}

static void on_closed(void *context)
{
    (void)context;
    ck_assert_uint_eq(rig.closes, rig.requests);
    rig.closed = true;
}

void rig_close_server(int64_t grace_ms)
{
    rig.closing = true;
    pf_server_close(rig.server, grace_ms, on_closed);
}

void rig_stop(void)
{
    if (!rig.closing) {
        rig_close_server(0);
    }
    uv_run(&rig.loop, UV_RUN_DEFAULT);
    ck_assert(rig.closed);
    ck_assert_int_eq(uv_loop_close(&rig.loop), 0);
}

void rig_turn(void)
{
    if (uv_backend_timeout(&rig.loop) != 0) {
        poll(&(struct pollfd){.fd = uv_backend_fd(&rig.loop), .events = POLLIN}, 1, 1);
    }
    uv_run(&rig.loop, UV_RUN_NOWAIT);
}

void rig_run_for(int64_t ms)
{
    int64_t end_us = pf_monotonic_us() + ms * 1000;
    rig_until(pf_monotonic_us() >= end_us);
}

rig_client rig_connect(void)
{
    uint64_t port;
    ck_assert(pf_str_to_u64(pf_str_of(strchr(pf_server_address(rig.server), ':') + 1), &port));
    struct sockaddr_in address = {.sin_family = AF_INET, .sin_port = htons(port), .sin_addr = {htonl(INADDR_LOOPBACK)}};
    rig_client client = {.fd = socket(AF_INET, SOCK_STREAM, 0)};

    setsockopt(client.fd, IPPROTO_TCP, TCP_NODELAY, &(int){1}, sizeof(int));
    ck_assert_int_eq(connect(client.fd, (struct sockaddr *)&address, sizeof address), 0);
    fcntl(client.fd, F_SETFL, O_NONBLOCK);
    return client;
}

void rig_disconnect(rig_client *client)
{
    close(client->fd);
    pf_buf_deinit(&client->received);
}

static size_t send_some(const rig_client *client, pf_str bytes)
{
    ssize_t len = send(client->fd, bytes.ptr, bytes.len, 0);
    if (len < 0 && errno != EAGAIN) {
        ck_abort_msg("send: %s", strerror(errno));
    }
    rig_turn();
    return len < 0 ? 0 : (size_t)len;
}

void rig_send(rig_client *client, pf_str bytes)
{
    while (bytes.len > 0) {
        size_t len = send_some(client, bytes);
        bytes = (pf_str){bytes.ptr + len, bytes.len - len};
    }
}

size_t rig_flood(rig_client *client, pf_str block, size_t limit)
{
    size_t total = 0;
    for (unsigned quiet = 0; quiet < QUIET_TURNS && total < limit;) {
        size_t offset = total % block.len;
        size_t len = send_some(client, (pf_str){block.ptr + offset, MIN(block.len - offset, limit - total)});
        quiet = len > 0 ? 0 : quiet + 1;
        total += len;
    }
    return total;
}

void rig_receive(rig_client *client)
{
    enum {
        SIZE = 1024 * 1024
    };
    ssize_t len = recv(client->fd, pf_buf_reserve(&client->received, SIZE), SIZE, 0);

    if (len > 0) {
        client->received.len += (size_t)len;
    } else if (!client->ended && (len == 0 || errno != EAGAIN)) {
        client->ended = true;
        client->error = len == 0 ? 0 : errno;
    }
    rig_turn();
}

const char *rig_expect(rig_client *client, const char *text)
{
    while (!strstr(pf_buf_text(&client->received), text)) {
        if (client->ended) {
            ck_abort_msg("ended without \"%s\" after: %.900s", text, client->received.ptr);
        }
        rig_receive(client);
    }
    return client->received.ptr;
}

const char *rig_read_to_end(rig_client *client)
{
    while (!client->ended) {
        rig_receive(client);
    }
    return pf_buf_text(&client->received);
}
