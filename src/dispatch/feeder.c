#include "dispatch/feeder.h"

#include "base/clock.h"
#include "base/log.h"
#include "dispatch/depot.h"
#include "dispatch/renewal.h"
#include "dispatch/stock.h"

enum {
    BUDGET_BASE = 40 << 20,
    BUDGET_PER_WORKER = 8 << 20,
    /* One round is kept short, because submissions share the store thread with it. */
    LEASES_PER_ROUND = 32,
    FLOWS_PER_PAGE = 128,
    POLL_MS = 250,
    /* Also bounds how late a retry is if the wall clock jumps. */
    LONGEST_SLEEP_MS = 5000,
    STOPPING_POLL_MS = 10,
    CROWDED_TENURE_US = 3000000,
};

/* One priority's walk through the flows that are ready. */
typedef struct {
    pf_flow_key cursor;
    bool active;
    bool again;   /* work may have appeared behind the cursor */
    bool blocked; /* by the budget, at the cursor */
    bool skipped; /* something was passed over for want of memory, so a release calls for another walk */
} scan;

struct pf_feeder {
    pf_store_thread *store_thread;
    pf_depot *depot;
    pf_worker **workers;
    pf_store_listener listener;
    pf_mail start_mail, stop_mail, stopped_mail;
    uv_timer_t timer;
    enum {
        NEW,
        RUNNING,
        STOPPING,
        STOPPED,
    } state;

    pf_stock stock;
    scan scans[PF_PRIORITY_COUNT];
    bool promote_wanted, renew_wanted;
    int64_t promote_due_us, renew_due_us;

    /* The round: one task, in which everything that is wanted gets done. */
    pf_task round;
    bool round_posted, round_failed;
    int64_t renewed_us; /* when this round began to renew, or 0 */
    pf_lease *taken[LEASES_PER_ROUND + PF_PRIORITY_COUNT];
    size_t taken_count;

    _Atomic int64_t abort_at_us;
    pf_mailbox *reply_to;
    void (*on_stopped)(void *context);
    void *stopped_context;
};

static void want_scans(pf_feeder *feeder)
{
    for (size_t i = 0; i < PF_PRIORITY_COUNT; i++) {
        feeder->scans[i].again = true;
    }
}

/* Inside a round. */

/* Every priority may take one lease in a round, however many the others took. */
static bool round_is_full(const pf_feeder *feeder, pf_priority priority)
{
    return feeder->taken_count >= LEASES_PER_ROUND + (size_t)priority;
}

static pf_err take_lease(pf_feeder *feeder, pf_store *store, const pf_flow_key *key, bool *dry, pf_why *why)
{
    pf_job job;
    bool known = pf_stock_knows_job(&feeder->stock, key->job_seq);
    pf_err err = known ? PF_OK : pf_store_job_by_seq(store, key->job_seq, &job, why);
    pf_batch *batch = NULL;
    int64_t fence = 0;

    if (!err) {
        err = pf_store_lease(store, key, &batch, &fence, why);
    }
    *dry = !batch;
    if (err || !batch) {
        return err == PF_ENOTFOUND ? PF_OK : err;
    }
    unsigned worker;
    pf_lease *lease = pf_stock_add(&feeder->stock, key, known ? NULL : &job, batch, fence, &worker);
    lease->worker = feeder->workers[worker];
    feeder->taken[feeder->taken_count++] = lease;
    return PF_OK;
}

/* Leases batches to a flow. `*answer` is why it stopped, or PF_STOCK_WANTED if the round filled up first. */
static pf_err feed_flow(pf_feeder *feeder, pf_store *store, const pf_flow_key *key, pf_stock_answer *answer,
                        pf_why *why)
{
    pf_err err = PF_OK;
    bool dry = false;

    while (!err && !dry && (*answer = pf_stock_wants(&feeder->stock, key)) == PF_STOCK_WANTED) {
        if (round_is_full(feeder, key->priority)) {
            return PF_OK;
        }
        err = take_lease(feeder, store, key, &dry, why);
    }
    pf_supply *supply = pf_stock_find(&feeder->stock, key);
    if (dry) {
        *answer = PF_STOCK_ENOUGH;
        if (supply) {
            supply->dry = true;
        }
    }
    return err;
}

