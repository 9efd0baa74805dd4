/* HTTP/1.1 for a client connection, on llhttp: kept alive, and with one call at a time. */
#include <llhttp.h>

#include "http_client/conn.h"
#include "http_client/network.h"

enum {
    CHUNK_SIZE = 16 * 1024,
    /* A close that crossed our request on the wire arrives within a round trip. */
    CROSSING_MS = 2000,
};

typedef struct {
    pf_conn conn;
    llhttp_t parser;
    pf_buf name, value; /* the header being read */
    size_t received;    /* bytes of this reply */
    size_t overhead;    /* those since the last byte of its body */
    bool uploading;     /* a streamed body has more to come */
} http1_conn;

static http1_conn *http1_of(pf_conn *conn)
{
    return PF_CONTAINER(conn, http1_conn, conn);
}

static pf_call *call_of(const llhttp_t *parser)
{
    return pf_conn_oldest_call(parser->data);
}

static int on_status(llhttp_t *parser)
{
    call_of(parser)->code = parser->status_code >= 200 ? parser->status_code : 0;
    return 0;
}

static int on_name(llhttp_t *parser, const char *at, size_t len)
{
    pf_buf *name = &http1_of(parser->data)->name;
    char *out = pf_buf_reserve(name, len);
    for (size_t i = 0; i < len; i++) {
        out[i] = (char)(at[i] >= 'A' && at[i] <= 'Z' ? at[i] - 'A' + 'a' : at[i]);
    }
    name->len += len;
    return 0;
}

static int on_value(llhttp_t *parser, const char *at, size_t len)
{
    pf_buf_add(&http1_of(parser->data)->value, at, len);
    return 0;
}

static int on_header_complete(llhttp_t *parser)
{
    http1_conn *http1 = http1_of(parser->data);
    bool more = pf_call_add_header(call_of(parser), pf_buf_str(&http1->name), pf_str_trim(pf_buf_str(&http1->value)));
    http1->name.len = 0;
    http1->value.len = 0;
    return more ? 0 : -1;
}

static int on_headers_complete(llhttp_t *parser)
{
    /* 1 tells llhttp that there is no body, whatever the headers say. */
    unsigned code = parser->status_code;
    const pf_call *call = call_of(parser);
    if (pf_call_ends_with_head(call)) {
        pf_conn_drain(parser->data, PF_FAULT_NONE, ""); /* the body would be in the way of another reply */
        return 1;
    }
    return code < 200 || code == 204 || code == 304 || strcmp(call->request->method, "HEAD") == 0;
}

static int on_body(llhttp_t *parser, const char *at, size_t len)
{
    http1_of(parser->data)->overhead = 0;
    return pf_call_add_body(call_of(parser), (pf_str){at, len}) ? 0 : -1;
}

static int on_message_complete(llhttp_t *parser)
{
    pf_conn *conn = parser->data;
    pf_call *call = call_of(parser);
    if (call->code == 0) {
        return 0;
    }
    /* A reply that overtook its request leaves the rest of the body in the way of the next. */
    if (!llhttp_should_keep_alive(parser) || http1_of(conn)->uploading || pf_socket_backlog(conn->sock) > 0) {
        pf_conn_drain(conn, PF_FAULT_NONE, "");
    }
    pf_conn_end_call(conn, call);
    return HPE_PAUSED;
}

static void on_read(pf_conn *conn, pf_str bytes)
{
    http1_conn *http1 = http1_of(conn);
    if (conn->in_flight == 0) {
        pf_conn_close(conn, PF_FAULT_PROTOCOL, "the service replied before it was asked");
        return;
    }
    http1->received += bytes.len;
    http1->overhead += bytes.len;

    llhttp_errno_t result = llhttp_execute(&http1->parser, bytes.ptr, bytes.len);
    if (result == HPE_PAUSED) {
        if (llhttp_get_error_pos(&http1->parser) != bytes.ptr + bytes.len) {
            pf_conn_close(conn, PF_FAULT_PROTOCOL, "the service sent more than its reply");
        }
    } else if (result != HPE_OK) {
        pf_why why;
        pf_why_set(&why, "the reply is not valid HTTP/1.1 (%s)", llhttp_errno_name(result));
        pf_conn_close(conn, PF_FAULT_PROTOCOL, why.text);
    } else if (http1->overhead > PF_MAX_REPLY_HEAD_LEN) {
        pf_conn_close(conn, PF_FAULT_PROTOCOL, "the reply's headers are too long");
    }
}

