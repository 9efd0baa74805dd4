/* wslay pulls its input and pushes its output through callbacks. The socket gathers output, so sending never blocks,
 * and wslay's queue is empty between our calls. */
#include "websocket/websocket.h"

#include <stdio.h>
#include <wslay/wslay.h>

#include "base/mem.h"
#include "base/random.h"

enum {
    MAX_REASON_LEN = 123 /* RFC 6455 §5.5 */
};

struct pf_websocket {
    pf_socket *sock;
    const pf_websocket_events *events;
    void *context;
    pf_handshake *handshake; /* a client's, until it is done */
    wslay_event_context_ptr frames;
    pf_str input; /* what wslay has yet to take; empty between callbacks */
    bool reading; /* so closing must wait until on_read() is done */
    bool heard, ended, closed;
};

static ssize_t take_input(wslay_event_context_ptr frames, uint8_t *out, size_t size, int flags, void *context)
{
    pf_websocket *self = context;
    size_t len = self->closed ? 0 : MIN(size, self->input.len);
    (void)flags;

    if (len == 0) {
        wslay_event_set_error(frames, WSLAY_ERR_WOULDBLOCK);
        return -1;
    }
    memcpy(out, self->input.ptr, len);
    self->input = pf_str_skip(self->input, len);
    return (ssize_t)len;
}

static ssize_t add_output(wslay_event_context_ptr frames, const uint8_t *bytes, size_t len, int flags, void *context)
{
    (void)frames, (void)flags;
    pf_socket_write(((pf_websocket *)context)->sock, (pf_str){(const char *)bytes, len});
    return (ssize_t)len;
}

static int make_mask(wslay_event_context_ptr frames, uint8_t *mask, size_t len, void *context)
{
    (void)frames, (void)context;
    pf_random_bytes(mask, len);
    return 0;
}

static bool is_congested(const pf_websocket *self)
{
    return pf_socket_backlog(self->sock) >= PF_WEBSOCKET_MAX_BACKLOG;
}

static void flush(pf_websocket *self)
{
    wslay_event_send(self->frames);
    if (is_congested(self)) {
        pf_socket_pause_reading(self->sock, true);
        pf_socket_want_write(self->sock);
    }
}

static void on_writable(void *context)
{
    pf_socket_pause_reading(((pf_websocket *)context)->sock, false);
}

static void end(pf_websocket *self, const char *cause)
{
    if (!self->ended && !self->closed) {
        self->ended = true;
        self->events->on_end(self->context, cause);
    }
}

static void on_frames(wslay_event_context_ptr frames, const struct wslay_event_on_msg_recv_arg *message, void *context)
{
    pf_websocket *self = context;
    pf_str text = {message->msg ? (const char *)message->msg : "", message->msg_length};

    if (self->ended || self->closed) {
        return;
    }
    if (message->opcode == WSLAY_TEXT_FRAME) {
        self->events->on_message(self->context, text);
    } else if (message->opcode == WSLAY_BINARY_FRAME) {
        wslay_event_queue_close(frames, WSLAY_CODE_UNSUPPORTED_DATA, NULL, 0);
        end(self, "the peer sent a binary message");
    } else if (message->opcode == WSLAY_CONNECTION_CLOSE) {
        char cause[64 + MAX_REASON_LEN];
        pf_str reason = pf_str_skip(text, MIN(text.len, sizeof message->status_code));
        snprintf(cause, sizeof cause, "the peer closed the WebSocket with code %u%s%.*s", message->status_code,
                 reason.len > 0 ? ": " : "", PF_STR_ARG(reason));
        end(self, cause);
    }
}

static void read_handshake(pf_websocket *self)
{
    pf_why why;
    bool done;

    if (pf_handshake_feed(self->handshake, &self->input, &done, &why) != PF_OK) {
        end(self, why.text);
    } else if (done) {
        pf_handshake_free(self->handshake);
        self->handshake = NULL;
        self->events->on_open(self->context);
    }
}

