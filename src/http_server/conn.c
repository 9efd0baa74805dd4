#include "http_server/conn.h"

#include <unistd.h>

#include "base/log.h"
#include "http_server/admission.h"
#include "http_server/protocol.h"
#include "http_server/wake.h"

enum {
    REFUSAL_WAIT_MS = 1000,     /* for the request of a connection that is over the limit */
    HALF_CLOSED_WAIT_MS = 2000, /* a client that stops sending may still be listening, but has more likely left */
    CLOSING_LINGER_MS = 100,
};

static const char http2_preface[] = "PRI * HTTP/2.0";

static pf_server_exchange *exchange_at(pf_list *link)
{
    return PF_CONTAINER(link, pf_server_exchange, link);
}

static void start_protocol(pf_server_conn *conn, const pf_server_protocol *protocol)
{
    conn->stage = PF_CONN_SERVING;
    conn->protocol = protocol;
    protocol->start(conn);
}

/* Closes the exchanges and the protocol, and gives up the connection's place. */
static void stop_serving(pf_server_conn *conn)
{
    bool was_serving = conn->stage == PF_CONN_SERVING;

    conn->stage = PF_CONN_LINGERING;
    while (!pf_list_empty(&conn->exchanges)) {
        pf_server_exchange_close(exchange_at(conn->exchanges.next));
    }
    if (was_serving) {
        conn->protocol->stop(conn);
    }
    pf_server_dismiss(conn);
}

static void set_conn_count(pf_server *server, size_t count)
{
    server->conn_count = count;
    if (server->options.counters) {
        server->options.counters->connections = count;
    }
}

void pf_server_conn_free(pf_server_conn *conn)
{
    pf_server *server = conn->server;

    stop_serving(conn);
    bool given_away = conn->on_upgraded && !conn->peer_ended;
    if (conn->on_upgraded) {
        conn->on_upgraded(conn->upgrade_context, given_away ? conn->sock : NULL);
    }
    if (!given_away) {
        (conn->end_with_reset ? pf_socket_reset : pf_socket_close)(conn->sock);
    }
    pf_list_remove(&conn->link);
    pf_list_remove(&conn->due_link);
    free(conn->peer);
    free(conn);
    set_conn_count(server, server->conn_count - 1);
    server->on_conn_freed(server);
}

void pf_server_conn_end(pf_server_conn *conn)
{
    if (conn->stage == PF_CONN_OPENING || conn->end_with_reset || conn->on_upgraded ||
        (conn->peer_ended && pf_socket_backlog(conn->sock) == 0)) {
        pf_server_conn_free(conn);
    } else if (conn->stage == PF_CONN_SERVING) {
        stop_serving(conn);
        conn->idle = (pf_stall){.mark = conn->request_count};
        pf_socket_pause_reading(conn->sock, false);
        pf_socket_end_output(conn->sock);
    }
}

static void on_secure(void *context)
{
    pf_server_conn *conn = context;
    SSL *ssl = pf_socket_ssl(conn->sock);

    const X509 *certificate = SSL_get0_peer_certificate(ssl);
    if (certificate) {
        conn->peer = PF_NEW(pf_certificate_identity);
        pf_certificate_identify(certificate, conn->peer);
    }
    const unsigned char *name;
    unsigned len;
    SSL_get0_alpn_selected(ssl, &name, &len);
    start_protocol(conn, pf_str_is((pf_str){(const char *)name, len}, "h2") ? &pf_server_http2 : &pf_server_http1);
}

/* Without TLS, the first bytes tell the protocol. False if they do not yet. */
static bool recognise(pf_server_conn *conn, pf_str bytes)
{
    size_t missing = strlen(http2_preface) - conn->preface_len;
    bool matches = !conn->server->options.http1_only &&
                   memcmp(bytes.ptr, http2_preface + conn->preface_len, MIN(missing, bytes.len)) == 0;

    if (matches && bytes.len < missing) {
        conn->preface_len += bytes.len;
        return false;
    }
    start_protocol(conn, matches ? &pf_server_http2 : &pf_server_http1);
    if (!conn->protocol->on_read(conn, (pf_str){http2_preface, conn->preface_len})) {
        pf_server_conn_end(conn);
        return false;
    }
    return true;
}

static void on_read(void *context, pf_str bytes)
{
    pf_server_conn *conn = context;

    if (conn->stage == PF_CONN_OPENING && !recognise(conn, bytes)) {
        return;
    }
    if (conn->stage == PF_CONN_SERVING && !conn->must_end && !conn->protocol->on_read(conn, bytes)) {
        pf_server_conn_end(conn);
    }
}

static void on_writable(void *context)
{
    pf_server_conn *conn = context;

    if (conn->stage == PF_CONN_SERVING && !conn->protocol->on_writable(conn)) {
        pf_server_conn_end(conn);
    }
}

