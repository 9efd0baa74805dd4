/* Decides what to send next. It moves rows from the store to the workers, and their outcomes back, in rounds: a round
 * is one store task that does everything that is wanted by then.
 *
 * It owns no thread, timer or socket. Its driver (engine.c, or the tests' simulation) calls it from one thread. */
#ifndef PF_SCHEDULER_SCHEDULER_H
#define PF_SCHEDULER_SCHEDULER_H

#include "sender/limit_table.h"
#include "store/thread.h"

typedef struct pf_scheduler pf_scheduler;

typedef struct {
    pf_limit_table *limits;
    unsigned worker_count;
    size_t budget;    /* bytes */
    int64_t poll_ms;  /* how often to look for work when nothing says that there is any */
    int64_t renew_ms; /* how often to renew leases; 0 if no other node can take them */

    void *context;
    void (*give)(void *context, unsigned worker, pf_slice *slice);
    void (*check_recalls)(void *context, unsigned worker);
    /* The worker's last report is stored. */
    void (*receipt)(void *context, unsigned worker);
    /* The leases were renewed by a transaction that began to do so at `began_us`. */
    void (*renewed)(void *context, int64_t began_us);
    const pf_tracking_settings *tracking; /* or NULL */
} pf_scheduler_options;

pf_scheduler *pf_scheduler_new(const pf_scheduler_options *options);

/* Once it is idle. */
void pf_scheduler_free(pf_scheduler *scheduler);

/* Empties the outbox. A worker has one report outstanding at most. */
void pf_scheduler_report(pf_scheduler *scheduler, unsigned worker, pf_outbox *outbox);
void pf_scheduler_event(pf_scheduler *scheduler, pf_store_event event, int64_t job_seq);

/* Call this after every other call, and again by `*wake_us`. True if a round is to begin: the driver then runs it in a
 * transaction, and finishes it with how that ended, whether or not it ran. */
bool pf_scheduler_poll(pf_scheduler *scheduler, int64_t *wake_us);
PF_MUST_USE pf_err pf_scheduler_run(pf_scheduler *scheduler, pf_store *store, pf_why *why);
void pf_scheduler_finish(pf_scheduler *scheduler, pf_err err);

/* Takes no more work, and hands back what it has. With `abandon`, it does so even if the store cannot be told. */
void pf_scheduler_stop(pf_scheduler *scheduler, bool abandon);

/* Whether it holds nothing, and no round is under way. */
bool pf_scheduler_idle(const pf_scheduler *scheduler);

/* What counts against the budget: waiting rows and records, but not the rows in flight. */
size_t pf_scheduler_bytes(const pf_scheduler *scheduler);

/* Any thread. */
void pf_scheduler_add_stats(const pf_scheduler *scheduler, pf_stats *stats);

#endif
