#include "dispatch/worker.h"

#include <pthread.h>

#include "base/clock.h"

enum {
    /* Together, the most that outcomes can lag behind while sending goes on. */
    REPORT_PERIOD_MS = 40,
    REPORT_OVERDUE_MS = 60,
    FAILED_REPORT_WAIT_MS = 250,
    IDLE_PERIOD_MS = 1000,
    STATS_GAP_US_PER_ORIGIN = 50,
};

typedef struct {
    pf_lease *lease;
    bool underway;
    size_t outcomes_at; /* in the report's buffer */
} report_entry;

/* Entries and checkpoints are in step. */
typedef struct {
    pf_task task;
    pf_mail receipt;
    report_entry *entries;
    pf_checkpoint *checkpoints;
    size_t count;
    pf_buf outcomes;
    bool last_chance;
} report;

struct pf_worker {
    pthread_t thread;
    uv_loop_t loop;
    pf_mailbox *mailbox;
    pf_store_thread *store_thread;
    pf_worker_events events;
    pf_courier *courier;
    uv_timer_t timer;
    pf_mail quit;

    pf_list leases;
    size_t lease_count;
    report report;
    enum {
        REPORT_NONE,
        REPORT_SENT,
        REPORT_FAILED,
    } reporting;
    bool urgent;             /* the feeder is waiting for the next report */
    int64_t report_until_us; /* may send until then, as far as the store is concerned */
    int64_t lease_until_us;
    bool aborted;

    /* Set by other threads, which then poke. */
    _Atomic int64_t deadline_us;
    atomic_bool recalls, abort_wanted, poked;
    pf_mail poke;

    pthread_mutex_t stats_lock;
    pf_stats stats;
    int64_t stats_due_us;
};

static void on_timer(uv_timer_t *timer);

static void run_timer_in(pf_worker *worker, uint64_t delay_ms)
{
    if (!uv_is_active((uv_handle_t *)&worker->timer) || uv_timer_get_due_in(&worker->timer) > delay_ms) {
        uv_timer_start(&worker->timer, on_timer, delay_ms, 0);
    }
}

static void update_deadline(pf_worker *worker)
{
    pf_courier_send_until(worker->courier, MIN(worker->lease_until_us, worker->report_until_us));
}

/* The copy's cost follows the number of origins, and so does the gap between copies. */
static void publish_stats(pf_worker *worker)
{
    int64_t now_us = pf_monotonic_us();
    if (now_us < worker->stats_due_us) {
        return;
    }
    pf_stats fresh;
    pf_courier_stats(worker->courier, &fresh);
    worker->stats_due_us = now_us + (int64_t)fresh.origin_count * STATS_GAP_US_PER_ORIGIN;

    pthread_mutex_lock(&worker->stats_lock);
    pf_stats_deinit(&worker->stats);
    worker->stats = fresh;
    pthread_mutex_unlock(&worker->stats_lock);
}

/* Reports. */

static bool report_counts(const report *sent)
{
    return sent->task.err == PF_OK || sent->last_chance;
}

static void on_receipt(pf_mail *mail)
{
    pf_worker *worker = PF_CONTAINER(mail, pf_worker, report.receipt);
    report *sent = &worker->report;

    for (size_t i = 0; i < sent->count; i++) {
        pf_lease *lease = sent->entries[i].lease;
        if (!report_counts(sent)) {
            lease->parcel.changed = true;
            lease->held.underway |= sent->entries[i].underway;
        } else if (sent->checkpoints[i].release) {
            pf_list_remove(&lease->held.link);
            worker->lease_count--;
            pf_batch_free(lease->parcel.batch);
            free(lease);
        } else if (sent->checkpoints[i].lost && !lease->held.returned) {
            pf_courier_recall(worker->courier, &lease->parcel);
        }
    }
    bool failed = sent->task.err != PF_OK;
    worker->reporting = failed ? REPORT_FAILED : REPORT_NONE;
    worker->report_until_us = failed ? 0 : INT64_MAX;
    update_deadline(worker);
    if (failed) {
        uv_timer_start(&worker->timer, on_timer, FAILED_REPORT_WAIT_MS, 0);
    } else if (worker->urgent) {
        run_timer_in(worker, 0);
    }
}

static pf_err run_report(pf_task *task, pf_store *store)
{
    report *sent = PF_CONTAINER(task, report, task);
    return pf_store_checkpoint(store, sent->checkpoints, sent->count, &task->why);
}