static void on_end(void *context, const char *error)
{
    pf_server_conn *conn = context;

    conn->peer_ended = true;
    if (error) {
        pf_log(PF_LOG_DEBUG, "a client's connection failed: %s", error);
        pf_server_conn_free(conn);
    } else if (conn->stage != PF_CONN_SERVING || !conn->protocol->on_wake(conn)) {
        pf_server_conn_end(conn);
    }
}

void pf_server_conn_open(pf_server *server, int fd)
{
    static const pf_socket_events events = {on_secure, on_read, on_writable, on_end};

    pf_server_conn *conn = PF_NEW(pf_server_conn);
    conn->server = server;
    getpeername(fd, (struct sockaddr *)&conn->address, &(socklen_t){sizeof conn->address});
    if (pf_server_admit_client(conn)) {
        conn->sock = pf_socket_new(server->loop, fd, &events, conn);
    } else {
        setsockopt(fd, SOL_SOCKET, SO_LINGER, &(struct linger){.l_onoff = 1}, sizeof(struct linger));
        close(fd);
    }
    if (!conn->sock) {
        pf_server_dismiss(conn);
        free(conn);
        return;
    }
    pf_list_init(&conn->due_link);
    pf_list_init(&conn->exchanges);
    pf_list_init(&conn->due_exchanges);

    pf_server_admit_conn(conn);
    set_conn_count(server, server->conn_count + 1);
    server->connections_opened++;
    if (server->tls) {
        SSL *ssl = pf_must(SSL_new(server->tls));
        SSL_set_accept_state(ssl);
        pf_socket_start_tls(conn->sock, ssl);
    }
}

void pf_server_conn_run(pf_server_conn *conn)
{
    pf_list turn;
    pf_list_init(&turn);
    pf_list_splice(&turn, &conn->due_exchanges);
    for (pf_list *link; (link = pf_list_pop(&turn));) {
        pf_server_exchange_run(PF_CONTAINER(link, pf_server_exchange, due_link));
    }
    if (conn->must_end || (conn->stage == PF_CONN_SERVING && !conn->protocol->on_wake(conn))) {
        pf_server_conn_end(conn);
    }
}

static void tick_exchange(pf_server_exchange *exchange)
{
    pf_server_conn *conn = exchange->conn;
    bool held_back = exchange->paused && exchange->response <= PF_RESPONSE_STREAMING;
    bool waiting = exchange->request <= PF_REQUEST_BODY && !held_back;

    if (pf_stall_tick(&exchange->reading, conn->server, waiting, exchange->bytes_received, PF_SERVER_MIN_PROGRESS) >
        conn->server->options.client_timeout_ms) {
        exchange->reading.waited_ms = 0;
        conn->protocol->time_out(exchange);
    }
}

/* How long the connection may go on with no request to show for it. */
static int64_t patience_ms(const pf_server_conn *conn)
{
    const pf_server_options *options = &conn->server->options;

    if (conn->stage == PF_CONN_LINGERING) {
        return conn->peer_ended ? 0 : conn->server->closing ? CLOSING_LINGER_MS : options->client_timeout_ms;
    }
    if (!conn->admitted) {
        return MIN(REFUSAL_WAIT_MS, options->client_timeout_ms);
    }
    if (conn->peer_ended) {
        return HALF_CLOSED_WAIT_MS;
    }
    return conn->request_count == 0 ? options->client_timeout_ms : options->idle_timeout_ms;
}

static void give_up(pf_server_conn *conn)
{
    if (conn->stage == PF_CONN_OPENING && !conn->admitted && !conn->server->tls) {
        start_protocol(conn, &pf_server_http1);
        pf_server_exchange_announce(pf_server_exchange_open(conn));
    } else if (conn->stage == PF_CONN_SERVING && !conn->retiring && !conn->peer_ended) {
        pf_server_conn_retire(conn);
    } else {
        pf_server_conn_free(conn);
    }
}

void pf_server_conn_tick(pf_server_conn *conn)
{
    const pf_server *server = conn->server;
    bool sending = pf_socket_backlog(conn->sock) > 0;
    uint64_t sent = pf_socket_sent(conn->sock);

    if (pf_stall_tick(&conn->unread, server, sending, sent, 1) > server->options.client_timeout_ms) {
        conn->end_with_reset = true;
        pf_server_conn_free(conn);
        return;
    }
    PF_LIST_EACH (link, &conn->exchanges) {
        tick_exchange(exchange_at(link));
    }
    if (conn->stage == PF_CONN_SERVING && conn->protocol->on_tick) {
        conn->protocol->on_tick(conn);
    }

    /* Output counts as life only where the client cannot provoke it, as it could with pings. */
    bool ending = conn->peer_ended || conn->stage == PF_CONN_LINGERING;
    bool idle = !sending && (ending || pf_list_empty(&conn->exchanges));
    uint64_t progress = conn->request_count + (conn->peer_ended ? sent : 0);
    if (pf_stall_tick(&conn->idle, server, idle, progress, 1) > patience_ms(conn)) {
        give_up(conn);
    }
}
