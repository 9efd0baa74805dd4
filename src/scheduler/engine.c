#include "scheduler/engine.h"

#include "base/clock.h"
#include "base/log.h"
#include "scheduler/scheduler.h"
#include "sender/cores.h"
#include "sender/worker.h"

enum {
    BUDGET_BASE = 40 << 20,
    BUDGET_PER_WORKER = 8 << 20,
    SHARED_POLL_MS = 250, /* other nodes' events can be lost */
    LONE_POLL_MS = 5000,  /* bounds how late a scheduled job is if the wall clock jumps */
};

struct pf_engine {
    pf_store_thread *store_thread;
    pf_sender_context *context;
    unsigned worker_count;
    pf_worker **workers;

    /* For the store's thread. */
    pf_scheduler *scheduler;
    pf_store_listener listener;
    pf_mail start_mail, stop_mail, stopped_mail;
    uv_timer_t timer;
    pf_task round;
    enum {
        NEW,
        RUNNING,
        STOPPING,
        ABORTING,
        STOPPED,
    } state;

    /* Set by whoever stops it. */
    _Atomic int64_t abort_at_us;
    pf_mailbox *reply_to;
    void (*on_stopped)(void *context);
    void *stopped_context;
};

/* From the scheduler. */

static void give(void *context, unsigned worker, pf_slice *slice)
{
    pf_worker_give(((pf_engine *)context)->workers[worker], slice);
}

static void check_recalls(void *context, unsigned worker)
{
    pf_worker_check_recalls(((pf_engine *)context)->workers[worker]);
}

static void receipt(void *context, unsigned worker)
{
    pf_worker_receipt(((pf_engine *)context)->workers[worker]);
}

/* The workers stop well before the database could give their leases to another node. */
static void renewed(void *context, int64_t began_us)
{
    pf_engine *engine = context;
    int64_t timeout_us = pf_store_thread_lease_timeout_ms(engine->store_thread) * 1000;

    for (unsigned i = 0; pf_store_thread_shared(engine->store_thread) && i < engine->worker_count; i++) {
        pf_worker_send_until(engine->workers[i], began_us + timeout_us * 3 / 4);
    }
}

/* Driving it. */

static void drive(pf_engine *engine);

static pf_err run_round(pf_task *task, pf_store *store)
{
    return pf_scheduler_run(PF_CONTAINER(task, pf_engine, round)->scheduler, store, &task->why);
}

static void on_round_done(pf_task *task)
{
    pf_engine *engine = PF_CONTAINER(task, pf_engine, round);

    if (task->err != PF_OK && task->err != PF_ESTORE) {
        pf_log_repeated(PF_LOG_ERROR, "lease", "cannot take on work: %s", task->why.text);
    }
    pf_scheduler_finish(engine->scheduler, task->err);
    drive(engine);
}

static void on_timer(uv_timer_t *timer)
{
    drive(timer->data);
}

static void on_stopped_mail(pf_mail *mail)
{
    pf_engine *engine = PF_CONTAINER(mail, pf_engine, stopped_mail);
    engine->on_stopped(engine->stopped_context);
}

static void on_timer_closed(uv_handle_t *timer)
{
    pf_engine *engine = timer->data;
    pf_mailbox_post(engine->reply_to, &engine->stopped_mail, on_stopped_mail);
}

static void drive(pf_engine *engine)
{
    if (engine->state == NEW || engine->state == STOPPED) {
        return;
    }
    if (engine->state == STOPPING && pf_monotonic_us() >= engine->abort_at_us) {
        engine->state = ABORTING;
        pf_scheduler_stop(engine->scheduler, true);
        for (unsigned i = 0; i < engine->worker_count; i++) {
            pf_worker_abort(engine->workers[i]);
        }
    }
    if (engine->state != RUNNING && pf_scheduler_idle(engine->scheduler)) {
        engine->state = STOPPED;
        uv_close((uv_handle_t *)&engine->timer, on_timer_closed);
        return;
    }
    int64_t wake_us;
    if (pf_scheduler_poll(engine->scheduler, &wake_us)) {
        engine->round = (pf_task){.run = run_round, .done = on_round_done};
        pf_store_thread_post(engine->store_thread, &engine->round);
    }
    /* The grace can be shortened at any time, so it is polled. */
    int64_t wait_us = MIN(wake_us - pf_monotonic_us(), engine->state == RUNNING ? LONE_POLL_MS * 1000 : 10000);
    uv_update_time(engine->timer.loop);
    uv_timer_start(&engine->timer, on_timer, (uint64_t)(MAX(wait_us, 1) + 999) / 1000, 0);
}

static void on_event(void *context, pf_store_event event, int64_t job_seq)
{
    pf_engine *engine = context;

    if (event != PF_EVENT_FINISHED) {
        pf_scheduler_event(engine->scheduler, event, job_seq);
        drive(engine);
    }
}

static void on_report(void *context, unsigned worker, pf_outbox *outbox)
{
    pf_engine *engine = context;

    pf_scheduler_report(engine->scheduler, worker, outbox);
    drive(engine);
}

