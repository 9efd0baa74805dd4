/* A whole job's batches in the queue. Those that another transaction has locked are skipped; a review of the job
 * (settle.h) catches them later. */
#ifndef PF_STORE_JOB_QUEUE_H
#define PF_STORE_JOB_QUEUE_H

#include "store/store.h"

/* Queues for the job the batches that `owner` has: the job itself, or an upload that it is about to adopt. */
void pf_queue_add(pf_store *store, const pf_job *job, int64_t owner);

/* The rest are for use under pf_store_lock(). */

/* Cancels the queued batches. By the next wait, `*rows` is how many pending rows they had. */
void pf_queue_cancel_job(pf_store *store, int64_t job_seq, int64_t *rows);

void pf_queue_pause_job(pf_store *store, int64_t job_seq);
void pf_queue_resume_job(pf_store *store, int64_t job_seq);

/* Its leases too. */
void pf_queue_drop_job(pf_store *store, int64_t job_seq);

#endif
