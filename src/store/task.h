/* A piece of work for the store, posted through thread.h. */
#ifndef PF_STORE_TASK_H
#define PF_STORE_TASK_H

#include "base/mailbox.h"
#include "store/store.h"

/* On PostgreSQL each kind has a thread and a connection of its own, so that none waits for another. On SQLite, reads
 * have; and on a scratch database, all run on the store thread. */
typedef enum {
    PF_TASK_MAIN,       /* on the store thread: leases, outcomes and identities */
    PF_TASK_SUBMIT,     /* makes a small job */
    PF_TASK_READ,       /* writes nothing */
    PF_TASK_BACKGROUND, /* any other write, such as a large upload; it runs beside the sweep */
    PF_TASK_KIND_COUNT,
} pf_task_kind;

/* Embedded in the poster's object, which it must not touch from posting until `done`. */
typedef struct pf_task {
    /* In a transaction. Tasks of one kind run in the order posted, each at most once: not at all if the transaction
     * could not begin. */
    pf_err (*run)(struct pf_task *task, pf_store *store);
    /* Exactly once, after the commit or rollback. */
    void (*done)(struct pf_task *task);
    pf_mailbox *reply_to; /* where `done` runs; NULL for the thread of `run`, before its next transaction begins */
    pf_task_kind kind;
    bool durable;
    bool alone; /* a background task, whatever `kind` says, that shares no transaction: it waits for locks of its own */

    /* Optional: the job that it will get, and the idempotency key of the job that it will create. Those of all the
     * tasks in a transaction are looked up together. */
    const char *job_id;
    const char *idempotency_key;

    /* For `done`: what `run` returned, or PF_ESTORE if the transaction failed, in which case it may or may not have
     * taken effect. `run` explains into `why`. */
    pf_err err;
    pf_why why;

    /* The runner's. */
    pf_mail mail;
    struct pf_task_runner *runner;
    uv_sem_t *caller;
    int64_t posted_us;
} pf_task;

#endif
