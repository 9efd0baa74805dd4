/* A thread that runs tasks on one of the store's connections. */
#ifndef PF_STORE_TASK_RUNNER_H
#define PF_STORE_TASK_RUNNER_H

#include "store/task.h"

typedef struct pf_task_runner pf_task_runner;

typedef struct {
    const char *name; /* of the thread */
    bool sweeps;

    /* On the runner's thread: a list of events.h; and a transaction that failed. */
    void (*on_events)(void *context, pf_task_runner *runner, const pf_buf *events);
    void (*on_fault)(void *context);
    void *context;
} pf_task_runner_options;

/* Takes over `store`, even if it fails. */
PF_MUST_USE pf_err pf_task_runner_new(pf_store *store, const pf_task_runner_options *options, pf_task_runner **runner,
                                      pf_why *why);
PF_MUST_USE pf_err pf_task_runner_start(pf_task_runner *self, pf_why *why);

/* Runs the tasks already posted, closes the store and joins the thread. It may be suspected until it is freed. */
void pf_task_runner_stop(pf_task_runner *self);
void pf_task_runner_free(pf_task_runner *self);

/* The rest may be called from any thread. */

/* With `caller`, that is posted in place of calling `done`. */
void pf_task_runner_post(pf_task_runner *self, pf_task *task, uv_sem_t *caller);

void pf_task_runner_abandon(pf_task_runner *self, const pf_upload *upload);

/* It is unhealthy from when it is suspected until it has found its connection to work. */
void pf_task_runner_suspect(pf_task_runner *self);
bool pf_task_runner_healthy(const pf_task_runner *self);

int64_t pf_task_runner_lag_ms(const pf_task_runner *self);

pf_mailbox *pf_task_runner_mailbox(pf_task_runner *self);
uv_loop_t *pf_task_runner_loop(pf_task_runner *self);

#endif
