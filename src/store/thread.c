/* The store thread's loop runs one group of tasks on each turn, so mail, timers and events get in between groups.
 *
 * A group takes tasks for about as long as the last commit took, within bounds. A slow disk is thus shared among many
 * tasks, while on a fast one nothing waits long behind a big upload.
 *
 * After a failure the store thread is unhealthy until a probe succeeds. Meanwhile each task gets a transaction of its
 * own, so that those which only read still work when the disk is full. */
#include "store/thread.h"

#include <fcntl.h>
#include <pthread.h>
#include <signal.h>
#include <stdatomic.h>
#include <unistd.h>

#include "base/clock.h"
#include "base/log.h"
#include "store/internal.h"
#include "store/upkeep.h"

enum {
    MAX_GROUP_TASKS = 256,
    MIN_GROUP_US = 3000,
    MAX_GROUP_US = 20000,
    UPKEEP_INTERVAL_MS = 250,
    BUSY_UPKEEP_INTERVAL_MS = 2,
};

/* Watches a copy of the database's socket: the driver may close its own at any time, which libuv cannot bear. */
typedef struct {
    uv_poll_t poll;
    int fd;
    unsigned connection;
} socket_watch;

struct pf_store_thread {
    pf_store *store;
    bool shared;
    int64_t lease_timeout_ms;
    pthread_t thread;
    uv_loop_t loop;
    pf_mailbox *mailbox;
    atomic_bool healthy;
    atomic_size_t unfinished; /* tasks posted */

    pthread_mutex_t listeners_lock;
    pf_list listeners;

    /* The rest is for the store thread. */
    pf_list waiting;   /* tasks */
    pf_list abandoned; /* abandonments that failed, and will be tried again */
    int64_t commit_us; /* how long the last commit took */
    uv_idle_t turn;
    uv_timer_t upkeep;
    socket_watch *watch;
    pf_mail stop_mail;
    bool stopping;
};

typedef struct {
    pf_task task;
    pf_upload upload;
} abandonment;

static pf_task *task_of(pf_list *link)
{
    return PF_CONTAINER(link, pf_task, mail.link);
}

static void note_fault(pf_store_thread *store_thread, const pf_why *why)
{
    atomic_store(&store_thread->healthy, false);
    pf_log_repeated(PF_LOG_ERROR, "store", "the store is failing: %s", why->text);
}

static void on_reply(pf_mail *mail)
{
    pf_task *task = PF_CONTAINER(mail, pf_task, mail);
    task->done(task);
}

static void finish_all(pf_store_thread *store_thread, pf_list *tasks)
{
    for (pf_list *link; (link = pf_list_pop(tasks)); atomic_fetch_sub(&store_thread->unfinished, 1)) {
        pf_task *task = task_of(link);
        if (task->caller) {
            uv_sem_post(task->caller);
        } else if (task->reply_to) {
            pf_mailbox_post(task->reply_to, &task->mail, on_reply);
        } else {
            task->done(task);
        }
    }
}

static void fail_all(pf_store_thread *store_thread, pf_list *tasks, const pf_why *why)
{
    note_fault(store_thread, why);
    PF_LIST_EACH (link, tasks) {
        task_of(link)->err = PF_ESTORE;
        task_of(link)->why = *why;
    }
}

/* Says how many tasks the next group may take, and whether any of them is durable. */
static size_t plan_group(pf_store_thread *store_thread, bool *durable)
{
    size_t max = atomic_load(&store_thread->healthy) ? MAX_GROUP_TASKS : 1;
    size_t count = 0;
    *durable = false;
    for (pf_list *link = store_thread->waiting.next; link != &store_thread->waiting && count < max;
         link = link->next, count++) {
        if (task_of(link)->alone && count > 0) {
            break;
        }
        max = task_of(link)->alone ? 1 : max;
        *durable |= task_of(link)->durable;
    }
    return count;
}