static pf_err feed_hungry(pf_feeder *feeder, pf_store *store, pf_why *why)
{
    for (pf_supply *supply; (supply = pf_stock_hungriest(&feeder->stock));) {
        pf_stock_answer answer;
        pf_err err = feed_flow(feeder, store, &supply->key, &answer, why);
        if (err || answer == PF_STOCK_WANTED) {
            return err;
        }
        scan *walk = &feeder->scans[supply->key.priority];
        walk->skipped |= answer != PF_STOCK_ENOUGH;
        walk->again |= answer != PF_STOCK_ENOUGH && supply->leases == 0;
        pf_stock_sate(&feeder->stock, supply);
    }
    return PF_OK;
}

static pf_err scan_page(pf_feeder *feeder, pf_store *store, scan *walk, pf_why *why)
{
    pf_flow_key flows[FLOWS_PER_PAGE];
    size_t count = FLOWS_PER_PAGE;
    pf_err err = pf_store_ready_flows(store, &walk->cursor, flows, &count, why);

    for (size_t i = 0; !err && i < count; i++) {
        pf_supply *supply = pf_stock_find(&feeder->stock, &flows[i]);
        if (supply) {
            supply->dry = false;
        }
        pf_stock_answer answer;
        err = feed_flow(feeder, store, &flows[i], &answer, why);
        if (err || answer == PF_STOCK_WANTED || answer == PF_STOCK_FULL) {
            walk->blocked = answer == PF_STOCK_FULL;
            return err;
        }
        walk->cursor = flows[i];
        if (answer == PF_STOCK_ORIGIN_FULL) {
            walk->cursor.job_seq = INT64_MAX;
            walk->skipped = true;
        }
    }
    walk->active = count == FLOWS_PER_PAGE;
    return err;
}

static bool scan_has_work(const scan *walk)
{
    return walk->active ? !walk->blocked : walk->again;
}

static pf_err advance_scan(pf_feeder *feeder, pf_store *store, pf_priority priority, pf_why *why)
{
    scan *walk = &feeder->scans[priority];

    if (!scan_has_work(walk)) {
        return PF_OK;
    }
    if (!walk->active) {
        *walk = (scan){.cursor.priority = priority, .active = true};
    }
    return scan_page(feeder, store, walk, why);
}

static pf_err promote(pf_feeder *feeder, pf_store *store, pf_why *why)
{
    int64_t wait_ms = -1;
    pf_err err = pf_store_promote(store, &wait_ms, why);
    int64_t longest_ms = pf_store_thread_shared(feeder->store_thread) ? POLL_MS : LONGEST_SLEEP_MS;

    feeder->promote_wanted = false;
    feeder->promote_due_us = pf_monotonic_us() + (wait_ms < 0 ? longest_ms : MIN(wait_ms, longest_ms)) * 1000;
    want_scans(feeder);
    return err;
}

static pf_err run_round(pf_task *task, pf_store *store)
{
    pf_feeder *feeder = PF_CONTAINER(task, pf_feeder, round);
    pf_err err = PF_OK;

    if (feeder->renew_wanted) {
        feeder->renew_wanted = false;
        feeder->renewed_us = pf_monotonic_us();
        err = pf_renew_leases(&feeder->stock, store, &task->why);
    }
    if (err || feeder->state != RUNNING) {
        return err;
    }
    if (feeder->promote_wanted) {
        err = promote(feeder, store, &task->why);
    }
    if (!err) {
        err = advance_scan(feeder, store, PF_PRIORITY_HIGH, &task->why);
    }
    if (!err) {
        err = feed_hungry(feeder, store, &task->why);
    }
    for (pf_priority priority = PF_PRIORITY_NORMAL; !err && priority < PF_PRIORITY_COUNT; priority++) {
        err = advance_scan(feeder, store, priority, &task->why);
    }
    return err;
}

/* Between rounds. */

static void on_timer(uv_timer_t *timer);
static void on_round_done(pf_task *task);

static bool is_crowded(const pf_feeder *feeder)
{
    for (size_t i = 0; i < PF_PRIORITY_COUNT; i++) {
        if (feeder->scans[i].blocked) {
            return true;
        }
    }
    return false;
}

static bool round_has_work(const pf_feeder *feeder)
{
    bool wanted = feeder->promote_wanted || pf_stock_hungriest(&feeder->stock);
    for (size_t i = 0; i < PF_PRIORITY_COUNT; i++) {
        wanted |= scan_has_work(&feeder->scans[i]);
    }
    return feeder->renew_wanted || (wanted && feeder->state == RUNNING);
}

