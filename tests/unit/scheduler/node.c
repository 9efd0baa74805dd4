#include "scheduler/node.h"

#include "base/heap.h"
#include "scheduler/scheduler.h"
#include "sender/origin_queue.h"
#include "store/internal.h"
#include "support/suite.h"

/* As in sender/worker.c. */
#define REPORT_PERIOD (40 * MILLISECOND)
#define REPORT_OVERDUE (60 * MILLISECOND)

typedef struct {
    pf_origin_queue queue;
    bool open;
    int64_t wake_us;
    int64_t dial_us; /* when a connection that is being made fails; NEVER for none */
} destination;

typedef struct {
    destination destinations[MAX_ORIGINS];
    pf_outbox outbox;
    bool reporting;
    int64_t reported_us;
} worker;

typedef struct {
    pf_heap_node timer;
    destination *to;
    pf_delivery *delivery;
    unsigned row;
    reply reply;
} request;

struct node {
    world *w;
    judge *judge;
    pf_store *store;
    pf_route routes[MAX_ORIGINS];
    pf_origin_settings origins[MAX_ORIGINS];
    pf_dispatch_settings settings;
    pf_limit_table *limits;
    pf_scheduler *scheduler;
    worker workers[MAX_WORKERS];
    pf_heap requests;

    int64_t round_end_us; /* NEVER between rounds */
    pf_err round_err;
    bool draining, crashing;
};

/* Each row has its number as its payload. */
static unsigned row_of(const pf_delivery *delivery)
{
    uint64_t number;
    if (!pf_str_to_u64(delivery->to.payload, &number)) {
        abort();
    }
    return (unsigned)number;
}

static void give(void *context, unsigned number, pf_slice *slice)
{
    node *n = context;
    worker *its = &n->workers[number];
    unsigned origin = n->w->rows[row_of(PF_CONTAINER(slice->waiting.next, pf_delivery, link))].origin;
    destination *to = &its->destinations[origin];

    if (!to->open) {
        to->open = true;
        to->dial_us = NEVER;
        pf_limit_table_retain(n->limits, slice->identity->origin);
        pf_origin_queue_init(&to->queue, slice->identity->origin, &its->outbox);
    }
    pf_origin_queue_add(&to->queue, slice, NULL, virtual_now_us);
    to->wake_us = 0;
}

static void check_recalls(void *context, unsigned number)
{
    node *n = context;

    for (destination *to = n->workers[number].destinations; to < n->workers[number].destinations + MAX_ORIGINS; to++) {
        if (to->open) {
            pf_origin_queue_check_recalls(&to->queue, virtual_now_us);
        }
    }
}

static void receipt(void *context, unsigned number)
{
    ((node *)context)->workers[number].reporting = false;
}

static void renewed(void *context, int64_t began_us)
{
    (void)context, (void)began_us;
}

node *node_start(world *w, judge *j, pf_store *store)
{
    node *n = PF_NEW(node);

    *n = (node){.w = w, .judge = j, .store = store, .round_end_us = NEVER};
    for (unsigned i = 0; i < w->origin_count; i++) {
        assert_ok(pf_url_parse(pf_str_of(w->services[i].name), &n->routes[i].origin, NULL, NULL));
        n->origins[i].rate = w->services[i].configured_rate;
    }
    n->settings = (pf_dispatch_settings){
        .retry = {MAX_ATTEMPTS, 10000, 600000, w->grace_us / MILLISECOND, w->attempts_chosen},
        .routes = n->routes,
        .origins = n->origins,
        .origin_count = w->origin_count,
    };
    n->limits = pf_limit_table_new(&n->settings);
    for (unsigned i = 0; i < w->workers; i++) {
        pf_outbox_init(&n->workers[i].outbox);
    }
    /* It hardly polls, so that a lost wake-up shows as a wait. */
    n->scheduler = pf_scheduler_new(&(pf_scheduler_options){n->limits, w->workers, w->budget, 3600000, 0, n, give,
                                                            check_recalls, receipt, renewed, NULL});
    return n;
}

