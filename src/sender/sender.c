/* For each origin there is a destination: a pool, and the origin_queue that decides what goes into it. Whenever
 * something happens that may let a destination send, it is put on the ready list. Once a loop turn the sender gathers a
 * group of pushes from the ready ones, encrypts the whole group at once, and submits it. A group never waits to fill,
 * so an urgent job can take the very next stream, and no ciphertext goes stale. */
#include "sender/sender.h"

#include <assert.h>

#include "base/clock.h"
#include "base/log.h"
#include "sender/origin_queue.h"
#include "sender/push.h"
#include "sender/token_cache.h"
#include "webpush/screen.h"

enum {
    /* Sockets and mail are looked at between turns, so this bounds how long an urgent job waits. */
    GROUPS_PER_TURN = 2,
    MAX_IDLE_DESTINATIONS = 2048,
    TIDY_PERIOD_MS = 1000,
    /* Past this many bodies in memory, only destinations with few of them may add more. */
    CROWDED_IN_FLIGHT = 12000,
    MODEST_IN_FLIGHT = 16,
    MIN_DEMAND = 32,
};

typedef struct {
    pf_origin_queue queue;
    pf_sender *sender;
    pf_service service;
    pf_pool *pool;
    pf_token_cache tokens;
    uv_timer_t timer;
    pf_list ready_link, answered_link;
    pf_list idle_link; /* listed while it has no slice */
    int64_t idle_since_us;
} destination;

typedef struct {
    pf_push *pushes[PF_P256_BATCH];
    size_t count;
    pf_sealing sealings[PF_P256_BATCH]; /* for the encrypted pushes, in the same order */
    size_t sealing_count;
} push_group;

struct pf_sender {
    uv_loop_t *loop;
    pf_sender_context *context;
    unsigned number;
    pf_sender_events events;
    pf_client *client;
    pf_ece *ece;
    uv_idle_t turn; /* runs while there is something to do */
    uv_timer_t tidy;
    unsigned open_handles;

    int64_t now_us, now_ms; /* as of the last tick() */
    bool replies_timed;     /* since the last turn. Replies are reported together, so one tick() serves them all */
    int64_t send_until_us;

    pf_map destinations;
    pf_list ready;
    pf_list answered; /* those that may have answers to flush, or have become idle */
    pf_list idle;     /* the longest idle first */
    size_t idle_count;

    push_group group;
    pf_list spare_pushes;
    size_t in_flight;
    pf_outbox outbox;
    pf_counters retired; /* of destinations that have been closed */
};

static void tick(pf_sender *sender)
{
    sender->now_us = pf_monotonic_us();
    sender->now_ms = pf_wall_ms();
}

static destination *destination_of(const pf_delivery *delivery)
{
    return PF_CONTAINER(delivery->slice->queue, destination, queue);
}

static void on_turn(uv_idle_t *turn);

static void note_activity(destination *to)
{
    if (pf_list_empty(&to->answered_link)) {
        pf_list_append(&to->sender->answered, &to->answered_link);
        uv_idle_start(&to->sender->turn, on_turn);
    }
}

static void wake(destination *to)
{
    if (pf_list_empty(&to->ready_link)) {
        pf_list_append(&to->sender->ready, &to->ready_link);
    }
    note_activity(to);
}

/* Destinations. */

static void on_room(void *context)
{
    wake(context);
}

static void on_timer(uv_timer_t *timer)
{
    wake(timer->data);
}

static void on_unreachable(void *context, pf_fault fault, const char *text)
{
    destination *to = context;
    pf_verdict verdict;

    tick(to->sender);
    pf_fault_judge(fault, text, &verdict);
    pf_origin_queue_unreachable(&to->queue, &verdict, to->sender->now_us);
    wake(to);
}

static void open_pool(destination *to)
{
    pf_sender *sender = to->sender;
    pf_pool_options options = {.context = to, .on_room = on_room, .on_unreachable = on_unreachable};

    pf_origin_connection_caps(to->queue.limits, sender->context->sender_count, sender->number, &options);
    options.eager = sender->context->settings->relentless;
    to->pool = pf_pool_new(sender->client, &to->queue.limits->origin, &options);
}

