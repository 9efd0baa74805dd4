/* HTTP/2 for a client connection, on nghttp2.
 *
 * A stream's user data is its call, and is cleared when we let go of the call early. The session decides when
 * a request's HEADERS frame goes, and http2_head.c writes it.
 *
 * One stream's bad reply must not harm the others. Some versions of nghttp2 (1.67 and 1.68 among them) end the whole
 * connection over a reply that breaks HTTP's rules, so on a shared connection we turn those checks off: all that we
 * take from such a reply is a status, which is checked here, and some text. Bad framing still ends the connection, and
 * then only the stream whose frame it was is blamed. */
#include <nghttp2/nghttp2.h>

#include "http_client/conn.h"
#include "http_client/http2_head.h"
#include "http_client/network.h"

enum {
    RECEIVE_WINDOW = 1024 * 1024,
    MAX_GOAWAY_TEXT_LEN = 100,
};

/* Far enough below 2^31 that the requests already allowed for still get ids. */
#define LAST_STREAM_ID (1 << 30)

#define NO_STATUS "the reply has no valid status"

typedef struct {
    pf_conn conn;
    nghttp2_session *session;
    int32_t reading_id; /* the stream of a frame that was begun and has not been accepted, or 0 */
    pf_http2_head head;
    pf_call *head_due; /* whose HEADERS frame the session is about to give us */
} http2_conn;

static nghttp2_session *session_of(pf_conn *conn)
{
    return PF_CONTAINER(conn, http2_conn, conn)->session;
}

static void abandon(pf_conn *conn, pf_call *call)
{
    nghttp2_session_set_stream_user_data(session_of(conn), call->stream_id, NULL);
    nghttp2_submit_rst_stream(session_of(conn), NGHTTP2_FLAG_NONE, call->stream_id, NGHTTP2_CANCEL);
    pf_socket_want_write(conn->sock);
}

static void end_early(pf_conn *conn, pf_call *call)
{
    if (call->code == 0) {
        pf_call_fail(call, PF_FAULT_PROTOCOL, NO_STATUS);
    }
    abandon(conn, call);
    pf_conn_end_call(conn, call);
}

/* If no stream can be blamed, and the connection has never worked, they all are. */
static void close_broken(pf_conn *conn, const char *text)
{
    int32_t culprit_id = PF_CONTAINER(conn, http2_conn, conn)->reading_id;

    PF_LIST_EACH (link, &conn->calls) {
        pf_call *call = PF_CONTAINER(link, pf_call, report.link);
        if (culprit_id != 0 ? call->stream_id != culprit_id : conn->replies > 0) {
            pf_call_fail(call, PF_FAULT_UNPROCESSED, text);
        }
    }
    pf_conn_close(conn, PF_FAULT_PROTOCOL, text);
}

static int on_frame_begun(nghttp2_session *session, const nghttp2_frame_hd *header, void *context)
{
    (void)session;
    ((http2_conn *)context)->reading_id = header->stream_id;
    return 0;
}

static void on_status(pf_conn *conn, pf_call *call, pf_str text)
{
    uint64_t code = 0;
    if (text.len != 3 || !pf_str_to_u64(text, &code) || code < 100) {
        end_early(conn, call);
    } else if (code >= 200) {
        call->code = (unsigned)code;
    }
}

static int on_header(nghttp2_session *session, const nghttp2_frame *frame, const uint8_t *name, size_t name_len,
                     const uint8_t *value, size_t value_len, uint8_t flags, void *context)
{
    (void)flags;
    pf_call *call = nghttp2_session_get_stream_user_data(session, frame->hd.stream_id);
    if (!call) {
        return 0;
    }
    pf_header header = {{(const char *)name, name_len}, {(const char *)value, value_len}};
    if (call->code == 0 && pf_str_is(header.name, ":status")) {
        on_status(context, call, header.value);
    } else if (!pf_call_add_header(call, header.name, header.value)) {
        /* Headers cannot be skipped without decoding them, so the connection goes too. */
        pf_conn_drain(context, PF_FAULT_PROTOCOL, "the reply's headers are too long");
        end_early(context, call);
    }
    return 0;
}

static int on_data(nghttp2_session *session, uint8_t flags, int32_t stream_id, const uint8_t *data, size_t len,
                   void *context)
{
    (void)flags;
    pf_call *call = nghttp2_session_get_stream_user_data(session, stream_id);
    if (call && (call->code == 0 || !pf_call_add_body(call, (pf_str){(const char *)data, len}))) {
        end_early(context, call);
    }
    return 0;
}