/* Workers. */

static void send_rows(node *n, destination *to, const service *s)
{
    int64_t now_us = virtual_now_us;
    size_t streams = service_is_out(s) && s->unreachable ? 0 : s->streams;

    for (size_t allowed;
         (allowed = pf_origin_queue_ready(&to->queue, to->queue.in_flight < streams, now_us, &to->wake_us)) > 0;) {
        if (streams == 0) {
            to->dial_us = MIN(to->dial_us, now_us + s->latency_us);
            return;
        }
        if (to->queue.in_flight == s->streams) {
            return;
        }
        pf_delivery *delivery;
        while (allowed-- > 0 && to->queue.in_flight < s->streams &&
               (delivery = pf_origin_queue_take(&to->queue, now_us))) {
            request *r = PF_NEW(request);
            *r = (request){.to = to, .delivery = delivery, .row = row_of(delivery)};
            r->reply = world_serve(n->w, &n->w->rows[r->row]);
            judge_request(n->judge, r->row, &r->reply);
            pf_heap_set(&n->requests, &r->timer, now_us + r->reply.delay_us);
        }
    }
}

static void take_replies(node *n)
{
    for (pf_heap_node *timer; (timer = pf_heap_pop(&n->requests, n->crashing ? INT64_MAX : virtual_now_us));) {
        request *r = PF_CONTAINER(timer, request, timer);
        if (n->crashing) {
            pf_origin_queue_aborted(&r->to->queue, r->delivery, virtual_now_us);
        } else {
            judge_reply(n->judge, r->row, &r->reply);
            pf_origin_queue_replied(&r->to->queue, r->delivery, &r->reply.verdict, r->reply.code, virtual_now_us);
        }
        r->to->wake_us = 0;
        free(r);
    }
}

static int64_t step_worker(node *n, unsigned number)
{
    static const pf_verdict refused = {PF_PENDING, PF_REASON_CONNECT, 0, "connection refused"};
    worker *its = &n->workers[number];
    int64_t now_us = virtual_now_us;
    bool may_send = !n->crashing && (!its->reporting || now_us < its->reported_us + REPORT_OVERDUE);
    int64_t next_us = NEVER;

    for (unsigned origin = 0; origin < n->w->origin_count; origin++) {
        destination *to = &its->destinations[origin];
        if (!to->open) {
            continue;
        }
        if (to->dial_us <= now_us) {
            to->dial_us = NEVER;
            to->wake_us = 0;
            pf_origin_queue_unreachable(&to->queue, &refused, now_us);
        }
        if (may_send && to->wake_us <= now_us) {
            send_rows(n, to, &n->w->services[origin]);
            /* libuv's timers count milliseconds. */
            to->wake_us = MAX(to->wake_us, now_us + MILLISECOND);
        }
        pf_origin_queue_flush(&to->queue, now_us);
        next_us = MIN(next_us, MIN(to->dial_us, may_send ? to->wake_us : NEVER));
    }
    if (its->reporting || pf_outbox_empty(&its->outbox)) {
        return next_us;
    }
    if (!its->outbox.urgent && !n->crashing && now_us < its->reported_us + REPORT_PERIOD) {
        return MIN(next_us, its->reported_us + REPORT_PERIOD);
    }
    its->reporting = true;
    its->reported_us = now_us;
    pf_scheduler_report(n->scheduler, number, &its->outbox);
    return now_us;
}

/* The store. A round takes effect when it begins, and the scheduler hears of that when it ends. */

void node_hear(node *n)
{
    pf_buf *events = &n->store->events;

    for (size_t i = 0; n->round_end_us == NEVER && i < pf_events_count(events); i++) {
        pf_scheduler_event(n->scheduler, pf_events_at(events, i).event, pf_events_at(events, i).job_seq);
    }
    events->len = n->round_end_us == NEVER ? 0 : events->len;
}

