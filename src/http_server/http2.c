/* HTTP/2 (RFC 9113) through nghttp2.
 *
 * The connection's receive window is reopened as data arrives, and a stream's only when its handler has taken the
 * data. So a paused stream holds at most one window, and never stalls its siblings. */
#include <nghttp2/nghttp2.h>

#include "http_server/protocol.h"

enum {
    STREAM_WINDOW = 256 * 1024,
    CONNECTION_WINDOW = 16 * 1024 * 1024,
    MAX_EXCESS_HEAD = 1024 * 1024, /* a head this far over the limit is a flood, and not worth a 431 */
    MAX_EXCESS_FRAMES = 10000,     /* replies owed to a client that provokes them and does not read them */
    /* An upload that has been answered is discarded for this long. RFC 9113 §8.1 allows stopping it at once, but
     * some clients, curl 7 among them, then lose the response. */
    UPLOAD_LINGER_MS = 5000,
    SPARE_RESETS = 100,
    RESETS_RECOVER_MS = 10000,
};

typedef struct {
    nghttp2_session *session;
    /* A stream that is reset frees its slot at once, so without this a client could start work without limit. */
    double resets_left;
} http2;

static nghttp2_session *session_of(const pf_server_conn *conn)
{
    return ((const http2 *)conn->state)->session;
}

static double reset_allowance(const pf_server_conn *conn)
{
    return 2.0 * conn->server->options.max_streams + SPARE_RESETS;
}

static size_t output_left(const pf_server_exchange *exchange)
{
    return exchange->buffers.output.len - exchange->output_offset;
}

static void terminate(pf_server_conn *conn, uint32_t error)
{
    conn->retiring = true;
    nghttp2_session_terminate_session(session_of(conn), error);
    pf_socket_want_write(conn->sock);
}

static void reset_stream(pf_server_exchange *exchange, uint32_t error)
{
    exchange->response = PF_RESPONSE_DROPPED;
    nghttp2_submit_rst_stream(session_of(exchange->conn), NGHTTP2_FLAG_NONE, exchange->stream_id, error);
    pf_socket_want_write(exchange->conn->sock);
}

static int on_begin_headers(nghttp2_session *session, const nghttp2_frame *frame, void *context)
{
    pf_server_conn *conn = context;

    /* A GOAWAY that is still queued has already promised that later streams are not processed. */
    if (frame->headers.cat == NGHTTP2_HCAT_REQUEST && !conn->retiring) {
        pf_server_exchange *exchange = pf_server_exchange_open(conn);
        exchange->public.http2 = true;
        exchange->stream_id = frame->hd.stream_id;
        nghttp2_session_set_stream_user_data(session, frame->hd.stream_id, exchange);
    }
    return 0;
}

static int on_header(nghttp2_session *session, const nghttp2_frame *frame, const uint8_t *name, size_t name_len,
                     const uint8_t *value, size_t value_len, uint8_t flags, void *context)
{
    pf_server_conn *conn = context;
    pf_server_exchange *exchange = nghttp2_session_get_stream_user_data(session, frame->hd.stream_id);
    (void)flags;

    if (!exchange || exchange->request != PF_REQUEST_HEAD) {
        return 0;
    }
    /* Once over the limit, this only counts. */
    pf_server_exchange_add_field(exchange, (pf_str){(const char *)name, name_len},
                                 (pf_str){(const char *)value, value_len});
    return exchange->head_size > conn->server->options.max_header_bytes + MAX_EXCESS_HEAD ? NGHTTP2_ERR_CALLBACK_FAILURE
                                                                                          : 0;
}

static void take_head(pf_server_exchange *exchange)
{
    pf_exchange *request = &exchange->public;

    /* nghttp2 has checked that the pseudo-headers come first, and that Content-Length is one number. */
    pf_server_exchange_seal(exchange);
    for (; request->header_count > 0 && request->headers->name.ptr[0] == ':'; request->header_count--) {
        const pf_header *field = request->headers++;
        if (pf_str_is(field->name, ":method")) {
            request->method = field->value;
        } else if (pf_str_is(field->name, ":path")) {
            request->target = field->value;
        } else if (pf_str_is(field->name, ":authority")) {
            request->authority = field->value;
        }
    }
    uint64_t length;
    if (pf_str_to_u64(pf_header_find(request->headers, request->header_count, "content-length"), &length)) {
        request->content_length = (int64_t)length;
    }

    if (exchange->head_size > exchange->conn->server->options.max_header_bytes) {
        exchange->request = PF_REQUEST_BODY;
        pf_exchange_respond_problem(request, 431, "the request's headers are too large");
    } else {
        pf_server_exchange_announce(exchange);
    }
}

