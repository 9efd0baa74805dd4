#include "store/list_upkeep.h"

#include "base/clock.h"
#include "base/log.h"
#include "base/mem.h"
#include "store/audience.h"
#include "store/list_sweep.h"
#include "store/prune.h"

/* Work that can wait takes a third of the store's time at most, unless its steps are slow. Flat out, it would fill
 * SQLite's log so fast that alerts often waited for that to be folded. */
enum {
    REST_PER_WORK = 2,
    MAX_REST_MS = 50,
};

typedef struct {
    pf_err (*step)(pf_store *store, pf_upkeep_step *step, pf_why *why);
    int64_t poll_ms;
    int64_t wake_ms; /* gathers the wakes of a busy server */
    bool rests;      /* between steps, since nobody waits for it */
} chore_kind;

static const chore_kind kinds[PF_CHORE_COUNT] = {
    [PF_CHORE_RESOLVE] = {pf_audiences_resolve, 500, 0, false},
    [PF_CHORE_PRUNE] = {pf_lists_prune, 2000, 100, true},
    [PF_CHORE_EXPIRE] = {pf_lists_expire_gone, 2000, 0, true},
    [PF_CHORE_EMPTY_TRASH] = {pf_lists_empty_trash, 10000, 0, true},
};

typedef struct {
    pf_list_upkeep *upkeep;
    const chore_kind *kind;
    uv_timer_t timer;
    bool running;
    bool woken; /* while running */
    int64_t began_us;
    pf_task task;
    pf_upkeep_step step;
} chore;

struct pf_list_upkeep {
    pf_store_thread *store_thread;
    pf_mailbox *mailbox;
    chore chores[PF_CHORE_COUNT];
    pf_list_upkeep_counts counts;

    bool stopping;
    unsigned open_chores;
    void (*on_stopped)(void *context);
    void *context;
};

static void on_closed(uv_handle_t *timer)
{
    pf_list_upkeep *upkeep = PF_CONTAINER(timer, chore, timer)->upkeep;
    if (--upkeep->open_chores == 0) {
        upkeep->on_stopped(upkeep->context);
    }
}

static pf_err run_step(pf_task *task, pf_store *store)
{
    chore *self = PF_CONTAINER(task, chore, task);
    return self->kind->step(store, &self->step, &task->why);
}

static int64_t rest_ms(const chore *self)
{
    return self->kind->rests ? MIN(REST_PER_WORK * (pf_monotonic_us() - self->began_us) / 1000 + 1, MAX_REST_MS) : 0;
}

static void on_timer(uv_timer_t *timer);

static void on_step_done(pf_task *task)
{
    chore *self = PF_CONTAINER(task, chore, task);
    const pf_upkeep_step *step = &self->step;
    int64_t delay_ms = self->kind->poll_ms;

    self->running = false;
    if (task->err == PF_OK) {
        self->upkeep->counts.pruned += step->pruned;
        self->upkeep->counts.spared_origins += step->spared_origins;
        delay_ms = step->wait_ms > 0 ? MIN(step->wait_ms, delay_ms) : delay_ms;
        delay_ms = step->worked ? rest_ms(self) : self->woken ? self->kind->wake_ms : delay_ms;
    } else if (task->err != PF_ESTORE) {
        pf_log_repeated(PF_LOG_ERROR, "list upkeep", "work on a list is held up: %s", task->why.text);
    }
    if (self->upkeep->stopping) {
        uv_close((uv_handle_t *)&self->timer, on_closed);
    } else {
        uv_timer_start(&self->timer, on_timer, (uint64_t)delay_ms, 0);
    }
}

static void on_timer(uv_timer_t *timer)
{
    chore *self = PF_CONTAINER(timer, chore, timer);
    self->running = true;
    self->woken = false;
    self->began_us = pf_monotonic_us();
    self->step = (pf_upkeep_step){0};
    self->task = (pf_task){
        .run = run_step,
        .done = on_step_done,
        .reply_to = self->upkeep->mailbox,
        .kind = PF_TASK_BACKGROUND,
        .alone = true,
    };
    pf_store_thread_post(self->upkeep->store_thread, &self->task);
}

pf_list_upkeep *pf_list_upkeep_new(uv_loop_t *loop, pf_store_thread *store_thread, pf_mailbox *mailbox)
{
    pf_list_upkeep *upkeep = PF_NEW(pf_list_upkeep);
    upkeep->store_thread = store_thread;
    upkeep->mailbox = mailbox;
    upkeep->open_chores = PF_CHORE_COUNT;
    for (size_t i = 0; i < PF_CHORE_COUNT; i++) {
        chore *one = &upkeep->chores[i];
        one->upkeep = upkeep;
        one->kind = &kinds[i];
        uv_timer_init(loop, &one->timer);
        uv_timer_start(&one->timer, on_timer, 0, 0);
    }
    return upkeep;
}

void pf_list_upkeep_stop(pf_list_upkeep *upkeep, void (*on_stopped)(void *context), void *context)
{
    upkeep->stopping = true;
    upkeep->on_stopped = on_stopped;
    upkeep->context = context;
    for (size_t i = 0; i < PF_CHORE_COUNT; i++) {
        if (!upkeep->chores[i].running) {
            uv_close((uv_handle_t *)&upkeep->chores[i].timer, on_closed);
        }
    }
}

void pf_list_upkeep_free(pf_list_upkeep *upkeep)
{
    free(upkeep);
}

void pf_list_upkeep_wake(pf_list_upkeep *upkeep, pf_list_chore which)
{
    chore *self = &upkeep->chores[which];
    uint64_t delay_ms = (uint64_t)self->kind->wake_ms;
    self->woken = true;
    if (!upkeep->stopping && !self->running && uv_timer_get_due_in(&self->timer) > delay_ms) {
        uv_timer_start(&self->timer, on_timer, delay_ms, 0);
    }
}

pf_list_upkeep_counts pf_list_upkeep_counted(const pf_list_upkeep *upkeep)
{
    return upkeep->counts;
}
