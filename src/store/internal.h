/* What the store's files share.
 *
 * A batch with pending rows has a row in exactly one of `queue` and `leases`, once its job has started. Its outcomes
 * are written only by whoever has locked that row.
 *
 * On a shared store, one transaction may make any calls in any order, so deadlock is ruled out by three rules rather
 * than by an order among rows:
 *
 *  1. There is one store-wide lock, pf_store_lock(), and it is held until the commit. It guards every change to jobs,
 *     totals, idempotency keys, identities and pauses.
 *  2. A node's own rows (its session, leases and uploads) are touched by other nodes only while they hold that lock,
 *     and with SKIP LOCKED. So its holder waits for nobody.
 *  3. Rows that belong to nobody (`queue`, `trash`) are always taken with SKIP LOCKED.
 *
 * The busy calls (adding rows, leasing, checkpointing) do not take the lock. They note their effect on jobs in
 * `changes`, which is applied just before the commit, or before a job is read. */
#ifndef PF_STORE_INTERNAL_H
#define PF_STORE_INTERNAL_H

#include <stdatomic.h>

#include "store/db.h"
#include "store/outcomes.h"
#include "store/spec.h"
#include "store/thread.h"

/* Stored values that statements spell out, as partial indexes require. A scheduled job is stored as running. */
#define PF_SQL_RUNNING "2"
#define PF_SQL_CANCELLED "4"
_Static_assert(PF_JOB_DRAFT == 0 && PF_JOB_RUNNING == 2 && PF_JOB_CANCELLED == 4, "job states are stored");

/* `batches.statuses` has a bit for each status that occurs. Without the pending bit, pending rows are cancelled. */
#define PF_SQL_FINAL "statuses & 1 = 0"
_Static_assert(PF_PENDING == 0, "statuses are stored");

/* What this transaction has done to one job. */
typedef struct {
    int64_t seq;
    bool unsettled;
    pf_tally difference;
    unsigned events; /* a bit for each pf_store_event */
} pf_job_change;

typedef struct {
    bool locked;
    pf_map jobs;                       /* by seq */
    pf_buf unsettled;                  /* the seqs of some of those */
    int64_t backlog;                   /* as last read, or -1 */
    int64_t backlog_change;            /* since then */
    uint64_t results[PF_STATUS_COUNT]; /* rows that the store itself made final */
} pf_changes;

typedef struct {
    int64_t node; /* 0 before joining */
    int64_t expires_ms;
} pf_session;

typedef struct {
    pf_store_event event;
    int64_t job_seq;
} pf_job_event;

struct pf_store {
    pf_db *db;
    pf_store_options options; /* without its strings */
    int64_t last_token;

    int64_t began_ms; /* by the database's clock */
    int64_t began_us; /* by ours */
    bool durable;
    unsigned upload_writes; /* those of the database's writes that only added rows to an upload */
    pf_changes changes;

    pf_session session;
    pf_session committed_session;
    pf_buf identities; /* each name and public key, with their NULs */
    pf_buf committed_identities;
    unsigned connections;  /* of the database's, those already noticed */
    int64_t reap_after_ms; /* after an outage, other nodes get time to come back too */

    _Atomic uint64_t results[PF_STATUS_COUNT]; /* those of `changes`, over all commits; any thread may read them */
    pf_backlog counted;
    int64_t recount_at_us;

    pf_buf events; /* pf_job_event, for those committed and not yet taken */
};

/* store.c */

/* The database's wall time. */
int64_t pf_store_now(const pf_store *store);

/* A positive number that no node has used before: an id that needs no round trip, and that a rollback cannot free. */
int64_t pf_store_token(pf_store *store);

/* Gives `err`, unless the transaction is spoilt: what a query did not find then means nothing. */
PF_MUST_USE pf_err pf_store_refuse(const pf_store *store, pf_err err, const char *text, pf_why *why);

/* Between transactions: whether a write as large as real ones gets all the way to disk. */
PF_MUST_USE pf_err pf_store_probe(pf_store *store, pf_why *why);

/* schema.c */

PF_MUST_USE pf_err pf_schema_migrate(pf_store *store, pf_why *why);
PF_MUST_USE pf_err pf_schema_check(pf_store *store, pf_why *why);

/* events.c */

void pf_events_add(pf_store *store, pf_store_event event, int64_t job_seq);
void pf_events_add_everything(pf_store *store);