static pf_server_exchange *exchange_of_message_frame(nghttp2_session *session, const nghttp2_frame *frame)
{
    bool of_message = frame->hd.type == NGHTTP2_HEADERS || frame->hd.type == NGHTTP2_DATA;
    return of_message ? nghttp2_session_get_stream_user_data(session, frame->hd.stream_id) : NULL;
}

static int on_frame_received(nghttp2_session *session, const nghttp2_frame *frame, void *context)
{
    pf_server_exchange *exchange = exchange_of_message_frame(session, frame);
    (void)context;

    if (exchange && exchange->request == PF_REQUEST_HEAD) {
        take_head(exchange);
    }
    if (exchange && (frame->hd.flags & NGHTTP2_FLAG_END_STREAM)) {
        pf_server_exchange_take_end(exchange);
    }
    return 0;
}

static int on_data(nghttp2_session *session, uint8_t flags, int32_t stream_id, const uint8_t *bytes, size_t len,
                   void *context)
{
    pf_server_exchange *exchange = nghttp2_session_get_stream_user_data(session, stream_id);
    (void)flags, (void)context;

    nghttp2_session_consume_connection(session, len);
    if (exchange && exchange->request == PF_REQUEST_BODY) {
        pf_server_exchange_take_body(exchange, (pf_str){(const char *)bytes, len});
    }
    return 0;
}

static int on_frame_sent(nghttp2_session *session, const nghttp2_frame *frame, void *context)
{
    pf_server_exchange *exchange = exchange_of_message_frame(session, frame);
    (void)context;

    if (exchange && (frame->hd.flags & NGHTTP2_FLAG_END_STREAM)) {
        exchange->writing = (pf_stall){.mark = exchange->bytes_sent};
        pf_server_exchange_release(exchange);
    }
    return 0;
}

static int on_stream_closed(nghttp2_session *session, int32_t stream_id, uint32_t error, void *context)
{
    pf_server_conn *conn = context;
    http2 *self = conn->state;
    pf_server_exchange *exchange = nghttp2_session_get_stream_user_data(session, stream_id);
    (void)error;

    if (!exchange) {
        return 0;
    }
    if (exchange->response != PF_RESPONSE_DROPPED && --self->resets_left < 0) {
        terminate(conn, NGHTTP2_ENHANCE_YOUR_CALM);
    }
    pf_server_exchange_close(exchange);
    return 0;
}

static nghttp2_session *new_session(pf_server_conn *conn)
{
    nghttp2_session_callbacks *callbacks = NULL;
    nghttp2_session_callbacks_new(&callbacks);
    nghttp2_session_callbacks_set_on_begin_headers_callback(pf_must(callbacks), on_begin_headers);
    nghttp2_session_callbacks_set_on_header_callback(callbacks, on_header);
    nghttp2_session_callbacks_set_on_frame_recv_callback(callbacks, on_frame_received);
    nghttp2_session_callbacks_set_on_data_chunk_recv_callback(callbacks, on_data);
    nghttp2_session_callbacks_set_on_frame_send_callback(callbacks, on_frame_sent);
    nghttp2_session_callbacks_set_on_stream_close_callback(callbacks, on_stream_closed);

    nghttp2_option *option = NULL;
    nghttp2_option_new(&option);
    nghttp2_option_set_no_auto_window_update(pf_must(option), 1);
    nghttp2_option_set_no_closed_streams(option, 1);

    nghttp2_session *session = NULL;
    nghttp2_session_server_new2(&session, callbacks, conn, option);
    nghttp2_option_del(option);
    nghttp2_session_callbacks_del(callbacks);
    return pf_must(session);
}

