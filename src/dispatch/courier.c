#include <assert.h>

#include "base/clock.h"
#include "dispatch/lane.h"
#include "dispatch/retry.h"
#include "dispatch/screen.h"

enum {
    /* Sockets and mail are looked at between turns, so this bounds how long an urgent job waits. */
    ROWS_PER_TURN = 128,
    MAX_IDLE_LANES = 2048,
    TIDY_PERIOD_MS = 1000,
};

void pf_courier_tick(pf_courier *courier)
{
    courier->now_us = pf_monotonic_us();
    courier->now_ms = pf_wall_ms();
}

static void on_turn(uv_idle_t *turn);

static void request_turn(pf_courier *courier)
{
    uv_idle_start(&courier->turn, on_turn);
}

void pf_courier_wake(pf_courier *courier, pf_lane *lane)
{
    if (pf_list_empty(&lane->ready_link)) {
        pf_list_append(&courier->ready_lanes, &lane->ready_link);
        request_turn(courier);
    }
}

void pf_courier_check_pass(pf_courier *courier, pf_pass *pass)
{
    if (!pass->flow && pass->in_flight == 0) {
        pf_list_remove(&pass->link);
        pf_list_append(&courier->departures, &pass->link);
        request_turn(courier);
    } else if (!pass->underway && !pass->recalled && pf_pass_running_low(pass, courier->now_us)) {
        pass->underway = true;
        if (courier->events.on_underway) {
            courier->events.on_underway(courier->events.context, pass->parcel);
        }
    }
}

/* Lanes. */

static void leave_idle_list(pf_courier *courier, pf_lane *lane)
{
    courier->idle_lane_count -= !pf_list_empty(&lane->idle_link);
    pf_list_remove(&lane->idle_link);
}

/* NULL if the batch's origin is not one, which only a damaged store can cause. */
static pf_lane *claim_lane(pf_courier *courier, const char *text)
{
    pf_lane *lane = pf_map_get(&courier->lanes, pf_str_of(text));
    if (!lane) {
        pf_origin origin;
        if (pf_url_parse(pf_str_of(text), &origin, NULL, NULL) || strcmp(origin.text, text) != 0) {
            return NULL;
        }
        lane = pf_lane_new(courier, &origin);
        pf_map_put(&courier->lanes, pf_str_of(lane->gate->origin.text), lane);
    }
    leave_idle_list(courier, lane);
    lane->passes++;
    return lane;
}

static void release_lane(pf_courier *courier, pf_lane *lane)
{
    if (--lane->passes == 0) {
        lane->idle_since_us = courier->now_us;
        pf_list_append(&courier->idle_lanes, &lane->idle_link);
        courier->idle_lane_count++;
    }
}

static void close_idle_lanes(pf_courier *courier, int64_t idle_before_us)
{
    PF_LIST_EACH (link, &courier->idle_lanes) {
        pf_lane *lane = PF_CONTAINER(link, pf_lane, idle_link);
        if (lane->idle_since_us >= idle_before_us && courier->idle_lane_count <= MAX_IDLE_LANES) {
            break;
        }
        leave_idle_list(courier, lane);
        pf_map_remove(&courier->lanes, pf_str_of(lane->gate->origin.text));
        pf_lane_close(lane);
    }
}

static void free_spare_pushes(pf_courier *courier)
{
    for (pf_list *link; (link = pf_list_pop(&courier->spare_pushes));) {
        pf_push_free(PF_CONTAINER(link, pf_push, link));
    }
}

static void on_tidy(uv_timer_t *timer)
{
    pf_courier *courier = timer->data;

    pf_courier_tick(courier);
    close_idle_lanes(courier, courier->now_us - courier->depot->settings->network.idle_timeout_ms * 1000);
    if (courier->idle_lane_count == courier->lanes.count) {
        free_spare_pushes(courier);
    }
}

/* A turn. */

