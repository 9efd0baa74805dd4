#include "http_server/exchange.h"

#include <assert.h>
#include <netdb.h>
#include <stdio.h>

#include "base/url.h"
#include "http_server/admission.h"
#include "http_server/protocol.h"
#include "http_server/wake.h"

enum {
    FIELD_OVERHEAD = 32, /* RFC 9113 §6.5.2 */
    MAX_SPARES = 4096,
    MAX_SPARE_CAPACITY = 4096,
};

static pf_server_exchange *inner(pf_exchange *exchange)
{
    return PF_CONTAINER(exchange, pf_server_exchange, public);
}

static const pf_server_exchange *const_inner(const pf_exchange *exchange)
{
    return (const pf_server_exchange *)exchange;
}

static pf_header *fields_of(const pf_server_exchange *exchange, size_t *count)
{
    *count = exchange->buffers.fields.len / sizeof(pf_header);
    return (pf_header *)(void *)exchange->buffers.fields.ptr;
}

static pf_header *last_field(const pf_server_exchange *exchange)
{
    size_t count;
    pf_header *fields = fields_of(exchange, &count);
    return &fields[count - 1];
}

/* Whether the handler still has a say. */
static bool is_open(const pf_server_exchange *exchange)
{
    return exchange->response <= PF_RESPONSE_STREAMING && exchange->conn->stage == PF_CONN_SERVING &&
           !exchange->conn->must_end;
}

static void wake(pf_server_exchange *exchange)
{
    if (pf_list_empty(&exchange->due_link)) {
        pf_list_append(&exchange->conn->due_exchanges, &exchange->due_link);
        pf_server_wake(exchange->conn);
    }
}

pf_server_exchange *pf_server_exchange_open(pf_server_conn *conn)
{
    pf_list *spare = pf_list_pop(&conn->server->spare_exchanges);
    pf_server_exchange *exchange = spare ? PF_CONTAINER(spare, pf_server_exchange, link) : PF_NEW(pf_server_exchange);
    conn->server->spare_count -= spare != NULL;

    struct pf_exchange_buffers buffers = exchange->buffers;
    *exchange = (pf_server_exchange){
        .public = {.content_length = -1, .tls = pf_socket_ssl(conn->sock) != NULL},
        .conn = conn,
        .ordinal = ++conn->request_count,
        .buffers = buffers,
    };
    pf_list_init(&exchange->due_link);
    pf_list_append(&conn->exchanges, &exchange->link);
    return exchange;
}

static void recycle(pf_server_exchange *exchange, size_t max_capacity)
{
    struct pf_exchange_buffers *kept = &exchange->buffers;
    pf_buf *buffers[] = {&kept->head, &kept->fields, &kept->held, &kept->output};

    for (size_t i = 0; i < PF_COUNT(buffers); i++) {
        buffers[i]->len = 0;
        if (buffers[i]->capacity > max_capacity) {
            pf_buf_deinit(buffers[i]);
        }
    }
}

void pf_server_exchange_release(pf_server_exchange *exchange)
{
    exchange->response = PF_RESPONSE_DROPPED;
    if (exchange->public.on_close) {
        exchange->public.on_close(&exchange->public);
        exchange->public.on_close = NULL;
    }
}

void pf_server_exchange_close(pf_server_exchange *exchange)
{
    pf_server *server = exchange->conn->server;

    pf_server_exchange_release(exchange);
    pf_server_note_use(exchange->conn);
    pf_list_remove(&exchange->link);
    pf_list_remove(&exchange->due_link);
    if (server->spare_count < MAX_SPARES) {
        recycle(exchange, MAX_SPARE_CAPACITY);
        pf_list_append(server->spare_exchanges.next, &exchange->link); /* in front, while it is in the cache */
        server->spare_count++;
    } else {
        recycle(exchange, 0);
        free(exchange);
    }
}

void pf_server_free_spares(pf_server *server)
{
    PF_LIST_EACH (link, &server->spare_exchanges) {
        pf_server_exchange *exchange = PF_CONTAINER(link, pf_server_exchange, link);
        recycle(exchange, 0);
        free(exchange);
    }
}

static bool head_fits(pf_server_exchange *exchange, size_t more)
{
    exchange->head_size += more;
    return exchange->head_size <= exchange->conn->server->options.max_header_bytes;
}

bool pf_server_exchange_add_field(pf_server_exchange *exchange, pf_str name, pf_str value)
{
    if (!head_fits(exchange, FIELD_OVERHEAD + name.len + value.len)) {
        return false;
    }
    pf_buf_add(&exchange->buffers.fields, &(pf_header){name, value}, sizeof(pf_header));
    pf_buf_add_str(&exchange->buffers.head, name);
    pf_buf_add_str(&exchange->buffers.head, value);
    return true;
}

