/* The outward half of a lane: what to send, and when. */
#include "dispatch/lane.h"

#include "base/log.h"
#include "dispatch/retry.h"
#include "dispatch/screen.h"

enum {
    /* Past this many bodies in memory, only lanes with few of them may add more. */
    CROWDED_IN_FLIGHT = 12000,
    MODEST_IN_FLIGHT = 16,
    MIN_DEMAND = 32,
    EXPIRY_CHECK_MS = 250,
    MAX_SLEEP_US = 1000000, /* whatever it waits for, a lane with rows wakes now and then to expire them */
};

static void on_room(void *context)
{
    pf_lane *lane = context;
    pf_courier_wake(lane->courier, lane);
}

static void on_timer(uv_timer_t *timer)
{
    on_room(timer->data);
}

static void open_pool(pf_lane *lane)
{
    pf_courier *courier = lane->courier;
    pf_pool_options options = {.context = lane, .on_room = on_room, .on_unreachable = pf_lane_on_unreachable};

    pf_depot_connection_caps(courier->depot, lane->gate->origin.text, courier->number, &options);
    lane->pool = pf_pool_new(courier->client, &lane->gate->origin, &options);
}

static void close_pool(pf_lane *lane)
{
    lane->counters.connections_opened += pf_pool_get_stats(lane->pool).connections_opened;
    pf_pool_close(lane->pool);
}

pf_lane *pf_lane_new(pf_courier *courier, const pf_origin *origin)
{
    pf_lane *lane = PF_NEW(pf_lane);

    lane->courier = courier;
    lane->gate = pf_depot_take_gate(courier->depot, origin);
    lane->service = pf_service_of(origin->host);
    pf_list_init(&lane->ready_link);
    pf_list_init(&lane->idle_link);
    pf_queue_init(&lane->queue);
    uv_timer_init(courier->loop, &lane->timer);
    lane->timer.data = lane;
    courier->open_handles++;
    open_pool(lane);
    return lane;
}

static void on_closed(uv_handle_t *timer)
{
    pf_lane *lane = timer->data;
    pf_courier_handle_closed(lane->courier);
    free(lane);
}

void pf_lane_give_up_probe(pf_lane *lane)
{
    if (lane->probe == PF_PROBE_CLAIMED) {
        lane->probe = PF_PROBE_NONE;
        lane->news.probe_ended = true;
    }
}

static void report_news(pf_lane *lane)
{
    pf_gate_report(lane->gate, &lane->news, lane->courier->now_us, lane->courier->now_ms);
}

void pf_lane_close(pf_lane *lane)
{
    pf_lane_give_up_probe(lane);
    report_news(lane);
    close_pool(lane);
    pf_counters_add(&lane->courier->retired, &lane->counters);
    pf_depot_drop_gate(lane->courier->depot, lane->gate);
    for (size_t i = 0; i < PF_LANE_TOKENS; i++) {
        pf_token_unref(lane->tokens[i].token);
    }
    pf_list_remove(&lane->ready_link);
    uv_close((uv_handle_t *)&lane->timer, on_closed);
}

void pf_lane_abort(pf_lane *lane)
{
    if (lane->in_flight > 0) {
        close_pool(lane);
        open_pool(lane);
    }
}

static bool screen_row(void *context, pf_pass *pass, uint32_t i)
{
    pf_lane *lane = context;
    pf_row row;
    pf_verdict verdict;

    pf_batch_row(pass->parcel->batch, i, &row);
    if (pf_row_screen(&row, &pass->parcel->order->message, lane->service, lane->courier->depot->keyring, &verdict)) {
        return false;
    }
    pf_lane_settle(pass, i, &verdict);
    return true;
}

void pf_lane_admit(pf_lane *lane, pf_pass *pass)
{
    const pf_order *order = pass->parcel->order;
    uint32_t ttl_s;

    pf_pass_sift(pass, screen_row, lane);
    if (pass->waiting > 0 && !pass->recalled) {
        pf_queue_add(&lane->queue, pass);
        pf_courier_wake(lane->courier, lane);
    }
    if (!pf_ttl_left(order->message.ttl_s, order->started_ms, lane->courier->now_ms, &ttl_s)) {
        lane->expiry_checked_ms = 0;
    }
}