static void close_pool(destination *to)
{
    to->queue.counters.connections_opened += pf_pool_get_stats(to->pool).connections_opened;
    pf_pool_close(to->pool);
}

static destination *destination_new(pf_sender *sender, pf_origin_limits *limits)
{
    destination *to = PF_NEW(destination);

    pf_limit_table_retain(sender->context->limits, limits);
    pf_origin_queue_init(&to->queue, limits, &sender->outbox);
    to->sender = sender;
    to->service = pf_service_of(limits->origin.host);
    pf_list_init(&to->ready_link);
    pf_list_init(&to->answered_link);
    pf_list_init(&to->idle_link);
    uv_timer_init(sender->loop, &to->timer);
    to->timer.data = to;
    sender->open_handles++;
    open_pool(to);
    pf_map_put(&sender->destinations, pf_str_of(limits->origin.text), to);
    return to;
}

static void handle_closed(pf_sender *sender)
{
    if (--sender->open_handles == 0) {
        free(sender);
    }
}

static void on_destination_closed(uv_handle_t *timer)
{
    destination *to = timer->data;
    handle_closed(to->sender);
    free(to);
}

static void leave_idle_list(destination *to)
{
    to->sender->idle_count -= !pf_list_empty(&to->idle_link);
    pf_list_remove(&to->idle_link);
}

static void destination_close(destination *to)
{
    pf_sender *sender = to->sender;

    leave_idle_list(to);
    pf_list_remove(&to->ready_link);
    pf_list_remove(&to->answered_link);
    pf_map_remove(&sender->destinations, pf_str_of(to->queue.limits->origin.text));
    close_pool(to);
    pf_counters_add(&sender->retired, &to->queue.counters);
    pf_token_cache_deinit(&to->tokens);
    pf_origin_queue_deinit(&to->queue);
    pf_limit_table_drop(sender->context->limits, to->queue.limits, sender->now_us);
    uv_close((uv_handle_t *)&to->timer, on_destination_closed);
}

static void close_idle(pf_sender *sender, int64_t idle_before_us)
{
    PF_LIST_EACH (link, &sender->idle) {
        destination *to = PF_CONTAINER(link, destination, idle_link);
        if (to->idle_since_us >= idle_before_us && sender->idle_count <= MAX_IDLE_DESTINATIONS) {
            break;
        }
        destination_close(to);
    }
}

static void free_spare_pushes(pf_sender *sender)
{
    for (pf_list *link; (link = pf_list_pop(&sender->spare_pushes));) {
        pf_push_free(PF_CONTAINER(link, pf_push, link));
    }
}

static void on_tidy(uv_timer_t *timer)
{
    pf_sender *sender = timer->data;

    tick(sender);
    close_idle(sender, sender->now_us - sender->context->settings->network.idle_timeout_ms * 1000);
    if (sender->idle_count == sender->destinations.count) {
        free_spare_pushes(sender);
    }
}

/* Pushes. */

static void end_push(destination *to, pf_push *push)
{
    pf_list_append(to->sender->spare_pushes.next, &push->link);
    to->sender->in_flight--;
    wake(to);
}

static void on_reply(pf_request *request, const pf_reply *reply)
{
    pf_push *push = PF_CONTAINER(request, pf_push, request);
    destination *to = destination_of(push->delivery);
    pf_sender *sender = to->sender;
    pf_verdict verdict;

    if (!sender->replies_timed) {
        sender->replies_timed = true;
        tick(sender);
    }
    pf_push_judge(push, reply, to->service, sender->now_ms, &verdict);
    if (reply->fault == PF_FAULT_ABORTED) {
        pf_origin_queue_aborted(&to->queue, push->delivery, sender->now_us);
    } else if (reply->fault == PF_FAULT_UNPROCESSED) {
        pf_origin_queue_bounced(&to->queue, push->delivery, &verdict, sender->now_us);
    } else {
        pf_origin_queue_replied(&to->queue, push->delivery, &verdict, reply->fault ? 0 : reply->code, sender->now_us);
    }
    end_push(to, push);
}

