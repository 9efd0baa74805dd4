/* A pool is a list of slots, oldest first. A slot is one permit from the budget, and with it a dial or a connection.
 *
 * Events only take notes and put the pool's review on the defer queue, behind that turn's replies. The review clears
 * away what has closed, tells the owner, and dials if there is demand and no room. A pool with demand is therefore
 * always waiting on something with a deadline: a slot, its own timer, or its place in the budget's queue.
 *
 * A setback is a failed dial, or a connection that the peer ends before its first reply. After one, the pool dials
 * singly and with growing pauses, until a new connection has carried a reply.
 *
 * A stalled request holds its own stream and nothing else. It is no setback, it does not make a closing connection
 * count as a whole one against the cap, and it does not keep the pool out of the budget's queue. */
#include "http_client/pool.h"

#include <assert.h>

#include "base/log.h"
#include "base/random.h"
#include "http_client/conn.h"
#include "http_client/trust.h"

enum {
    DEFAULT_MAX_STREAMS = 256,
    MAX_DIALS = 32,          /* at once */
    MAX_FRUITLESS = 3,       /* setbacks in a row, before an origin that accepts connections counts as unreachable */
    FIRST_PAUSE_MS = 50,     /* after a setback; doubled for each further one */
    MAX_PAUSE_MS = 10000,    /* while other connections carry on */
    MAX_LONE_PAUSE_MS = 200, /* with none, the owner hears of failures and sets the pace */
    BUDGET_RETRY_MS = 250,
    GROWTH_GAP_MS = 5,
    GROWTH_BURST_MS = 16 * GROWTH_GAP_MS,
    STALL_MS = 1000, /* of silence, after which a slot with no room is not expected to have any soon */
    /* A connection that has carried this many replies is likely to be used again, so is idle only after a lull. */
    WELL_USED_REPLIES = 16,
    LULL_MS = 500,
};

typedef struct {
    pf_list link;
    pf_pool *pool;
    pf_socket_permit permit;
    pf_dial *dial;
    pf_verifier *verifier; /* for an origin with a source of trust, which dials it */
    bool suspended;        /* by the verifier */
    pf_conn *conn;
    size_t room;      /* its share of the pool's */
    uint64_t replies; /* as last seen */
} slot;

struct pf_pool {
    pf_client *client;
    pf_origin origin;
    pf_pool_options options;
    const pf_route_state *route;
    pf_tls_session session;

    pf_list slots;
    size_t slot_count;
    size_t most_slots;       /* that it has had */
    uint64_t growth_turn_ms; /* booked and not yet used; 0 for none */
    pf_list *cursor;         /* no slot before it has room */
    size_t room, demand;
    bool room_grew;
    bool at_cap; /* as of the last review */
    bool answered_since_dial;
    pf_protocol protocol;
    size_t streams_per_slot; /* as last seen; 0 until then */
    uint64_t connections_opened;

    unsigned rotation;
    unsigned setbacks;
    uint64_t setback_ms;
    pf_fault fault; /* to report if no slot is left */
    pf_why why;

    pf_deferred review;
    pf_claim claim;
    uv_timer_t timer;
    bool closed;
};

static void review_later(pf_pool *pool)
{
    pf_deferred_cancel(&pool->review); /* so that it goes behind the latest reply */
    pf_defer(&pool->client->deferred, &pool->review);
}

static void set_room(slot *s, size_t room)
{
    pf_pool *pool = s->pool;
    if (room > s->room) {
        pool->room_grew = true;
        pool->cursor = pool->slots.next;
    }
    pool->room = pool->room - s->room + room;
    s->room = room;
}

static void remove_slot(slot *s)
{
    pf_pool *pool = s->pool;
    set_room(s, 0);
    if (s->dial) {
        pf_dial_cancel(s->dial);
    }
    if (s->verifier) {
        s->verifier->free(s->verifier);
    }
    if (s->conn) {
        pf_conn_free(s->conn);
    }
    pf_budget_release(&pool->client->budget, &s->permit);
    pf_list_remove(&s->link);
    pool->slot_count--;
    pool->cursor = pool->slots.next;
    free(s);
}

static void note_setback(pf_pool *pool, pf_fault fault, const char *text, bool conclusive)
{
    pf_log(PF_LOG_DEBUG, "%s: %s", pool->origin.text, text);
    pool->setbacks++;
    /* Our own refusals cost the network nothing, so they need no pause. */
    bool refusal = fault == PF_FAULT_BLOCKED_ADDRESS || fault == PF_FAULT_BLOCKED_HOST || fault == PF_FAULT_INSECURE;
    pool->setback_ms = refusal ? 0 : uv_now(pool->client->loop);
    if (conclusive || pool->setbacks >= MAX_FRUITLESS) {
        pool->fault = fault;
        pf_why_set(&pool->why, "%s", text);
    }
    if (fault == PF_FAULT_TLS) {
        pf_tls_session_clear(&pool->session);
    }
}