static void read_frames(pf_websocket *self)
{
    bool broken = wslay_event_recv(self->frames) != 0 || !wslay_event_get_read_enabled(self->frames);

    flush(self);
    if (broken) {
        end(self, wslay_event_get_status_code_sent(self->frames) == WSLAY_CODE_MESSAGE_TOO_BIG
                      ? "the peer sent too large a message"
                      : "the peer sent a malformed frame");
    }
}

static void release(pf_websocket *self)
{
    if (!self->handshake) {
        wslay_event_send(self->frames);
    }
    pf_socket_close_politely(self->sock);
    pf_handshake_free(self->handshake);
    wslay_event_context_free(self->frames);
    free(self);
}

static void on_read(void *context, pf_str bytes)
{
    pf_websocket *self = context;

    self->heard = self->reading = true;
    self->input = bytes;
    if (self->handshake && !self->ended) {
        read_handshake(self);
    }
    if (!self->handshake && !self->ended) {
        read_frames(self);
    }
    self->input = (pf_str){0};
    self->reading = false;
    if (self->closed) {
        release(self);
    }
}

static void on_socket_end(void *context, const char *error)
{
    end(context, error ? error : "the peer closed the connection");
}

static pf_websocket *new_websocket(pf_socket *sock, bool client, const pf_websocket_events *events, void *context)
{
    static const pf_socket_events socket_events = {
        .on_read = on_read, .on_writable = on_writable, .on_end = on_socket_end};
    static const struct wslay_event_callbacks callbacks = {
        .recv_callback = take_input,
        .send_callback = add_output,
        .genmask_callback = make_mask,
        .on_msg_recv_callback = on_frames,
    };
    pf_websocket *self = PF_NEW(pf_websocket);

    *self = (pf_websocket){.sock = sock, .events = events, .context = context};
    if ((client ? wslay_event_context_client_init : wslay_event_context_server_init)(&self->frames, &callbacks, self)) {
        abort(); /* out of memory */
    }
    wslay_event_config_set_max_recv_msg_length(self->frames, PF_WEBSOCKET_MAX_MESSAGE_LEN);
    pf_socket_set_events(sock, &socket_events, self);
    pf_socket_pause_reading(sock, false);
    return self;
}

pf_websocket *pf_websocket_serve(pf_socket *sock, const pf_websocket_events *events, void *context)
{
    return new_websocket(sock, false, events, context);
}

pf_websocket *pf_websocket_connect(pf_socket *sock, const pf_handshake_request *request,
                                   const pf_websocket_events *events, void *context)
{
    pf_websocket *self = new_websocket(sock, true, events, context);
    pf_buf out = {0};

    self->handshake = pf_handshake_new(request, &out);
    pf_socket_write(sock, pf_buf_str(&out));
    pf_buf_wipe(&out);
    return self;
}

static void send_frame(pf_websocket *self, uint8_t opcode, pf_str payload)
{
    struct wslay_event_msg message = {opcode, (const uint8_t *)payload.ptr, payload.len};

    if (!self->handshake && !is_congested(self) && wslay_event_queue_msg(self->frames, &message) == 0) {
        flush(self);
    }
}

void pf_websocket_send(pf_websocket *websocket, pf_str text)
{
    send_frame(websocket, WSLAY_TEXT_FRAME, text);
}

void pf_websocket_ping(pf_websocket *websocket)
{
    send_frame(websocket, WSLAY_PING, PF_STR(""));
}

bool pf_websocket_heard(pf_websocket *websocket)
{
    bool heard = websocket->heard;

    websocket->heard = false;
    return heard;
}

void pf_websocket_close(pf_websocket *websocket, pf_close_code code, const char *reason)
{
    wslay_event_queue_close(websocket->frames, (uint16_t)code, (const uint8_t *)reason,
                            MIN(strlen(reason), MAX_REASON_LEN));
    websocket->closed = true;
    if (!websocket->reading) {
        release(websocket);
    }
}