/* On the store thread. */
static void on_reported(pf_task *task)
{
    pf_worker *worker = PF_CONTAINER(task, pf_worker, report.task);
    report *sent = &worker->report;

    for (size_t i = 0; i < sent->count && report_counts(sent); i++) {
        if (sent->entries[i].underway) {
            worker->events.on_underway(worker->events.context, sent->entries[i].lease);
        }
        if (sent->checkpoints[i].release) {
            worker->events.on_released(worker->events.context, sent->entries[i].lease);
        }
    }
    pf_mailbox_post(worker->mailbox, &sent->receipt, on_receipt);
}

static void add_to_report(report *next, pf_lease *lease)
{
    size_t start = next->outcomes.len;

    pf_batch_pack_outcomes(lease->parcel.batch, &next->outcomes);
    next->entries[next->count] = (report_entry){lease, lease->held.underway, start};
    next->checkpoints[next->count++] = (pf_checkpoint){
        .batch_id = lease->parcel.batch->id,
        .fence = lease->fence,
        .outcomes.len = next->outcomes.len - start,
        .release = lease->held.returned,
        .due_ms = lease->held.due_ms,
    };
    lease->parcel.changed = false;
    lease->held.underway = false;
}

static void send_report(pf_worker *worker)
{
    report *next = &worker->report;

    next->entries = pf_realloc(next->entries, worker->lease_count, sizeof *next->entries);
    next->checkpoints = pf_realloc(next->checkpoints, worker->lease_count, sizeof *next->checkpoints);
    next->count = 0;
    next->outcomes.len = 0;
    PF_LIST_EACH (link, &worker->leases) {
        pf_lease *lease = PF_CONTAINER(link, pf_lease, held.link);
        if (lease->parcel.changed || lease->held.underway || lease->held.returned) {
            add_to_report(next, lease);
        }
    }
    worker->urgent = false;
    if (next->count == 0) {
        return;
    }
    for (size_t i = 0; i < next->count; i++) {
        next->checkpoints[i].outcomes.ptr = next->outcomes.ptr + next->entries[i].outcomes_at;
    }
    next->last_chance = worker->aborted;
    next->task = (pf_task){.run = run_report, .done = on_reported};
    worker->reporting = REPORT_SENT;
    worker->report_until_us = MIN(worker->report_until_us, pf_monotonic_us() + REPORT_OVERDUE_MS * 1000);
    update_deadline(worker);
    pf_store_thread_post(worker->store_thread, &next->task);
}

static void on_timer(uv_timer_t *timer)
{
    pf_worker *worker = timer->data;

    publish_stats(worker);
    if (worker->reporting != REPORT_SENT) {
        send_report(worker);
    }
    run_timer_in(worker, worker->lease_count > 0 ? REPORT_PERIOD_MS : IDLE_PERIOD_MS);
}

static void report_soon(pf_worker *worker)
{
    worker->urgent = true;
    if (worker->reporting == REPORT_NONE) {
        run_timer_in(worker, 0);
    }
}

/* From the courier. */

static void on_underway(void *context, pf_parcel *parcel)
{
    PF_CONTAINER(parcel, pf_lease, parcel)->held.underway = true;
    report_soon(context);
}

static void on_returned(void *context, pf_parcel *parcel, int64_t due_ms)
{
    pf_lease *lease = PF_CONTAINER(parcel, pf_lease, parcel);

    lease->held.returned = true;
    lease->held.due_ms = due_ms;
    /* If the database's clock is ahead of ours, a batch comes back with nothing due yet. That must not spin. */
    if (parcel->changed || lease->recalled) {
        report_soon(context);
    }
}

/* From other threads. */

static void on_lease(pf_mail *mail)
{
    pf_lease *lease = PF_CONTAINER(mail, pf_lease, mail);
    pf_worker *worker = lease->worker;

    pf_list_append(&worker->leases, &lease->held.link);
    worker->lease_count++;
    pf_courier_give(worker->courier, &lease->parcel);
    if (lease->recalled) {
        pf_courier_recall(worker->courier, &lease->parcel);
    }
    run_timer_in(worker, REPORT_PERIOD_MS);
}

void pf_worker_give(pf_worker *worker, pf_lease *lease)
{
    pf_mailbox_post(worker->mailbox, &lease->mail, on_lease);
}

