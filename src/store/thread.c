/* The keeper's loop runs one group of tasks on each turn, so mail, timers and news get in between groups.
 *
 * A group takes tasks for about as long as the last commit took, within bounds. A slow disk is thus shared among many
 * tasks, while on a fast one nothing waits long behind a big upload.
 *
 * After a failure the keeper is unhealthy until a probe succeeds. Meanwhile each task gets a transaction of its own,
 * so that those which only read still work when the disk is full. */
#include "store/thread.h"

#include <fcntl.h>
#include <pthread.h>
#include <signal.h>
#include <stdatomic.h>
#include <unistd.h>

#include "base/clock.h"
#include "base/log.h"
#include "store/internal.h"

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

struct pf_keeper {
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

    /* The rest is for the keeper's thread. */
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

static void note_fault(pf_keeper *keeper, const pf_why *why)
{
    atomic_store(&keeper->healthy, false);
    pf_log_repeated(PF_LOG_ERROR, "store", "the store is failing: %s", why->text);
}

static void on_reply(pf_mail *mail)
{
    pf_task *task = PF_CONTAINER(mail, pf_task, mail);
    task->done(task);
}

static void finish_all(pf_keeper *keeper, pf_list *tasks)
{
    for (pf_list *link; (link = pf_list_pop(tasks)); atomic_fetch_sub(&keeper->unfinished, 1)) {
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

static void fail_all(pf_keeper *keeper, pf_list *tasks, const pf_why *why)
{
    note_fault(keeper, why);
    PF_LIST_EACH (link, tasks) {
        task_of(link)->err = PF_ESTORE;
        task_of(link)->why = *why;
    }
}

/* Says how many tasks the next group may take, and whether any of them is durable. */
static size_t plan_group(pf_keeper *keeper, bool *durable)
{
    size_t max = atomic_load(&keeper->healthy) ? MAX_GROUP_TASKS : 1;
    size_t count = 0;
    *durable = false;
    for (pf_list *link = keeper->waiting.next; link != &keeper->waiting && count < max; link = link->next, count++) {
        *durable |= task_of(link)->durable;
    }
    return count;
}

/* Runs tasks in the open transaction. Those that ended before anything was written go to `safe`, since their answers
 * hold whatever becomes of it; the others go to `at_stake`. */
static void run_tasks(pf_keeper *keeper, size_t count, pf_list *safe, pf_list *at_stake)
{
    pf_store *store = keeper->store;
    int64_t deadline_us = pf_monotonic_us() + MIN(MAX(keeper->commit_us, MIN_GROUP_US), MAX_GROUP_US);
    do {
        pf_task *task = task_of(pf_list_pop(&keeper->waiting));
        task->err = task->run(task, store);
        if (task->err == PF_ESTORE) {
            pf_db_fail(store->db, "%s", task->why.text);
        }
        bool clean = store->db->writes == 0 && !store->db->failed && store->ledger.changes.count == 0;
        pf_list_append(clean ? safe : at_stake, &task->mail.link);
    } while (--count > 0 && !store->db->failed && pf_monotonic_us() < deadline_us);
}

static void run_group(pf_keeper *keeper)
{
    pf_list safe;
    pf_list at_stake;
    pf_list_init(&safe);
    pf_list_init(&at_stake);

    bool durable;
    size_t count = plan_group(keeper, &durable);
    pf_why why;
    pf_err err = pf_store_begin(keeper->store, durable, &why);
    if (err == PF_OK) {
        run_tasks(keeper, count, &safe, &at_stake);
        int64_t start_us = pf_monotonic_us();
        err = pf_store_commit(keeper->store, &why);
        keeper->commit_us = pf_monotonic_us() - start_us;
    } else {
        /* Finding out may have taken seconds, and would again for each task. */
        pf_list_splice(&at_stake, &keeper->waiting);
    }
    if (err != PF_OK) {
        fail_all(keeper, &at_stake, &why);
    }
    finish_all(keeper, &safe);
    finish_all(keeper, &at_stake);
}

static void on_watch_closed(uv_handle_t *handle)
{
    socket_watch *watch = PF_CONTAINER(handle, socket_watch, poll);
    close(watch->fd);
    free(watch);
}

static void stop_watching(pf_keeper *keeper)
{
    if (keeper->watch) {
        uv_close((uv_handle_t *)&keeper->watch->poll, on_watch_closed);
        keeper->watch = NULL;
    }
}

static void on_readable(uv_poll_t *poll, int status, int events);

/* If the socket cannot be watched, news is still heard after each transaction. */
static void follow_socket(pf_keeper *keeper)
{
    pf_db *db = keeper->store->db;
    int fd = db->driver->socket ? db->driver->socket(db) : -1;
    if (keeper->watch && (fd < 0 || keeper->watch->connection != db->connections)) {
        stop_watching(keeper);
    }
    if (keeper->watch || fd < 0 || (fd = fcntl(fd, F_DUPFD_CLOEXEC, 0)) < 0) {
        return;
    }
    socket_watch *watch = PF_NEW(socket_watch);
    if (uv_poll_init(&keeper->loop, &watch->poll, fd) != 0) {
        close(fd);
        free(watch);
        return;
    }
    watch->fd = fd;
    watch->connection = db->connections;
    watch->poll.data = keeper;
    uv_poll_start(&watch->poll, UV_READABLE, on_readable);
    keeper->watch = watch;
}

static void spread_news(pf_keeper *keeper)
{
    pf_why why;
    if (pf_news_hear(keeper->store, &why) != PF_OK) {
        note_fault(keeper, &why);
    }
    follow_socket(keeper);

    pf_buf *pending = &keeper->store->news;
    pthread_mutex_lock(&keeper->listeners_lock);
    for (size_t at = 0; at < pending->len; at += sizeof(pf_news)) {
        pf_news news;
        memcpy(&news, pending->ptr + at, sizeof news);
        PF_LIST_EACH (link, &keeper->listeners) {
            pf_store_listener *listener = PF_CONTAINER(link, pf_store_listener, link);
            listener->on_event(listener->context, news.event, news.job_seq);
        }
    }
    pthread_mutex_unlock(&keeper->listeners_lock);
    pending->len = 0;
}

static void on_readable(uv_poll_t *poll, int status, int events)
{
    (void)status;
    (void)events;
    spread_news(poll->data);
}

static void close_handles(pf_keeper *keeper)
{
    stop_watching(keeper);
    uv_close((uv_handle_t *)&keeper->turn, NULL);
    uv_close((uv_handle_t *)&keeper->upkeep, NULL);
    pf_mailbox_close(keeper->mailbox);
    /* Closing the store abandons these. */
    for (pf_list *link; (link = pf_list_pop(&keeper->abandoned));) {
        free(PF_CONTAINER(task_of(link), abandonment, task));
    }
}

static void on_turn(uv_idle_t *turn)
{
    pf_keeper *keeper = turn->data;
    if (!pf_list_empty(&keeper->waiting)) {
        run_group(keeper);
        spread_news(keeper);
    }
    if (pf_list_empty(&keeper->waiting)) {
        uv_idle_stop(turn);
    }
    if (keeper->stopping && atomic_load(&keeper->unfinished) == 0) {
        close_handles(keeper);
    }
}

static pf_err sweep(pf_keeper *keeper, bool *more, pf_why *why)
{
    pf_err err = pf_store_begin(keeper->store, false, why);
    if (err != PF_OK) {
        return err;
    }
    err = pf_store_sweep(keeper->store, more, why);
    if (err != PF_OK) {
        pf_store_rollback(keeper->store);
        return err;
    }
    return pf_store_commit(keeper->store, why);
}

static void on_upkeep(uv_timer_t *timer)
{
    pf_keeper *keeper = timer->data;
    for (pf_list *link; (link = pf_list_pop(&keeper->abandoned));) {
        pf_keeper_post(keeper, task_of(link));
    }
    /* Sweeping goes on while unhealthy, as it may be what makes room. */
    bool more = false;
    pf_why why;
    pf_err err = sweep(keeper, &more, &why);
    if (!atomic_load(&keeper->healthy) && (err == PF_OK || !keeper->shared)) {
        err = pf_store_probe(keeper->store, &why);
        if (err == PF_OK) {
            atomic_store(&keeper->healthy, true);
            pf_log_repeated(PF_LOG_INFO, "store recovered", "the store is working again");
            pf_news_add_everything(keeper->store);
        }
    }
    if (err != PF_OK) {
        note_fault(keeper, &why);
    }
    spread_news(keeper);

    uv_update_time(&keeper->loop);
    int64_t interval_ms = MIN(UPKEEP_INTERVAL_MS, keeper->lease_timeout_ms / 4 + 1);
    uv_timer_start(timer, on_upkeep, (uint64_t)(more && err == PF_OK ? BUSY_UPKEEP_INTERVAL_MS : interval_ms), 0);
}

static void *keep(void *context)
{
    pf_keeper *keeper = context;
    /* A limit on file size is then a failed write like any other. */
    sigset_t signals;
    sigemptyset(&signals);
    sigaddset(&signals, SIGXFSZ);
    pthread_sigmask(SIG_BLOCK, &signals, NULL);
    pthread_setname_np(pthread_self(), "pf-keeper");

    uv_run(&keeper->loop, UV_RUN_DEFAULT);
    pf_store_close(keeper->store);
    return NULL;
}

static void destroy(pf_keeper *keeper)
{
    uv_loop_close(&keeper->loop);
    pthread_mutex_destroy(&keeper->listeners_lock);
    free(keeper);
}

pf_err pf_keeper_start(const pf_store_options *options, pf_keeper **started, pf_why *why)
{
    pf_store *store;
    pf_err err = pf_store_open(options, &store, why);
    if (err != PF_OK) {
        return err;
    }
    pf_keeper *keeper = PF_NEW(pf_keeper);
    int code = uv_loop_init(&keeper->loop);
    if (code != 0) {
        pf_store_close(store);
        free(keeper);
        return pf_fail(why, PF_EIO, "cannot start the store's loop: %s", uv_strerror(code));
    }
    keeper->store = store;
    keeper->shared = pf_store_shared(store);
    keeper->lease_timeout_ms = store->options.lease_timeout_ms;
    keeper->mailbox = pf_mailbox_new(&keeper->loop);
    atomic_init(&keeper->healthy, true);
    atomic_init(&keeper->unfinished, 0);
    pthread_mutex_init(&keeper->listeners_lock, NULL);
    pf_list_init(&keeper->listeners);
    pf_list_init(&keeper->waiting);
    pf_list_init(&keeper->abandoned);
    uv_idle_init(&keeper->loop, &keeper->turn);
    keeper->turn.data = keeper;
    uv_timer_init(&keeper->loop, &keeper->upkeep);
    keeper->upkeep.data = keeper;
    uv_timer_start(&keeper->upkeep, on_upkeep, 0, 0);

    code = pthread_create(&keeper->thread, NULL, keep, keeper);
    if (code != 0) {
        close_handles(keeper);
        uv_run(&keeper->loop, UV_RUN_DEFAULT);
        pf_store_close(store);
        destroy(keeper);
        return pf_fail(why, PF_EIO, "cannot start the store's thread: %s", strerror(code));
    }
    *started = keeper;
    return PF_OK;
}

static void on_stop(pf_mail *mail)
{
    pf_keeper *keeper = PF_CONTAINER(mail, pf_keeper, stop_mail);
    keeper->stopping = true;
    uv_timer_stop(&keeper->upkeep);
    uv_idle_start(&keeper->turn, on_turn);
}

void pf_keeper_stop(pf_keeper *keeper)
{
    if (keeper) {
        pf_mailbox_post(keeper->mailbox, &keeper->stop_mail, on_stop);
        pthread_join(keeper->thread, NULL);
        destroy(keeper);
    }
}

static void on_task(pf_mail *mail)
{
    pf_keeper *keeper = PF_CONTAINER(mail, pf_task, mail)->keeper;
    pf_list_append(&keeper->waiting, &mail->link);
    uv_idle_start(&keeper->turn, on_turn);
}

static void post(pf_keeper *keeper, pf_task *task, uv_sem_t *caller)
{
    task->keeper = keeper;
    task->caller = caller;
    task->why.text[0] = '\0';
    atomic_fetch_add(&keeper->unfinished, 1);
    pf_mailbox_post(keeper->mailbox, &task->mail, on_task);
}

void pf_keeper_post(pf_keeper *keeper, pf_task *task)
{
    post(keeper, task, NULL);
}

pf_err pf_keeper_call(pf_keeper *keeper, pf_task *task)
{
    uv_sem_t over;
    uv_sem_init(&over, 0);
    post(keeper, task, &over);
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
        pf_list_append(&task->keeper->abandoned, &task->mail.link);
    }
}

void pf_keeper_abandon(pf_keeper *keeper, const pf_upload *upload)
{
    if (upload->id != 0) {
        abandonment *self = PF_NEW(abandonment);
        *self = (abandonment){.task = {.run = run_abandonment, .done = on_abandonment_done}, .upload = *upload};
        pf_keeper_post(keeper, &self->task);
    }
}

bool pf_keeper_healthy(const pf_keeper *keeper)
{
    return atomic_load(&keeper->healthy);
}

uint64_t pf_keeper_results(const pf_keeper *keeper, pf_status status)
{
    return atomic_load(&keeper->store->results[status]);
}

bool pf_keeper_shared(const pf_keeper *keeper)
{
    return keeper->shared;
}

int64_t pf_keeper_lease_timeout_ms(const pf_keeper *keeper)
{
    return keeper->lease_timeout_ms;
}

void pf_keeper_listen(pf_keeper *keeper, pf_store_listener *listener)
{
    pthread_mutex_lock(&keeper->listeners_lock);
    pf_list_append(&keeper->listeners, &listener->link);
    pthread_mutex_unlock(&keeper->listeners_lock);
}

void pf_keeper_unlisten(pf_keeper *keeper, pf_store_listener *listener)
{
    pthread_mutex_lock(&keeper->listeners_lock);
    pf_list_remove(&listener->link);
    pthread_mutex_unlock(&keeper->listeners_lock);
}

pf_mailbox *pf_keeper_mailbox(pf_keeper *keeper)
{
    return keeper->mailbox;
}

uv_loop_t *pf_keeper_loop(pf_keeper *keeper)
{
    return &keeper->loop;
}
