/* One timer serves all of a connection's deadlines. It is only ever moved earlier; when it fires too soon, it is set
 * again. So a request costs no timer work.
 *
 * We never send PING. A connection is suspected when a request times out and nothing at all has come for half the
 * timeout, or when it makes noise but gives no replies. It then takes no more requests. Those it has keep their own
 * deadlines, because a quiet connection with one stalled stream looks just the same. */
#include "http_client/conn.h"

#include <assert.h>

#include "http_client/network.h"

enum {
    MAX_TIMEOUTS = 3 /* with no reply in between */
};

static uint64_t now_ms(const pf_conn *conn)
{
    return uv_now(conn->client->loop);
}

static uint64_t request_timeout_ms(const pf_conn *conn)
{
    return (uint64_t)conn->client->network->settings->request_timeout_ms;
}

static uint64_t next_deadline_ms(const pf_conn *conn)
{
    const pf_network_settings *settings = conn->client->network->settings;
    const pf_call *oldest = pf_conn_oldest_call(conn);
    if (conn->state == PF_CONN_STARTING) {
        return now_ms(conn) + pf_connect_tick_ms(conn->client->network);
    }
    if (!oldest) {
        return conn->unused_ms + (uint64_t)(conn->limit > 0 ? settings->idle_timeout_ms : settings->connect_timeout_ms);
    }
    if (conn->options.untimed) {
        return now_ms(conn) + request_timeout_ms(conn);
    }
    return oldest->sent_ms + request_timeout_ms(conn);
}

static void on_timer(uv_timer_t *timer);

static void watch_deadline(pf_conn *conn)
{
    uint64_t due_ms = next_deadline_ms(conn);
    if (conn->timer_due_ms == 0 || due_ms < conn->timer_due_ms) {
        conn->timer_due_ms = due_ms;
        uv_timer_start(&conn->timer, on_timer, due_ms - MIN(due_ms, now_ms(conn)), 0);
    }
}

/* After each event, outside the parsers. */
static void settle(pf_conn *conn)
{
    if (conn->state == PF_CONN_DRAINING && conn->in_flight == 0) {
        pf_conn_close(conn, PF_FAULT_NONE, "");
    } else if (conn->state != PF_CONN_CLOSED) {
        watch_deadline(conn);
    }
}

static void time_out(pf_conn *conn, pf_call *call)
{
    if (now_ms(conn) - conn->heard_ms >= request_timeout_ms(conn) / 2) {
        pf_conn_drain(conn, PF_FAULT_TIMEOUT, "the service has stopped answering");
    } else if (++conn->timeouts >= MAX_TIMEOUTS || !call->written) {
        pf_conn_drain(conn, PF_FAULT_TIMEOUT, "the service keeps the connection alive, but does not answer");
    }
    if (call->written) {
        pf_call_fail(call, PF_FAULT_TIMEOUT, "timed out waiting for the reply");
    } else {
        pf_call_fail(call, PF_FAULT_UNPROCESSED, "timed out before the request could be sent");
    }
    conn->protocol->abandon(conn, call);
    pf_conn_end_call(conn, call);
}

static void on_timer(uv_timer_t *timer)
{
    pf_conn *conn = timer->data;
    conn->timer_due_ms = 0;

    while (conn->in_flight > 0 && next_deadline_ms(conn) <= now_ms(conn)) {
        time_out(conn, pf_conn_oldest_call(conn));
    }
    if (conn->state == PF_CONN_STARTING && ++conn->ticks == PF_CONNECT_TICKS) {
        pf_conn_close(conn, PF_FAULT_CONNECT, "timed out waiting for the service's HTTP/2 settings");
    } else if (conn->in_flight == 0 && next_deadline_ms(conn) <= now_ms(conn)) {
        if (conn->limit == 0) {
            conn->opened = false;
            pf_conn_close(conn, PF_FAULT_CONNECT, "the service allows no HTTP/2 streams");
        } else {
            pf_conn_close(conn, PF_FAULT_NONE, "");
        }
    }
    settle(conn);
}

static void on_read(void *context, pf_str bytes)
{
    pf_conn *conn = context;
    conn->heard_ms = now_ms(conn);
    conn->protocol->on_read(conn, bytes);
    settle(conn);
}

static void on_writable(void *context)
{
    pf_conn *conn = context;
    conn->protocol->on_writable(conn);
    settle(conn);
}