static pf_err run_round(node *n)
{
    bool fails = pf_prng_unit(&n->w->prng) < n->w->store_failure_share;
    pf_why why = {""};

    require(n->w, pf_store_begin(n->store, false, &why) == PF_OK, "cannot begin: %s", why.text);
    require(n->w, pf_scheduler_run(n->scheduler, n->store, &why) == PF_OK, "a round failed: %s", why.text);
    /* A transaction that is reported as failed may have been committed. */
    if (fails && pf_prng_unit(&n->w->prng) < 0.5) {
        pf_store_rollback(n->store);
    } else {
        require(n->w, pf_store_commit(n->store, &why) == PF_OK, "a commit failed: %s", why.text);
    }
    if (fails) {
        judge_interruption(n->judge, DELAYED);
    }
    return fails ? PF_ESTORE : PF_OK;
}

int64_t node_step(node *n)
{
    int64_t next_us = NEVER;

    take_replies(n);
    if (n->round_end_us <= virtual_now_us || (n->crashing && n->round_end_us != NEVER)) {
        n->round_end_us = NEVER;
        pf_scheduler_finish(n->scheduler, n->crashing ? PF_ESTORE : n->round_err);
        node_hear(n);
    }
    if (pf_scheduler_poll(n->scheduler, &next_us)) {
        n->round_err = n->crashing ? PF_ESTORE : run_round(n);
        n->round_end_us = virtual_now_us + n->w->store_latency_us;
    }
    for (unsigned i = 0; i < n->w->workers; i++) {
        int64_t worker_us = step_worker(n, i);
        next_us = MIN(next_us, worker_us);
    }
    return MIN(MIN(next_us, n->round_end_us), pf_heap_least(&n->requests));
}

typedef struct {
    const world *w;
    size_t bytes;
    unsigned job_rows[MAX_JOBS];
} census;

static void count_slice(void *context, pf_slice *slice)
{
    census *c = context;

    PF_LIST_EACH (link, &slice->waiting) {
        const pf_delivery *delivery = PF_CONTAINER(link, pf_delivery, link);
        c->bytes += pf_delivery_size(delivery);
        c->job_rows[c->w->rows[row_of(delivery)].job]++;
    }
}

void node_be_judged(node *n)
{
    census c = {.w = n->w};
    bool full[MAX_ORIGINS] = {false};

    for (unsigned i = 0; i < n->w->workers; i++) {
        for (unsigned origin = 0; origin < n->w->origin_count; origin++) {
            destination *to = &n->workers[i].destinations[origin];
            if (to->open) {
                pf_send_queue_each(&to->queue.queue, count_slice, &c);
                full[origin] |= to->queue.in_flight == n->w->services[origin].streams;
            }
        }
    }
    judge_memory(n->judge, pf_scheduler_bytes(n->scheduler), c.bytes, c.job_rows);
    if (n->draining) {
        judge_interruption(n->judge, DELAYED);
    }
    judge_waits(n->judge, full);
}

void node_drain(node *n)
{
    n->draining = true;
    pf_scheduler_stop(n->scheduler, false);
}

bool node_stopped(const node *n)
{
    return n->draining && pf_scheduler_idle(n->scheduler);
}

/* A crash is a stop in which nothing reaches the store. */
void node_free(node *n)
{
    n->crashing = n->draining = true;
    pf_scheduler_stop(n->scheduler, true);
    for (unsigned steps = 0; !node_stopped(n); steps++) {
        require(n->w, steps < 100, "the scheduler does not stop");
        node_step(n);
    }
    for (unsigned i = 0; i < n->w->workers; i++) {
        for (destination *to = n->workers[i].destinations; to < n->workers[i].destinations + MAX_ORIGINS; to++) {
            if (to->open) {
                pf_origin_queue_deinit(&to->queue);
                pf_limit_table_drop(n->limits, to->queue.limits, virtual_now_us);
            }
        }
    }
    pf_scheduler_free(n->scheduler);
    pf_limit_table_free(n->limits);
    pf_heap_deinit(&n->requests);
    free(n);
}
