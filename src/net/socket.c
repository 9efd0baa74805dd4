/* libuv only says when the socket is ready; the reads and writes are ours. OpenSSL never sees the socket: its BIO takes
 * ciphertext from the bytes just received and adds ciphertext to `wire`. So however many records pass, a channel makes
 * one recv() and one send() a turn.
 *
 *   in:   socket -> hub.received -> TLS -> hub.decrypted -> on_read        (or `held`, while paused)
 *   out:  pf_channel_write -> staged -> TLS -> wire -> socket              (straight to `wire` without TLS) */
#include "net/socket.h"

#include <errno.h>
#include <netinet/in.h>
#include <netinet/tcp.h>
#include <openssl/err.h>
#include <pthread.h>
#include <sys/socket.h>
#include <unistd.h>

#include "net/socket_group.h"

enum {
    SMALL_BACKLOG = 64 * 1024
};

typedef enum {
    OUTPUT_OPEN,
    OUTPUT_ENDING, /* `wire` has the last bytes */
    OUTPUT_ENDED,
} output_state;

struct pf_channel {
    pf_channel_hub *hub;
    pf_list due_link;
    bool closed;
    int fd;
    int watched; /* the UV_READABLE and UV_WRITABLE bits being polled */
    uv_poll_t poll;
    pf_channel_events events;
    void *context;

    SSL *ssl;
    bool shaking_hands;
    pf_str ciphertext; /* what the BIO has yet to read; empty between callbacks */

    bool paused;
    bool input_ended;
    bool end_reported;
    pf_buf held;
    pf_buf error; /* the first failure. Once there is one, output is dropped */

    output_state output;
    bool wants_write;
    bool blocked; /* the kernel's buffer is full */
    bool write_failed;
    pf_buf staged, wire;
    size_t wire_offset;
    uint64_t sent;
};

static void schedule(pf_channel *channel)
{
    if (pf_list_empty(&channel->due_link) && !channel->closed) {
        pf_channel_hub_schedule(channel->hub, &channel->due_link);
    }
}

static int bio_read(BIO *bio, char *out, size_t size, size_t *len)
{
    pf_str *ciphertext = &((pf_channel *)BIO_get_data(bio))->ciphertext;

    BIO_clear_retry_flags(bio);
    *len = MIN(size, ciphertext->len);
    if (*len == 0) {
        BIO_set_retry_read(bio);
        return 0;
    }
    memcpy(out, ciphertext->ptr, *len);
    *ciphertext = pf_str_skip(*ciphertext, *len);
    return 1;
}

static int bio_write(BIO *bio, const char *bytes, size_t size, size_t *len)
{
    pf_channel *channel = BIO_get_data(bio);

    pf_channel_hub_add(channel->hub, &channel->wire, (pf_str){bytes, size});
    schedule(channel);
    *len = size;
    return 1;
}

static long bio_control(BIO *bio, int command, long number, void *pointer)
{
    (void)bio, (void)number, (void)pointer;
    return command == BIO_CTRL_FLUSH;
}

static BIO_METHOD *bio_method;

static void make_bio_method(void)
{
    bio_method = pf_must(BIO_meth_new(BIO_get_new_index() | BIO_TYPE_SOURCE_SINK, "pushfan channel"));
    BIO_meth_set_read_ex(bio_method, bio_read);
    BIO_meth_set_write_ex(bio_method, bio_write);
    BIO_meth_set_ctrl(bio_method, bio_control);
}

static void note_error(pf_channel *channel, const char *text)
{
    if (channel->error.len == 0) {
        pf_buf_add_text(&channel->error, text);
    }
}