/* Gives a reference to the token. The lane keeps a few at hand, so that a message takes no lock. */
static pf_err find_token(pf_lane *lane, pf_str identity, pf_token **token, pf_why *why)
{
    pf_courier *courier = lane->courier;
    size_t slot = 0;

    while (slot < PF_LANE_TOKENS && !pf_str_is(identity, lane->tokens[slot].identity)) {
        slot++;
    }
    if (slot == PF_LANE_TOKENS) {
        slot = lane->next_token++ % PF_LANE_TOKENS;
    } else if (lane->tokens[slot].token && pf_token_current(lane->tokens[slot].token, courier->now_ms)) {
        *token = pf_token_ref(lane->tokens[slot].token);
        return PF_OK;
    }
    pf_err err = pf_keyring_token(courier->depot->keyring, identity, &lane->gate->origin, courier->now_ms, token, why);
    if (!err) {
        pf_token_unref(lane->tokens[slot].token);
        lane->tokens[slot].token = pf_token_ref(*token);
        pf_str_copy(lane->tokens[slot].identity, PF_IDENTITY_SIZE, identity);
        lane->token_expires_ms = (*token)->expires_ms;
    }
    return err;
}

static pf_push *start_push(pf_lane *lane, pf_pass *pass, uint32_t row)
{
    pf_courier *courier = lane->courier;
    pf_list *spare = pf_list_pop(&courier->spare_pushes);
    pf_push *push = spare ? PF_CONTAINER(spare, pf_push, link) : pf_push_new();

    push->pass = pass;
    push->row = row;
    push->token = NULL;
    push->round = lane->round;
    push->probe = lane->probe == PF_PROBE_CLAIMED;
    if (push->probe) {
        lane->probe = PF_PROBE_SENT;
    }
    lane->in_flight++;
    courier->in_flight++;
    return push;
}

static void load_row(pf_lane *lane, pf_pass *pass, uint32_t i, pf_tray *tray)
{
    const pf_order *order = pass->parcel->order;
    pf_push *push = start_push(lane, pass, i);
    pf_row row;
    pf_push_plan plan = {&row, &order->message, 0, lane->service, lane->gate->settings};
    pf_verdict verdict;
    pf_why why;

    pf_batch_row(pass->parcel->batch, i, &row);
    pf_str identity = row.identity.ptr ? row.identity : pf_str_of(order->identity);
    pf_err err = !plan.settings || plan.settings->vapid ? find_token(lane, identity, &push->token, &why) : PF_OK;
    if (err == PF_ENOTFOUND) {
        pf_verdict_unknown_identity(&verdict, identity);
        /* A named identity was there when the job was taken, so a reload or another node may still have it. */
        if (!row.identity.ptr && !pf_str_is(identity, PF_DEFAULT_IDENTITY)) {
            pf_log_repeated(PF_LOG_ERROR, "identity", "a job needs the identity \"%s\", which is not configured here",
                            order->identity);
            verdict.status = PF_PENDING;
        }
    } else if (err) {
        pf_log_repeated(PF_LOG_ERROR, "token", "cannot sign a VAPID token: %s", why.text);
        pf_verdict_set(&verdict, PF_PENDING, PF_REASON_AUTH, "cannot sign a VAPID token: %.200s", why.text);
    } else if (!pf_ttl_left(order->message.ttl_s, order->started_ms, lane->courier->now_ms, &plan.ttl_s)) {
        verdict = pf_expired_verdict;
    } else {
        pf_push_prepare(push, &plan, &tray->sealings[tray->sealing_count]);
        push->request.on_done = pf_lane_on_reply;
        tray->sealing_count += push->encrypted;
        tray->pushes[tray->count++] = push;
        pf_courier_check_pass(lane->courier, pass);
        return;
    }
    pf_lane_withdraw(push, &verdict);
}

/* Exchanges news with the gate. Returns how many rows the origin's state and rate let go now. */
static size_t consult_gate(pf_lane *lane, bool *paced, int64_t *wake_us)
{
    pf_courier *courier = lane->courier;
    pf_permit permit;

    report_news(lane);
    pf_gate_ask(lane->gate, lane->probe == PF_PROBE_NONE && lane->queue.waiting > 0, courier->now_us, &permit);
    lane->cut_us = permit.cut_us;
    if (permit.way == PF_GATE_PROBE) {
        lane->probe = PF_PROBE_CLAIMED;
    } else if (permit.way == PF_GATE_OPEN) {
        pf_lane_give_up_probe(lane);
    }
    if (permit.confirmed_ms) {
        pf_lane_charge(lane, &permit.trouble, permit.confirmed_ms);
    }

    if (lane->queue.waiting == 0 || !pf_queue_ready(&lane->queue, courier->now_us, wake_us)) {
        return 0;
    }
    if (lane->probe == PF_PROBE_CLAIMED) {
        return 1;
    }
    if (permit.way == PF_GATE_SHUT) {
        *wake_us = MIN(*wake_us, permit.ask_again_us);
        return 0;
    }
    *paced = permit.rate > 0;
    if (!*paced) {
        return lane->queue.waiting;
    }
    size_t allowed = pf_pace_allow(&lane->gate->pace, &lane->credit, permit.rate, lane->queue.waiting, courier->now_us);
    *wake_us = MIN(*wake_us, lane->credit.from_us);
    return allowed;
}

