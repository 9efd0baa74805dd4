/* A whole job's batches in the queue. Those that another transaction has locked are skipped; a review of the job
 * (settle.h) catches them later.
 *
 * A batch's rows start, and their TTL with them, at its `start_ms` or its job's `started_ms`, whichever is later. Only
 * the batches of a job with `send_at_local` have a `start_ms`, and such a job starts with the first of them. */
#ifndef PF_STORE_JOB_QUEUE_H
#define PF_STORE_JOB_QUEUE_H

#include "store/store.h"

/* For a started job with `send_at_local`, before pf_queue_add(): moves its start to that of `owner`'s first batch, if
 * that is earlier or these are its `first_rows`. The caller saves the job. */
void pf_queue_time_job(pf_store *store, pf_job *job, int64_t owner, bool first_rows);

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