/* Looks into why an SSL call returned `result` rather than data or success. */
static void note_tls_result(pf_channel *channel, int result)
{
    int kind = SSL_get_error(channel->ssl, result);
    if (kind == SSL_ERROR_WANT_READ) {
        return;
    }
    channel->input_ended = true;
    if (kind != SSL_ERROR_ZERO_RETURN && channel->error.len == 0) {
        long verdict = SSL_get_verify_result(channel->ssl);
        const char *reason = ERR_reason_error_string(ERR_peek_last_error());
        pf_buf_printf(&channel->error, "TLS %s: %s", channel->shaking_hands ? "handshake failed" : "error",
                      reason ? reason : "unknown cause");
        if (channel->shaking_hands && verdict != X509_V_OK) {
            pf_buf_printf(&channel->error, ": %s", X509_verify_cert_error_string(verdict));
        }
    }
    ERR_clear_error();
}

static void shake_hands(pf_channel *channel)
{
    ERR_clear_error();
    int result = SSL_do_handshake(channel->ssl);
    if (result != 1) {
        note_tls_result(channel, result);
        return;
    }
    channel->shaking_hands = false;
    schedule(channel);
    if (channel->events.on_secure) {
        channel->events.on_secure(channel->context);
    }
}

static pf_str decrypt(pf_channel *channel, pf_str received)
{
    char *out = channel->hub->decrypted;
    size_t total = 0;

    channel->ciphertext = received;
    if (channel->shaking_hands) {
        shake_hands(channel);
    }
    if (!channel->shaking_hands && !channel->closed) {
        ERR_clear_error();
        while (channel->ciphertext.len > 0) {
            size_t len;
            if (!SSL_read_ex(channel->ssl, out + total, sizeof channel->hub->decrypted - total, &len)) {
                note_tls_result(channel, 0);
                break;
            }
            total += len;
        }
    }
    channel->ciphertext = (pf_str){0};
    return (pf_str){out, total};
}

/* Reads once and delivers. Returns whether there might be more. */
static bool receive(pf_channel *channel)
{
    ssize_t len = recv(channel->fd, channel->hub->received, PF_CHANNEL_READ_SIZE, 0);
    if (len < 0 && (errno == EAGAIN || errno == EINTR)) {
        return false;
    }
    if (len <= 0) {
        if (len < 0) {
            note_error(channel, uv_strerror(-errno));
        }
        channel->input_ended = true;
        return false;
    }

    pf_str bytes = {channel->hub->received, (size_t)len};
    if (channel->ssl) {
        bytes = decrypt(channel, bytes);
    }
    if (channel->paused || channel->held.len > 0) {
        pf_buf_add_str(&channel->held, bytes);
    } else if (bytes.len > 0 && !channel->closed) {
        channel->events.on_read(channel->context, bytes);
    }
    return !channel->closed && !channel->input_ended && !channel->paused;
}

static void on_ready(uv_poll_t *handle, int status, int events)
{
    pf_channel *channel = handle->data;

    if (status < 0) {
        /* libuv has stopped polling. The next recv() or send() tells what the error is. */
        channel->watched = 0;
        events = UV_READABLE | UV_WRITABLE;
    }
    if (events & UV_WRITABLE) {
        channel->blocked = false;
    }
    if ((events & UV_READABLE) && !channel->paused && !channel->input_ended) {
        receive(channel);
    }
    schedule(channel);
}

static void watch(pf_channel *channel)
{
    int wanted = (channel->paused || channel->input_ended ? 0 : UV_READABLE) | (channel->blocked ? UV_WRITABLE : 0);

    if (wanted != channel->watched) {
        channel->watched = wanted;
        uv_poll_start(&channel->poll, wanted, on_ready);
    }
}

static void encrypt_staged(pf_channel *channel)
{
    if (channel->staged.len == 0 || channel->shaking_hands) {
        return;
    }
    size_t len;
    if (channel->error.len == 0 && !SSL_write_ex(channel->ssl, channel->staged.ptr, channel->staged.len, &len)) {
        note_tls_result(channel, 0);
        note_error(channel, "the peer closed the TLS session");
    }
    pf_channel_hub_give_back(channel->hub, &channel->staged);
}

