/* HTTP/1.1 and 1.0 (RFC 9112), one exchange at a time. The parser stops after each request until its response has
 * ended, and pipelined requests wait in `input`. */
#include <llhttp.h>
#include <stdio.h>

#include "http_server/protocol.h"
#include "http_server/wake.h"

enum {
    /* Reading goes on this far ahead of the handler, so that a client that leaves is noticed. */
    MAX_READ_AHEAD = 32 * 1024,
    /* An unwanted body up to this size is cheaper to read than a new connection is to make. */
    SMALL_BODY = 64 * 1024,
};

typedef struct {
    llhttp_t parser;
    pf_buf input;
    bool in_field;
    bool keep_alive; /* false until a request's head says otherwise */
    bool expects_body;
    bool chunked_response;
} http1;

static pf_server_exchange *current(const pf_server_conn *conn)
{
    return pf_list_empty(&conn->exchanges) ? NULL : PF_CONTAINER(conn->exchanges.next, pf_server_exchange, link);
}

static bool is_http10(const http1 *self)
{
    return self->parser.http_major == 1 && self->parser.http_minor == 0;
}

/* Gives up on the request, and so on the connection: where the next request would start is unknown. */
static int reject(pf_server_conn *conn, unsigned code, const char *detail)
{
    http1 *self = conn->state;

    self->keep_alive = false;
    pf_server_exchange_fail(current(conn) ? current(conn) : pf_server_exchange_open(conn), code, detail);
    pf_server_wake(conn);
    return -1;
}

static int on_message_begin(llhttp_t *parser)
{
    pf_server_conn *conn = parser->data;
    http1 *self = conn->state;

    self->keep_alive = false;
    self->in_field = false;
    /* The target is kept as the value of a first, nameless field. */
    return pf_server_exchange_add_field(pf_server_exchange_open(conn), PF_STR(""), PF_STR("")) ? 0 : -1;
}

static int on_url(llhttp_t *parser, const char *text, size_t len)
{
    if (!pf_server_exchange_add_text(current(parser->data), true, (pf_str){text, len})) {
        return reject(parser->data, 414, "the request target is too long");
    }
    return 0;
}

static int add_to_field(pf_server_conn *conn, bool to_value, pf_str text)
{
    http1 *self = conn->state;
    pf_server_exchange *exchange = current(conn);

    if (exchange->request != PF_REQUEST_HEAD) {
        return 0; /* a trailer */
    }
    if (!(self->in_field || pf_server_exchange_add_field(exchange, PF_STR(""), PF_STR(""))) ||
        !pf_server_exchange_add_text(exchange, to_value, text)) {
        return reject(conn, 431, "the request's headers are too large");
    }
    self->in_field = true;

    pf_buf *head = &exchange->buffers.head;
    for (size_t i = head->len - text.len; !to_value && i < head->len; i++) {
        if (head->ptr[i] == ' ') {
            return reject(conn, 400, "a header's name has a space in it"); /* some builds of llhttp allow it */
        }
        if (head->ptr[i] >= 'A' && head->ptr[i] <= 'Z') {
            head->ptr[i] += 'a' - 'A';
        }
    }
    return 0;
}

static int on_header_field(llhttp_t *parser, const char *text, size_t len)
{
    return add_to_field(parser->data, false, (pf_str){text, len});
}

static int on_header_value(llhttp_t *parser, const char *text, size_t len)
{
    return add_to_field(parser->data, true, (pf_str){text, len});
}

static int on_header_value_complete(llhttp_t *parser)
{
    pf_server_conn *conn = parser->data;
    http1 *self = conn->state;

    if (self->in_field) {
        pf_server_exchange_trim_value(current(conn));
    }
    self->in_field = false;
    return 0;
}

static int check_head(pf_server_conn *conn, const pf_exchange *request)
{
    const http1 *self = conn->state;
    size_t hosts = 0;

    if (self->parser.http_major != 1) {
        return reject(conn, 505, "this connection speaks HTTP/1.1");
    }
    for (size_t i = 0; i < request->header_count; i++) {
        const pf_header *header = &request->headers[i];
        hosts += pf_str_is(header->name, "host");
        if (pf_str_is(header->name, "transfer-encoding") &&
            (is_http10(self) || !pf_str_iis(header->value, "chunked"))) {
            return reject(conn, 400, "the only transfer coding understood is HTTP/1.1's chunked");
        }
    }
    if (hosts > 1 || (hosts == 0 && !is_http10(self))) {
        return reject(conn, 400, "a request must have exactly one Host header");
    }
    if (self->parser.content_length > INT64_MAX) {
        return reject(conn, 400, "the Content-Length is too large");
    }
    return 0;
}