/* Runs tasks in the open transaction. Those that ended before anything was written go to `safe`, since their answers
 * hold whatever becomes of it; the others go to `at_stake`. */
static void run_tasks(pf_store_thread *store_thread, size_t count, pf_list *safe, pf_list *at_stake)
{
    pf_store *store = store_thread->store;
    int64_t deadline_us = pf_monotonic_us() + MIN(MAX(store_thread->commit_us, MIN_GROUP_US), MAX_GROUP_US);
    do {
        pf_task *task = task_of(pf_list_pop(&store_thread->waiting));
        task->err = task->run(task, store);
        if (task->err == PF_ESTORE) {
            pf_db_fail(store->db, "%s", task->why.text);
        }
        bool clean = !store->db->failed && pf_store_untouched(store);
        pf_list_append(clean ? safe : at_stake, &task->mail.link);
    } while (--count > 0 && !store->db->failed && pf_monotonic_us() < deadline_us);
}

static void run_group(pf_store_thread *store_thread)
{
    pf_list safe;
    pf_list at_stake;
    pf_list_init(&safe);
    pf_list_init(&at_stake);

    bool durable;
    size_t count = plan_group(store_thread, &durable);
    pf_why why;
    pf_err err = pf_store_begin(store_thread->store, durable, &why);
    if (err == PF_OK) {
        run_tasks(store_thread, count, &safe, &at_stake);
        int64_t start_us = pf_monotonic_us();
        err = pf_store_commit(store_thread->store, &why);
        store_thread->commit_us = pf_monotonic_us() - start_us;
    } else {
        /* Finding out may have taken seconds, and would again for each task. */
        pf_list_splice(&at_stake, &store_thread->waiting);
    }
    if (err != PF_OK) {
        fail_all(store_thread, &at_stake, &why);
    }
    finish_all(store_thread, &safe);
    finish_all(store_thread, &at_stake);
}

static void on_watch_closed(uv_handle_t *handle)
{
    socket_watch *watch = PF_CONTAINER(handle, socket_watch, poll);
    close(watch->fd);
    free(watch);
}

static void stop_watching(pf_store_thread *store_thread)
{
    if (store_thread->watch) {
        uv_close((uv_handle_t *)&store_thread->watch->poll, on_watch_closed);
        store_thread->watch = NULL;
    }
}

static void on_readable(uv_poll_t *poll, int status, int events);

/* If the socket cannot be watched, events are still heard after each transaction. */
static void follow_socket(pf_store_thread *store_thread)
{
    pf_db *db = store_thread->store->db;
    int fd = db->driver->socket ? db->driver->socket(db) : -1;
    if (store_thread->watch && (fd < 0 || store_thread->watch->connection != db->connections)) {
        stop_watching(store_thread);
    }
    if (store_thread->watch || fd < 0 || (fd = fcntl(fd, F_DUPFD_CLOEXEC, 0)) < 0) {
        return;
    }
    socket_watch *watch = PF_NEW(socket_watch);
    if (uv_poll_init(&store_thread->loop, &watch->poll, fd) != 0) {
        close(fd);
        free(watch);
        return;
    }
    watch->fd = fd;
    watch->connection = db->connections;
    watch->poll.data = store_thread;
    uv_poll_start(&watch->poll, UV_READABLE, on_readable);
    store_thread->watch = watch;
}

static void spread_events(pf_store_thread *store_thread)
{
    pf_why why;
    if (pf_store_hear(store_thread->store, &why) != PF_OK) {
        note_fault(store_thread, &why);
    }
    follow_socket(store_thread);

    pf_buf *pending = &store_thread->store->events;
    pthread_mutex_lock(&store_thread->listeners_lock);
    for (size_t at = 0; at < pending->len; at += sizeof(pf_job_event)) {
        pf_job_event item;
        memcpy(&item, pending->ptr + at, sizeof item);
        PF_LIST_EACH (link, &store_thread->listeners) {
            pf_store_listener *listener = PF_CONTAINER(link, pf_store_listener, link);
            listener->on_event(listener->context, item.event, item.job_seq);
        }
    }
    pthread_mutex_unlock(&store_thread->listeners_lock);
    pending->len = 0;
}