static void start(pf_server_conn *conn)
{
    const pf_server_options *options = &conn->server->options;
    http2 *self = PF_NEW(http2);

    conn->state = self;
    self->session = new_session(conn);
    self->resets_left = reset_allowance(conn);

    nghttp2_settings_entry settings[] = {
        {NGHTTP2_SETTINGS_MAX_CONCURRENT_STREAMS, options->max_streams},
        {NGHTTP2_SETTINGS_INITIAL_WINDOW_SIZE, STREAM_WINDOW},
    };
    nghttp2_submit_settings(self->session, NGHTTP2_FLAG_NONE, settings, PF_COUNT(settings));
    nghttp2_session_set_local_window_size(self->session, NGHTTP2_FLAG_NONE, 0, CONNECTION_WINDOW);
    pf_socket_want_write(conn->sock);
}

static void stop(pf_server_conn *conn)
{
    nghttp2_session_del(session_of(conn));
    free(conn->state);
}

static bool on_writable(pf_server_conn *conn)
{
    nghttp2_session *session = session_of(conn);

    while (!conn->must_end && pf_socket_backlog(conn->sock) < PF_SERVER_HIGH_WATER) {
        const uint8_t *bytes;
        ssize_t len = nghttp2_session_mem_send(session, &bytes);
        if (len <= 0) {
            return len == 0 && (nghttp2_session_want_read(session) || nghttp2_session_want_write(session));
        }
        pf_socket_write(conn->sock, (pf_str){(const char *)bytes, (size_t)len});
    }
    pf_socket_want_write(conn->sock);
    return !conn->must_end;
}

static bool on_read(pf_server_conn *conn, pf_str bytes)
{
    nghttp2_session *session = session_of(conn);
    size_t max_frames = 4 * (size_t)conn->server->options.max_streams + MAX_EXCESS_FRAMES;

    pf_socket_want_write(conn->sock);
    return nghttp2_session_mem_recv(session, (const uint8_t *)bytes.ptr, bytes.len) >= 0 &&
           nghttp2_session_get_outbound_queue_size(session) <= max_frames;
}

static bool on_wake(pf_server_conn *conn)
{
    return !conn->peer_ended;
}

static void tick_response(pf_server_exchange *exchange)
{
    const pf_server *server = exchange->conn->server;
    nghttp2_session *session = session_of(exchange->conn);
    int64_t limit_ms = server->options.client_timeout_ms;

    bool answered = nghttp2_session_get_stream_local_close(session, exchange->stream_id) == 1;
    bool unread = output_left(exchange) > 0 && exchange->response != PF_RESPONSE_DROPPED &&
                  (nghttp2_session_get_remote_window_size(session) <= 0 ||
                   nghttp2_session_get_stream_remote_window_size(session, exchange->stream_id) <= 0);
    if (answered) {
        limit_ms = server->closing ? 0 : MIN(limit_ms, UPLOAD_LINGER_MS);
    }
    if (pf_stall_tick(&exchange->writing, server, answered || unread, exchange->bytes_sent, PF_SERVER_MIN_PROGRESS) >
        limit_ms) {
        exchange->writing.waited_ms = 0;
        reset_stream(exchange, answered ? NGHTTP2_NO_ERROR : NGHTTP2_CANCEL);
    }
}

static void on_tick(pf_server_conn *conn)
{
    http2 *self = conn->state;
    double allowance = reset_allowance(conn);

    self->resets_left += allowance * (double)conn->server->tick_ms / RESETS_RECOVER_MS;
    self->resets_left = MIN(self->resets_left, allowance);
    PF_LIST_EACH (link, &conn->exchanges) {
        tick_response(PF_CONTAINER(link, pf_server_exchange, link));
    }
}

static void retire(pf_server_conn *conn)
{
    nghttp2_session *session = session_of(conn);

    nghttp2_submit_goaway(session, NGHTTP2_FLAG_NONE, nghttp2_session_get_last_proc_stream_id(session),
                          NGHTTP2_NO_ERROR, NULL, 0);
    pf_socket_want_write(conn->sock);
}

static void body_taken(pf_server_exchange *exchange, size_t len)
{
    nghttp2_session_consume_stream(session_of(exchange->conn), exchange->stream_id, len);
    pf_socket_want_write(exchange->conn->sock);
}

static nghttp2_nv field_of(pf_str name, pf_str value)
{
    return (nghttp2_nv){(uint8_t *)name.ptr, (uint8_t *)value.ptr, name.len, value.len, NGHTTP2_NV_FLAG_NONE};
}