/* False, with a verdict, if there is none to be had. */
static bool find_token(destination *to, const pf_slice *slice, pf_token **token, pf_verdict *verdict)
{
    const pf_origin_limits *limits = to->queue.limits;
    const char *identity = slice->identity->name;
    pf_why why;

    *token = NULL;
    if (limits->settings && !limits->settings->vapid) {
        return true;
    }
    pf_err err = pf_token_cache_get(&to->tokens, to->sender->context->keyring, identity, &limits->origin,
                                    to->sender->now_ms, token, &why);
    if (err == PF_ENOTFOUND) {
        pf_verdict_unknown_identity(verdict, pf_str_of(identity));
        /* A named identity was there when the job was taken, so a reload or another node may still have it. */
        if (!slice->own_identity && strcmp(identity, PF_DEFAULT_IDENTITY) != 0) {
            pf_log_repeated(PF_LOG_ERROR, "identity", "a job needs the identity \"%s\", which is not configured here",
                            identity);
            verdict->status = PF_PENDING;
        }
    } else if (err) {
        pf_log_repeated(PF_LOG_ERROR, "token", "cannot sign a VAPID token: %s", why.text);
        pf_verdict_set(verdict, PF_PENDING, PF_REASON_AUTH, "cannot sign a VAPID token: %.200s", why.text);
    }
    return !err;
}

static void add_to_group(destination *to, pf_delivery *delivery, push_group *group)
{
    pf_sender *sender = to->sender;
    pf_token *token;
    pf_verdict verdict;

    if (!find_token(to, delivery->slice, &token, &verdict)) {
        pf_origin_queue_withdraw(&to->queue, delivery, &verdict, sender->now_us);
        return;
    }
    pf_list *spare = pf_list_pop(&sender->spare_pushes);
    pf_push *push = spare ? PF_CONTAINER(spare, pf_push, link) : pf_push_new();
    pf_push_plan plan = {pf_send_job_ttl_left(delivery->slice->job, delivery->slice->started_us, sender->now_us),
                         to->service, to->queue.limits->settings};

    push->delivery = delivery;
    pf_push_use_token(push, token);
    pf_push_prepare(push, &plan, &group->sealings[group->sealing_count]);
    push->request.on_done = on_reply;
    group->sealing_count += push->encrypted;
    group->pushes[group->count++] = push;
    sender->in_flight++;
}

static void sleep_until(destination *to, int64_t wake_us)
{
    if (wake_us == INT64_MAX) {
        uv_timer_stop(&to->timer);
    } else {
        uv_timer_start(&to->timer, on_timer, (uint64_t)(MAX(wake_us - to->sender->now_us, 1) + 999) / 1000, 0);
    }
}

/* Adds what may go now. True if the destination should be asked again; otherwise it has arranged to be woken. */
static bool contribute(destination *to, push_group *group)
{
    pf_sender *sender = to->sender;
    pf_origin_queue *queue = &to->queue;
    int64_t wake_us;
    size_t room = pf_pool_room(to->pool);
    size_t allowed = pf_origin_queue_ready(queue, room > 0, sender->now_us, &wake_us);

    note_activity(to);
    if (allowed == 0) {
        /* A first connection is seen through even if its rows have been recalled. When memory is crowded they go sooner
         * than it times out, and an origin that never answers would never be found to be down. */
        if (queue->queue.waiting > 0 || room > 0 || pf_pool_get_stats(to->pool).connections > 0) {
            pf_pool_set_demand(to->pool, 0);
        }
    } else if (sender->in_flight < CROWDED_IN_FLIGHT || queue->in_flight < MODEST_IN_FLIGHT) {
        /* Asking for no more than is already in flight doubles the pool at most, so it stops near what is needed. */
        pf_pool_set_demand(to->pool, room > 0 ? 0 : MIN(allowed, MAX(queue->in_flight, MIN_DEMAND)));
    } else {
        room = 0;
    }
    size_t quota = MIN(MIN(allowed, room), PF_P256_BATCH - group->count);
    if (quota == 0) {
        sleep_until(to, wake_us);
        return false;
    }
    for (pf_delivery *delivery; quota-- > 0 && (delivery = pf_origin_queue_take(queue, sender->now_us));) {
        add_to_group(to, delivery, group);
    }
    return true;
}

