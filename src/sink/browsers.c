/* Time limits count sweeps rather than seconds, so that a busy loop is not held against a browser. */
#include "sink/browsers.h"

#include "base/json_write.h"
#include "base/log.h"
#include "sink/protocol.h"
#include "websocket/websocket.h"

#define SUBPROTOCOL "push-notification"

enum {
    MAX_CONNECTIONS = 100000,
    TICK_MS = 100,
    SWEEP_MS = 5000,
    HELLO_SWEEPS = 3,
    PING_SWEEPS = 60, /* of silence */
    SILENT_SWEEPS = 66,
};

struct pf_browsers {
    pf_mint *mint;
    pf_relay *relay;
    uv_timer_t clock; /* runs while there are connections */
    int64_t swept_ms;
    pf_list connections;
    size_t connection_count;
    pf_buf reply;
};

typedef struct {
    pf_browsers *owner;
    pf_list link;
    pf_websocket *websocket;
    pf_relay_session session;
    unsigned sweeps; /* since it opened, until its hello; then since it was last heard */
    char origin[];
} connection;

static void free_connection(connection *self)
{
    pf_list_remove(&self->link);
    if (--self->owner->connection_count == 0) {
        uv_timer_stop(&self->owner->clock);
    }
    free(self);
}

static void close_connection(connection *self, pf_close_code code, const char *reason)
{
    pf_websocket_close(self->websocket, code, reason);
    free_connection(self);
}

static void dismiss(connection *self, pf_close_code code, const char *reason)
{
    pf_relay_end_session(self->owner->relay, &self->session);
    close_connection(self, code, reason);
}

static void send_text(pf_relay_session *session, pf_str text)
{
    pf_websocket_send(PF_CONTAINER(session, connection, session)->websocket, text);
}

static void on_superseded(pf_relay_session *session)
{
    close_connection(PF_CONTAINER(session, connection, session), PF_CLOSE_NORMAL, "this browser has connected again");
}

static void on_message(void *context, pf_str text)
{
    connection *self = context;
    pf_browsers *owner = self->owner;
    pf_conversation with = {owner->relay, &self->session, owner->mint, self->origin, pf_browsers_now_ms(owner)};
    pf_why why;

    owner->reply.len = 0;
    if (pf_protocol_hear(&with, text, &owner->reply, &why) != PF_OK) {
        dismiss(self, PF_CLOSE_POLICY, why.text);
        return;
    }
    if (owner->reply.len > 0) {
        pf_websocket_send(self->websocket, pf_buf_str(&owner->reply));
    }
    pf_relay_resume(owner->relay, &self->session, with.now_ms);
}

static void on_end(void *context, const char *cause)
{
    (void)cause;
    dismiss(context, PF_CLOSE_NORMAL, "");
}

static void sweep(connection *self)
{
    bool greeted = self->session.browser != NULL;

    self->sweeps = greeted && pf_websocket_heard(self->websocket) ? 0 : self->sweeps + 1;
    if (self->sweeps >= (greeted ? SILENT_SWEEPS : HELLO_SWEEPS)) {
        dismiss(self, PF_CLOSE_POLICY, greeted ? "a ping was not answered" : "no hello came");
    } else if (self->sweeps == PING_SWEEPS) {
        pf_websocket_ping(self->websocket);
    }
}

static void on_tick(uv_timer_t *clock)
{
    pf_browsers *self = PF_CONTAINER(clock, pf_browsers, clock);
    int64_t now_ms = pf_browsers_now_ms(self);

    pf_relay_tick(self->relay, now_ms);
    if (now_ms - self->swept_ms >= SWEEP_MS) {
        self->swept_ms = now_ms;
        PF_LIST_EACH (link, &self->connections) {
            sweep(PF_CONTAINER(link, connection, link));
        }
    }
}

static void on_upgraded(void *context, pf_socket *sock)
{
    static const pf_websocket_events events = {.on_message = on_message, .on_end = on_end};
    connection *self = context;
    pf_browsers *owner = self->owner;

    if (!sock) {
        free_connection(self);
        return;
    }
    self->websocket = pf_websocket_serve(sock, &events, self);
    pf_list_append(&owner->connections, &self->link);
    if (!uv_is_active((uv_handle_t *)&owner->clock)) {
        uv_timer_start(&owner->clock, on_tick, TICK_MS, TICK_MS);
    }
}

static void refuse_upgrade(pf_exchange *exchange, const char *detail)
{
    pf_header headers[] = {
        {PF_STR("content-type"), PF_STR("application/problem+json")},
        {PF_STR("sec-websocket-version"), PF_STR("13")},
    };
    pf_buf body = {0};

    pf_problem_write(&body, 400, detail);
    pf_exchange_respond(exchange, 400, headers, PF_COUNT(headers), pf_buf_str(&body));
    pf_buf_deinit(&body);
}