static bool refuse_row(void *context, pf_pass *pass, uint32_t row)
{
    static const pf_verdict verdict = {PF_INVALID, PF_REASON_BAD_ENDPOINT, 0, "endpoint: its origin cannot be read"};
    pf_courier *courier = context;

    pf_pass_record(pass, row, &verdict, 0, false, &courier->depot->settings->retry, courier->now_ms);
    return true;
}

static void admit_arrivals(pf_courier *courier)
{
    for (pf_list *link; (link = pf_list_pop(&courier->arrivals));) {
        pf_pass *pass = PF_CONTAINER(link, pf_pass, link);
        pf_lane *lane = pass->lane = claim_lane(courier, pass->parcel->batch->origin);

        if (lane) {
            pf_lane_admit(lane, pass);
        } else {
            pf_pass_sift(pass, refuse_row, courier);
        }
        if (lane && pass->parcel->order->priority == PF_PRIORITY_HIGH) {
            pf_list_remove(&lane->ready_link);
            pf_list_append(courier->ready_lanes.next, &lane->ready_link);
        }
        pf_courier_check_pass(courier, pass);
    }
}

/* Each lane is asked once for each tray, since its pool's room changes only when the tray is submitted. */
static void load_tray(pf_courier *courier, pf_tray *tray)
{
    pf_list asked;
    pf_list_init(&asked);

    for (pf_list *link; tray->count < PF_P256_BATCH && (link = pf_list_pop(&courier->ready_lanes));) {
        pf_list_append(&asked, link);
        if (!pf_lane_load(PF_CONTAINER(link, pf_lane, ready_link), tray)) {
            pf_list_remove(link);
        }
    }
    pf_list_splice(&courier->ready_lanes, &asked);
}

static void submit_tray(pf_courier *courier, pf_tray *tray)
{
    static const pf_verdict off_curve = {PF_INVALID, PF_REASON_BAD_KEYS, 0, "p256dh: not a point on the P-256 curve"};

    pf_ece_seal(courier->ece, tray->sealings, tray->sealing_count);
    pf_courier_tick(courier);

    const pf_sealing *sealing = tray->sealings;
    for (size_t i = 0; i < tray->count; i++) {
        pf_push *push = tray->pushes[i];
        if (push->encrypted) {
            if (!(sealing++)->ok) {
                pf_lane_withdraw(push, &off_curve);
                continue;
            }
            pf_push_sealed(push, sealing - 1);
        }
        push->sent_us = courier->now_us;
        pf_pool_submit(push->pass->lane->pool, &push->request);
    }
    tray->count = 0;
    tray->sealing_count = 0;
}

static void return_departures(pf_courier *courier)
{
    for (pf_list *link; (link = pf_list_pop(&courier->departures));) {
        pf_pass *pass = PF_CONTAINER(link, pf_pass, link);
        pf_parcel *parcel = pass->parcel;

        if (pass->lane) {
            release_lane(courier, pass->lane);
        }
        pf_pass_free(pass);
        parcel->state = NULL;
        int64_t due_ms = pf_retry_batch_due(parcel->batch->outcomes, parcel->batch->count, courier->now_ms);
        courier->events.on_returned(courier->events.context, parcel, due_ms);
    }
}

static bool may_send(const pf_courier *courier)
{
    return !pf_list_empty(&courier->ready_lanes) && courier->now_us < courier->send_until_us;
}

static void on_turn(uv_idle_t *turn)
{
    pf_courier *courier = turn->data;

    pf_courier_tick(courier);
    admit_arrivals(courier);
    for (size_t rows = 0; rows < ROWS_PER_TURN && may_send(courier); rows += PF_P256_BATCH) {
        load_tray(courier, &courier->tray);
        submit_tray(courier, &courier->tray);
    }
    if (!may_send(courier) && pf_list_empty(&courier->arrivals)) {
        uv_idle_stop(turn);
    }
    close_idle_lanes(courier, 0);
    return_departures(courier);
}