bool pf_server_exchange_add_text(pf_server_exchange *exchange, bool to_value, pf_str text)
{
    if (!head_fits(exchange, text.len)) {
        return false;
    }
    pf_header *last = last_field(exchange);
    (to_value ? &last->value : &last->name)->len += text.len;
    pf_buf_add_str(&exchange->buffers.head, text);
    return true;
}

void pf_server_exchange_trim_value(pf_server_exchange *exchange)
{
    pf_buf *head = &exchange->buffers.head;
    pf_str *value = &last_field(exchange)->value;

    while (value->len > 0 && (head->ptr[head->len - 1] == ' ' || head->ptr[head->len - 1] == '\t')) {
        value->len--;
        head->len--;
    }
}

void pf_server_exchange_seal(pf_server_exchange *exchange)
{
    size_t count;
    pf_header *fields = fields_of(exchange, &count);
    const char *next = pf_buf_str(&exchange->buffers.head).ptr;

    for (size_t i = 0; i < count; i++) {
        fields[i].name.ptr = next;
        fields[i].value.ptr = next + fields[i].name.len;
        next += fields[i].name.len + fields[i].value.len;
    }
    exchange->public.headers = fields;
    exchange->public.header_count = count;
}

/* RFC 9112 §3.2. False for a target that is neither a path, an absolute URL nor "*". */
static bool split_target(pf_exchange *request)
{
    pf_str rest = request->target;

    if (pf_str_istarts(rest, "http://") || pf_str_istarts(rest, "https://")) {
        const char *end = rest.ptr + rest.len;
        const char *host = (const char *)memchr(rest.ptr, ':', rest.len) + strlen("://");
        const char *path = host;
        while (path < end && *path != '/' && *path != '?') {
            path++;
        }
        request->authority = (pf_str){host, (size_t)(path - host)};
        rest = (pf_str){path, (size_t)(end - path)};
    } else if (rest.len == 0 || (rest.ptr[0] != '/' && !pf_str_is(rest, "*"))) {
        return false;
    }
    request->path = pf_str_cut(&rest, '?');
    request->query = rest;
    if (request->path.len == 0) {
        request->path = PF_STR("/");
    }
    return true;
}

static void respond_problem(pf_exchange *exchange, unsigned code, const char *detail, const char *retry_after)
{
    pf_buf body = {0};
    pf_problem_write(&body, code, detail);

    pf_header headers[] = {
        {PF_STR("content-type"), PF_STR("application/problem+json")},
        {PF_STR("retry-after"), pf_str_of(retry_after)},
    };
    pf_exchange_respond(exchange, code, headers, retry_after ? 2 : 1, pf_buf_str(&body));
    pf_buf_deinit(&body);
}

void pf_server_exchange_announce(pf_server_exchange *exchange)
{
    pf_server_conn *conn = exchange->conn;
    pf_exchange *request = &exchange->public;
    pf_str expect = pf_header_find(request->headers, request->header_count, "expect");

    exchange->request = PF_REQUEST_BODY;
    exchange->reading = (pf_stall){0};
    exchange->expects_continue = expect.ptr != NULL;
    if (!request->authority.ptr) {
        request->authority = pf_header_find(request->headers, request->header_count, "host");
    }

    bool has_path = split_target(request);
    if (has_path ? !pf_server_admit_request(conn, request->path) : !conn->admitted) {
        pf_server_conn_retire(conn);
        respond_problem(request, 503, "the server has too many connections open", "1");
    } else if (!has_path) {
        pf_exchange_respond_problem(request, 400, "the request target is not a path");
    } else if (expect.ptr && !pf_str_iis(expect, "100-continue")) {
        pf_exchange_respond_problem(request, 417, "the only expectation that can be met is 100-continue");
    } else if (is_open(exchange)) {
        conn->server->options.on_request(conn->server->options.context, request);
        pf_server_exchange_run(exchange);
    }
}

static void deliver(pf_server_exchange *exchange, pf_str chunk)
{
    if (is_open(exchange) && exchange->public.on_body) {
        exchange->public.on_body(&exchange->public, chunk);
    }
    exchange->conn->protocol->body_taken(exchange, chunk.len);
}

void pf_server_exchange_take_body(pf_server_exchange *exchange, pf_str chunk)
{
    exchange->expects_continue = false;
    exchange->bytes_received += chunk.len;
    if (is_open(exchange) && (exchange->paused || exchange->buffers.held.len > 0)) {
        pf_buf_add_str(&exchange->buffers.held, chunk);
    } else if (chunk.len > 0) {
        deliver(exchange, chunk);
    }
}

