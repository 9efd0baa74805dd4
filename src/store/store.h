/* Jobs and their outcomes, in SQLite or PostgreSQL. Every call blocks, so loops go through thread.h.
 *
 * All calls but open, close and the transaction calls themselves run inside a transaction. PF_ESTORE spoils it, and it
 * must be rolled back. Any other failure has changed nothing. Wall times are the database's where it has a clock. */
#ifndef PF_STORE_STORE_H
#define PF_STORE_STORE_H

#include "base/url.h"
#include "store/batch.h"
#include "store/job.h"

typedef struct pf_store pf_store;

typedef struct {
    const char *url;      /* "sqlite" or "postgresql://…" */
    const char *data_dir; /* for SQLite; NULL for a scratch database that is never flushed and leaves no file */
    int64_t lease_timeout_ms;
    int64_t retention_ms;     /* finished jobs are erased after this; 0 for never */
    int64_t draft_ttl_ms;     /* drafts are erased this long after their last upload; 0 for never */
    uint64_t max_backlog;     /* pending rows, those of open uploads included; 0 for no limit */
    int64_t prune_min_age_ms; /* a subscription registered less than this before a job is not pruned by it */
    int64_t keep_gone_ms;     /* a list's subscriptions are erased this long after they have gone; 0 for never */
    /* Optional. Called after the commit, on its thread, for each job that a transaction of this node finished. */
    void (*on_job_finished)(const pf_job *job);
} pf_store_options;

static inline bool pf_store_url_is_postgres(const char *url)
{
    return url && (strstr(url, "postgresql://") == url || strstr(url, "postgres://") == url);
}

/* What can be found wrong without making or connecting to anything. */
PF_MUST_USE pf_err pf_store_check_options(const pf_store_options *options, pf_why *why);

/* Migrates the schema. PF_ECONFLICT if another process has the data folder, PF_EMISMATCH for a newer schema. */
PF_MUST_USE pf_err pf_store_open(const pf_store_options *options, pf_store **store, pf_why *why);

/* Opens a further connection for the same node, for another thread to use. It must not lease or claim identities, and
 * is closed before `main`. On SQLite it can only read, and a scratch database has none. */
PF_MUST_USE pf_err pf_store_open_another(pf_store *main, const pf_store_options *options, pf_store **store,
                                         pf_why *why);

/* Hands back this node's leases, if it can. */
void pf_store_close(pf_store *store);

/* Whether other nodes may be using it. */
bool pf_store_shared(const pf_store *store);

/* A `durable` commit survives a power cut; any commit survives a crash of this process. Beginning reconnects if
 * need be. When either call fails, the transaction is over. */
PF_MUST_USE pf_err pf_store_begin(pf_store *store, bool durable, pf_why *why);
PF_MUST_USE pf_err pf_store_commit(pf_store *store, pf_why *why);
void pf_store_rollback(pf_store *store);

/* Intake. An upload takes many transactions, and is invisible until a job adopts it. One that is neither adopted nor
 * abandoned, because its node died, is swept away. */

typedef struct {
    int64_t id; /* 0 until the first rows are added */
    uint64_t rows;
    uint64_t pending;  /* the rows that are not invalid */
    bool more;         /* the caller's to set: its job is `resolving`, and waits for pf_store_job_append() */
    bool past_backlog; /* likewise: max_backlog does not apply */
    enum pf_overflow {
        PF_OVERFLOW_NONE,
        PF_OVERFLOW_BACKLOG,
        PF_OVERFLOW_DISK,
    } overflow; /* what had no room; from then on its rows are only counted */
} pf_upload;

typedef struct {
    const char *key;    /* NULL for none */
    uint8_t digest[32]; /* of the request's body */
    bool replayed;      /* out: the key was known, so the upload was abandoned and nothing else changed */
} pf_idempotency;

/* An overflow is not yet a failure: only the whole upload shows whether it is a repeat, which needs no room, and
 * whether it could ever fit. */
PF_MUST_USE pf_err pf_store_upload_add(pf_store *store, pf_upload *upload, const pf_rows *rows, pf_why *why);
PF_MUST_USE pf_err pf_store_upload_abandon(pf_store *store, const pf_upload *upload, pf_why *why);

/* Takes some batches back out of an upload that did not overflow, oldest first. The caller frees them. The upload is
 * over once it has no `rows`. `*count` is in and out. */
PF_MUST_USE pf_err pf_store_upload_take(pf_store *store, pf_upload *upload, pf_batch **batches, size_t *count,
                                        pf_why *why);

/* These two adopt `upload`. PF_EFULL if it overflowed, or PF_ETOOBIG if the job would not fit even an empty backlog.
 * PF_EMISMATCH if the key was used with another digest. `idempotency` may be NULL. */
PF_MUST_USE pf_err pf_store_job_create(pf_store *store, const pf_job_spec *spec, const pf_upload *upload,
                                       pf_idempotency *idempotency, pf_job *job, pf_why *why);
PF_MUST_USE pf_err pf_store_job_extend(pf_store *store, const char *id, const pf_upload *upload,
                                       pf_idempotency *idempotency, pf_job *job, pf_why *why);

