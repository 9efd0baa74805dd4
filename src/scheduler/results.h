/* Takes back what the workers have finished with, and gets it into the store. One thread only. */
#ifndef PF_SCHEDULER_RESULTS_H
#define PF_SCHEDULER_RESULTS_H

#include "scheduler/working_set.h"

/* Zeroed is ready. */
typedef struct {
    /* This round's. Leases and checkpoints are in step. */
    pf_buf leases, checkpoints, rows;
    pf_buf flows, tallies;

    _Atomic uint64_t jobs_all_rejected, jobs_all_gone; /* any thread may read these */
} pf_results;

void pf_results_deinit(pf_results *results);

/* Empties the outbox. True if any of it has to be stored. */
bool pf_results_take(pf_working_set *set, pf_outbox *outbox);

bool pf_results_waiting(const pf_working_set *set);

/* At the start of a round: outcomes, released leases and the pace of parting jobs. */
PF_MUST_USE pf_err pf_results_store(pf_results *results, pf_working_set *set, pf_store *store, pf_why *why);

/* The first step of that, by itself: for giving results up when the store cannot be told. */
void pf_results_gather(pf_results *results, pf_working_set *set);

/* At its end, since this takes the store-wide lock: origins' first replies, and the jobs that they pause. */
PF_MUST_USE pf_err pf_results_judge(pf_results *results, pf_working_set *set, pf_store *store, pf_why *why);

/* After the round. What was not `stored` is kept for the next. */
void pf_results_finish(pf_results *results, pf_working_set *set, bool stored);

#endif
