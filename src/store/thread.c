#include "store/thread.h"

#include <pthread.h>

#include "store/internal.h"
#include "store/task_runner.h"

struct pf_store_thread {
    pf_store *store; /* the main one */
    bool shared;
    int64_t lease_timeout_ms;
    pf_task_runner *runners[PF_TASK_KIND_COUNT]; /* NULL where the main one does the work */

    pthread_mutex_t listeners_lock;
    pf_list listeners;

    /* The other runners' events, on their way to the store thread. */
    pthread_mutex_t events_lock;
    pf_buf events;
    pf_mail events_mail; /* posted while there are any */
};

static pf_task_runner *runner_for(const pf_store_thread *store_thread, pf_task_kind kind)
{
    return store_thread->runners[kind] ? store_thread->runners[kind] : store_thread->runners[PF_TASK_MAIN];
}

static void tell_listeners(pf_store_thread *store_thread, const pf_buf *events)
{
    pthread_mutex_lock(&store_thread->listeners_lock);
    for (size_t i = 0; i < pf_events_count(events); i++) {
        pf_job_event item = pf_events_at(events, i);
        PF_LIST_EACH (link, &store_thread->listeners) {
            pf_store_listener *listener = PF_CONTAINER(link, pf_store_listener, link);
            listener->on_event(listener->context, item.event, item.job_seq);
        }
    }
    pthread_mutex_unlock(&store_thread->listeners_lock);
}

static void on_events_mail(pf_mail *mail)
{
    pf_store_thread *store_thread = PF_CONTAINER(mail, pf_store_thread, events_mail);
    pthread_mutex_lock(&store_thread->events_lock);
    pf_buf events = store_thread->events;
    store_thread->events = (pf_buf){0};
    pthread_mutex_unlock(&store_thread->events_lock);
    tell_listeners(store_thread, &events);
    pf_buf_deinit(&events);
}

static void on_events(void *context, pf_task_runner *runner, const pf_buf *events)
{
    pf_store_thread *store_thread = context;
    if (runner == store_thread->runners[PF_TASK_MAIN]) {
        tell_listeners(store_thread, events);
        return;
    }
    pthread_mutex_lock(&store_thread->events_lock);
    if (store_thread->events.len == 0) {
        pf_mailbox_post(pf_store_thread_mailbox(store_thread), &store_thread->events_mail, on_events_mail);
    }
    pf_events_add_all(&store_thread->events, events);
    pthread_mutex_unlock(&store_thread->events_lock);
}

/* What ails one connection is likely to ail the others, and an idle one would not find out. */
static void on_fault(void *context)
{
    pf_store_thread *store_thread = context;
    for (pf_task_kind kind = 0; kind < PF_TASK_KIND_COUNT; kind++) {
        pf_task_runner_suspect(runner_for(store_thread, kind));
    }
}

static pf_err add_runner(pf_store_thread *store_thread, const pf_store_options *options, pf_task_kind kind, pf_why *why)
{
    static const char *const names[] = {"pf-store", "pf-store-submit", "pf-store-read", "pf-store-other"};
    pf_store *store = store_thread->store;
    pf_err err = kind == PF_TASK_MAIN ? PF_OK : pf_store_open_another(store_thread->store, options, &store, why);
    if (err != PF_OK) {
        return err;
    }
    pf_task_runner_options runner = {
        .name = names[kind],
        .sweeps = kind == (store_thread->shared ? PF_TASK_BACKGROUND : PF_TASK_MAIN),
        .on_events = on_events,
        .on_fault = on_fault,
        .context = store_thread,
    };
    return pf_task_runner_new(store, &runner, &store_thread->runners[kind], why);
}

pf_err pf_store_thread_start(const pf_store_options *options, pf_store_thread **started, pf_why *why)
{
    pf_store *store;
    pf_err err = pf_store_open(options, &store, why);
    if (err != PF_OK) {
        return err;
    }
    pf_store_thread *store_thread = PF_NEW(pf_store_thread);
    store_thread->store = store;
    store_thread->shared = pf_store_shared(store);
    store_thread->lease_timeout_ms = store->options.lease_timeout_ms;
    pthread_mutex_init(&store_thread->listeners_lock, NULL);
    pthread_mutex_init(&store_thread->events_lock, NULL);
    pf_list_init(&store_thread->listeners);

    for (pf_task_kind kind = 0; kind < PF_TASK_KIND_COUNT && err == PF_OK; kind++) {
        if (store_thread->shared || kind == PF_TASK_MAIN || (kind == PF_TASK_READ && options->data_dir)) {
            err = add_runner(store_thread, options, kind, why);
        }
    }
    for (pf_task_kind kind = 0; kind < PF_TASK_KIND_COUNT && err == PF_OK; kind++) {
        err = store_thread->runners[kind] ? pf_task_runner_start(store_thread->runners[kind], why) : PF_OK;
    }
    if (err != PF_OK) {
        pf_store_thread_stop(store_thread);
        return err;
    }
    *started = store_thread;
    return PF_OK;
}