static void on_start_mail(pf_mail *mail)
{
    pf_engine *engine = PF_CONTAINER(mail, pf_engine, start_mail);

    uv_timer_init(pf_store_thread_loop(engine->store_thread), &engine->timer);
    engine->timer.data = engine;
    engine->state = RUNNING;
    drive(engine);
}

static void on_stop_mail(pf_mail *mail)
{
    pf_engine *engine = PF_CONTAINER(mail, pf_engine, stop_mail);

    engine->state = STOPPING;
    pf_scheduler_stop(engine->scheduler, false);
    drive(engine);
}

/* From other threads. */

static pf_scheduler *make_scheduler(pf_engine *engine, const pf_dispatch_settings *settings, unsigned worker_count)
{
    bool shared = pf_store_thread_shared(engine->store_thread);
    int64_t lease_timeout_ms = pf_store_thread_lease_timeout_ms(engine->store_thread);

    return pf_scheduler_new(&(pf_scheduler_options){
        .tracking = pf_tracking_possible(&settings->tracking) ? &settings->tracking : NULL,
        .limits = engine->context->limits,
        .worker_count = worker_count,
        .budget = BUDGET_BASE + (size_t)BUDGET_PER_WORKER * worker_count,
        .poll_ms = shared ? SHARED_POLL_MS : LONE_POLL_MS,
        .renew_ms = shared ? MAX(MIN(SHARED_POLL_MS, lease_timeout_ms / 4), 1) : 0,
        .context = engine,
        .give = give,
        .check_recalls = check_recalls,
        .receipt = receipt,
        .renewed = renewed,
    });
}

pf_err pf_engine_start(const pf_dispatch_settings *settings, pf_keyring *keyring, pf_store_thread *store_thread,
                       pf_engine **out, pf_why *why)
{
    unsigned count = settings->threads ? settings->threads : pf_usable_cores();
    pf_sender_context *context;
    pf_err err = pf_sender_context_new(settings, keyring, count, &context, why);
    if (err) {
        return err;
    }
    pf_engine *engine = PF_NEW(pf_engine);
    engine->store_thread = store_thread;
    engine->context = context;
    engine->workers = pf_alloc(count, sizeof(pf_worker *));
    engine->scheduler = make_scheduler(engine, settings, count);
    engine->abort_at_us = INT64_MAX;
    engine->listener = (pf_store_listener){.on_event = on_event, .context = engine};
    pf_store_thread_listen(store_thread, &engine->listener);

    pf_worker_events events = {pf_store_thread_mailbox(store_thread), engine, on_report};
    for (; engine->worker_count < count; engine->worker_count++) {
        err = pf_worker_start(context, engine->worker_count, &events, &engine->workers[engine->worker_count], why);
        if (err) {
            pf_engine_free(engine);
            return err;
        }
    }
    pf_mailbox_post(events.mailbox, &engine->start_mail, on_start_mail);
    *out = engine;
    return PF_OK;
}

void pf_engine_stop(pf_engine *engine, int64_t grace_ms, pf_mailbox *reply_to, void (*on_stopped)(void *context),
                    void *context)
{
    int64_t abort_at_us = pf_monotonic_us() + grace_ms * 1000;

    if (abort_at_us < engine->abort_at_us) {
        engine->abort_at_us = abort_at_us;
    }
    if (!engine->reply_to) {
        engine->reply_to = reply_to;
        engine->on_stopped = on_stopped;
        engine->stopped_context = context;
        pf_mailbox_post(pf_store_thread_mailbox(engine->store_thread), &engine->stop_mail, on_stop_mail);
    }
}

void pf_engine_free(pf_engine *engine)
{
    if (!engine) {
        return;
    }
    pf_store_thread_unlisten(engine->store_thread, &engine->listener);
    for (unsigned i = 0; i < engine->worker_count; i++) {
        pf_worker_free(engine->workers[i]);
    }
    pf_scheduler_free(engine->scheduler);
    pf_sender_context_free(engine->context);
    free(engine->workers);
    free(engine);
}

pf_err pf_engine_reload(pf_engine *engine, pf_why *why)
{
    return pf_network_reload(engine->context->network, why);
}

void pf_engine_stats(pf_engine *engine, pf_stats *stats)
{
    *stats = (pf_stats){0};
    for (unsigned i = 0; i < engine->worker_count; i++) {
        pf_worker_add_stats(engine->workers[i], stats);
    }
    pf_limit_table_add_stats(engine->context->limits, pf_monotonic_us(), pf_wall_ms(), stats);
    pf_scheduler_add_stats(engine->scheduler, stats);
    pf_stats_merge_origins(stats);
}

pf_counters pf_engine_counters(pf_engine *engine)
{
    pf_counters sum = {0};
    for (unsigned i = 0; i < engine->worker_count; i++) {
        pf_worker_add_counters(engine->workers[i], &sum);
    }
    return sum;
}

void pf_engine_add_traffic(pf_engine *engine, const char *origin, const char *identity, pf_counters *sum)
{
    pf_limit_table_add_traffic(engine->context->limits, origin, identity, sum);
}