static int64_t sleep_ms(const pf_feeder *feeder)
{
    if (feeder->state == STOPPING) {
        return STOPPING_POLL_MS;
    }
    if (feeder->round_failed) {
        return POLL_MS;
    }
    int64_t wait_ms = (MIN(feeder->promote_due_us, feeder->renew_due_us) - pf_monotonic_us() + 999) / 1000;
    return MAX(is_crowded(feeder) ? MIN(wait_ms, POLL_MS) : wait_ms, 1);
}

/* After a failure only the timer starts the next round, so that a broken store is not hammered. */
static void consider_round(pf_feeder *feeder)
{
    if (feeder->state != RUNNING && feeder->state != STOPPING) {
        return;
    }
    if (!feeder->round_posted && !feeder->round_failed && round_has_work(feeder)) {
        feeder->round_posted = true;
        feeder->renewed_us = 0;
        feeder->round = (pf_task){.run = run_round, .done = on_round_done};
        pf_store_thread_post(feeder->store_thread, &feeder->round);
    }
    uint64_t delay_ms = (uint64_t)sleep_ms(feeder);
    if (!uv_is_active((uv_handle_t *)&feeder->timer) || uv_timer_get_due_in(&feeder->timer) > delay_ms) {
        uv_update_time(feeder->timer.loop);
        uv_timer_start(&feeder->timer, on_timer, delay_ms, 0);
    }
}

/* The workers stop well before the database could give their leases to another node. */
static void extend_deadline(pf_feeder *feeder)
{
    int64_t timeout_us = pf_store_thread_lease_timeout_ms(feeder->store_thread) * 1000;

    feeder->renew_due_us = feeder->renewed_us + MIN(POLL_MS * 1000, timeout_us / 4);
    for (unsigned i = 0; i < feeder->depot->courier_count; i++) {
        pf_worker_send_until(feeder->workers[i], feeder->renewed_us + timeout_us * 3 / 4);
    }
}

static void on_round_done(pf_task *task)
{
    pf_feeder *feeder = PF_CONTAINER(task, pf_feeder, round);

    feeder->round_posted = false;
    feeder->round_failed = task->err != PF_OK;
    if (feeder->round_failed) {
        /* The leases may have been written all the same. Renewing frees those that we do not claim. */
        feeder->renew_wanted = feeder->promote_wanted = true;
        if (task->err != PF_ESTORE) {
            pf_log_repeated(PF_LOG_ERROR, "lease", "cannot take on work: %s", task->why.text);
        }
    } else if (feeder->renewed_us && pf_store_thread_shared(feeder->store_thread)) {
        extend_deadline(feeder);
    }
    for (size_t i = 0; i < feeder->taken_count; i++) {
        pf_lease *lease = feeder->taken[i];
        if (feeder->round_failed) {
            pf_stock_remove(&feeder->stock, lease);
            pf_batch_free(lease->parcel.batch);
            free(lease);
        } else {
            pf_worker_give(lease->worker, lease);
        }
    }
    feeder->taken_count = 0;
    consider_round(feeder);
}

/* Recalls a share of the leases that have been held a while, which must be slow ones. */
static void make_room(pf_feeder *feeder, int64_t now_us)
{
    size_t bytes = 0;

    PF_LIST_EACH (link, &feeder->stock.leases) {
        pf_lease *lease = PF_CONTAINER(link, pf_lease, feeder.link);
        if (now_us - lease->feeder.since_us < CROWDED_TENURE_US || bytes >= feeder->stock.budget / 8) {
            break;
        }
        bytes += lease->recalled ? 0 : lease->feeder.bytes;
        pf_worker_recall(lease);
    }
}

static void on_stopped_mail(pf_mail *mail)
{
    pf_feeder *feeder = PF_CONTAINER(mail, pf_feeder, stopped_mail);
    feeder->on_stopped(feeder->stopped_context);
}

static void on_timer_closed(uv_handle_t *timer)
{
    pf_feeder *feeder = timer->data;
    pf_mailbox_post(feeder->reply_to, &feeder->stopped_mail, on_stopped_mail);
}

static void continue_stopping(pf_feeder *feeder, int64_t now_us)
{
    if (feeder->stock.lease_count == 0 && !feeder->round_posted) {
        feeder->state = STOPPED;
        uv_close((uv_handle_t *)&feeder->timer, on_timer_closed);
        return;
    }
    PF_LIST_EACH (link, &feeder->stock.leases) {
        pf_worker_recall(PF_CONTAINER(link, pf_lease, feeder.link));
    }
    for (unsigned i = 0; now_us >= feeder->abort_at_us && i < feeder->depot->courier_count; i++) {
        pf_worker_abort(feeder->workers[i]);
    }
}

