#include <errno.h>
#include <netdb.h>
#include <netinet/tcp.h>
#include <stdio.h>
#include <unistd.h>

#include "base/log.h"
#include "base/url.h"
#include "http_server/admission.h"
#include "http_server/exchange.h"
#include "http_server/tls.h"
#include "http_server/wake.h"

enum {
    ACCEPTS_PER_TURN = 64,
    CLOSING_TICK_MS = 20,
    LAST_WORDS_MS = 200, /* after the grace period, for what is already written to leave */
};

static pf_server_conn *conn_at(pf_list *link)
{
    return PF_CONTAINER(link, pf_server_conn, link);
}

static void on_acceptable(uv_poll_t *handle, int status, int events)
{
    pf_server *server = handle->data;
    (void)status, (void)events;

    for (int i = 0; i < ACCEPTS_PER_TURN && !server->closing; i++) {
        int fd = accept4(server->fd, NULL, NULL, SOCK_NONBLOCK | SOCK_CLOEXEC);
        if (fd < 0) {
            if (errno == EMFILE || errno == ENFILE || errno == ENOBUFS || errno == ENOMEM) {
                /* The listener stays ready, so polling it would spin. The next tick tries again. */
                pf_log_repeated(PF_LOG_WARN, "accept", "cannot accept a connection: %s", uv_strerror(-errno));
                uv_poll_stop(handle);
            }
            return;
        }
        if (server->conn_count >= server->options.max_connections + PF_SERVER_EXTRA_CONNECTIONS) {
            pf_server_conn_free(conn_at(server->others.next));
        }
        /* With megabytes queued in the kernel, a slow reader would look like one that has stopped. */
        setsockopt(fd, IPPROTO_TCP, TCP_NOTSENT_LOWAT, &(int){2 * PF_SERVER_HIGH_WATER}, sizeof(int));
        pf_server_conn_open(server, fd);
    }
}

static void on_wake(uv_idle_t *handle)
{
    pf_server *server = handle->data;

    pf_list turn;
    pf_list_init(&turn);
    pf_list_splice(&turn, &server->due);
    for (pf_list *link; (link = pf_list_pop(&turn));) {
        pf_server_conn_run(PF_CONTAINER(link, pf_server_conn, due_link));
    }
    if (pf_list_empty(&server->due)) {
        uv_idle_stop(handle);
    }
}

/* `visit` may free its connection, or move it to the end of either list. */
static void each_conn(pf_server *server, void (*visit)(pf_server_conn *conn))
{
    PF_LIST_EACH (link, &server->others) {
        visit(conn_at(link));
    }
    PF_LIST_EACH (link, &server->admitted) {
        visit(conn_at(link));
    }
}

static void on_handle_closed(uv_handle_t *handle)
{
    pf_server *server = handle->data;

    if (--server->open_handles > 0) {
        return;
    }
    void (*on_closed)(void *) = server->on_closed;
    void *context = server->options.context;
    pf_server_free_spares(server);
    pf_map_deinit(&server->clients);
    SSL_CTX_free(server->tls);
    free(server);
    if (on_closed) {
        on_closed(context);
    }
}

static void close_if_empty(pf_server *server)
{
    if (server->closing && server->conn_count == 0 && !uv_is_closing((uv_handle_t *)&server->clock)) {
        uv_close((uv_handle_t *)&server->clock, on_handle_closed);
        uv_close((uv_handle_t *)&server->waker, on_handle_closed);
    }
}

static void on_tick(uv_timer_t *timer)
{
    pf_server *server = timer->data;

    each_conn(server, pf_server_conn_tick);
    if (!server->closing) {
        if (!uv_is_active((uv_handle_t *)&server->listener)) {
            uv_poll_start(&server->listener, UV_READABLE, on_acceptable);
        }
    } else if (uv_now(server->loop) >= server->grace_ends_ms + LAST_WORDS_MS) {
        each_conn(server, pf_server_conn_free);
    } else if (uv_now(server->loop) >= server->grace_ends_ms) {
        each_conn(server, pf_server_conn_end);
    }
}

/* A socket, or a negative errno. */
static int listen_at(const struct addrinfo *address)
{
    int fd = socket(address->ai_family, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);
    if (fd < 0) {
        return -errno;
    }
    setsockopt(fd, SOL_SOCKET, SO_REUSEADDR, &(int){1}, sizeof(int));
    if (bind(fd, address->ai_addr, address->ai_addrlen) != 0 || listen(fd, SOMAXCONN) != 0) {
        int error = errno;
        close(fd);
        return -error;
    }
    return fd;
}

static pf_err open_listener(const char *listen, int *fd, pf_why *why)
{
    char host[PF_HOST_SIZE];
    uint16_t port;
    if (pf_host_port_parse(pf_str_of(listen), host, &port, why) != PF_OK) {
        pf_why_prefix(why, "cannot listen on %s", listen);
        return PF_EINVAL;
    }
    char service[8];
    snprintf(service, sizeof service, "%u", port);
    struct addrinfo hints = {.ai_socktype = SOCK_STREAM, .ai_flags = AI_PASSIVE | AI_NUMERICSERV};
    struct addrinfo *found;
    int result = getaddrinfo(host[0] ? host : NULL, service, &hints, &found);
    if (result != 0 || !found) {
        return pf_fail(why, PF_EINVAL, "cannot listen on %s: %s", listen, gai_strerror(result));
    }

    /* For a name such as localhost, IPv4 is the family that every client tries. */
    const struct addrinfo *chosen = found;
    for (const struct addrinfo *each = found; each && chosen->ai_family != AF_INET; each = each->ai_next) {
        if (each->ai_family == AF_INET) {
            chosen = each;
        }
    }
    *fd = listen_at(chosen);
    freeaddrinfo(found);
    return *fd >= 0 ? PF_OK : pf_fail(why, PF_EIO, "cannot listen on %s: %s", listen, uv_strerror(*fd));
}