void pf_browsers_upgrade(pf_browsers *browsers, pf_exchange *exchange, const char *origin)
{
    char accept[PF_WEBSOCKET_ACCEPT_SIZE];
    pf_why why;

    if (exchange->http2 || !pf_str_is(exchange->method, "GET") ||
        !pf_header_find(exchange->headers, exchange->header_count, "upgrade").ptr) {
        pf_exchange_respond_problem(exchange, 404,
                                    "browsers connect here by WebSocket, over HTTP/1.1; pushes go to /push/…");
        return;
    }
    if (pf_handshake_accept(exchange->headers, exchange->header_count, accept, &why) != PF_OK) {
        refuse_upgrade(exchange, why.text);
        return;
    }
    if (browsers->connection_count == MAX_CONNECTIONS) {
        pf_log_repeated(PF_LOG_WARN, "browser limit", "refusing a browser: %d are connected already", MAX_CONNECTIONS);
        pf_exchange_respond_problem(exchange, 503, "too many browsers are connected");
        return;
    }
    pf_header headers[] = {
        {PF_STR("upgrade"), PF_STR("websocket")},
        {PF_STR("sec-websocket-accept"), pf_str_of(accept)},
        {PF_STR("sec-websocket-protocol"), PF_STR(SUBPROTOCOL)},
    };
    bool offered = pf_handshake_lists(exchange->headers, exchange->header_count, "sec-websocket-protocol", SUBPROTOCOL);
    connection *self = pf_alloc(1, sizeof *self + strlen(origin) + 1);

    self->owner = browsers;
    memcpy(self->origin, origin, strlen(origin) + 1);
    pf_list_init(&self->link);
    browsers->connection_count++;
    if (!pf_exchange_upgrade(exchange, headers, PF_COUNT(headers) - !offered, on_upgraded, self)) {
        free_connection(self);
    }
}

pf_browsers *pf_browsers_new(uv_loop_t *loop, pf_mint *mint, int64_t redeliver_ms,
                             void (*on_acknowledged)(void *context, uint64_t message_id), void *context)
{
    pf_browsers *self = PF_NEW(pf_browsers);
    pf_relay_limits limits = pf_relay_default_limits;

    limits.redeliver_ms = redeliver_ms > 0 ? redeliver_ms : limits.redeliver_ms;
    self->mint = mint;
    self->relay = pf_relay_new(&limits, &(pf_relay_events){context, send_text, on_superseded, on_acknowledged});
    uv_timer_init(loop, &self->clock);
    pf_list_init(&self->connections);
    return self;
}

static void on_clock_closed(uv_handle_t *handle)
{
    free(PF_CONTAINER(handle, pf_browsers, clock));
}

void pf_browsers_close(pf_browsers *browsers)
{
    PF_LIST_EACH (link, &browsers->connections) {
        dismiss(PF_CONTAINER(link, connection, link), PF_CLOSE_GOING_AWAY, "the sink is stopping");
    }
    pf_relay_free(browsers->relay);
    pf_buf_deinit(&browsers->reply);
    uv_close((uv_handle_t *)&browsers->clock, on_clock_closed);
}

pf_relay *pf_browsers_relay(const pf_browsers *browsers)
{
    return browsers->relay;
}

int64_t pf_browsers_now_ms(const pf_browsers *browsers)
{
    return (int64_t)uv_now(browsers->clock.loop);
}

void pf_browsers_write_stats(pf_browsers *browsers, pf_buf *out)
{
    pf_relay_counts counts = pf_relay_count(browsers->relay, pf_browsers_now_ms(browsers));

    pf_json_open(out, "browsers", '{');
    pf_json_uint(out, "connected", counts.connected);
    pf_json_uint(out, "known", counts.known);
    pf_json_uint(out, "subscriptions", counts.subscriptions);
    pf_json_uint(out, "waiting", counts.waiting);
    pf_json_uint(out, "relayed", counts.totals.relayed);
    pf_json_uint(out, "redelivered", counts.totals.redelivered);
    pf_json_uint(out, "acknowledged", counts.totals.acknowledged);
    pf_json_uint(out, "undecryptable", counts.totals.undecryptable);
    pf_json_uint(out, "expired", counts.totals.expired);
    pf_json_uint(out, "replaced", counts.totals.replaced);
    pf_json_uint(out, "dropped", counts.totals.dropped);
    pf_json_close(out, '}');
}