void pf_server_exchange_take_end(pf_server_exchange *exchange)
{
    exchange->expects_continue = false;
    exchange->request = PF_REQUEST_RECEIVED;
    pf_server_exchange_run(exchange);
}

void pf_server_exchange_run(pf_server_exchange *exchange)
{
    pf_exchange *request = &exchange->public;
    pf_buf *held = &exchange->buffers.held;

    if (exchange->expects_continue && !exchange->paused && exchange->response == PF_RESPONSE_NONE) {
        exchange->expects_continue = false;
        exchange->conn->protocol->send_continue(exchange);
    }
    if (held->len > 0 && (!exchange->paused || !is_open(exchange))) {
        deliver(exchange, pf_buf_str(held));
        held->len = 0;
    }
    if (exchange->request == PF_REQUEST_RECEIVED && !exchange->paused && held->len == 0) {
        exchange->request = PF_REQUEST_DELIVERED;
        if (is_open(exchange) && request->on_body_end) {
            request->on_body_end(request);
        }
    }
    if (exchange->drained) {
        exchange->drained = false;
        if (is_open(exchange) && request->on_drain) {
            request->on_drain(request);
        }
    }
}

void pf_server_exchange_drained(pf_server_exchange *exchange)
{
    if (exchange->wants_drain) {
        exchange->wants_drain = false;
        exchange->drained = true;
        wake(exchange);
    }
}

void pf_server_exchange_fail(pf_server_exchange *exchange, unsigned code, const char *detail)
{
    if (exchange->response == PF_RESPONSE_NONE) {
        pf_exchange_respond_problem(&exchange->public, code, detail);
    } else {
        pf_exchange_abort(&exchange->public);
    }
}

void pf_exchange_pause(pf_exchange *exchange, bool paused)
{
    pf_server_exchange *self = inner(exchange);

    if (self->paused && !paused && is_open(self)) {
        wake(self);
    }
    self->paused = paused;
}

static bool may_send(const pf_header *header)
{
    for (size_t i = 0; i < header->value.len; i++) {
        char c = header->value.ptr[i];
        if (c == '\r' || c == '\n' || c == '\0') {
            return false;
        }
    }
    return header->value.ptr && !pf_str_is(header->name, "content-length") &&
           !pf_str_is(header->name, "transfer-encoding") && !pf_str_is(header->name, "connection");
}

static void set_response_stage(pf_server_exchange *exchange, pf_response_stage stage)
{
    exchange->response = stage;
    if (stage == PF_RESPONSE_ENDED && exchange->buffers.held.len > 0) {
        wake(exchange); /* to discard it, which reopens the client's window */
    }
}

static pf_str current_date(pf_server *server)
{
    if (server->date_checked_ms != uv_now(server->loop)) {
        server->date_checked_ms = uv_now(server->loop);
        int64_t now_ms = pf_wall_ms();
        if (server->date_s != now_ms / 1000) {
            server->date_s = now_ms / 1000;
            pf_http_date_format(now_ms, server->date);
        }
    }
    return pf_str_of(server->date);
}

static void send_head(pf_server_exchange *exchange, pf_response_head head)
{
    if (exchange->response != PF_RESPONSE_NONE || !is_open(exchange)) {
        return;
    }
    assert(head.code >= 200 && head.code <= 999 && head.header_count + 2 <= PF_SERVER_MAX_RESPONSE_HEADERS);

    pf_header headers[PF_SERVER_MAX_RESPONSE_HEADERS];
    size_t count = 0;
    for (size_t i = 0; i < head.header_count; i++) {
        if (may_send(&head.headers[i])) {
            headers[count++] = head.headers[i];
        }
    }
    if (!pf_header_find(headers, count, "date").ptr) {
        headers[count++] = (pf_header){PF_STR("date"), current_date(exchange->conn->server)};
    }
    bool never_has_body = head.code == 204 || head.code == 304;
    char length[24] = "0";
    if (!head.streamed && !never_has_body) {
        if (head.body.len > 0) {
            snprintf(length, sizeof length, "%zu", head.body.len);
        }
        headers[count++] = (pf_header){PF_STR("content-length"), pf_str_of(length)};
    }
    if (never_has_body || pf_str_is(exchange->public.method, "HEAD")) {
        head.streamed = false;
        head.body.len = 0;
    }
    head.headers = headers;
    head.header_count = count;
    set_response_stage(exchange, head.streamed ? PF_RESPONSE_STREAMING : PF_RESPONSE_ENDED);
    exchange->conn->protocol->send_head(exchange, &head);
}