static void on_change(void *context)
{
    slot *s = context;
    pf_pool *pool = s->pool;
    const pf_conn *conn = s->conn;

    if (s->replies == 0 && conn->replies > 0) {
        pool->setbacks = 0;
        /* A TLS 1.3 ticket follows the handshake, and has come by now. */
        if (pool->origin.tls) {
            pf_tls_session_save(&pool->session, pf_socket_ssl(conn->sock));
        }
    }
    pool->answered_since_dial |= s->replies != conn->replies;
    if (s->replies != conn->replies && s->permit.use == PF_SOCKET_BUSY) {
        pf_budget_mark(&pool->client->budget, &s->permit, PF_SOCKET_BUSY);
    }
    s->replies = conn->replies;
    if (conn->state == PF_CONN_OPEN && conn->limit > 0) {
        pool->streams_per_slot = conn->limit;
    }
    set_room(s, s->suspended ? 0 : pf_conn_room(conn));
    review_later(pool);
}

static void on_trust(void *context, pf_trust trust)
{
    slot *s = context;
    s->suspended = trust != PF_TRUST_HELD;
    if (trust == PF_TRUST_LOST) {
        pf_conn_retire(s->conn);
    }
    on_change(s);
}

static void on_dialled(void *context, const pf_dial_result *result)
{
    slot *s = context;
    pf_pool *pool = s->pool;

    s->dial = NULL;
    if (result->fault != PF_FAULT_NONE) {
        note_setback(pool, result->fault, result->text, true);
        remove_slot(s);
        review_later(pool);
        return;
    }
    unsigned max_streams = pool->route->settings->max_streams;
    pf_conn_options options = {
        .origin = &pool->origin,
        .max_streams = max_streams > 0 ? max_streams : DEFAULT_MAX_STREAMS,
        .context = s,
        .on_change = on_change,
    };
    s->conn = pf_conn_new(pool->client, result->sock, result->protocol, &options);
    pool->protocol = result->protocol;
    pool->connections_opened++;
    on_change(s);
}

static void give_way(pf_socket_permit *permit)
{
    slot *s = PF_CONTAINER(permit, slot, permit);
    if (s->conn->in_flight > 0) {
        pf_conn_retire(s->conn);
    } else {
        review_later(s->pool);
        remove_slot(s);
    }
}

static void add_slot(pf_pool *pool)
{
    slot *s = PF_NEW(slot);
    s->pool = pool;
    s->permit.give_way = give_way;
    pf_budget_take(&pool->client->budget, &s->permit);
    pf_list_append(&pool->slots, &s->link);
    pool->slot_count++;
    pool->most_slots = MAX(pool->most_slots, pool->slot_count);
    pool->answered_since_dial = false;

    pf_dial_options options = {
        .origin = &pool->origin,
        .purpose = PF_DIAL_PUSH,
        .rotation = pool->rotation++,
        .session = &pool->session,
        .context = s,
        .on_done = on_dialled,
    };
    pf_trust_source *trust = pool->route->trust;
    if (trust && pf_dial_screen(pool->client->network, &options, NULL) == PF_FAULT_NONE) {
        s->verifier = trust->dial(trust, pool->client, &options, on_trust);
    } else {
        s->dial = pf_dial_start(pool->client, &options);
    }
}

static void on_granted(pf_claim *claim)
{
    add_slot(PF_CONTAINER(claim, pf_pool, claim));
}

static void on_timer(uv_timer_t *timer)
{
    review_later(timer->data);
}

static size_t max_slots(const pf_pool *pool)
{
    const pf_pool_options *options = &pool->options;
    return MAX(pool->protocol == PF_PROTOCOL_HTTP1 ? options->max_http1_connections : options->max_http2_connections,
               1);
}

/* How many more slots the cap allows. A service may end every connection after a thousand requests, and then one in a
 * thousand that stalls would fill the cap in seconds. So slots that have worked and are closing count only for the
 * streams that they still hold. */
static size_t slots_allowed(const pf_pool *pool)
{
    size_t counted = 0;
    size_t last_streams = 0;
    PF_LIST_EACH (link, &pool->slots) {
        const pf_conn *conn = PF_CONTAINER(link, slot, link)->conn;
        if (conn && conn->state == PF_CONN_DRAINING && conn->replies > 0) {
            last_streams += conn->in_flight;
        } else {
            counted++;
        }
    }
    counted += last_streams / MAX(pool->streams_per_slot, 1);
    return max_slots(pool) - MIN(counted, max_slots(pool));
}