static int on_headers_complete(llhttp_t *parser)
{
    pf_server_conn *conn = parser->data;
    http1 *self = conn->state;
    pf_server_exchange *exchange = current(conn);
    pf_exchange *request = &exchange->public;

    pf_server_exchange_seal(exchange);
    request->method = pf_str_of(llhttp_method_name((llhttp_method_t)parser->method));
    request->target = request->headers[0].value;
    request->headers++;
    request->header_count--;
    if (check_head(conn, request) != 0) {
        return -1;
    }
    if (parser->flags & F_CONTENT_LENGTH) {
        request->content_length = (int64_t)parser->content_length;
    }
    parser->upgrade = 0; /* a server may ignore Upgrade (RFC 9110 §7.8) */
    self->expects_body = request->content_length > 0 || (parser->flags & F_CHUNKED);
    self->keep_alive = llhttp_should_keep_alive(parser) && parser->method != HTTP_CONNECT;
    pf_server_exchange_announce(exchange);
    return 0;
}

static int on_body(llhttp_t *parser, const char *bytes, size_t len)
{
    pf_server_exchange_take_body(current(parser->data), (pf_str){bytes, len});
    return 0;
}

static int on_message_complete(llhttp_t *parser)
{
    pf_server_exchange_take_end(current(parser->data));
    return HPE_PAUSED;
}

static void start(pf_server_conn *conn)
{
    static const llhttp_settings_t settings = {
        .on_message_begin = on_message_begin,
        .on_url = on_url,
        .on_header_field = on_header_field,
        .on_header_value = on_header_value,
        .on_header_value_complete = on_header_value_complete,
        .on_headers_complete = on_headers_complete,
        .on_body = on_body,
        .on_message_complete = on_message_complete,
    };
    http1 *self = PF_NEW(http1);

    llhttp_init(&self->parser, HTTP_REQUEST, &settings);
    self->parser.data = conn;
    conn->state = self;
}

static void stop(pf_server_conn *conn)
{
    http1 *self = conn->state;

    pf_buf_deinit(&self->input);
    free(self);
}

/* Parses to the end of a request at most, and returns what is left. */
static pf_str parse(pf_server_conn *conn, pf_str bytes)
{
    http1 *self = conn->state;
    llhttp_errno_t result = llhttp_execute(&self->parser, bytes.ptr, bytes.len);
    size_t used = bytes.len;

    if (result == HPE_PAUSED) {
        used = (size_t)(llhttp_get_error_pos(&self->parser) - bytes.ptr);
        llhttp_resume(&self->parser);
    } else if (result != HPE_OK) {
        char detail[160];
        snprintf(detail, sizeof detail, "the request is malformed: %s", llhttp_get_error_reason(&self->parser));
        reject(conn, 400, detail);
    }
    return pf_str_skip(bytes, used);
}

/* Serves as much of `bytes` as can be served now, leaving the rest there. False if the connection is done. */
static bool advance(pf_server_conn *conn, pf_str *bytes)
{
    http1 *self = conn->state;

    while (!conn->must_end) {
        pf_server_exchange *exchange = current(conn);
        bool received = exchange && exchange->request >= PF_REQUEST_RECEIVED;

        if (exchange && exchange->response == PF_RESPONSE_ENDED && (received || !self->keep_alive)) {
            pf_server_exchange_close(exchange);
            if (!self->keep_alive) {
                return false;
            }
        } else if (received) {
            return true;
        } else if (!exchange && conn->retiring) {
            return false;
        } else if (bytes->len == 0) {
            return !conn->peer_ended;
        } else if (!exchange && pf_socket_backlog(conn->sock) >= PF_SERVER_HIGH_WATER) {
            pf_socket_want_write(conn->sock);
            return true;
        } else {
            *bytes = parse(conn, *bytes);
        }
    }
    return false;
}

static void throttle(pf_server_conn *conn)
{
    const http1 *self = conn->state;
    const pf_server_exchange *exchange = current(conn);
    size_t ahead = self->input.len + (exchange ? exchange->buffers.held.len : 0);

    pf_socket_pause_reading(conn->sock, ahead >= MAX_READ_AHEAD);
}

static bool on_wake(pf_server_conn *conn)
{
    http1 *self = conn->state;
    pf_str rest = pf_buf_str(&self->input);
    bool alive = advance(conn, &rest);

    if (rest.len == 0) {
        pf_buf_deinit(&self->input);
    } else {
        pf_buf_consume(&self->input, self->input.len - rest.len);
    }
    throttle(conn);
    return alive;
}

static bool on_read(pf_server_conn *conn, pf_str bytes)
{
    http1 *self = conn->state;

    if (self->input.len > 0) {
        pf_buf_add_str(&self->input, bytes);
        return on_wake(conn);
    }
    bool alive = advance(conn, &bytes);
    pf_buf_add_str(&self->input, bytes);
    throttle(conn);
    return alive;
}