static void on_readable(uv_poll_t *poll, int status, int events)
{
    (void)status;
    (void)events;
    spread_events(poll->data);
}

static void close_handles(pf_store_thread *store_thread)
{
    stop_watching(store_thread);
    uv_close((uv_handle_t *)&store_thread->turn, NULL);
    uv_close((uv_handle_t *)&store_thread->upkeep, NULL);
    pf_mailbox_close(store_thread->mailbox);
    /* Closing the store abandons these. */
    for (pf_list *link; (link = pf_list_pop(&store_thread->abandoned));) {
        free(PF_CONTAINER(task_of(link), abandonment, task));
    }
}

static void on_turn(uv_idle_t *turn)
{
    pf_store_thread *store_thread = turn->data;
    if (!pf_list_empty(&store_thread->waiting)) {
        run_group(store_thread);
        spread_events(store_thread);
    }
    if (pf_list_empty(&store_thread->waiting)) {
        uv_idle_stop(turn);
    }
    if (store_thread->stopping && atomic_load(&store_thread->unfinished) == 0) {
        close_handles(store_thread);
    }
}

static pf_err sweep(pf_store_thread *store_thread, bool *more, pf_why *why)
{
    pf_err err = pf_store_begin(store_thread->store, false, why);
    if (err != PF_OK) {
        return err;
    }
    err = pf_store_sweep(store_thread->store, more, why);
    if (err != PF_OK) {
        pf_store_rollback(store_thread->store);
        return err;
    }
    return pf_store_commit(store_thread->store, why);
}

static void on_upkeep(uv_timer_t *timer)
{
    pf_store_thread *store_thread = timer->data;
    for (pf_list *link; (link = pf_list_pop(&store_thread->abandoned));) {
        pf_store_thread_post(store_thread, task_of(link));
    }
    /* Sweeping goes on while unhealthy, as it may be what makes room. */
    bool more = false;
    pf_why why;
    pf_err err = sweep(store_thread, &more, &why);
    if (!atomic_load(&store_thread->healthy) && (err == PF_OK || !store_thread->shared)) {
        err = pf_store_probe(store_thread->store, &why);
        if (err == PF_OK) {
            atomic_store(&store_thread->healthy, true);
            pf_log_repeated(PF_LOG_INFO, "store recovered", "the store is working again");
            pf_events_add_everything(&store_thread->store->events);
        }
    }
    if (err != PF_OK) {
        note_fault(store_thread, &why);
    }
    spread_events(store_thread);

    uv_update_time(&store_thread->loop);
    int64_t interval_ms = MIN(UPKEEP_INTERVAL_MS, store_thread->lease_timeout_ms / 4 + 1);
    uv_timer_start(timer, on_upkeep, (uint64_t)(more && err == PF_OK ? BUSY_UPKEEP_INTERVAL_MS : interval_ms), 0);
}

static void *keep(void *context)
{
    pf_store_thread *store_thread = context;
    /* A limit on file size is then a failed write like any other. */
    sigset_t signals;
    sigemptyset(&signals);
    sigaddset(&signals, SIGXFSZ);
    pthread_sigmask(SIG_BLOCK, &signals, NULL);
    pthread_setname_np(pthread_self(), "pushfan-store");

    uv_run(&store_thread->loop, UV_RUN_DEFAULT);
    pf_store_close(store_thread->store);
    return NULL;
}

static void destroy(pf_store_thread *store_thread)
{
    uv_loop_close(&store_thread->loop);
    pthread_mutex_destroy(&store_thread->listeners_lock);
    free(store_thread);
}