static void on_poke(pf_mail *mail)
{
    pf_worker *worker = PF_CONTAINER(mail, pf_worker, poke);

    /* Read in the opposite order to the one they are written in. */
    worker->poked = false;
    bool abort_wanted = worker->abort_wanted;
    worker->lease_until_us = worker->deadline_us;
    if (atomic_exchange(&worker->recalls, false)) {
        PF_LIST_EACH (link, &worker->leases) {
            pf_lease *lease = PF_CONTAINER(link, pf_lease, held.link);
            if (lease->recalled && !lease->held.returned) {
                pf_courier_recall(worker->courier, &lease->parcel);
            }
        }
    }
    if (abort_wanted && !worker->aborted) {
        worker->aborted = true;
        pf_courier_abort(worker->courier);
    }
    update_deadline(worker);
}

static void poke(pf_worker *worker)
{
    if (!atomic_exchange(&worker->poked, true)) {
        pf_mailbox_post(worker->mailbox, &worker->poke, on_poke);
    }
}

void pf_worker_recall(pf_lease *lease)
{
    if (!atomic_exchange(&lease->recalled, true)) {
        lease->worker->recalls = true;
        poke(lease->worker);
    }
}

void pf_worker_send_until(pf_worker *worker, int64_t deadline_us)
{
    worker->deadline_us = deadline_us;
    poke(worker);
}

void pf_worker_abort(pf_worker *worker)
{
    worker->abort_wanted = true;
    poke(worker);
}

void pf_worker_add_stats(pf_worker *worker, pf_stats *sum)
{
    pthread_mutex_lock(&worker->stats_lock);
    pf_stats_add(sum, &worker->stats);
    pthread_mutex_unlock(&worker->stats_lock);
}

/* The thread. */

static void *run_loop(void *context)
{
    pf_worker *worker = context;
    pthread_setname_np(pthread_self(), "pushfan-worker");
    uv_run(&worker->loop, UV_RUN_DEFAULT);
    return NULL;
}

static void on_quit(pf_mail *mail)
{
    pf_worker *worker = PF_CONTAINER(mail, pf_worker, quit);

    pf_courier_close(worker->courier);
    pf_mailbox_close(worker->mailbox);
    uv_close((uv_handle_t *)&worker->timer, NULL);
}

static void dispose(pf_worker *worker)
{
    uv_loop_close(&worker->loop);
    pthread_mutex_destroy(&worker->stats_lock);
    pf_stats_deinit(&worker->stats);
    pf_buf_deinit(&worker->report.outcomes);
    free(worker->report.entries);
    free(worker->report.checkpoints);
    free(worker);
}

pf_err pf_worker_start(pf_depot *depot, unsigned number, pf_store_thread *store_thread, const pf_worker_events *events,
                       pf_worker **out, pf_why *why)
{
    pf_worker *worker = PF_NEW(pf_worker);
    int failure = uv_loop_init(&worker->loop);
    if (failure) {
        free(worker);
        return pf_fail(why, PF_EIO, "cannot start a worker: %s", uv_strerror(failure));
    }
    worker->store_thread = store_thread;
    worker->events = *events;
    worker->report_until_us = worker->lease_until_us = INT64_MAX;
    worker->deadline_us = INT64_MAX;
    pf_list_init(&worker->leases);
    pthread_mutex_init(&worker->stats_lock, NULL);

    pf_courier_events from_courier = {.context = worker, .on_underway = on_underway, .on_returned = on_returned};
    pf_err err = pf_courier_new(&worker->loop, depot, number, &from_courier, &worker->courier, why);
    if (!err) {
        worker->mailbox = pf_mailbox_new(&worker->loop);
        uv_timer_init(&worker->loop, &worker->timer);
        worker->timer.data = worker;
        publish_stats(worker);
        failure = pthread_create(&worker->thread, NULL, run_loop, worker);
    }
    if (failure) {
        err = pf_fail(why, PF_EIO, "cannot start a worker: %s", strerror(failure));
        on_quit(&worker->quit);
    }
    if (err) {
        uv_run(&worker->loop, UV_RUN_DEFAULT);
        dispose(worker);
        return err;
    }
    *out = worker;
    return PF_OK;
}

void pf_worker_free(pf_worker *worker)
{
    pf_mailbox_post(worker->mailbox, &worker->quit, on_quit);
    pthread_join(worker->thread, NULL);
    dispose(worker);
}