/* Each destination is asked once for each group, since its pool's room changes only when the group is submitted. */
static void gather_group(pf_sender *sender, push_group *group)
{
    pf_list asked;
    pf_list_init(&asked);

    for (pf_list *link; group->count < PF_P256_BATCH && (link = pf_list_pop(&sender->ready));) {
        pf_list_append(&asked, link);
        if (!contribute(PF_CONTAINER(link, destination, ready_link), group)) {
            pf_list_remove(link);
        }
    }
    pf_list_splice(&sender->ready, &asked);
}

static void submit_group(pf_sender *sender, push_group *group)
{
    static const pf_verdict off_curve = {PF_INVALID, PF_REASON_BAD_KEYS, 0, "p256dh: not a point on the P-256 curve"};

    pf_ece_seal(sender->ece, group->sealings, group->sealing_count);
    tick(sender);

    const pf_sealing *sealing = group->sealings;
    for (size_t i = 0; i < group->count; i++) {
        pf_push *push = group->pushes[i];
        destination *to = destination_of(push->delivery);
        if (push->encrypted) {
            if (!(sealing++)->ok) {
                pf_origin_queue_withdraw(&to->queue, push->delivery, &off_curve, sender->now_us);
                end_push(to, push);
                continue;
            }
            pf_push_sealed(push, sealing - 1);
        }
        pf_pool_submit(to->pool, &push->request);
    }
    group->count = 0;
    group->sealing_count = 0;
}

/* A turn. */

static bool may_send(const pf_sender *sender)
{
    return !pf_list_empty(&sender->ready) && sender->now_us < sender->send_until_us;
}

static void hand_over(pf_sender *sender)
{
    for (pf_list *link; (link = pf_list_pop(&sender->answered));) {
        destination *to = PF_CONTAINER(link, destination, answered_link);
        pf_origin_queue_flush(&to->queue, sender->now_us);
        if (to->queue.slices == 0 && pf_list_empty(&to->idle_link)) {
            to->idle_since_us = sender->now_us;
            pf_list_append(&sender->idle, &to->idle_link);
            sender->idle_count++;
        }
    }
    close_idle(sender, INT64_MIN);
    if (!pf_outbox_empty(&sender->outbox)) {
        sender->events.on_output(sender->events.context, &sender->outbox);
    }
}

static void on_turn(uv_idle_t *turn)
{
    pf_sender *sender = turn->data;

    tick(sender);
    sender->replies_timed = false;
    for (size_t groups = 0; groups < GROUPS_PER_TURN && may_send(sender); groups++) {
        gather_group(sender, &sender->group);
        submit_group(sender, &sender->group);
    }
    if (!may_send(sender)) {
        uv_idle_stop(turn);
    }
    hand_over(sender);
}

/* The interface. */

pf_err pf_sender_new(uv_loop_t *loop, pf_sender_context *context, unsigned number, const pf_sender_events *events,
                     pf_sender **out, pf_why *why)
{
    pf_client *client;
    pf_err err = pf_client_new(loop, context->network, context->sockets_each, &client, why);
    if (err) {
        return err;
    }
    pf_sender *sender = *out = PF_NEW(pf_sender);
    sender->loop = loop;
    sender->context = context;
    sender->number = number;
    sender->events = *events;
    sender->client = client;
    sender->ece = pf_ece_new(context->settings->crypto);
    sender->send_until_us = INT64_MAX;
    pf_list_init(&sender->ready);
    pf_list_init(&sender->answered);
    pf_list_init(&sender->idle);
    pf_list_init(&sender->spare_pushes);
    pf_outbox_init(&sender->outbox);

    uv_idle_init(loop, &sender->turn);
    uv_timer_init(loop, &sender->tidy);
    sender->turn.data = sender;
    sender->tidy.data = sender;
    sender->open_handles = 2;
    uv_timer_start(&sender->tidy, on_tidy, TIDY_PERIOD_MS, TIDY_PERIOD_MS);
    return PF_OK;
}