static void bring_probe_forward(void *context, pf_pass *pass)
{
    pf_pass_bring_forward(pass, ((pf_lane *)context)->probe_spot);
}

/* Neighbouring rows often fail alike, as when they are the oldest in a table. Probing with the next in line could pass
 * them off as an outage, so probes are spread over the batch, by steps of the golden ratio. */
static void choose_probe(pf_lane *lane)
{
    lane->probe_spot += 0x9e3779b9;
    pf_queue_each(&lane->queue, bring_probe_forward, lane);
}

static void sleep_until(pf_lane *lane, int64_t wake_us)
{
    if (lane->queue.waiting == 0) {
        uv_timer_stop(&lane->timer);
    } else {
        int64_t wait_us = MAX(wake_us - lane->courier->now_us, 1);
        uv_timer_start(&lane->timer, on_timer, (uint64_t)(wait_us + 999) / 1000, 0);
    }
}

bool pf_lane_load(pf_lane *lane, pf_tray *tray)
{
    pf_courier *courier = lane->courier;

    if (llabs(courier->now_ms - lane->expiry_checked_ms) >= EXPIRY_CHECK_MS) {
        lane->expiry_checked_ms = courier->now_ms;
        pf_lane_expire(lane);
    }
    int64_t wake_us = courier->now_us + MAX_SLEEP_US;
    int64_t allowed_us = wake_us;
    bool paced = false;
    size_t allowed = consult_gate(lane, &paced, &allowed_us);
    if (allowed == 0) {
        pf_lane_give_up_probe(lane);
        report_news(lane);
        /* A first connection is seen through even if its rows have been recalled. When memory is crowded they go sooner
         * than it times out, and an origin that never answers would never be found to be down. */
        if (lane->queue.waiting > 0 || pf_pool_room(lane->pool) > 0 || pf_pool_get_stats(lane->pool).connections > 0) {
            pf_pool_set_demand(lane->pool, 0);
        }
        sleep_until(lane, allowed_us);
        return false;
    }
    if (courier->in_flight >= CROWDED_IN_FLIGHT && lane->in_flight >= MODEST_IN_FLIGHT) {
        return false; /* its next reply wakes it */
    }

    size_t room = pf_pool_room(lane->pool);
    /* Asking for no more than is already in flight doubles the pool at most, so it stops near what is needed. */
    pf_pool_set_demand(lane->pool, room > 0 ? 0 : MIN(allowed, MAX(lane->in_flight, MIN_DEMAND)));
    if (room == 0) {
        sleep_until(lane, wake_us);
        return false;
    }
    if (lane->probe == PF_PROBE_CLAIMED) {
        choose_probe(lane);
    }
    size_t quota = MIN(MIN(allowed, room), PF_P256_BATCH - tray->count);
    pf_pass *pass;
    for (uint32_t row; quota-- > 0 && (pass = pf_queue_take(&lane->queue, courier->now_us, &row));) {
        lane->credit.messages -= paced;
        load_row(lane, pass, row, tray);
    }
    return true;
}

void pf_lane_describe(pf_lane *lane, pf_origin_stats *stats)
{
    pf_pool_stats pool = pf_pool_get_stats(lane->pool);

    memcpy(stats->origin, lane->gate->origin.text, sizeof stats->origin);
    stats->configured = lane->gate->settings != NULL;
    stats->protocol = pool.protocol;
    stats->connections = pool.connections;
    stats->in_flight = lane->in_flight;
    stats->queued = lane->queue.waiting;
    stats->token_expires_ms = lane->token_expires_ms;
    stats->counters = lane->counters;
    stats->counters.connections_opened += pool.connections_opened;
    pf_gate_describe(lane->gate, lane->courier->now_us, lane->courier->now_ms, stats);
}