static void on_goaway(pf_conn *conn, const nghttp2_goaway *goaway)
{
    pf_buf text = {0};
    pf_buf_printf(&text, "the service sent GOAWAY (%s)", nghttp2_http2_strerror(goaway->error_code));
    if (goaway->opaque_data_len > 0) {
        pf_buf_add_text(&text, ": ");
        pf_buf_add_printable(
            &text, (pf_str){(const char *)goaway->opaque_data, MIN(goaway->opaque_data_len, MAX_GOAWAY_TEXT_LEN)});
    }
    pf_conn_drain(conn, PF_FAULT_CONNECTION_LOST, pf_buf_text(&text));

    PF_LIST_EACH (link, &conn->calls) {
        pf_call *call = PF_CONTAINER(link, pf_call, report.link);
        if (call->written && call->stream_id <= goaway->last_stream_id) {
            continue;
        }
        /* nghttp2 drops these streams itself, and sends no new request after a GOAWAY. */
        nghttp2_session_set_stream_user_data(session_of(conn), call->stream_id, NULL);
        pf_call_fail(call, PF_FAULT_UNPROCESSED, text.ptr);
        pf_conn_end_call(conn, call);
    }
    pf_buf_deinit(&text);
}

/* nghttp2 closes the stream if the request and the reply are both complete. The other endings are ours. */
static void on_reply_frame(pf_conn *conn, const nghttp2_frame_hd *header)
{
    nghttp2_session *session = session_of(conn);
    pf_call *call = nghttp2_session_get_stream_user_data(session, header->stream_id);
    if (!call) {
        return;
    }
    call->reply_ended = header->flags & NGHTTP2_FLAG_END_STREAM;
    if (!call->reply_ended) {
        if (pf_call_ends_with_head(call)) {
            end_early(conn, call);
        }
    } else if (nghttp2_session_get_stream_local_close(session, header->stream_id) == 0) {
        end_early(conn, call); /* the rest of our body is not wanted */
    } else if (call->code == 0) {
        pf_call_fail(call, PF_FAULT_PROTOCOL, NO_STATUS);
    }
}

static void on_settings(pf_conn *conn, const nghttp2_settings *settings)
{
    for (size_t i = 0; i < settings->niv; i++) {
        if (settings->iv[i].settings_id == NGHTTP2_SETTINGS_HEADER_TABLE_SIZE) {
            pf_http2_head_limit_table(&PF_CONTAINER(conn, http2_conn, conn)->head, settings->iv[i].value);
        }
    }
    size_t allowed = nghttp2_session_get_remote_settings(session_of(conn), NGHTTP2_SETTINGS_MAX_CONCURRENT_STREAMS);
    pf_conn_set_limit(conn, MIN(allowed, conn->options.max_streams));
}

static int on_frame_received(nghttp2_session *session, const nghttp2_frame *frame, void *context)
{
    (void)session;
    pf_conn *conn = context;

    PF_CONTAINER(conn, http2_conn, conn)->reading_id = 0;
    if (frame->hd.type == NGHTTP2_SETTINGS && !(frame->hd.flags & NGHTTP2_FLAG_ACK)) {
        on_settings(conn, &frame->settings);
    } else if (frame->hd.type == NGHTTP2_GOAWAY) {
        on_goaway(conn, &frame->goaway);
    } else if (frame->hd.type == NGHTTP2_HEADERS || frame->hd.type == NGHTTP2_DATA) {
        on_reply_frame(conn, &frame->hd);
    }
    return 0;
}

static int before_frame_sent(nghttp2_session *session, const nghttp2_frame *frame, void *context)
{
    if (frame->hd.type == NGHTTP2_HEADERS) {
        pf_call *call = nghttp2_session_get_stream_user_data(session, frame->hd.stream_id);
        if (!call) {
            return NGHTTP2_ERR_CANCEL;
        }
        call->written = true;
        ((http2_conn *)context)->head_due = call;
    } else if (frame->hd.type == NGHTTP2_GOAWAY) {
        pf_conn_drain(context, PF_FAULT_PROTOCOL, "the service broke the rules of HTTP/2");
    }
    return 0;
}

