/* What one transaction has done to jobs and totals, noted as it goes. settle.h applies it. */
#ifndef PF_STORE_CHANGES_H
#define PF_STORE_CHANGES_H

#include "base/list.h"
#include "base/map.h"
#include "store/events.h"
#include "store/job.h"

typedef struct {
    pf_list link;
    int64_t seq;
    pf_tally finished;   /* rows that were pending */
    pf_buf stored_tally; /* as last seen, if it was */
    bool review;         /* its queued batches may not be as its state requires */
    int state;           /* for the review: as stored, or -1 if the job is gone */
} pf_job_change;

typedef struct {
    pf_list jobs; /* in the order first noted */
    pf_map jobs_by_seq;
    int64_t backlog;                   /* as last read, or -1 */
    int64_t backlog_change;            /* but for the jobs' finished rows */
    bool uses_retry_clock;             /* a time on it was stored */
    uint64_t results[PF_STATUS_COUNT]; /* rows that the store itself made final */
    pf_buf events;
    pf_buf finished_jobs; /* pf_job, if anybody wants them */
} pf_changes;

void pf_changes_init(pf_changes *changes);
void pf_changes_deinit(pf_changes *changes);

pf_job_change *pf_changes_of(pf_changes *changes, int64_t job_seq);
void pf_changes_forget_jobs(pf_changes *changes);

void pf_changes_announce(pf_changes *changes, pf_store_event event, int64_t job_seq);

#endif