static void transmit(pf_channel *channel)
{
    pf_buf *wire = &channel->wire;

    if (wire->len > 0 && !channel->blocked && !channel->write_failed) {
        ssize_t len =
            send(channel->fd, wire->ptr + channel->wire_offset, wire->len - channel->wire_offset, MSG_NOSIGNAL);
        if (len >= 0) {
            channel->wire_offset += (size_t)len;
            channel->sent += (size_t)len;
        } else if (errno != EAGAIN && errno != EINTR) {
            channel->write_failed = true;
            note_error(channel, uv_strerror(-errno));
        }
        channel->blocked = channel->wire_offset < wire->len && !channel->write_failed;
    }
    if (channel->wire_offset == wire->len || channel->write_failed) {
        pf_channel_hub_give_back(channel->hub, wire);
        channel->wire_offset = 0;
    } else if (channel->wire_offset > wire->len / 2) {
        pf_buf_consume(wire, channel->wire_offset);
        channel->wire_offset = 0;
    }
    if (channel->output == OUTPUT_ENDING && wire->len == 0) {
        channel->output = OUTPUT_ENDED;
        shutdown(channel->fd, SHUT_WR);
    }
}

static bool may_write(const pf_channel *channel)
{
    return !channel->closed && channel->wants_write && !channel->shaking_hands && channel->error.len == 0 &&
           pf_channel_backlog(channel) < SMALL_BACKLOG;
}

static void deliver_held(pf_channel *channel)
{
    if (channel->held.len > 0 && !channel->paused && !channel->closed) {
        pf_buf held = channel->held;
        channel->held = (pf_buf){0};
        channel->events.on_read(channel->context, pf_buf_str(&held));
        pf_buf_deinit(&held);
    }
}

static void report_end(pf_channel *channel)
{
    if (channel->write_failed) {
        /* The peer's last words, such as a GOAWAY or a TLS alert, often explain the failure. */
        pf_buf write_error = channel->error;
        channel->error = (pf_buf){0};
        bool more = !channel->paused && !channel->input_ended;
        while (more) {
            more = receive(channel);
        }
        note_error(channel, pf_buf_text(&write_error));
        pf_buf_deinit(&write_error);
        channel->input_ended = true;
    } else if (!channel->input_ended || channel->paused || channel->held.len > 0) {
        return;
    }
    if (channel->shaking_hands) {
        note_error(channel, "the peer closed the connection during the TLS handshake");
    }
    if (!channel->closed) {
        channel->end_reported = true;
        channel->events.on_end(channel->context, channel->error.len > 0 ? pf_buf_text(&channel->error) : NULL);
    }
}

/* Does all that is due. The channel stays listed meanwhile, so that its own output does not earn it another turn. */
static void serve(pf_list *link)
{
    pf_channel *channel = PF_CONTAINER(link, pf_channel, due_link);

    if (channel->shaking_hands && SSL_in_before(channel->ssl) && !channel->input_ended) {
        shake_hands(channel);
    }
    deliver_held(channel);
    if (may_write(channel)) {
        channel->wants_write = false;
        if (channel->events.on_writable) {
            channel->events.on_writable(channel->context);
        }
    }
    if (channel->closed) {
        return;
    }
    encrypt_staged(channel);
    transmit(channel);
    pf_list_remove(&channel->due_link);

    if (!channel->end_reported) {
        report_end(channel);
    }
    if (!channel->closed) {
        watch(channel);
        if (may_write(channel) || (channel->held.len > 0 && !channel->paused)) {
            schedule(channel);
        }
    }
}

pf_channel *pf_channel_new(uv_loop_t *loop, int fd, const pf_channel_events *events, void *context)
{
    pf_channel *channel = PF_NEW(pf_channel);
    if (uv_poll_init_socket(loop, &channel->poll, fd) != 0) {
        free(channel);
        close(fd);
        return NULL;
    }
    /* Output is gathered here, so Nagle's algorithm could only delay it. */
    setsockopt(fd, IPPROTO_TCP, TCP_NODELAY, &(int){1}, sizeof(int));

    channel->poll.data = channel;
    channel->fd = fd;
    channel->hub = pf_channel_hub_join(loop, serve);
    pf_list_init(&channel->due_link);
    pf_channel_set_events(channel, events, context);
    watch(channel);
    return channel;
}