static void on_timer(uv_timer_t *timer)
{
    pf_feeder *feeder = timer->data;
    int64_t now_us = pf_monotonic_us();

    feeder->round_failed = false;
    feeder->promote_wanted |= now_us >= feeder->promote_due_us;
    feeder->renew_wanted |= now_us >= feeder->renew_due_us;
    if (feeder->state == STOPPING) {
        continue_stopping(feeder, now_us);
    } else if (is_crowded(feeder)) {
        make_room(feeder, now_us);
    }
    consider_round(feeder);
}

static void on_event(void *context, pf_store_event event, int64_t job_seq)
{
    pf_feeder *feeder = context;

    feeder->promote_wanted |= event == PF_EVENT_WORK;
    feeder->renew_wanted |= event == PF_EVENT_WITHDRAWN && (!job_seq || pf_stock_knows_job(&feeder->stock, job_seq));
    consider_round(feeder);
}

static void on_underway(void *context, pf_lease *lease)
{
    pf_feeder *feeder = context;

    pf_stock_underway(&feeder->stock, lease);
    consider_round(feeder);
}

static void on_released(void *context, pf_lease *lease)
{
    pf_feeder *feeder = context;

    pf_stock_remove(&feeder->stock, lease);
    for (scan *walk = feeder->scans; walk < feeder->scans + PF_PRIORITY_COUNT; walk++) {
        walk->again |= walk->skipped;
        walk->blocked = false;
    }
    consider_round(feeder);
}

/* From other threads. */

pf_feeder *pf_feeder_new(pf_store_thread *store_thread, pf_depot *depot)
{
    pf_feeder *feeder = PF_NEW(pf_feeder);

    feeder->store_thread = store_thread;
    feeder->depot = depot;
    feeder->renew_due_us = INT64_MAX;
    feeder->abort_at_us = INT64_MAX;
    pf_stock_init(&feeder->stock, depot, BUDGET_BASE + (size_t)BUDGET_PER_WORKER * depot->courier_count);
    feeder->listener = (pf_store_listener){.on_event = on_event, .context = feeder};
    pf_store_thread_listen(store_thread, &feeder->listener);
    return feeder;
}

void pf_feeder_free(pf_feeder *feeder)
{
    pf_store_thread_unlisten(feeder->store_thread, &feeder->listener);
    pf_stock_deinit(&feeder->stock);
    free(feeder);
}

pf_worker_events pf_feeder_worker_events(pf_feeder *feeder)
{
    return (pf_worker_events){feeder, on_underway, on_released};
}

static void on_start_mail(pf_mail *mail)
{
    pf_feeder *feeder = PF_CONTAINER(mail, pf_feeder, start_mail);

    uv_timer_init(pf_store_thread_loop(feeder->store_thread), &feeder->timer);
    feeder->timer.data = feeder;
    feeder->state = RUNNING;
    feeder->renew_wanted = feeder->promote_wanted = true;
    consider_round(feeder);
}

void pf_feeder_start(pf_feeder *feeder, pf_worker **workers)
{
    feeder->workers = workers;
    pf_mailbox_post(pf_store_thread_mailbox(feeder->store_thread), &feeder->start_mail, on_start_mail);
}

static void on_stop_mail(pf_mail *mail)
{
    pf_feeder *feeder = PF_CONTAINER(mail, pf_feeder, stop_mail);

    feeder->state = STOPPING;
    on_timer(&feeder->timer);
}

void pf_feeder_stop(pf_feeder *feeder, int64_t grace_ms, pf_mailbox *reply_to, void (*on_stopped)(void *context),
                    void *context)
{
    int64_t abort_at_us = pf_monotonic_us() + grace_ms * 1000;

    if (abort_at_us < feeder->abort_at_us) {
        feeder->abort_at_us = abort_at_us;
    }
    if (!feeder->reply_to) {
        feeder->reply_to = reply_to;
        feeder->on_stopped = on_stopped;
        feeder->stopped_context = context;
        pf_mailbox_post(pf_store_thread_mailbox(feeder->store_thread), &feeder->stop_mail, on_stop_mail);
    }
}