/* The interface. */

pf_err pf_courier_new(uv_loop_t *loop, pf_depot *depot, unsigned number, const pf_courier_events *events,
                      pf_courier **out, pf_why *why)
{
    pf_client *client;
    pf_err err = pf_client_new(loop, depot->network, depot->sockets_each, &client, why);
    if (err) {
        return err;
    }
    pf_courier *courier = *out = PF_NEW(pf_courier);
    courier->loop = loop;
    courier->depot = depot;
    courier->number = number;
    courier->events = *events;
    courier->client = client;
    courier->ece = pf_ece_new(depot->settings->crypto);
    courier->send_until_us = INT64_MAX;
    pf_random_bytes(&courier->prng, sizeof courier->prng);
    pf_list_init(&courier->ready_lanes);
    pf_list_init(&courier->idle_lanes);
    pf_list_init(&courier->arrivals);
    pf_list_init(&courier->departures);
    pf_list_init(&courier->spare_pushes);

    uv_idle_init(loop, &courier->turn);
    uv_timer_init(loop, &courier->tidy);
    courier->turn.data = courier;
    courier->tidy.data = courier;
    courier->open_handles = 2;
    uv_timer_start(&courier->tidy, on_tidy, TIDY_PERIOD_MS, TIDY_PERIOD_MS);
    return PF_OK;
}

void pf_courier_handle_closed(pf_courier *courier)
{
    if (--courier->open_handles == 0) {
        free(courier);
    }
}

static void on_closed(uv_handle_t *handle)
{
    pf_courier_handle_closed(handle->data);
}

void pf_courier_close(pf_courier *courier)
{
    assert(courier->idle_lane_count == courier->lanes.count && pf_list_empty(&courier->arrivals));
    close_idle_lanes(courier, INT64_MAX);
    pf_map_deinit(&courier->lanes);
    free_spare_pushes(courier);
    pf_ece_free(courier->ece);
    pf_client_close(courier->client);
    uv_close((uv_handle_t *)&courier->turn, on_closed);
    uv_close((uv_handle_t *)&courier->tidy, on_closed);
}

void pf_courier_give(pf_courier *courier, pf_parcel *parcel)
{
    parcel->state = pf_pass_new(parcel, pf_prng_unit(&courier->prng), pf_wall_ms());
    pf_list_append(&courier->arrivals, &parcel->state->link);
    request_turn(courier);
}

void pf_courier_recall(pf_courier *courier, pf_parcel *parcel)
{
    pf_pass *pass = parcel->state;

    pass->recalled = true;
    if (pass->flow) {
        pf_queue_remove(&pass->lane->queue, pass);
        pf_courier_wake(courier, pass->lane);
        pf_courier_check_pass(courier, pass);
    }
}

void pf_courier_abort(pf_courier *courier)
{
    size_t cursor = 0;
    for (pf_lane *lane; (lane = pf_map_next(&courier->lanes, &cursor));) {
        pf_lane_abort(lane);
    }
}

void pf_courier_send_until(pf_courier *courier, int64_t deadline_us)
{
    if (deadline_us > courier->send_until_us && !pf_list_empty(&courier->ready_lanes)) {
        request_turn(courier);
    }
    courier->send_until_us = deadline_us;
}

void pf_courier_stats(pf_courier *courier, pf_stats *stats)
{
    pf_courier_tick(courier);
    *stats = (pf_stats){
        .threads = 1,
        .crypto = pf_ece_backend(courier->ece),
        .counters = courier->retired,
        .origins = pf_alloc(courier->lanes.count, sizeof *stats->origins),
    };
    size_t cursor = 0;
    for (pf_lane *lane; (lane = pf_map_next(&courier->lanes, &cursor));) {
        pf_origin_stats *origin = &stats->origins[stats->origin_count++];
        pf_lane_describe(lane, origin);
        pf_counters_add(&stats->counters, &origin->counters);
    }
}
