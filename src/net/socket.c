/* libuv only says when the socket is ready; the reads and writes are ours. OpenSSL never sees the socket: its BIO takes
 * ciphertext from the bytes just received and adds ciphertext to `wire`. So however many records pass, a socket makes
 * one recv() and one send() a turn.
 *
 *   in:   socket -> group.received -> TLS -> group.decrypted -> on_read        (or `held`, while paused)
 *   out:  pf_socket_write -> staged -> TLS -> wire -> socket              (straight to `wire` without TLS) */
#include "net/socket.h"

#include <assert.h>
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

struct pf_socket {
    pf_socket_group *group;
    pf_list due_link;
    bool closed;
    int fd;
    int watched; /* the UV_READABLE and UV_WRITABLE bits being polled */
    uv_poll_t poll;
    pf_socket_events events;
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

static void schedule(pf_socket *sock)
{
    if (pf_list_empty(&sock->due_link) && !sock->closed) {
        pf_socket_group_schedule(sock->group, &sock->due_link);
    }
}

static int bio_read(BIO *bio, char *out, size_t size, size_t *len)
{
    pf_str *ciphertext = &((pf_socket *)BIO_get_data(bio))->ciphertext;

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
    pf_socket *sock = BIO_get_data(bio);

    pf_buf_add(pf_socket_group_lend(sock->group, &sock->wire), bytes, size);
    schedule(sock);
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
    bio_method = pf_must(BIO_meth_new(BIO_get_new_index() | BIO_TYPE_SOURCE_SINK, "pushfan socket"));
    BIO_meth_set_read_ex(bio_method, bio_read);
    BIO_meth_set_write_ex(bio_method, bio_write);
    BIO_meth_set_ctrl(bio_method, bio_control);
}

static void note_error(pf_socket *sock, const char *text)
{
    if (sock->error.len == 0) {
        pf_buf_add_text(&sock->error, text);
    }
}

/* Looks into why an SSL call returned `result` rather than data or success. */
static void note_tls_result(pf_socket *sock, int result)
{
    int kind = SSL_get_error(sock->ssl, result);
    if (kind == SSL_ERROR_WANT_READ) {
        return;
    }
    sock->input_ended = true;
    if (kind != SSL_ERROR_ZERO_RETURN && sock->error.len == 0) {
        long verdict = SSL_get_verify_result(sock->ssl);
        const char *reason = ERR_reason_error_string(ERR_peek_last_error());
        pf_buf_printf(&sock->error, "TLS %s: %s", sock->shaking_hands ? "handshake failed" : "error",
                      reason ? reason : "unknown cause");
        if (sock->shaking_hands && verdict != X509_V_OK) {
            pf_buf_printf(&sock->error, ": %s", X509_verify_cert_error_string(verdict));
        }
    }
    ERR_clear_error();
}

static void shake_hands(pf_socket *sock)
{
    ERR_clear_error();
    int result = SSL_do_handshake(sock->ssl);
    if (result != 1) {
        note_tls_result(sock, result);
        return;
    }
    sock->shaking_hands = false;
    schedule(sock);
    if (sock->events.on_secure) {
        sock->events.on_secure(sock->context);
    }
}

static pf_str decrypt(pf_socket *sock, pf_str received)
{
    char *out = sock->group->decrypted;
    size_t total = 0;

    sock->ciphertext = received;
    if (sock->shaking_hands) {
        shake_hands(sock);
    }
    if (!sock->shaking_hands && !sock->closed) {
        if (ERR_peek_error()) { /* cheaper than clearing */
            ERR_clear_error();
        }
        while (sock->ciphertext.len > 0) {
            size_t len;
            if (!SSL_read_ex(sock->ssl, out + total, sizeof sock->group->decrypted - total, &len)) {
                note_tls_result(sock, 0);
                break;
            }
            total += len;
        }
    }
    sock->ciphertext = (pf_str){0};
    return (pf_str){out, total};
}

/* Reads once and delivers. Returns whether there might be more. */
static bool receive(pf_socket *sock)
{
    ssize_t len = recv(sock->fd, sock->group->received, PF_SOCKET_READ_SIZE, 0);
    if (len < 0 && (errno == EAGAIN || errno == EINTR)) {
        return false;
    }
    if (len <= 0) {
        if (len < 0) {
            note_error(sock, uv_strerror(-errno));
        }
        sock->input_ended = true;
        return false;
    }

    pf_str bytes = {sock->group->received, (size_t)len};
    if (sock->ssl) {
        bytes = decrypt(sock, bytes);
    }
    if (sock->paused || sock->held.len > 0) {
        pf_buf_add_str(&sock->held, bytes);
    } else if (bytes.len > 0 && !sock->closed) {
        sock->events.on_read(sock->context, bytes);
    }
    return !sock->closed && !sock->input_ended && !sock->paused;
}

static void on_ready(uv_poll_t *handle, int status, int events)
{
    pf_socket *sock = handle->data;

    if (status < 0) {
        /* libuv has stopped polling. The next recv() or send() tells what the error is. */
        sock->watched = 0;
        events = UV_READABLE | UV_WRITABLE;
    }
    if (events & UV_WRITABLE) {
        sock->blocked = false;
    }
    if ((events & UV_READABLE) && !sock->paused && !sock->input_ended) {
        receive(sock);
    }
    schedule(sock);
}

static void watch(pf_socket *sock)
{
    int wanted = (sock->paused || sock->input_ended ? 0 : UV_READABLE) | (sock->blocked ? UV_WRITABLE : 0);

    if (wanted != sock->watched) {
        sock->watched = wanted;
        uv_poll_start(&sock->poll, wanted, on_ready);
    }
}

static void encrypt_staged(pf_socket *sock)
{
    if (sock->staged.len == 0 || sock->shaking_hands) {
        return;
    }
    size_t len;
    if (sock->error.len == 0 && !SSL_write_ex(sock->ssl, sock->staged.ptr, sock->staged.len, &len)) {
        note_tls_result(sock, 0);
        note_error(sock, "the peer closed the TLS session");
    }
    pf_socket_group_give_back(sock->group, &sock->staged);
}

static void transmit(pf_socket *sock)
{
    pf_buf *wire = &sock->wire;

    if (wire->len > 0 && !sock->blocked && !sock->write_failed) {
        ssize_t len = send(sock->fd, wire->ptr + sock->wire_offset, wire->len - sock->wire_offset, MSG_NOSIGNAL);
        if (len >= 0) {
            sock->wire_offset += (size_t)len;
            sock->sent += (size_t)len;
        } else if (errno != EAGAIN && errno != EINTR) {
            sock->write_failed = true;
            note_error(sock, uv_strerror(-errno));
        }
        sock->blocked = sock->wire_offset < wire->len && !sock->write_failed;
    }
    if (sock->wire_offset == wire->len || sock->write_failed) {
        pf_socket_group_give_back(sock->group, wire);
        sock->wire_offset = 0;
    } else if (sock->wire_offset > wire->len / 2) {
        pf_buf_consume(wire, sock->wire_offset);
        sock->wire_offset = 0;
    }
    if (sock->output == OUTPUT_ENDING && wire->len == 0) {
        sock->output = OUTPUT_ENDED;
        shutdown(sock->fd, SHUT_WR);
    }
}

static bool may_write(const pf_socket *sock)
{
    return !sock->closed && sock->wants_write && !sock->shaking_hands && sock->error.len == 0 &&
           pf_socket_backlog(sock) < SMALL_BACKLOG;
}

static void deliver_held(pf_socket *sock)
{
    if (sock->held.len > 0 && !sock->paused && !sock->closed) {
        pf_buf held = sock->held;
        sock->held = (pf_buf){0};
        sock->events.on_read(sock->context, pf_buf_str(&held));
        pf_buf_deinit(&held);
    }
}

static void report_end(pf_socket *sock)
{
    if (sock->write_failed) {
        /* The peer's last words, such as a GOAWAY or a TLS alert, often explain the failure. */
        pf_buf write_error = sock->error;
        sock->error = (pf_buf){0};
        bool more = !sock->paused && !sock->input_ended;
        while (more) {
            more = receive(sock);
        }
        note_error(sock, pf_buf_text(&write_error));
        pf_buf_deinit(&write_error);
        sock->input_ended = true;
    } else if (!sock->input_ended || sock->paused || sock->held.len > 0) {
        return;
    }
    if (sock->shaking_hands) {
        note_error(sock, "the peer closed the connection during the TLS handshake");
    }
    if (!sock->closed) {
        sock->end_reported = true;
        sock->events.on_end(sock->context, sock->error.len > 0 ? pf_buf_text(&sock->error) : NULL);
    }
}

/* Does all that is due. The socket stays listed meanwhile, so that its own output does not earn it another turn. */
static void serve(pf_list *link)
{
    pf_socket *sock = PF_CONTAINER(link, pf_socket, due_link);

    if (sock->shaking_hands && SSL_in_before(sock->ssl) && !sock->input_ended) {
        shake_hands(sock);
    }
    deliver_held(sock);
    if (may_write(sock)) {
        sock->wants_write = false;
        if (sock->events.on_writable) {
            sock->events.on_writable(sock->context);
        }
    }
    if (sock->closed) {
        return;
    }
    encrypt_staged(sock);
    transmit(sock);
    pf_list_remove(&sock->due_link);

    if (!sock->end_reported) {
        report_end(sock);
    }
    if (!sock->closed) {
        watch(sock);
        if (may_write(sock) || (sock->held.len > 0 && !sock->paused)) {
            schedule(sock);
        }
    }
}

pf_socket *pf_socket_new(uv_loop_t *loop, int fd, const pf_socket_events *events, void *context)
{
    pf_socket *sock = PF_NEW(pf_socket);
    if (uv_poll_init_socket(loop, &sock->poll, fd) != 0) {
        free(sock);
        close(fd);
        return NULL;
    }
    /* Output is gathered here, so Nagle's algorithm could only delay it. */
    setsockopt(fd, IPPROTO_TCP, TCP_NODELAY, &(int){1}, sizeof(int));

    sock->poll.data = sock;
    sock->fd = fd;
    sock->group = pf_socket_group_join(loop, serve);
    pf_list_init(&sock->due_link);
    pf_socket_set_events(sock, events, context);
    watch(sock);
    return sock;
}

void pf_socket_set_events(pf_socket *sock, const pf_socket_events *events, void *context)
{
    sock->events = *events;
    sock->context = context;
}

void pf_socket_start_tls(pf_socket *sock, SSL *ssl)
{
    static pthread_once_t once = PTHREAD_ONCE_INIT;
    pthread_once(&once, make_bio_method);

    BIO *bio = pf_must(BIO_new(bio_method));
    BIO_set_data(bio, sock);
    SSL_set_bio(ssl, bio, bio);
    SSL_set_mode(ssl, SSL_MODE_RELEASE_BUFFERS | SSL_MODE_AUTO_RETRY);
    /* decrypt() counts on OpenSSL keeping no whole record back, and encrypt_staged() on writes that never wait. */
    SSL_set_read_ahead(ssl, 0);
    SSL_clear_mode(ssl, SSL_MODE_ENABLE_PARTIAL_WRITE);
    SSL_set_options(ssl, SSL_OP_NO_RENEGOTIATION | SSL_OP_NO_COMPRESSION);
    sock->ssl = ssl;
    sock->shaking_hands = true;
    schedule(sock);
}

SSL *pf_socket_ssl(const pf_socket *sock)
{
    return sock->ssl;
}

pf_buf *pf_socket_output(pf_socket *sock)
{
    assert(!sock->closed && sock->output == OUTPUT_OPEN);
    schedule(sock);
    return pf_socket_group_lend(sock->group, sock->ssl ? &sock->staged : &sock->wire);
}

void pf_socket_write(pf_socket *sock, pf_str bytes)
{
    if (!sock->closed && sock->output == OUTPUT_OPEN && bytes.len > 0) {
        pf_buf_add_str(pf_socket_output(sock), bytes);
    }
}

void pf_socket_want_write(pf_socket *sock)
{
    sock->wants_write = true;
    schedule(sock);
}

size_t pf_socket_backlog(const pf_socket *sock)
{
    return sock->staged.len + sock->wire.len - sock->wire_offset;
}

uint64_t pf_socket_sent(const pf_socket *sock)
{
    return sock->sent;
}

void pf_socket_pause_reading(pf_socket *sock, bool paused)
{
    if (!sock->closed && sock->paused != paused) {
        sock->paused = paused;
        schedule(sock);
    }
}

void pf_socket_end_output(pf_socket *sock)
{
    if (sock->closed || sock->output != OUTPUT_OPEN) {
        return;
    }
    encrypt_staged(sock);
    pf_socket_group_give_back(sock->group, &sock->staged);
    if (sock->ssl && !sock->shaking_hands && sock->error.len == 0) {
        SSL_shutdown(sock->ssl);
        ERR_clear_error();
    }
    sock->output = OUTPUT_ENDING;
    schedule(sock);
}

static void on_handle_closed(uv_handle_t *handle)
{
    pf_socket *sock = handle->data;

    if (sock->ssl && sock->error.len == 0) {
        /* OpenSSL forbids resuming a session that ended without this. */
        SSL_set_shutdown(sock->ssl, SSL_SENT_SHUTDOWN | SSL_RECEIVED_SHUTDOWN);
    }
    SSL_free(sock->ssl);
    pf_socket_group_give_back(sock->group, &sock->staged);
    pf_socket_group_give_back(sock->group, &sock->wire);
    pf_buf_deinit(&sock->held);
    pf_buf_deinit(&sock->error);
    pf_socket_group_leave(sock->group);
    free(sock);
}

void pf_socket_close(pf_socket *sock)
{
    if (!sock->closed) {
        sock->closed = true;
        pf_list_remove(&sock->due_link);
        uv_close((uv_handle_t *)&sock->poll, on_handle_closed);
        close(sock->fd);
    }
}

void pf_socket_close_politely(pf_socket *sock)
{
    if (!sock->closed) {
        pf_socket_end_output(sock);
        transmit(sock);
        pf_socket_close(sock);
    }
}

void pf_socket_reset(pf_socket *sock)
{
    if (!sock->closed) {
        setsockopt(sock->fd, SOL_SOCKET, SO_LINGER, &(struct linger){.l_onoff = 1}, sizeof(struct linger));
        pf_socket_close(sock);
    }
}
