#include "sender/worker.h"

#include <pthread.h>

#include "base/clock.h"

enum {
    /* Together, the most that outcomes can lag behind while sending goes on. */
    REPORT_PERIOD_MS = 40,
    REPORT_OVERDUE_MS = 60,
    IDLE_PERIOD_MS = 1000,
    STATS_GAP_US_PER_ORIGIN = 250,
};

struct pf_worker {
    pthread_t thread;
    uv_loop_t loop;
    pf_mailbox *mailbox;
    unsigned number;
    pf_worker_events events;
    pf_sender *sender;
    uv_timer_t timer;
    pf_mail quit;

    size_t rows;        /* that the sender has */
    pf_outbox gathered; /* for the next report */
    pf_outbox report;   /* the owner's, until its receipt */
    pf_mail report_mail, receipt_mail;
    bool reporting;
    int64_t report_until_us; /* may send until then, as far as the store is concerned */
    int64_t lease_until_us;
    bool aborted;

    /* Set by other threads, which then poke. */
    pthread_mutex_t lock;
    pf_list arrivals;
    _Atomic int64_t deadline_us;
    atomic_bool recalls, abort_wanted, poked;
    pf_mail poke;

    pf_stats stats; /* under the lock */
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
    pf_sender_send_until(worker->sender, MIN(worker->lease_until_us, worker->report_until_us));
}

/* The copy's cost follows the number of origins, and so does the gap between copies. False if it is too soon. */
static bool publish_stats(pf_worker *worker)
{
    int64_t now_us = pf_monotonic_us();
    if (now_us < worker->stats_due_us) {
        return false;
    }
    pf_stats fresh;
    pf_sender_stats(worker->sender, &fresh);
    worker->stats_due_us = now_us + (int64_t)fresh.origin_count * STATS_GAP_US_PER_ORIGIN;

    pthread_mutex_lock(&worker->lock);
    pf_stats_deinit(&worker->stats);
    worker->stats = fresh;
    pthread_mutex_unlock(&worker->lock);
    return true;
}

/* Reports. */

/* On the owner's thread. */
static void on_report_mail(pf_mail *mail)
{
    pf_worker *worker = PF_CONTAINER(mail, pf_worker, report_mail);
    worker->events.on_report(worker->events.context, worker->number, &worker->report);
}

/* The figures go first, so that whoever learns that a job has ended finds it counted. */
static void report(pf_worker *worker)
{
    bool published = publish_stats(worker);

    if (!worker->reporting && !pf_outbox_empty(&worker->gathered)) {
        worker->reporting = true;
        worker->report_until_us = pf_monotonic_us() + REPORT_OVERDUE_MS * 1000;
        update_deadline(worker);
        pf_outbox_move(&worker->report, &worker->gathered);
        pf_mailbox_post(worker->events.mailbox, &worker->report_mail, on_report_mail);
    }
    bool busy = worker->rows > 0 || !published || !pf_outbox_empty(&worker->gathered);
    uv_timer_start(&worker->timer, on_timer, busy ? REPORT_PERIOD_MS : IDLE_PERIOD_MS, 0);
}

static void on_timer(uv_timer_t *timer)
{
    report(timer->data);
}

static void on_receipt(pf_mail *mail)
{
    pf_worker *worker = PF_CONTAINER(mail, pf_worker, receipt_mail);

    worker->reporting = false;
    worker->report_until_us = INT64_MAX;
    update_deadline(worker);
    if (worker->gathered.urgent) {
        report(worker);
    }
}

void pf_worker_receipt(pf_worker *worker)
{
    pf_mailbox_post(worker->mailbox, &worker->receipt_mail, on_receipt);
}

static void on_output(void *context, pf_outbox *outbox)
{
    pf_worker *worker = context;

    PF_LIST_EACH (link, &outbox->deliveries) {
        worker->rows--;
    }
    pf_outbox_move(&worker->gathered, outbox);
    if (worker->gathered.urgent && !worker->reporting) {
        report(worker);
    }
}

/* From other threads. */

static void take_arrivals(pf_worker *worker)
{
    pf_list arrivals;

    pf_list_init(&arrivals);
    pthread_mutex_lock(&worker->lock);
    pf_list_splice(&arrivals, &worker->arrivals);
    pthread_mutex_unlock(&worker->lock);
    for (pf_list *link; (link = pf_list_pop(&arrivals));) {
        pf_slice *slice = PF_CONTAINER(link, pf_slice, link);
        worker->rows += slice->waiting_count;
        pf_sender_give(worker->sender, slice);
        run_timer_in(worker, REPORT_PERIOD_MS);
    }
}

static void on_poke(pf_mail *mail)
{
    pf_worker *worker = PF_CONTAINER(mail, pf_worker, poke);

    /* Read in the opposite order to the one they are written in. */
    worker->poked = false;
    bool abort_wanted = worker->abort_wanted;
    worker->lease_until_us = worker->deadline_us;
    if (atomic_exchange(&worker->recalls, false)) {
        pf_sender_check_recalls(worker->sender);
    }
    take_arrivals(worker);
    if (abort_wanted && !worker->aborted) {
        worker->aborted = true;
        pf_sender_abort(worker->sender);
    }
    update_deadline(worker);
}

static void poke(pf_worker *worker)
{
    if (!atomic_exchange(&worker->poked, true)) {
        pf_mailbox_post(worker->mailbox, &worker->poke, on_poke);
    }
}

void pf_worker_give(pf_worker *worker, pf_slice *slice)
{
    pthread_mutex_lock(&worker->lock);
    pf_list_append(&worker->arrivals, &slice->link);
    pthread_mutex_unlock(&worker->lock);
    poke(worker);
}

void pf_worker_check_recalls(pf_worker *worker)
{
    worker->recalls = true;
    poke(worker);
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
    pthread_mutex_lock(&worker->lock);
    pf_stats_add(sum, &worker->stats);
    pthread_mutex_unlock(&worker->lock);
}

void pf_worker_add_counters(pf_worker *worker, pf_counters *sum)
{
    pthread_mutex_lock(&worker->lock);
    pf_counters_add(sum, &worker->stats.counters);
    pthread_mutex_unlock(&worker->lock);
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

    pf_sender_close(worker->sender);
    pf_mailbox_close(worker->mailbox);
    uv_close((uv_handle_t *)&worker->timer, NULL);
}

static void dispose(pf_worker *worker)
{
    uv_loop_close(&worker->loop);
    pthread_mutex_destroy(&worker->lock);
    pf_stats_deinit(&worker->stats);
    free(worker);
}

pf_err pf_worker_start(pf_sender_context *context, unsigned number, const pf_worker_events *events, pf_worker **out,
                       pf_why *why)
{
    pf_worker *worker = PF_NEW(pf_worker);
    int failure = uv_loop_init(&worker->loop);
    if (failure) {
        free(worker);
        return pf_fail(why, PF_EIO, "cannot start a worker: %s", uv_strerror(failure));
    }
    worker->number = number;
    worker->events = *events;
    worker->report_until_us = worker->lease_until_us = INT64_MAX;
    worker->deadline_us = INT64_MAX;
    pf_list_init(&worker->arrivals);
    pf_outbox_init(&worker->gathered);
    pf_outbox_init(&worker->report);
    pthread_mutex_init(&worker->lock, NULL);

    pf_sender_events from_sender = {worker, on_output};
    pf_err err = pf_sender_new(&worker->loop, context, number, &from_sender, &worker->sender, why);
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