void pf_channel_set_events(pf_channel *channel, const pf_channel_events *events, void *context)
{
    channel->events = *events;
    channel->context = context;
}

void pf_channel_start_tls(pf_channel *channel, SSL *ssl)
{
    static pthread_once_t once = PTHREAD_ONCE_INIT;
    pthread_once(&once, make_bio_method);

    BIO *bio = pf_must(BIO_new(bio_method));
    BIO_set_data(bio, channel);
    SSL_set_bio(ssl, bio, bio);
    SSL_set_mode(ssl, SSL_MODE_RELEASE_BUFFERS | SSL_MODE_AUTO_RETRY);
    /* decrypt() counts on OpenSSL keeping no whole record back, and encrypt_staged() on writes that never wait. */
    SSL_set_read_ahead(ssl, 0);
    SSL_clear_mode(ssl, SSL_MODE_ENABLE_PARTIAL_WRITE);
    SSL_set_options(ssl, SSL_OP_NO_RENEGOTIATION | SSL_OP_NO_COMPRESSION);
    channel->ssl = ssl;
    channel->shaking_hands = true;
    schedule(channel);
}

SSL *pf_channel_ssl(const pf_channel *channel)
{
    return channel->ssl;
}

void pf_channel_write(pf_channel *channel, pf_str bytes)
{
    if (!channel->closed && channel->output == OUTPUT_OPEN && bytes.len > 0) {
        pf_channel_hub_add(channel->hub, channel->ssl ? &channel->staged : &channel->wire, bytes);
        schedule(channel);
    }
}

void pf_channel_want_write(pf_channel *channel)
{
    channel->wants_write = true;
    schedule(channel);
}

size_t pf_channel_backlog(const pf_channel *channel)
{
    return channel->staged.len + channel->wire.len - channel->wire_offset;
}

uint64_t pf_channel_sent(const pf_channel *channel)
{
    return channel->sent;
}

void pf_channel_pause_reading(pf_channel *channel, bool paused)
{
    if (!channel->closed && channel->paused != paused) {
        channel->paused = paused;
        schedule(channel);
    }
}

void pf_channel_end_output(pf_channel *channel)
{
    if (channel->closed || channel->output != OUTPUT_OPEN) {
        return;
    }
    encrypt_staged(channel);
    pf_channel_hub_give_back(channel->hub, &channel->staged);
    if (channel->ssl && !channel->shaking_hands && channel->error.len == 0) {
        SSL_shutdown(channel->ssl);
        ERR_clear_error();
    }
    channel->output = OUTPUT_ENDING;
    schedule(channel);
}

static void on_handle_closed(uv_handle_t *handle)
{
    pf_channel *channel = handle->data;

    if (channel->ssl && channel->error.len == 0) {
        /* OpenSSL forbids resuming a session that ended without this. */
        SSL_set_shutdown(channel->ssl, SSL_SENT_SHUTDOWN | SSL_RECEIVED_SHUTDOWN);
    }
    SSL_free(channel->ssl);
    pf_channel_hub_give_back(channel->hub, &channel->staged);
    pf_channel_hub_give_back(channel->hub, &channel->wire);
    pf_buf_deinit(&channel->held);
    pf_buf_deinit(&channel->error);
    pf_channel_hub_leave(channel->hub);
    free(channel);
}

void pf_channel_close(pf_channel *channel)
{
    if (!channel->closed) {
        channel->closed = true;
        pf_list_remove(&channel->due_link);
        uv_close((uv_handle_t *)&channel->poll, on_handle_closed);
        close(channel->fd);
    }
}

void pf_channel_close_politely(pf_channel *channel)
{
    if (!channel->closed) {
        pf_channel_end_output(channel);
        transmit(channel);
        pf_channel_close(channel);
    }
}

void pf_channel_reset(pf_channel *channel)
{
    if (!channel->closed) {
        setsockopt(channel->fd, SOL_SOCKET, SO_LINGER, &(struct linger){.l_onoff = 1}, sizeof(struct linger));
        pf_channel_close(channel);
    }
}