static void send_continue(pf_server_exchange *exchange)
{
    nghttp2_nv status = field_of(PF_STR(":status"), PF_STR("100"));

    nghttp2_submit_headers(session_of(exchange->conn), NGHTTP2_FLAG_NONE, exchange->stream_id, NULL, &status, 1, NULL);
    pf_socket_want_write(exchange->conn->sock);
}

static ssize_t read_output(nghttp2_session *session, int32_t stream_id, uint8_t *out, size_t size, uint32_t *flags,
                           nghttp2_data_source *source, void *context)
{
    pf_server_exchange *exchange = source->ptr;
    pf_buf *output = &exchange->buffers.output;
    size_t len = MIN(size, output_left(exchange));
    (void)session, (void)stream_id, (void)context;

    memcpy(out, pf_buf_str(output).ptr + exchange->output_offset, len);
    exchange->output_offset += len;
    exchange->bytes_sent += len;
    if (exchange->output_offset >= output_left(exchange)) {
        pf_buf_consume(output, exchange->output_offset);
        exchange->output_offset = 0;
    }
    if (output_left(exchange) < PF_SERVER_HIGH_WATER / 2) {
        pf_server_exchange_drained(exchange);
    }
    if (output_left(exchange) == 0 && exchange->response == PF_RESPONSE_ENDED) {
        *flags |= NGHTTP2_DATA_FLAG_EOF;
    } else if (len == 0) {
        return NGHTTP2_ERR_DEFERRED;
    }
    return (ssize_t)len;
}

static void send_head(pf_server_exchange *exchange, const pf_response_head *head)
{
    char code[] = {(char)('0' + head->code / 100), (char)('0' + head->code / 10 % 10), (char)('0' + head->code % 10)};
    nghttp2_nv fields[1 + PF_SERVER_MAX_RESPONSE_HEADERS];

    fields[0] = field_of(PF_STR(":status"), (pf_str){code, sizeof code});
    for (size_t i = 0; i < head->header_count; i++) {
        fields[1 + i] = field_of(head->headers[i].name, head->headers[i].value);
    }
    pf_buf_add_str(&exchange->buffers.output, head->body);

    nghttp2_data_provider body = {.source.ptr = exchange, .read_callback = read_output};
    if (nghttp2_submit_response(session_of(exchange->conn), exchange->stream_id, fields, 1 + head->header_count,
                                head->streamed || head->body.len > 0 ? &body : NULL) != 0) {
        reset_stream(exchange, NGHTTP2_INTERNAL_ERROR);
    }
    pf_socket_want_write(exchange->conn->sock);
}

static void resume_output(pf_server_exchange *exchange)
{
    nghttp2_session_resume_data(session_of(exchange->conn), exchange->stream_id);
    pf_socket_want_write(exchange->conn->sock);
}

static size_t send_body(pf_server_exchange *exchange, pf_str bytes)
{
    pf_buf_add_str(&exchange->buffers.output, bytes);
    resume_output(exchange);
    return output_left(exchange);
}

static void abort_exchange(pf_server_exchange *exchange, bool unprocessed)
{
    reset_stream(exchange, unprocessed ? NGHTTP2_REFUSED_STREAM : NGHTTP2_INTERNAL_ERROR);
}

static void time_out(pf_server_exchange *exchange)
{
    if (exchange->request == PF_REQUEST_HEAD) {
        terminate(exchange->conn, NGHTTP2_ENHANCE_YOUR_CALM); /* no other frame can pass an unfinished header block */
    } else if (exchange->response == PF_RESPONSE_NONE) {
        pf_exchange_respond_problem(&exchange->public, 408, "the request came too slowly");
    } else if (exchange->response == PF_RESPONSE_STREAMING) {
        reset_stream(exchange, NGHTTP2_CANCEL);
    }
}

const pf_server_protocol pf_server_http2 = {
    .start = start,
    .stop = stop,
    .on_read = on_read,
    .on_writable = on_writable,
    .on_wake = on_wake,
    .on_tick = on_tick,
    .retire = retire,
    .body_taken = body_taken,
    .send_continue = send_continue,
    .send_head = send_head,
    .send_body = send_body,
    .send_end = resume_output,
    .abort = abort_exchange,
    .time_out = time_out,
};