/* Tells other nodes of this transaction's events, if it commits. */
void pf_events_broadcast(pf_store *store);

/* Adds the events in another node's message. */
void pf_events_parse(pf_store *store, pf_str message);

/* Between transactions: adds what other nodes have said. PF_ESTORE if the connection turns out to be lost. */
PF_MUST_USE pf_err pf_events_hear(pf_store *store, pf_why *why);

/* record.c: a job as it is stored. */

void pf_tally_pack(const pf_tally *tally, pf_buf *out);
PF_MUST_USE bool pf_tally_unpack(pf_str packed, pf_tally *tally);

#define PF_SELECT_JOBS \
    "SELECT seq, id, state, total, tally, created_ms, started_ms, finished_ms," \
    " (SELECT spec FROM job_specs WHERE job = seq), pending FROM jobs"

/* Runs a PF_SELECT_JOBS query, and returns how many jobs it found, up to `max`. */
size_t pf_records_query(pf_store *store, pf_job *jobs, size_t max, const char *sql, const pf_value *args);
bool pf_record_load(pf_store *store, int64_t seq, pf_job *job);
void pf_record_insert(pf_store *store, pf_job *job); /* gives it its id and seq */
void pf_record_update(pf_store *store, const pf_job *job);

/* changes.c */

void pf_store_lock(pf_store *store);

/* Has the job looked at before the commit. The caller may add to the tally returned. */
pf_tally *pf_changes_touch(pf_store *store, int64_t job_seq);
void pf_changes_announce(pf_store *store, pf_store_event event, int64_t job_seq);

/* Pending rows, those of drafts and open uploads included. */
int64_t pf_changes_backlog(pf_store *store);

/* Applies what has been noted of jobs. Finishing, just before the commit, applies the totals too. */
void pf_changes_settle(pf_store *store);
void pf_changes_finish(pf_store *store);

/* Stores a new or changed job, first cancelling and finishing what follows from its state. Unless it is new (its seq
 * is 0), the caller took the store-wide lock before loading it. */
void pf_changes_save(pf_store *store, pf_job *job);

/* The same goes for this. The job's batches are left to the sweep. */
void pf_changes_erase(pf_store *store, const pf_job *job);

/* At the end of a transaction. */
void pf_changes_close(pf_store *store, bool committed);

/* uploads.c */

/* Adds the upload's rows to the job's total and tally. Once the job has a seq, attach gives it the batches. */
void pf_upload_take(pf_store *store, const pf_upload *upload, pf_job *job);
void pf_upload_attach(pf_store *store, const pf_upload *upload, const pf_job *job);
void pf_upload_discard(pf_store *store, int64_t id);

/* results.c */

#define PF_SELECT_BATCHES \
    "SELECT b.id, b.origin, b.row_count, b.first_index, b.statuses, b.outcomes," \
    " (SELECT r.packed FROM batch_rows r WHERE r.id = b.id) FROM batches b"

/* Opens the batch at a PF_SELECT_BATCHES cursor. PF_EINVAL if it is damaged. */
PF_MUST_USE pf_err pf_batch_at(const pf_cursor *cursor, pf_batch **batch, pf_why *why);

/* The values of the columns `statuses` and `pending`. */
typedef struct {
    unsigned statuses;
    uint32_t pending;
} pf_batch_summary;

pf_batch_summary pf_batch_summarize(const pf_outcome *outcomes, uint32_t count);

void pf_batches_erase(pf_store *store, int64_t owner, int64_t first_id, int64_t last_id);

/* queue.c */

/* Queues all the batches of a job that has just left the draft state. */
void pf_queue_add_job(pf_store *store, const pf_job *job);

/* Cancels the job's batches that are in the queue, and returns how many pending rows they had. */
uint64_t pf_queue_cancel_job(pf_store *store, int64_t job_seq);

/* Ends a lease that the caller has locked, and queues its batch if it has pending rows. */
void pf_queue_take_back(pf_store *store, int64_t batch_id);

/* nodes.c */

/* Makes sure that this node has a session, and that it has at least `min_left_ms` to run. */
void pf_session_keep(pf_store *store, int64_t min_left_ms);

/* Frees what lapsed nodes hold. */
void pf_nodes_reap(pf_store *store);

/* Ends this node's session and frees what it holds. */
void pf_session_leave(pf_store *store);

#endif