/* How many dials the demand calls for. */
static size_t slots_needed(const pf_pool *pool)
{
    if (pool->demand == 0 || pool->room > 0) {
        return 0;
    }
    size_t coming = 0;
    PF_LIST_EACH (link, &pool->slots) {
        const slot *s = PF_CONTAINER(link, slot, link);
        coming += !s->conn || (s->conn->state <= PF_CONN_OPEN && (s->conn->limit == 0 || s->suspended));
    }
    size_t needed = 1;
    if (pool->streams_per_slot > 0 && pool->setbacks == 0) {
        needed = MIN((pool->demand - 1) / pool->streams_per_slot + 1, MAX_DIALS);
    }
    return needed - MIN(needed, coming);
}

/* Whether the pool is as badly off as one with no slot, though its origin works. */
static bool only_stalls_left(const pf_pool *pool)
{
    PF_LIST_EACH (link, &pool->slots) {
        const pf_conn *conn = PF_CONTAINER(link, slot, link)->conn;
        const pf_call *oldest = conn ? pf_conn_oldest_call(conn) : NULL;
        if (!oldest || uv_now(pool->client->loop) < MAX(oldest->sent_ms, conn->heard_ms) + STALL_MS) {
            return false;
        }
    }
    return pool->answered_since_dial;
}

static uint64_t pause_left_ms(const pf_pool *pool)
{
    if (pool->setbacks == 0 || pool->setback_ms == 0) {
        return 0;
    }
    uint64_t pause_ms = (uint64_t)FIRST_PAUSE_MS << MIN(pool->setbacks - 1, 16);
    uint64_t until_ms = pool->setback_ms + MIN(pause_ms, pool->slot_count > 0 ? MAX_PAUSE_MS : MAX_LONE_PAUSE_MS);
    return until_ms - MIN(until_ms, uv_now(pool->client->loop));
}

/* Over HTTP/1.1 a handshake buys one stream, and costs as much as fifty pushes. Fifty hosts that each grew at will
 * would stop the loop for a second, for connections that are hardly used. So a client's pools take turns to grow. */
static uint64_t wait_to_grow_ms(pf_pool *pool)
{
    pf_client *client = pool->client;
    uint64_t now_ms = uv_now(client->loop);

    if (pool->protocol != PF_PROTOCOL_HTTP1 || pool->options.eager || pool->slot_count < pool->most_slots) {
        return 0;
    }
    if (pool->growth_turn_ms == 0) {
        pool->growth_turn_ms = client->growth_booked_ms = MAX(client->growth_booked_ms, now_ms) + GROWTH_GAP_MS;
    }
    if (pool->growth_turn_ms > now_ms + GROWTH_BURST_MS) {
        return pool->growth_turn_ms - now_ms - GROWTH_BURST_MS;
    }
    pool->growth_turn_ms = 0;
    return 0;
}

static void grow(pf_pool *pool)
{
    pf_budget *budget = &pool->client->budget;
    size_t allowed = slots_allowed(pool);
    size_t wanted = allowed > 0 ? slots_needed(pool) : 0;
    uint64_t wait_ms = wanted > 0 ? pause_left_ms(pool) : 0;

    pool->at_cap = allowed == 0;
    for (wanted = MIN(wanted, allowed); wanted > 0 && wait_ms == 0; wanted--) {
        if ((wait_ms = wait_to_grow_ms(pool)) > 0) {
            break;
        }
        bool spare = pool->slot_count > 0 && pf_budget_spare(budget);
        if (!spare && pool->slot_count > 0 && !only_stalls_left(pool)) {
            wait_ms = BUDGET_RETRY_MS;
        } else if (spare || pf_budget_claim(budget, &pool->claim)) {
            add_slot(pool);
        } else {
            return;
        }
    }
    if (wait_ms > 0) {
        uv_timer_start(&pool->timer, on_timer, wait_ms, 0);
    }
}

static void remove_closed_slots(pf_pool *pool)
{
    PF_LIST_EACH (link, &pool->slots) {
        slot *s = PF_CONTAINER(link, slot, link);
        const pf_conn *conn = s->conn;
        if (conn && conn->state == PF_CONN_CLOSED) {
            bool ended_by_peer = conn->fault != PF_FAULT_NONE && conn->fault != PF_FAULT_TIMEOUT;
            if (ended_by_peer && (conn->replies == 0 || !conn->opened)) {
                note_setback(pool, conn->fault, conn->why.text, !conn->opened);
            }
            remove_slot(s);
        }
    }
}