static bool on_writable(pf_server_conn *conn)
{
    if (current(conn)) {
        pf_server_exchange_drained(current(conn));
    }
    return on_wake(conn);
}

static void retire(pf_server_conn *conn)
{
    (void)conn; /* the next response says so */
}

static void body_taken(pf_server_exchange *exchange, size_t len)
{
    (void)exchange, (void)len; /* throttle() follows */
}

static void send_continue(pf_server_exchange *exchange)
{
    const http1 *self = exchange->conn->state;

    if (self->expects_body && !is_http10(self)) {
        pf_socket_write(exchange->conn->sock, PF_STR("HTTP/1.1 100 Continue\r\n\r\n"));
    }
}

static void close_if_body_is_long(const pf_server_exchange *exchange)
{
    http1 *self = exchange->conn->state;
    int64_t length = exchange->public.content_length;
    bool ends_soon =
        length >= 0 && !exchange->expects_continue && (uint64_t)length <= exchange->bytes_received + SMALL_BODY;

    if (self->expects_body && exchange->request < PF_REQUEST_RECEIVED && !ends_soon) {
        self->keep_alive = false;
    }
}

static void send_status_line(pf_socket *sock, unsigned code)
{
    char start[] = "HTTP/1.1 000 ";

    start[9] = (char)('0' + code / 100);
    start[10] = (char)('0' + code / 10 % 10);
    start[11] = (char)('0' + code % 10);
    pf_socket_write(sock, pf_str_of(start));
    pf_socket_write(sock, pf_str_of(pf_server_status_text(code)));
    pf_socket_write(sock, PF_STR("\r\n"));
}

static void send_head(pf_server_exchange *exchange, const pf_response_head *head)
{
    pf_server_conn *conn = exchange->conn;
    pf_socket *sock = conn->sock;
    http1 *self = conn->state;

    self->chunked_response = head->streamed && !is_http10(self);
    conn->end_with_reset = head->streamed && !self->chunked_response;
    if (conn->retiring || conn->end_with_reset) {
        self->keep_alive = false;
    }
    if (!head->streamed) {
        close_if_body_is_long(exchange);
        pf_server_wake(conn);
    }

    send_status_line(sock, head->code);
    for (size_t i = 0; i < head->header_count; i++) {
        pf_socket_write(sock, head->headers[i].name);
        pf_socket_write(sock, PF_STR(": "));
        pf_socket_write(sock, head->headers[i].value);
        pf_socket_write(sock, PF_STR("\r\n"));
    }
    if (self->chunked_response) {
        pf_socket_write(sock, PF_STR("transfer-encoding: chunked\r\n"));
    }
    if (!self->keep_alive) {
        pf_socket_write(sock, PF_STR("connection: close\r\n"));
    } else if (is_http10(self)) {
        pf_socket_write(sock, PF_STR("connection: keep-alive\r\n"));
    }
    pf_socket_write(sock, PF_STR("\r\n"));
    pf_socket_write(sock, head->body);
}

static size_t send_body(pf_server_exchange *exchange, pf_str bytes)
{
    pf_socket *sock = exchange->conn->sock;
    const http1 *self = exchange->conn->state;

    if (self->chunked_response && bytes.len > 0) {
        char size[24];
        snprintf(size, sizeof size, "%zx\r\n", bytes.len);
        pf_socket_write(sock, pf_str_of(size));
        pf_socket_write(sock, bytes);
        pf_socket_write(sock, PF_STR("\r\n"));
    } else {
        pf_socket_write(sock, bytes);
    }
    return pf_socket_backlog(sock);
}

static void send_end(pf_server_exchange *exchange)
{
    pf_server_conn *conn = exchange->conn;
    const http1 *self = conn->state;

    if (self->chunked_response) {
        pf_socket_write(conn->sock, PF_STR("0\r\n\r\n"));
    }
    conn->end_with_reset = false;
    close_if_body_is_long(exchange);
    pf_server_wake(conn);
}

static void abort_exchange(pf_server_exchange *exchange, bool unprocessed)
{
    (void)unprocessed;
    exchange->conn->must_end = true;
    pf_server_wake(exchange->conn);
}

static void time_out(pf_server_exchange *exchange)
{
    reject(exchange->conn, 408, "the request came too slowly");
}

const pf_server_protocol pf_server_http1 = {
    .start = start,
    .stop = stop,
    .on_read = on_read,
    .on_writable = on_writable,
    .on_wake = on_wake,
    .retire = retire,
    .body_taken = body_taken,
    .send_continue = send_continue,
    .send_head = send_head,
    .send_body = send_body,
    .send_end = send_end,
    .abort = abort_exchange,
    .time_out = time_out,
};