/* Adopts `upload` into a job that is resolving, and queues its rows if the job has started. PF_ECONFLICT if it is no
 * longer resolving, as after a cancellation; otherwise it fails as the two above do. The transaction must not have
 * made the job or recorded outcomes of it: so it holds the cluster's locks for only one round trip before its commit.
 */
PF_MUST_USE pf_err pf_store_job_append(pf_store *store, int64_t seq, const pf_upload *upload, pf_job *job, pf_why *why);

/* Hints at the start of a transaction, which spare it round trips: about how many jobs it will create, each key that
 * they will have, and each job that it will get. */
void pf_store_expect_jobs(pf_store *store, size_t count);
void pf_store_expect_key(pf_store *store, const char *key);
void pf_store_expect_get(pf_store *store, const char *id);

/* Jobs. PF_ENOTFOUND for an unknown id. Extending what is not a draft, or starting what was cancelled, is
 * PF_ECONFLICT. Starting or cancelling again, or cancelling what is done, changes nothing and succeeds. */

PF_MUST_USE pf_err pf_store_job_get(pf_store *store, const char *id, pf_job *job, pf_why *why);
PF_MUST_USE pf_err pf_store_job_start(pf_store *store, const char *id, pf_job *job, pf_why *why);
PF_MUST_USE pf_err pf_store_job_cancel(pf_store *store, const char *id, pf_job *job, pf_why *why);
PF_MUST_USE pf_err pf_store_job_delete(pf_store *store, const char *id, pf_why *why); /* in any state */

/* Nothing more is leased from a paused job, but its TTL runs on. Repeating either changes nothing. PF_ECONFLICT for a
 * draft, or a job that is done or cancelled. */
PF_MUST_USE pf_err pf_store_job_pause(pf_store *store, const char *id, pf_job *job, pf_why *why);
PF_MUST_USE pf_err pf_store_job_resume(pf_store *store, const char *id, pf_job *job, pf_why *why);

/* PF_ENOTFOUND also if it is damaged. */
PF_MUST_USE pf_err pf_store_job_by_seq(pf_store *store, int64_t seq, pf_job *job, pf_why *why);

/* Newest first, from below `before_seq` (0 for the newest). `state` may be NULL. `*count` is in and out. */
PF_MUST_USE pf_err pf_store_job_list(pf_store *store, int64_t before_seq, const pf_job_state *state, pf_job *jobs,
                                     size_t *count, pf_why *why);

/* Results. The caller frees the batches. `*count` is in and out; fewer than asked may come, and 0 means the end. */

/* A job's batches with ids above `after_id`, in order. `statuses` has a bit for each that is wanted, or is 0
 * for all; batches that have no such row may be skipped. PF_ENOTFOUND if the job has been erased. */
PF_MUST_USE pf_err pf_store_read(pf_store *store, int64_t job_seq, int64_t after_id, unsigned statuses,
                                 pf_batch **batches, size_t *count, pf_why *why);

/* For a caller that reports each result once, as it comes. Gives the batches above `after_id` that have results not yet
 * taken, with every other row shown as pending. A batch is erased with its last results. */
PF_MUST_USE pf_err pf_store_take_results(pf_store *store, int64_t job_seq, int64_t after_id, pf_batch **batches,
                                         size_t *count, pf_why *why);

/* Webhooks. One falls due in the transaction that finishes its job. */

/* Claims the jobs whose webhook is due, for `claim_ms`; unless settled by then, it is due again. `attempts[i]` counts
 * claims, this one included. `*count` is in and out. */
PF_MUST_USE pf_err pf_store_webhook_claim(pf_store *store, int64_t claim_ms, pf_job *jobs, unsigned *attempts,
                                          size_t *count, pf_why *why);

/* It is due again in `retry_in_ms`; or, if that is negative, never. */
PF_MUST_USE pf_err pf_store_webhook_settle(pf_store *store, int64_t job_seq, int64_t retry_in_ms, pf_why *why);

/* Gives back a claim without having made the attempt, which is then not counted. It is due again in `wait_ms`. */
PF_MUST_USE pf_err pf_store_webhook_postpone(pf_store *store, int64_t job_seq, int64_t wait_ms, pf_why *why);

/* Upkeep. */

/* Declares this node's identities. PF_EMISMATCH, naming it, if a live node has another key under one of the names. */
PF_MUST_USE pf_err pf_store_claim_identities(pf_store *store, const pf_identity *identities, size_t count, pf_why *why);

/* Erases a bounded amount of what is deleted, abandoned or too old. `*more` asks to be called again soon. */
PF_MUST_USE pf_err pf_store_sweep(pf_store *store, bool *more, pf_why *why);

typedef struct {
    uint64_t jobs;         /* running */
    uint64_t rows;         /* pending in those */
    int64_t oldest_age_ms; /* since the oldest of them started, in its last zone; or 0 */
} pf_backlog;

/* It may be a millisecond old for every hundred running and scheduled jobs. */
PF_MUST_USE pf_err pf_store_backlog(pf_store *store, pf_backlog *backlog, pf_why *why);

#endif