/* Only after the owner has had its chance to submit, so that no connection is taken away unused. */
static void mark_slots(pf_pool *pool)
{
    PF_LIST_EACH (link, &pool->slots) {
        slot *s = PF_CONTAINER(link, slot, link);
        const pf_conn *conn = s->conn;
        if (!conn || conn->state != PF_CONN_OPEN || conn->limit == 0) {
            continue;
        }
        pf_socket_use use = conn->in_flight == 0 && pool->demand == 0 ? PF_SOCKET_IDLE : PF_SOCKET_BUSY;
        if (use == PF_SOCKET_IDLE && conn->replies >= WELL_USED_REPLIES &&
            uv_now(pool->client->loop) < conn->unused_ms + LULL_MS) {
            use = PF_SOCKET_BUSY;
            uv_timer_start(&pool->timer, on_timer, LULL_MS, 0);
        }
        if (use != s->permit.use) {
            pf_budget_mark(&pool->client->budget, &s->permit, use);
        }
    }
}

static void review(pf_deferred *task)
{
    pf_pool *pool = PF_CONTAINER(task, pf_pool, review);
    remove_closed_slots(pool);

    pf_fault fault = pool->fault;
    bool offer = pool->room_grew && pool->room > 0;
    pool->fault = PF_FAULT_NONE;
    pool->room_grew = false;
    if (fault != PF_FAULT_NONE && pool->slot_count == 0 && pool->demand > 0) {
        pool->demand = 0;
        pool->options.on_unreachable(pool->options.context, fault, pool->why.text);
    } else if (offer) {
        pool->options.on_room(pool->options.context);
    }
    if (!pool->closed) {
        mark_slots(pool);
        grow(pool);
    }
}

pf_pool *pf_pool_new(pf_client *client, const pf_origin *origin, const pf_pool_options *options)
{
    pf_pool *pool = PF_NEW(pf_pool);
    pool->client = client;
    pool->origin = *origin;
    pool->options = *options;
    pool->route = pf_network_route(client->network, origin);
    pf_random_bytes(&pool->rotation, sizeof pool->rotation); /* so that the workers start at different addresses */
    pf_list_init(&pool->slots);
    pool->cursor = &pool->slots;
    pf_deferred_init(&pool->review, review);
    pf_list_init(&pool->claim.link);
    pool->claim.on_granted = on_granted;
    uv_timer_init(client->loop, &pool->timer);
    pool->timer.data = pool;
    return pool;
}

void pf_pool_close(pf_pool *pool)
{
    pool->closed = true;
    pf_budget_withdraw(&pool->claim);
    PF_LIST_EACH (link, &pool->slots) {
        remove_slot(PF_CONTAINER(link, slot, link));
    }
    pf_deferred_cancel(&pool->review);
    pf_tls_session_clear(&pool->session);
    uv_close((uv_handle_t *)&pool->timer, pf_free_handle_data);
}

void pf_pool_set_demand(pf_pool *pool, size_t waiting)
{
    bool flipped = (waiting > 0) != (pool->demand > 0);
    pool->demand = waiting;
    if (waiting == 0) {
        pf_budget_withdraw(&pool->claim);
    } else if (flipped && pool->room > 0) {
        pool->room_grew = true;
    }
    if (flipped || (waiting > 0 && pool->room == 0 && !pool->at_cap)) {
        pf_defer(&pool->client->deferred, &pool->review);
    }
}

size_t pf_pool_room(const pf_pool *pool)
{
    return pool->room;
}

void pf_pool_submit(pf_pool *pool, pf_request *request)
{
    assert(pool->room > 0);
    while (PF_CONTAINER(pool->cursor, slot, link)->room == 0) {
        pool->cursor = pool->cursor->next;
    }
    slot *s = PF_CONTAINER(pool->cursor, slot, link);
    if (s->permit.use == PF_SOCKET_IDLE) {
        pf_budget_mark(&pool->client->budget, &s->permit, PF_SOCKET_BUSY);
    }
    pf_conn_submit(s->conn, request, NULL);
    set_room(s, s->room - 1);
    if (pool->room == 0 && pool->demand > 0) {
        pf_defer(&pool->client->deferred, &pool->review);
    }
}

pf_pool_stats pf_pool_get_stats(const pf_pool *pool)
{
    pf_pool_stats stats = {.protocol = pool->protocol, .connections_opened = pool->connections_opened};
    PF_LIST_EACH (link, &pool->slots) {
        const pf_conn *conn = PF_CONTAINER(link, slot, link)->conn;
        if (conn && conn->state != PF_CONN_CLOSED) {
            stats.connections++;
            stats.in_flight += conn->in_flight;
        }
    }
    return stats;
}