static int on_stream_closed(nghttp2_session *session, int32_t stream_id, uint32_t error, void *context)
{
    pf_call *call = nghttp2_session_get_stream_user_data(session, stream_id);
    if (!call) {
        return 0;
    }
    if (!call->reply_ended) {
        pf_why why;
        pf_why_set(&why, "the stream was reset (%s)", nghttp2_http2_strerror(error));
        pf_fault fault = error == NGHTTP2_PROTOCOL_ERROR ? PF_FAULT_PROTOCOL : PF_FAULT_CONNECTION_LOST;
        pf_call_fail(call, error == NGHTTP2_REFUSED_STREAM ? PF_FAULT_UNPROCESSED : fault, why.text);
    }
    pf_conn_end_call(context, call);
    return 0;
}

static ssize_t read_body(nghttp2_session *session, int32_t stream_id, uint8_t *out, size_t size, uint32_t *flags,
                         nghttp2_data_source *source, void *context)
{
    (void)source;
    (void)context;
    pf_call *call = nghttp2_session_get_stream_user_data(session, stream_id);
    if (!call) {
        return NGHTTP2_ERR_DEFERRED; /* its reset is on the way */
    }
    if (pf_call_streams_body(call)) {
        ssize_t len = call->transfer->read_body(call->transfer, (char *)out, size);
        if (len < 0) {
            pf_call_fail(call, PF_FAULT_ABORTED, "the transfer was stopped");
            return NGHTTP2_ERR_TEMPORAL_CALLBACK_FAILURE;
        }
        *flags |= len == 0 ? NGHTTP2_DATA_FLAG_EOF : 0;
        return len;
    }
    size_t left = call->request->body.len - call->body_sent;
    *flags |= NGHTTP2_DATA_FLAG_NO_COPY | (left <= size ? NGHTTP2_DATA_FLAG_EOF : 0);
    return (ssize_t)MIN(size, left);
}

/* Follows read_body() at once, so the call is still there. */
static int write_body(nghttp2_session *session, nghttp2_frame *frame, const uint8_t *frame_header, size_t len,
                      nghttp2_data_source *source, void *context)
{
    (void)session, (void)frame;
    const pf_conn *conn = context;
    pf_call *call = source->ptr;
    pf_buf *out = pf_socket_output(conn->sock);

    pf_buf_add(out, frame_header, PF_HTTP2_FRAME_HEADER_LEN);
    pf_buf_add(out, call->request->body.ptr + call->body_sent, len);
    call->body_sent += len;
    return pf_socket_backlog(conn->sock) >= PF_CONN_MAX_BACKLOG ? NGHTTP2_ERR_PAUSE : 0;
}

static bool is_shared(const pf_conn *conn)
{
    return conn->options.max_streams > 1;
}

static bool has_body(const pf_call *call)
{
    return call->request->body.len > 0 || pf_call_streams_body(call);
}

static void submit(pf_conn *conn, pf_call *call)
{
    /* The session needs the method only if it checks the reply. */
    const char *method = call->request->method;
    nghttp2_nv field = {(uint8_t *)":method", (uint8_t *)method, strlen(":method"), strlen(method), 0};
    nghttp2_data_provider provider = {.source.ptr = call, .read_callback = read_body};

    call->stream_id = nghttp2_submit_request(session_of(conn), NULL, &field, is_shared(conn) ? 0 : 1,
                                             has_body(call) ? &provider : NULL, call);
    if (call->stream_id < 0) {
        abort(); /* there are ids to spare, so memory has run out */
    }
    pf_socket_want_write(conn->sock);
}

static void on_read(pf_conn *conn, pf_str bytes)
{
    ssize_t result = nghttp2_session_mem_recv(session_of(conn), (const uint8_t *)bytes.ptr, bytes.len);
    if (result < 0) {
        pf_why why;
        pf_why_set(&why, "HTTP/2 failed: %s", nghttp2_strerror((int)result));
        close_broken(conn, why.text);
    } else if (nghttp2_session_want_write(session_of(conn))) {
        pf_socket_want_write(conn->sock);
    }
}

/* Writes frames until none is left or the socket has `max_backlog`. Negative if the session fails. */
static ssize_t write_frames(pf_conn *conn, size_t max_backlog)
{
    http2_conn *http2 = PF_CONTAINER(conn, http2_conn, conn);
    const uint8_t *bytes = NULL;
    ssize_t len = 0;

    while ((len = nghttp2_session_mem_send(session_of(conn), &bytes)) > 0) {
        if (http2->head_due) {
            pf_http2_head_write(&http2->head, http2->head_due, !has_body(http2->head_due),
                                pf_socket_output(conn->sock));
            http2->head_due = NULL;
        } else {
            pf_socket_write(conn->sock, (pf_str){(const char *)bytes, (size_t)len});
        }
        if (pf_socket_backlog(conn->sock) >= max_backlog) {
            break;
        }
    }
    return len;
}