void pf_store_thread_stop(pf_store_thread *store_thread)
{
    if (!store_thread) {
        return;
    }
    /* The main one is last, since the others use its session and its mailbox. */
    for (size_t kind = PF_TASK_KIND_COUNT; kind-- > 0;) {
        if (store_thread->runners[kind]) {
            pf_task_runner_stop(store_thread->runners[kind]);
        }
    }
    for (pf_task_kind kind = 0; kind < PF_TASK_KIND_COUNT; kind++) {
        if (store_thread->runners[kind]) {
            pf_task_runner_free(store_thread->runners[kind]);
        }
    }
    pthread_mutex_destroy(&store_thread->listeners_lock);
    pthread_mutex_destroy(&store_thread->events_lock);
    free(store_thread);
}

static void post(pf_store_thread *store_thread, pf_task *task, uv_sem_t *caller)
{
    pf_task_runner_post(runner_for(store_thread, task->alone ? PF_TASK_BACKGROUND : task->kind), task, caller);
}

void pf_store_thread_post(pf_store_thread *store_thread, pf_task *task)
{
    post(store_thread, task, NULL);
}

pf_err pf_store_thread_call(pf_store_thread *store_thread, pf_task *task)
{
    uv_sem_t over;
    uv_sem_init(&over, 0);
    post(store_thread, task, &over);
    uv_sem_wait(&over);
    uv_sem_destroy(&over);
    task->caller = NULL;
    return task->err;
}

void pf_store_thread_abandon(pf_store_thread *store_thread, const pf_upload *upload)
{
    if (upload->id != 0) {
        pf_task_runner_abandon(runner_for(store_thread, PF_TASK_BACKGROUND), upload);
    }
}

bool pf_store_thread_healthy(const pf_store_thread *store_thread)
{
    bool healthy = true;
    for (pf_task_kind kind = 0; kind < PF_TASK_KIND_COUNT; kind++) {
        healthy &= pf_task_runner_healthy(runner_for(store_thread, kind));
    }
    return healthy;
}

int64_t pf_store_thread_lag_ms(const pf_store_thread *store_thread)
{
    int64_t rounds_ms = pf_task_runner_lag_ms(runner_for(store_thread, PF_TASK_MAIN));
    int64_t submissions_ms = pf_task_runner_lag_ms(runner_for(store_thread, PF_TASK_SUBMIT));
    return MAX(rounds_ms, submissions_ms);
}

uint64_t pf_store_thread_results(const pf_store_thread *store_thread, pf_status status)
{
    return atomic_load(&store_thread->store->results[status]);
}

bool pf_store_thread_shared(const pf_store_thread *store_thread)
{
    return store_thread->shared;
}

int64_t pf_store_thread_lease_timeout_ms(const pf_store_thread *store_thread)
{
    return store_thread->lease_timeout_ms;
}

void pf_store_thread_listen(pf_store_thread *store_thread, pf_store_listener *listener)
{
    pthread_mutex_lock(&store_thread->listeners_lock);
    pf_list_append(&store_thread->listeners, &listener->link);
    pthread_mutex_unlock(&store_thread->listeners_lock);
}

void pf_store_thread_unlisten(pf_store_thread *store_thread, pf_store_listener *listener)
{
    pthread_mutex_lock(&store_thread->listeners_lock);
    pf_list_remove(&listener->link);
    pthread_mutex_unlock(&store_thread->listeners_lock);
}

pf_mailbox *pf_store_thread_mailbox(pf_store_thread *store_thread)
{
    return pf_task_runner_mailbox(store_thread->runners[PF_TASK_MAIN]);
}

uv_loop_t *pf_store_thread_loop(pf_store_thread *store_thread)
{
    return pf_task_runner_loop(store_thread->runners[PF_TASK_MAIN]);
}