static void on_closed(uv_handle_t *handle)
{
    handle_closed(handle->data);
}

void pf_sender_close(pf_sender *sender)
{
    assert(sender->idle_count == sender->destinations.count);
    close_idle(sender, INT64_MAX);
    pf_map_deinit(&sender->destinations);
    free_spare_pushes(sender);
    pf_ece_free(sender->ece);
    pf_client_close(sender->client);
    uv_close((uv_handle_t *)&sender->turn, on_closed);
    uv_close((uv_handle_t *)&sender->tidy, on_closed);
}

void pf_sender_give(pf_sender *sender, pf_slice *slice)
{
    pf_origin_limits *limits = slice->identity->origin;
    destination *to = pf_map_get(&sender->destinations, pf_str_of(limits->origin.text));

    to = to ? to : destination_new(sender, limits);
    leave_idle_list(to);
    tick(sender);
    pf_origin_queue_add(&to->queue, slice, sender->context->keyring, sender->now_us);
    wake(to);
    if (slice->job->priority == 0) {
        pf_list_remove(&to->ready_link);
        pf_list_append(sender->ready.next, &to->ready_link);
    }
}

void pf_sender_check_recalls(pf_sender *sender)
{
    size_t cursor = 0;

    tick(sender);
    for (destination *to; (to = pf_map_next(&sender->destinations, &cursor));) {
        size_t waiting = to->queue.queue.waiting;
        pf_origin_queue_check_recalls(&to->queue, sender->now_us);
        if (to->queue.queue.waiting != waiting) {
            wake(to);
        }
    }
}

void pf_sender_abort(pf_sender *sender)
{
    size_t cursor = 0;
    for (destination *to; (to = pf_map_next(&sender->destinations, &cursor));) {
        if (to->queue.in_flight > 0) {
            close_pool(to);
            open_pool(to);
        }
    }
}

void pf_sender_send_until(pf_sender *sender, int64_t deadline_us)
{
    if (deadline_us > sender->send_until_us && !pf_list_empty(&sender->ready)) {
        uv_idle_start(&sender->turn, on_turn);
    }
    sender->send_until_us = deadline_us;
}

static void describe(destination *to, pf_origin_stats *stats)
{
    pf_origin_limits *limits = to->queue.limits;
    pf_pool_stats pool = pf_pool_get_stats(to->pool);

    memcpy(stats->origin, limits->origin.text, sizeof stats->origin);
    stats->configured = limits->settings != NULL;
    stats->protocol = pool.protocol;
    stats->connections = pool.connections;
    stats->in_flight = to->queue.in_flight;
    stats->queued = to->queue.queue.waiting;
    stats->token_expires_ms = to->tokens.expires_ms;
    stats->counters = to->queue.counters;
    stats->counters.connections_opened += pool.connections_opened;
    pf_origin_limits_describe(limits, to->sender->now_us, to->sender->now_ms, stats);
}

void pf_sender_stats(pf_sender *sender, pf_stats *stats)
{
    tick(sender);
    *stats = (pf_stats){
        .threads = 1,
        .crypto = pf_ece_backend(sender->ece),
        .counters = sender->retired,
        .origins = pf_alloc(sender->destinations.count, sizeof *stats->origins),
    };
    size_t cursor = 0;
    for (destination *to; (to = pf_map_next(&sender->destinations, &cursor));) {
        pf_origin_stats *origin = &stats->origins[stats->origin_count++];
        describe(to, origin);
        pf_counters_add(&stats->counters, &origin->counters);
    }
}