static void on_end(pf_conn *conn, const char *error)
{
    http1_conn *http1 = http1_of(conn);
    pf_call *call = pf_conn_oldest_call(conn);
    if (!call) {
        return;
    }
    if (http1->received > 0 && !error) {
        llhttp_finish(&http1->parser); /* completes a body that runs until the close */
    } else if (http1->received == 0 && conn->replies > 0 && uv_now(conn->client->loop) - call->sent_ms < CROSSING_MS) {
        /* A server may close a kept-alive connection just as we use it again (RFC 9112 §9.5). This cannot go on for
         * ever, since the same on a new connection counts as a loss. */
        pf_call_fail(call, PF_FAULT_UNPROCESSED, "the service closed a kept-alive connection as it was reused");
    }
}

static void add_header(pf_buf *out, pf_str name, pf_str value)
{
    pf_buf_add_str(out, name);
    pf_buf_add_text(out, ": ");
    pf_buf_add_str(out, value);
    pf_buf_add_text(out, "\r\n");
}

static void submit(pf_conn *conn, pf_call *call)
{
    static const llhttp_settings_t settings = {
        .on_status_complete = on_status,
        .on_header_field = on_name,
        .on_header_value = on_value,
        .on_header_value_complete = on_header_complete,
        .on_headers_complete = on_headers_complete,
        .on_body = on_body,
        .on_message_complete = on_message_complete,
    };
    http1_conn *http1 = http1_of(conn);
    const pf_request *request = call->request;

    llhttp_init(&http1->parser, HTTP_RESPONSE, &settings);
    http1->parser.data = conn;
    http1->received = 0;
    http1->overhead = 0;
    http1->uploading = pf_call_streams_body(call);
    call->written = true;

    pf_buf *out = pf_socket_output(conn->sock);
    pf_buf_add_text(out, request->method);
    pf_buf_add_text(out, request->target.len > 0 && request->target.ptr[0] == '/' ? " " : " /");
    pf_buf_add_str(out, request->target);
    pf_buf_add_text(out, " HTTP/1.1\r\n");
    add_header(out, PF_STR("Host"), pf_origin_authority(conn->options.origin));
    for (size_t i = 0; i < request->header_count; i++) {
        add_header(out, request->headers[i].name, request->headers[i].value);
    }
    pf_str agent = pf_call_user_agent(call);
    if (agent.ptr) {
        add_header(out, PF_STR("User-Agent"), agent);
    }
    pf_str length = pf_call_content_length(call);
    if (length.ptr) {
        add_header(out, PF_STR("Content-Length"), length);
    }
    if (http1->uploading) {
        pf_buf_add_text(out, "Transfer-Encoding: chunked\r\n\r\n");
        pf_socket_want_write(conn->sock);
    } else {
        pf_buf_add_text(out, "\r\n");
        pf_buf_add_str(out, request->body);
    }
}

static void on_writable(pf_conn *conn)
{
    http1_conn *http1 = http1_of(conn);
    pf_call *call = pf_conn_oldest_call(conn);

    while (call && http1->uploading) {
        if (pf_socket_backlog(conn->sock) >= PF_CONN_MAX_BACKLOG) {
            pf_socket_want_write(conn->sock);
            return;
        }
        char chunk[CHUNK_SIZE];
        ssize_t len = call->transfer->read_body(call->transfer, chunk, sizeof chunk);
        if (len < 0) {
            pf_conn_close(conn, PF_FAULT_ABORTED, "the transfer was stopped");
            return;
        }
        char size_line[24];
        snprintf(size_line, sizeof size_line, "%zx\r\n", (size_t)len);
        pf_socket_write(conn->sock, pf_str_of(size_line));
        pf_socket_write(conn->sock, (pf_str){chunk, (size_t)len});
        pf_socket_write(conn->sock, PF_STR("\r\n"));
        http1->uploading = len > 0;
    }
}

static void abandon(pf_conn *conn, pf_call *call)
{
    (void)call;
    pf_conn_drain(conn, PF_FAULT_NONE, "");
}

static void init(pf_conn *conn)
{
    pf_conn_set_limit(conn, 1);
}

static void deinit(pf_conn *conn)
{
    pf_buf_deinit(&http1_of(conn)->name);
    pf_buf_deinit(&http1_of(conn)->value);
}

const pf_conn_protocol pf_http1_client = {
    .size = sizeof(http1_conn),
    .init = init,
    .deinit = deinit,
    .submit = submit,
    .abandon = abandon,
    .on_read = on_read,
    .on_writable = on_writable,
    .on_end = on_end,
};