static void on_writable(pf_conn *conn)
{
    nghttp2_session *session = session_of(conn);
    ssize_t len = write_frames(conn, PF_CONN_MAX_BACKLOG);

    if (len >= 0 && pf_socket_backlog(conn->sock) >= PF_CONN_MAX_BACKLOG) {
        pf_socket_want_write(conn->sock);
    } else if (len < 0 || (!nghttp2_session_want_read(session) && conn->in_flight > 0)) {
        close_broken(conn, "the service broke the rules of HTTP/2");
    } else if (nghttp2_session_get_next_stream_id(session) > LAST_STREAM_ID) {
        pf_conn_drain(conn, PF_FAULT_NONE, "");
    }
}

/* RFC 9113 §6.8 */
static void say_goodbye(pf_conn *conn)
{
    nghttp2_session_terminate_session(session_of(conn), NGHTTP2_NO_ERROR);
    write_frames(conn, SIZE_MAX);
}

static void *on_malloc(size_t size, void *recycler)
{
    return pf_recycler_take(recycler, size);
}

static void *on_calloc(size_t count, size_t size, void *recycler)
{
    size_t total;
    return __builtin_mul_overflow(count, size, &total) ? NULL : memset(pf_recycler_take(recycler, total), 0, total);
}

static void *on_realloc(void *ptr, size_t size, void *recycler)
{
    return pf_recycler_resize(recycler, ptr, size);
}

static void on_free(void *ptr, void *recycler)
{
    pf_recycler_give_back(recycler, ptr);
}

static void init(pf_conn *conn)
{
    http2_conn *http2 = PF_CONTAINER(conn, http2_conn, conn);
    pf_http2_head_init(&http2->head, conn->options.origin);

    nghttp2_session_callbacks *callbacks = NULL;
    nghttp2_session_callbacks_new(&callbacks);
    nghttp2_session_callbacks_set_on_header_callback(pf_must(callbacks), on_header);
    nghttp2_session_callbacks_set_on_begin_frame_callback(callbacks, on_frame_begun);
    nghttp2_session_callbacks_set_on_data_chunk_recv_callback(callbacks, on_data);
    nghttp2_session_callbacks_set_on_frame_recv_callback(callbacks, on_frame_received);
    nghttp2_session_callbacks_set_before_frame_send_callback(callbacks, before_frame_sent);
    nghttp2_session_callbacks_set_send_data_callback(callbacks, write_body);
    nghttp2_session_callbacks_set_on_stream_close_callback(callbacks, on_stream_closed);
    nghttp2_mem memory = {&conn->client->http2_memory, on_malloc, on_free, on_calloc, on_realloc};
    nghttp2_option *option = NULL;
    nghttp2_option_new(&option);
    nghttp2_option_set_no_http_messaging(pf_must(option), is_shared(conn));
    nghttp2_session_client_new3(&http2->session, callbacks, conn, option, &memory);
    nghttp2_option_del(option);
    nghttp2_session_callbacks_del(callbacks);

    static const nghttp2_settings_entry settings[] = {
        {NGHTTP2_SETTINGS_ENABLE_PUSH, 0},
        {NGHTTP2_SETTINGS_INITIAL_WINDOW_SIZE, RECEIVE_WINDOW},
        {NGHTTP2_SETTINGS_MAX_HEADER_LIST_SIZE, PF_MAX_REPLY_HEAD_LEN},
    };
    nghttp2_submit_settings(pf_must(http2->session), NGHTTP2_FLAG_NONE, settings, PF_COUNT(settings));
    nghttp2_session_set_local_window_size(http2->session, NGHTTP2_FLAG_NONE, 0, RECEIVE_WINDOW);
    pf_socket_want_write(conn->sock);
}

static void deinit(pf_conn *conn)
{
    nghttp2_session_del(session_of(conn));
    pf_http2_head_deinit(&PF_CONTAINER(conn, http2_conn, conn)->head);
}

const pf_conn_protocol pf_http2_client = {
    .size = sizeof(http2_conn),
    .init = init,
    .deinit = deinit,
    .submit = submit,
    .abandon = abandon,
    .on_read = on_read,
    .on_writable = on_writable,
    .say_goodbye = say_goodbye,
};
