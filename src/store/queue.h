/* The store as the scheduler uses it: finding work, leasing batches and recording outcomes.
 *
 * A batch with pending rows is waiting for a time, ready, or leased to one node. Ready batches are grouped in queues,
 * one for each priority, origin and identity. One job's batches in one queue are a flow.
 *
 * Every call takes a set, and costs a fixed number of round trips. The scheduler makes them in the order below. Times
 * named `due_ms` are on the retry clock, which a backward step of the wall clock does not move. It equals the wall
 * clock until such a step is seen. */
#ifndef PF_STORE_QUEUE_H
#define PF_STORE_QUEUE_H

#include "store/store.h"

/* Queues have a fixed order, in which a key with an empty origin comes before all others of its priority. */
typedef struct {
    pf_priority priority;
    char origin[PF_ORIGIN_SIZE];
    char identity[PF_IDENTITY_SIZE]; /* the job's; empty for batches whose rows may name identities of their own */
} pf_queue_key;

/* What became of one row. `outcome.detail` is not used. */
typedef struct {
    uint32_t row;
    pf_outcome outcome;
    pf_str detail;
} pf_row_result;

typedef struct {
    int64_t job_seq, batch_id, fence;
    const pf_row_result *results; /* only the rows that changed; one that is already final in the store stays so */
    size_t result_count;
    int64_t due_ms; /* on release with rows pending: when it is ready again; 0 for at once */
    bool release;
    bool lost; /* out, by the commit: the lease is no longer ours, and nothing was written */
} pf_checkpoint;

/* Merges results into their batches, updates tallies and finishes jobs. Safe to repeat. A batch that is released meets
 * its job's state: cancelled, paused or expired. A call has at most one checkpoint for a batch. They are borrowed until
 * the transaction ends. */
PF_MUST_USE pf_err pf_store_checkpoint(pf_store *store, pf_checkpoint *checkpoints, size_t count, pf_why *why);

/* Keeps a paced job's unleased batches from being ready before `due_ms`. */
PF_MUST_USE pf_err pf_store_defer_job(pf_store *store, int64_t job_seq, int64_t due_ms, pf_why *why);

typedef struct {
    int64_t batch_id, fence;
    /* Out. */
    bool lost;             /* it ran out and was taken back, or its job was deleted */
    bool withdrawn;        /* its job is cancelled or paused */
    unsigned job_nodes;    /* how many nodes hold a batch of its job, this one included */
    unsigned origin_nodes; /* and of its origin */
} pf_holding;

/* Extends this node's leases and uploads by the lease timeout, and frees those of nodes that did not. `holdings` is
 * everything this node believes it holds, those being released in this transaction included (what is said of those is
 * not used); anything else leased to it is freed too. */
PF_MUST_USE pf_err pf_store_renew(pf_store *store, pf_holding *holdings, size_t count, pf_why *why);

typedef struct {
    pf_queue_key key;
    int64_t first_job; /* the lowest seq with a ready batch in it */
    bool more_jobs;    /* whether another job has one too */
} pf_ready_queue;

/* The queues of `after`'s priority that have a ready batch, in order, beyond `after`. */
typedef struct {
    pf_queue_key after;
    pf_ready_queue *queues;
    size_t count; /* in: the most, or 0 for no look; out: how many */
} pf_queue_page;

/* The jobs with a ready batch in one queue, in order of seq, beyond `after_job`. */
typedef struct {
    const pf_queue_key *key;
    int64_t after_job;
    int64_t *jobs;
    size_t count; /* in and out */
} pf_flow_page;

typedef struct {
    /* First make ready a bounded number of batches that are due, and expire a bounded number of unleased batches whose
     * job's TTL has run out (never for a TTL of 0; paused jobs too). */
    bool promote;
    pf_queue_page queue_pages[PF_PRIORITY_COUNT];
    pf_flow_page *flow_pages;
    size_t flow_page_count;

    /* Out. */
    int64_t wait_ms;      /* after `promote`: until there is more of that to do, or -1 if nothing waits */
    int64_t now_ms;       /* the store's wall time, as of jobs' `started_ms` */
    int64_t retry_now_ms; /* the same instant on the retry clock */
} pf_survey;

/* The cost follows what is returned, not what is queued. It need not see this transaction's releases. */
PF_MUST_USE pf_err pf_store_survey(pf_store *store, pf_survey *survey, pf_why *why);

typedef struct {
    const pf_queue_key *key;
    int64_t job_seq;
    /* In: a lease that this node holds, to read its batch again with the outcomes recorded so far, this transaction's
     * included; or 0 for a new lease on the flow's first ready batch. Out: the lease. A fence is new for every lease.
     */
    int64_t batch_id, fence;
    const uint8_t *rows_out; /* NULL, or a bit for each row that may be in flight: reading never cancels those */
    pf_job *job;             /* NULL, or where to put the job if there is a batch. Its tally may be out of date */

    /* Out. The caller frees the batch. NULL if the flow has none ready, its job is not running or is damaged, or the
     * lease is lost; or with `skipped`, because the call had read enough or had to put a batch aside: ask again. */
    pf_batch *batch;
    bool skipped;
} pf_lease_request;

/* Serves requests in order until the batches' packed rows pass `max_bytes`. Requests for one flow get different
 * batches. On failure no batch is returned. */
PF_MUST_USE pf_err pf_store_lease(pf_store *store, pf_lease_request *requests, size_t count, size_t max_bytes,
                                  pf_why *why);

/* Makes every pending row of the origin due now, whether its batch is queued or leased, and announces work. A node that
 * holds a batch sees this when it reads the batch again. `send_at` still holds. Failure spoils the transaction. */
void pf_queue_wake_origin(pf_store *store, const char *origin);

#endif