void pf_exchange_respond(pf_exchange *exchange, unsigned code, const pf_header *headers, size_t count, pf_str body)
{
    send_head(inner(exchange), (pf_response_head){code, headers, count, .body = body});
}

void pf_exchange_respond_problem(pf_exchange *exchange, unsigned code, const char *detail)
{
    respond_problem(exchange, code, detail, NULL);
}

void pf_exchange_begin(pf_exchange *exchange, unsigned code, const pf_header *headers, size_t count)
{
    send_head(inner(exchange), (pf_response_head){code, headers, count, .streamed = true});
}

bool pf_exchange_write(pf_exchange *exchange, pf_str bytes)
{
    pf_server_exchange *self = inner(exchange);

    if (self->response != PF_RESPONSE_STREAMING || !is_open(self)) {
        return false;
    }
    if (self->conn->protocol->send_body(self, bytes) < PF_SERVER_HIGH_WATER) {
        return true;
    }
    self->wants_drain = true;
    pf_socket_want_write(self->conn->sock);
    return false;
}

void pf_exchange_end(pf_exchange *exchange)
{
    pf_server_exchange *self = inner(exchange);

    if (self->response == PF_RESPONSE_STREAMING && is_open(self)) {
        set_response_stage(self, PF_RESPONSE_ENDED);
        self->conn->protocol->send_end(self);
    }
}

static void break_off(pf_server_exchange *exchange, bool unprocessed)
{
    if (is_open(exchange)) {
        exchange->conn->protocol->abort(exchange, unprocessed);
        exchange->response = PF_RESPONSE_DROPPED;
    }
}

bool pf_exchange_upgrade(pf_exchange *exchange, const pf_header *headers, size_t count,
                         void (*on_upgraded)(void *context, pf_socket *sock), void *context)
{
    pf_server_exchange *self = inner(exchange);
    pf_server_conn *conn = self->conn;
    pf_buf head = {0};

    assert(!exchange->http2);
    if (self->response != PF_RESPONSE_NONE || !is_open(self)) {
        return false;
    }
    pf_buf_add_text(&head, "HTTP/1.1 101 Switching Protocols\r\nconnection: Upgrade\r\n");
    for (size_t i = 0; i < count; i++) {
        if (may_send(&headers[i])) {
            pf_buf_printf(&head, "%.*s: %.*s\r\n", PF_STR_ARG(headers[i].name), PF_STR_ARG(headers[i].value));
        }
    }
    pf_buf_add_text(&head, "\r\n");
    pf_socket_write(conn->sock, pf_buf_str(&head));
    pf_buf_deinit(&head);

    self->response = PF_RESPONSE_ENDED;
    conn->on_upgraded = on_upgraded;
    conn->upgrade_context = context;
    conn->must_end = true;
    pf_server_wake(conn);
    return true;
}

void pf_exchange_abort(pf_exchange *exchange)
{
    break_off(inner(exchange), false);
}

void pf_exchange_refuse(pf_exchange *exchange)
{
    break_off(inner(exchange), true);
}

void pf_exchange_retire_connection(pf_exchange *exchange)
{
    pf_server_conn_retire(inner(exchange)->conn);
}

void pf_exchange_reset_connection(pf_exchange *exchange)
{
    pf_server_conn *conn = inner(exchange)->conn;

    if (conn->stage == PF_CONN_SERVING) {
        conn->end_with_reset = true;
        conn->must_end = true;
        pf_server_wake(conn);
    }
}

uint64_t pf_exchange_ordinal(const pf_exchange *exchange)
{
    return const_inner(exchange)->ordinal;
}

const pf_certificate_identity *pf_exchange_peer(const pf_exchange *exchange)
{
    return const_inner(exchange)->conn->peer;
}

const char *pf_exchange_client_address(const pf_exchange *exchange, char out[INET6_ADDRSTRLEN])
{
    const struct sockaddr_storage *address = &const_inner(exchange)->conn->address;
    int failed =
        getnameinfo((const struct sockaddr *)address, sizeof *address, out, INET6_ADDRSTRLEN, NULL, 0, NI_NUMERICHOST);
    return failed ? "an unknown address" : out;
}

bool pf_exchange_param(const pf_exchange *exchange, const char *name, pf_buf *value)
{
    for (pf_str rest = exchange->query; rest.ptr;) {
        pf_str pair = pf_str_cut(&rest, '&');
        if (!pf_str_is(pf_str_cut(&pair, '='), name)) {
            continue;
        }
        while (pair.ptr) {
            pf_url_decode(pf_str_cut(&pair, '+'), value);
            if (pair.ptr) {
                pf_buf_add_char(value, ' ');
            }
        }
        return true;
    }
    return false;
}
