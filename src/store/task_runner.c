/* The loop runs one group of tasks on each turn, so mail, timers and events get in between groups.
 *
 * A group takes tasks for about as long as the last commit took, within bounds. A slow disk or a distant database is
 * thus shared among many tasks, while with a fast one nothing waits long behind a big upload.
 *
 * While it is unhealthy each task gets a transaction of its own, so that those which only read still work when the
 * disk is full. */
#include "store/task_runner.h"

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

struct pf_task_runner {
    pf_store *store;
    pf_task_runner_options options;
    pthread_t thread;
    bool started;
    uv_loop_t loop;
    pf_mailbox *mailbox;
    atomic_bool healthy;
    atomic_size_t unfinished;  /* tasks posted */
    _Atomic int64_t oldest_us; /* when the oldest work in hand was posted or begun, or 0 */

    /* The rest is for the runner's thread. */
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

static void note_fault(pf_task_runner *self, const pf_why *why)
{
    self->options.on_fault(self->options.context);
    pf_log_repeated(PF_LOG_ERROR, "store", "the store is failing: %s", why->text);
}

static void on_reply(pf_mail *mail)
{
    pf_task *task = PF_CONTAINER(mail, pf_task, mail);
    task->done(task);
}

static void finish_all(pf_task_runner *self, pf_list *tasks)
{
    for (pf_list *link; (link = pf_list_pop(tasks)); atomic_fetch_sub(&self->unfinished, 1)) {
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

static void fail_all(pf_task_runner *self, pf_list *tasks, const pf_why *why)
{
    note_fault(self, why);
    PF_LIST_EACH (link, tasks) {
        task_of(link)->err = PF_ESTORE;
        task_of(link)->why = *why;
    }
}

/* Says how many tasks the next group may take, and whether any of them is durable. */
static size_t plan_group(pf_task_runner *self, bool *durable)
{
    size_t max = atomic_load(&self->healthy) ? MAX_GROUP_TASKS : 1;
    size_t count = 0;
    *durable = false;
    for (pf_list *link = self->waiting.next; link != &self->waiting && count < max; link = link->next, count++) {
        if (task_of(link)->alone && count > 0) {
            break;
        }
        max = task_of(link)->alone ? 1 : max;
        *durable |= task_of(link)->durable;
    }
    return count;
}

static void pass_on_hints(pf_task_runner *self, size_t count)
{
    pf_store_expect_jobs(self->store, count);
    for (pf_list *link = self->waiting.next; count > 0; link = link->next, count--) {
        const pf_task *task = task_of(link);
        if (task->job_id) {
            pf_store_expect_get(self->store, task->job_id);
        }
        if (task->idempotency_key) {
            pf_store_expect_key(self->store, task->idempotency_key);
        }
    }
}

/* Under the lock that every node's outcomes need, work that nobody waits to hear of is left for the next group. */
static bool may_go_on(pf_task_runner *self)
{
    const pf_store *store = self->store;
    bool blocks_others = store->holds_counts_lock && pf_store_shared(store);
    return !store->db->failed && (!blocks_others || task_of(self->waiting.next)->durable);
}

/* Runs tasks in the open transaction. Those that ended before anything was written go to `safe`, since their answers
 * hold whatever becomes of it; the others go to `at_stake`. */
static void run_tasks(pf_task_runner *self, size_t count, pf_list *safe, pf_list *at_stake)
{
    pf_store *store = self->store;
    int64_t deadline_us = 0;
    pass_on_hints(self, count);
    do {
        pf_task *task = task_of(pf_list_pop(&self->waiting));
        task->err = task->run(task, store);
        if (task->err == PF_ESTORE) {
            pf_db_fail(store->db, "%s", task->why.text);
        }
        bool clean = !store->db->failed && pf_store_untouched(store);
        pf_list_append(clean ? safe : at_stake, &task->mail.link);
        /* The first task has waited for the round trip that serves them all. */
        if (deadline_us == 0) {
            deadline_us = pf_monotonic_us() + MIN(MAX(self->commit_us, MIN_GROUP_US), MAX_GROUP_US);
        }
    } while (--count > 0 && may_go_on(self) && pf_monotonic_us() < deadline_us);
}

static void run_group(pf_task_runner *self)
{
    pf_list safe;
    pf_list at_stake;
    pf_list_init(&safe);
    pf_list_init(&at_stake);

    self->oldest_us = task_of(self->waiting.next)->posted_us;
    bool durable;
    size_t count = plan_group(self, &durable);
    pf_why why;
    pf_err err = pf_store_begin(self->store, durable, &why);
    if (err == PF_OK) {
        run_tasks(self, count, &safe, &at_stake);
        int64_t start_us = pf_monotonic_us();
        err = pf_store_commit(self->store, &why);
        self->commit_us = pf_monotonic_us() - start_us;
    } else {
        /* Finding out may have taken seconds, and would again for each task. */
        pf_list_splice(&at_stake, &self->waiting);
    }
    if (err != PF_OK) {
        fail_all(self, &at_stake, &why);
    }
    self->oldest_us = pf_list_empty(&self->waiting) ? 0 : task_of(self->waiting.next)->posted_us;
    finish_all(self, &safe);
    finish_all(self, &at_stake);
}

static void on_watch_closed(uv_handle_t *handle)
{
    socket_watch *watch = PF_CONTAINER(handle, socket_watch, poll);
    close(watch->fd);
    free(watch);
}

static void stop_watching(pf_task_runner *self)
{
    if (self->watch) {
        uv_close((uv_handle_t *)&self->watch->poll, on_watch_closed);
        self->watch = NULL;
    }
}

static void on_readable(uv_poll_t *poll, int status, int events);

/* If the socket cannot be watched, events are still heard after each transaction. */
static void follow_socket(pf_task_runner *self)
{
    pf_db *db = self->store->db;
    int fd = db->driver->socket ? db->driver->socket(db) : -1;
    if (self->watch && (fd < 0 || self->watch->connection != db->connections)) {
        stop_watching(self);
    }
    if (self->watch || fd < 0 || (fd = fcntl(fd, F_DUPFD_CLOEXEC, 0)) < 0) {
        return;
    }
    socket_watch *watch = PF_NEW(socket_watch);
    if (uv_poll_init(&self->loop, &watch->poll, fd) != 0) {
        close(fd);
        free(watch);
        return;
    }
    watch->fd = fd;
    watch->connection = db->connections;
    watch->poll.data = self;
    uv_poll_start(&watch->poll, UV_READABLE, on_readable);
    self->watch = watch;
}

static void spread_events(pf_task_runner *self)
{
    pf_why why;
    if (pf_store_hear(self->store, &why) != PF_OK) {
        note_fault(self, &why);
    }
    follow_socket(self);

    pf_buf *events = &self->store->events;
    if (events->len > 0) {
        self->options.on_events(self->options.context, self, events);
        events->len = 0;
    }
}

static void on_readable(uv_poll_t *poll, int status, int events)
{
    (void)status;
    (void)events;
    spread_events(poll->data);
}

static void close_handles(pf_task_runner *self)
{
    stop_watching(self);
    uv_close((uv_handle_t *)&self->turn, NULL);
    uv_close((uv_handle_t *)&self->upkeep, NULL);
    pf_mailbox_close(self->mailbox);
    /* Closing the store abandons these. */
    for (pf_list *link; (link = pf_list_pop(&self->abandoned));) {
        free(PF_CONTAINER(task_of(link), abandonment, task));
    }
}

static void on_turn(uv_idle_t *turn)
{
    pf_task_runner *self = turn->data;
    if (!pf_list_empty(&self->waiting)) {
        run_group(self);
        spread_events(self);
    }
    if (pf_list_empty(&self->waiting)) {
        uv_idle_stop(turn);
    }
    if (self->stopping && atomic_load(&self->unfinished) == 0) {
        close_handles(self);
    }
}

static pf_err sweep(pf_store *store, bool *more, pf_why *why)
{
    pf_err err = pf_store_begin(store, false, why);
    if (err != PF_OK) {
        return err;
    }
    err = pf_store_sweep(store, more, why);
    if (err != PF_OK) {
        pf_store_rollback(store);
        return err;
    }
    return pf_store_commit(store, why);
}

static pf_err recover(pf_task_runner *self, pf_why *why)
{
    pf_store *store = self->store;
    bool main = store->main == store;
    pf_err err = main ? pf_store_probe(store, why) : pf_store_ping(store, why);
    if (err == PF_OK) {
        atomic_store(&self->healthy, true);
    }
    if (err == PF_OK && main) {
        pf_log_repeated(PF_LOG_INFO, "store recovered", "the store is working again");
        pf_events_add_everything(&store->events);
    }
    return err;
}

static void on_upkeep(uv_timer_t *timer)
{
    pf_task_runner *self = timer->data;
    pf_store *store = self->store;
    for (pf_list *link; (link = pf_list_pop(&self->abandoned));) {
        pf_task_runner_post(self, task_of(link), NULL);
    }
    int64_t oldest_us = self->oldest_us;
    self->oldest_us = oldest_us ? oldest_us : pf_monotonic_us();

    /* Sweeping goes on while unhealthy, as it may be what makes room. */
    bool more = false;
    pf_why why;
    pf_err err = self->options.sweeps ? sweep(store, &more, &why) : pf_store_stay_alive(store, &why);
    if (!atomic_load(&self->healthy) && (err == PF_OK || !pf_store_shared(store))) {
        err = recover(self, &why);
    }
    if (err != PF_OK) {
        note_fault(self, &why);
    }
    self->oldest_us = oldest_us;
    spread_events(self);

    uv_update_time(&self->loop);
    int64_t interval_ms = MIN(UPKEEP_INTERVAL_MS, store->options.lease_timeout_ms / 4 + 1);
    uv_timer_start(timer, on_upkeep, (uint64_t)(more && err == PF_OK ? BUSY_UPKEEP_INTERVAL_MS : interval_ms), 0);
}

static void *run_thread(void *context)
{
    pf_task_runner *self = context;
    pthread_setname_np(pthread_self(), self->options.name);
    /* A limit on file size is then a failed write like any other. */
    sigset_t signals;
    sigemptyset(&signals);
    sigaddset(&signals, SIGXFSZ);
    pthread_sigmask(SIG_BLOCK, &signals, NULL);

    uv_run(&self->loop, UV_RUN_DEFAULT);
    pf_store_close(self->store);
    return NULL;
}

pf_err pf_task_runner_new(pf_store *store, const pf_task_runner_options *options, pf_task_runner **runner, pf_why *why)
{
    pf_task_runner *self = PF_NEW(pf_task_runner);
    int code = uv_loop_init(&self->loop);
    if (code != 0) {
        pf_store_close(store);
        free(self);
        return pf_fail(why, PF_EIO, "cannot start the store's loop: %s", uv_strerror(code));
    }
    self->store = store;
    self->options = *options;
    self->mailbox = pf_mailbox_new(&self->loop);
    self->healthy = true;
    pf_list_init(&self->waiting);
    pf_list_init(&self->abandoned);
    uv_idle_init(&self->loop, &self->turn);
    self->turn.data = self;
    uv_timer_init(&self->loop, &self->upkeep);
    self->upkeep.data = self;
    uv_timer_start(&self->upkeep, on_upkeep, 0, 0);
    *runner = self;
    return PF_OK;
}

pf_err pf_task_runner_start(pf_task_runner *self, pf_why *why)
{
    int code = pthread_create(&self->thread, NULL, run_thread, self);
    self->started = code == 0;
    return self->started ? PF_OK : pf_fail(why, PF_EIO, "cannot start the store's thread: %s", strerror(code));
}

static void on_stop(pf_mail *mail)
{
    pf_task_runner *self = PF_CONTAINER(mail, pf_task_runner, stop_mail);
    self->stopping = true;
    uv_timer_stop(&self->upkeep);
    uv_idle_start(&self->turn, on_turn);
}

void pf_task_runner_stop(pf_task_runner *self)
{
    if (self->started) {
        pf_mailbox_post(self->mailbox, &self->stop_mail, on_stop);
        pthread_join(self->thread, NULL);
    } else {
        close_handles(self);
        uv_run(&self->loop, UV_RUN_DEFAULT);
        pf_store_close(self->store);
    }
}

void pf_task_runner_free(pf_task_runner *self)
{
    uv_loop_close(&self->loop);
    free(self);
}

static void on_task(pf_mail *mail)
{
    pf_task_runner *self = PF_CONTAINER(mail, pf_task, mail)->runner;
    pf_list_append(&self->waiting, &mail->link);
    uv_idle_start(&self->turn, on_turn);
}

void pf_task_runner_post(pf_task_runner *self, pf_task *task, uv_sem_t *caller)
{
    task->runner = self;
    task->caller = caller;
    task->posted_us = pf_monotonic_us();
    task->why.text[0] = '\0';
    atomic_fetch_add(&self->unfinished, 1);
    pf_mailbox_post(self->mailbox, &task->mail, on_task);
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
        pf_list_append(&task->runner->abandoned, &task->mail.link);
    }
}

void pf_task_runner_abandon(pf_task_runner *self, const pf_upload *upload)
{
    abandonment *one = PF_NEW(abandonment);
    *one = (abandonment){.task = {.run = run_abandonment, .done = on_abandonment_done}, .upload = *upload};
    pf_task_runner_post(self, &one->task, NULL);
}

void pf_task_runner_suspect(pf_task_runner *self)
{
    atomic_store(&self->healthy, false);
}

bool pf_task_runner_healthy(const pf_task_runner *self)
{
    return atomic_load(&self->healthy);
}

int64_t pf_task_runner_lag_ms(const pf_task_runner *self)
{
    int64_t oldest_us = self->oldest_us;
    return oldest_us ? (pf_monotonic_us() - oldest_us) / 1000 : 0;
}

pf_mailbox *pf_task_runner_mailbox(pf_task_runner *self)
{
    return self->mailbox;
}

uv_loop_t *pf_task_runner_loop(pf_task_runner *self)
{
    return &self->loop;
}