pf_err pf_store_thread_start(const pf_store_options *options, pf_store_thread **started, pf_why *why)
{
    pf_store *store;
    pf_err err = pf_store_open(options, &store, why);
    if (err != PF_OK) {
        return err;
    }
    pf_store_thread *store_thread = PF_NEW(pf_store_thread);
    int code = uv_loop_init(&store_thread->loop);
    if (code != 0) {
        pf_store_close(store);
        free(store_thread);
        return pf_fail(why, PF_EIO, "cannot start the store's loop: %s", uv_strerror(code));
    }
    store_thread->store = store;
    store_thread->shared = pf_store_shared(store);
    store_thread->lease_timeout_ms = store->options.lease_timeout_ms;
    store_thread->mailbox = pf_mailbox_new(&store_thread->loop);
    atomic_init(&store_thread->healthy, true);
    atomic_init(&store_thread->unfinished, 0);
    pthread_mutex_init(&store_thread->listeners_lock, NULL);
    pf_list_init(&store_thread->listeners);
    pf_list_init(&store_thread->waiting);
    pf_list_init(&store_thread->abandoned);
    uv_idle_init(&store_thread->loop, &store_thread->turn);
    store_thread->turn.data = store_thread;
    uv_timer_init(&store_thread->loop, &store_thread->upkeep);
    store_thread->upkeep.data = store_thread;
    uv_timer_start(&store_thread->upkeep, on_upkeep, 0, 0);

    code = pthread_create(&store_thread->thread, NULL, keep, store_thread);
    if (code != 0) {
        close_handles(store_thread);
        uv_run(&store_thread->loop, UV_RUN_DEFAULT);
        pf_store_close(store);
        destroy(store_thread);
        return pf_fail(why, PF_EIO, "cannot start the store's thread: %s", strerror(code));
    }
    *started = store_thread;
    return PF_OK;
}

static void on_stop(pf_mail *mail)
{
    pf_store_thread *store_thread = PF_CONTAINER(mail, pf_store_thread, stop_mail);
    store_thread->stopping = true;
    uv_timer_stop(&store_thread->upkeep);
    uv_idle_start(&store_thread->turn, on_turn);
}

void pf_store_thread_stop(pf_store_thread *store_thread)
{
    if (store_thread) {
        pf_mailbox_post(store_thread->mailbox, &store_thread->stop_mail, on_stop);
        pthread_join(store_thread->thread, NULL);
        destroy(store_thread);
    }
}

static void on_task(pf_mail *mail)
{
    pf_store_thread *store_thread = PF_CONTAINER(mail, pf_task, mail)->store_thread;
    pf_list_append(&store_thread->waiting, &mail->link);
    uv_idle_start(&store_thread->turn, on_turn);
}

static void post(pf_store_thread *store_thread, pf_task *task, uv_sem_t *caller)
{
    task->store_thread = store_thread;
    task->caller = caller;
    task->why.text[0] = '\0';
    atomic_fetch_add(&store_thread->unfinished, 1);
    pf_mailbox_post(store_thread->mailbox, &task->mail, on_task);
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

static pf_err run_abandonment(pf_task *task, pf_store *store)
{
    return pf_store_upload_abandon(store, &PF_CONTAINER(task, abandonment, task)->upload, &task->why);
}

static void on_abandonment_done(pf_task *task)
{
    if (task->err == PF_OK) {
        free(PF_CONTAINER(task, abandonment, task));
    } else {
        pf_list_append(&task->store_thread->abandoned, &task->mail.link);
    }
}

void pf_store_thread_abandon(pf_store_thread *store_thread, const pf_upload *upload)
{
    if (upload->id != 0) {
        abandonment *self = PF_NEW(abandonment);
        *self = (abandonment){.task = {.run = run_abandonment, .done = on_abandonment_done}, .upload = *upload};
        pf_store_thread_post(store_thread, &self->task);
    }
}

bool pf_store_thread_healthy(const pf_store_thread *store_thread)
{
    return atomic_load(&store_thread->healthy);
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
    return store_thread->mailbox;
}

uv_loop_t *pf_store_thread_loop(pf_store_thread *store_thread)
{
    return &store_thread->loop;
}