static void describe_address(pf_server *server)
{
    struct sockaddr_storage address = {0};
    socklen_t len = sizeof address;
    char host[INET6_ADDRSTRLEN] = "";
    char port[8] = "";

    getsockname(server->fd, (struct sockaddr *)&address, &len);
    getnameinfo((struct sockaddr *)&address, len, host, sizeof host, port, sizeof port,
                NI_NUMERICHOST | NI_NUMERICSERV);
    snprintf(server->address, sizeof server->address, address.ss_family == AF_INET6 ? "[%s]:%s" : "%s:%s", host, port);
}

/* Without the strings, which the caller may free. */
static pf_server_options with_defaults(const pf_server_options *given)
{
    return (pf_server_options){
        .ask_client_cert = given->ask_client_cert,
        .http1_only = given->http1_only,
        .max_connections = given->max_connections ? given->max_connections : PF_SERVER_MAX_CONNECTIONS,
        .max_header_bytes = given->max_header_bytes ? given->max_header_bytes : PF_SERVER_MAX_HEADER_BYTES,
        .max_streams = given->max_streams ? given->max_streams : PF_SERVER_MAX_STREAMS,
        .client_timeout_ms = given->client_timeout_ms ? given->client_timeout_ms : PF_SERVER_CLIENT_TIMEOUT_MS,
        .idle_timeout_ms = given->idle_timeout_ms ? given->idle_timeout_ms : PF_SERVER_IDLE_TIMEOUT_MS,
        .counters = given->counters,
        .max_client_connections = given->max_client_connections,
        .name_client = given->name_client,
        .always_served = given->always_served,
        .context = given->context,
        .on_request = given->on_request,
    };
}

static void start_clock(pf_server *server, int64_t tick_ms)
{
    server->tick_ms = tick_ms;
    uv_timer_start(&server->clock, on_tick, (uint64_t)tick_ms, (uint64_t)tick_ms);
}

static void start(pf_server *server)
{
    pf_list_init(&server->admitted);
    pf_list_init(&server->others);
    pf_list_init(&server->due);
    pf_list_init(&server->spare_exchanges);
    describe_address(server);

    uv_timer_init(server->loop, &server->clock);
    uv_idle_init(server->loop, &server->waker);
    server->listener.data = server;
    server->clock.data = server;
    server->waker.data = server;
    server->open_handles = 3;
    server->run_due = on_wake;
    server->on_conn_freed = close_if_empty;

    int64_t shortest_ms = MIN(server->options.client_timeout_ms, server->options.idle_timeout_ms);
    start_clock(server, MAX(1, MIN(shortest_ms / 8, 500)));
    uv_poll_start(&server->listener, UV_READABLE, on_acceptable);
}

pf_err pf_server_new(uv_loop_t *loop, const pf_server_options *options, pf_server **server, pf_why *why)
{
    pf_server *made = PF_NEW(pf_server);
    made->loop = loop;
    made->options = with_defaults(options);

    pf_err err = PF_OK;
    if (options->cert_file || options->key_file || options->cert_pem.ptr) {
        err = pf_server_tls_new(options, options->cert_file, options->key_file, &made->tls, why);
    }
    if (err == PF_OK) {
        err = open_listener(options->listen, &made->fd, why);
    }
    if (err == PF_OK && uv_poll_init_socket(loop, &made->listener, made->fd) != 0) {
        close(made->fd);
        err = pf_fail(why, PF_EIO, "cannot watch the socket for %s", options->listen);
    }
    if (err != PF_OK) {
        SSL_CTX_free(made->tls);
        free(made);
        return err;
    }
    start(made);
    *server = made;
    return PF_OK;
}

const char *pf_server_address(const pf_server *server)
{
    return server->address;
}

uint64_t pf_server_connections_opened(const pf_server *server)
{
    return server->connections_opened;
}

pf_err pf_server_reload_tls(pf_server *server, const char *cert_file, const char *key_file, pf_why *why)
{
    SSL_CTX *tls;
    pf_err err = pf_server_tls_new(&server->options, cert_file, key_file, &tls, why);
    if (err == PF_OK) {
        SSL_CTX_free(server->tls);
        server->tls = tls;
    }
    return err;
}

void pf_server_close(pf_server *server, int64_t grace_ms, void (*on_closed)(void *context))
{
    uint64_t ends_ms = uv_now(server->loop) + (uint64_t)MAX(grace_ms, 0);
    if (server->closing) {
        server->grace_ends_ms = MIN(server->grace_ends_ms, ends_ms);
        return;
    }
    server->closing = true;
    server->grace_ends_ms = ends_ms;
    server->on_closed = on_closed;
    uv_close((uv_handle_t *)&server->listener, on_handle_closed);
    close(server->fd);

    start_clock(server, MIN(server->tick_ms, CLOSING_TICK_MS));
    each_conn(server, pf_server_conn_retire);
    close_if_empty(server);
}