static void on_end(void *context, const char *error)
{
    pf_conn *conn = context;
    if (conn->protocol->on_end) {
        conn->protocol->on_end(conn, error);
    }
    pf_why why;
    pf_why_set(&why, "the connection was lost: %s", error ? error : "the service closed it");
    /* In TLS 1.3, a server objects to our certificate only after the handshake has ended on our side. */
    bool alert = error && conn->replies == 0 && strstr(error, "alert");
    pf_conn_close(conn, alert ? PF_FAULT_TLS : PF_FAULT_CONNECTION_LOST, why.text);
}

pf_conn *pf_conn_new(pf_client *client, pf_socket *sock, pf_protocol protocol, const pf_conn_options *options)
{
    static const pf_socket_events events = {.on_read = on_read, .on_writable = on_writable, .on_end = on_end};
    const pf_conn_protocol *chosen = protocol == PF_PROTOCOL_HTTP2 ? &pf_http2_client : &pf_http1_client;

    pf_conn *conn = pf_alloc(1, chosen->size);
    conn->protocol = chosen;
    conn->client = client;
    conn->options = *options;
    conn->sock = sock;
    conn->heard_ms = now_ms(conn);
    conn->unused_ms = now_ms(conn);
    pf_list_init(&conn->calls);
    uv_timer_init(client->loop, &conn->timer);
    conn->timer.data = conn;

    pf_socket_set_events(sock, &events, conn);
    conn->options.on_change = NULL; /* the owner does not have the connection yet */
    chosen->init(conn);
    conn->options.on_change = options->on_change;
    watch_deadline(conn);
    return conn;
}

static void notify(pf_conn *conn)
{
    if (conn->options.on_change) {
        conn->options.on_change(conn->options.context);
    }
}

static void note_ending(pf_conn *conn, pf_fault fault, const char *text)
{
    if (conn->fault == PF_FAULT_NONE) {
        conn->fault = fault;
        pf_why_set(&conn->why, "%s", text);
    }
}

void pf_conn_close(pf_conn *conn, pf_fault fault, const char *text)
{
    if (conn->state == PF_CONN_CLOSED) {
        return;
    }
    conn->state = PF_CONN_CLOSED;
    note_ending(conn, fault, text);
    if (conn->in_flight == 0 && (fault == PF_FAULT_NONE || fault == PF_FAULT_ABORTED)) {
        if (conn->protocol->say_goodbye) {
            conn->protocol->say_goodbye(conn);
        }
        pf_socket_close_politely(conn->sock);
    }
    conn->protocol->deinit(conn);

    for (pf_call *call; (call = pf_conn_oldest_call(conn));) {
        pf_call_fail(call, call->written || fault == PF_FAULT_ABORTED ? fault : PF_FAULT_UNPROCESSED, text);
        pf_conn_end_call(conn, call);
    }
    pf_socket_close(conn->sock);
    conn->sock = NULL;
    uv_timer_stop(&conn->timer);
    notify(conn);
}

void pf_conn_free(pf_conn *conn)
{
    conn->options.on_change = NULL;
    pf_conn_close(conn, PF_FAULT_ABORTED, "the request was broken off");
    uv_close((uv_handle_t *)&conn->timer, pf_free_handle_data);
}

void pf_conn_submit(pf_conn *conn, pf_request *request, pf_transfer *transfer)
{
    assert(pf_conn_room(conn) > 0);
    pf_call *call = pf_call_new(conn->client, request, transfer);
    pf_list_append(&conn->calls, &call->report.link);
    if (conn->in_flight++ == 0) {
        watch_deadline(conn);
    }
    conn->protocol->submit(conn, call);
}

void pf_conn_retire(pf_conn *conn)
{
    pf_conn_drain(conn, PF_FAULT_NONE, "");
    settle(conn);
}

void pf_conn_set_limit(pf_conn *conn, size_t limit)
{
    if (conn->state == PF_CONN_STARTING) {
        conn->state = PF_CONN_OPEN;
        conn->opened = true;
    }
    conn->limit = limit;
    notify(conn);
}

void pf_conn_drain(pf_conn *conn, pf_fault fault, const char *text)
{
    if (conn->state == PF_CONN_STARTING || conn->state == PF_CONN_OPEN) {
        conn->state = PF_CONN_DRAINING;
        note_ending(conn, fault, text);
        notify(conn);
    }
}

void pf_conn_end_call(pf_conn *conn, pf_call *call)
{
    if (call->code != 0) {
        conn->replies++;
        conn->timeouts = 0;
    }
    if (--conn->in_flight == 0) {
        conn->unused_ms = now_ms(conn);
    }
    pf_call_end(call);
    notify(conn);
}
