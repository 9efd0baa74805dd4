/* What the store's files share.
 *
 * A batch with pending rows has a row in exactly one of `queue` and `leases`, once its job has started. Its outcomes
 * are written only by whoever has locked that row.
 *
 * The busy calls gather their writes in sets (staging.h, checkpoint.h, changes.h), so a transaction costs the same few
 * statements and round trips however many jobs it touches. Whatever reads the tables calls pf_store_settle() first.
 *
 * On a shared store, one transaction may make any calls in any order. Deadlock is ruled out by these rules:
 *
 *  1. Two locks span the cluster. They are taken in this order, and held until the commit.
 *     - The records lock guards idempotency keys and finished jobs. It may be held across round trips.
 *     - The counts lock guards the rows of unfinished jobs. Recording outcomes takes only this one, in the same round
 *       trip as its commit. A new job takes neither.
 *     Everything else that nodes share is changed under both: that is pf_store_lock().
 *  2. A connection's own rows (a session, leases and uploads) are touched by others only under both locks, and with
 *     SKIP LOCKED. So the holder of both waits for nobody.
 *  3. Rows that belong to nobody (`queue`, `trash`) are always taken with SKIP LOCKED.
 *  4. The row of `totals` is written under both locks, or else last of all. */
#ifndef PF_STORE_INTERNAL_H
#define PF_STORE_INTERNAL_H

#include <stdatomic.h>

#include "store/changes.h"
#include "store/checkpoint.h"
#include "store/clock.h"
#include "store/db.h"
#include "store/idempotency.h"
#include "store/nodes.h"
#include "store/staging.h"
#include "store/store.h"

/* Stored values that statements spell out, as partial indexes require. A scheduled job is stored as running. */
#define PF_SQL_DRAFT "0"
#define PF_SQL_RUNNING "2"
#define PF_SQL_DONE "3"
#define PF_SQL_CANCELLED "4"
_Static_assert(PF_JOB_DRAFT == 0 && PF_JOB_RUNNING == 2 && PF_JOB_DONE == 3 && PF_JOB_CANCELLED == 4,
               "job states are stored");

/* `batches.statuses` has a bit for each status that occurs. Without the pending bit, pending rows are cancelled. */
#define PF_SQL_FINAL "statuses & 1 = 0"
_Static_assert(PF_PENDING == 0, "statuses are stored");

/* Of a row of `queue`. */
#define PF_SQL_READY "due_ms = 0 AND start_ms = 0 AND paused = 0"

/* One connection, and what goes with it. */
struct pf_store {
    pf_db *db;
    pf_store_options options; /* without its strings */
    pf_store *main;           /* the node's first connection, which may be this one */
    bool migrated;
    int64_t last_token;
    int64_t sender; /* the node's name in messages */

    pf_store_clock clock;
    int64_t stored_offset_ms; /* the retry clock's, as far as we know */

    /* Of the open transaction. */
    int64_t began_us;
    bool durable;
    bool holds_records_lock, holds_counts_lock;
    unsigned upload_writes; /* those of the database's writes that only added rows to an upload */
    pf_changes changes;
    pf_staging staging;
    pf_checkpoints checkpoints;
    pf_new_keys new_keys;
    pf_expected_records expected;

    pf_session session;
    pf_session committed_session;
    _Atomic int64_t node; /* the committed session's, for the node's other connections */
    pf_buf identities;    /* each name and public key, with their NULs */
    pf_buf committed_identities;
    unsigned connections;  /* of the database's, those already noticed */
    int64_t reap_after_ms; /* after an outage, other nodes get time to come back too */

    _Atomic uint64_t
        results[PF_STATUS_COUNT]; /* those of `changes`, over all the node's commits; any thread reads them */
    pf_backlog counted;
    int64_t recount_at_us;

    pf_buf events; /* committed, and not yet taken */
};

/* The database's wall time, and the same instant on the retry clock. */
int64_t pf_store_now(const pf_store *store);
int64_t pf_store_retry_now(const pf_store *store);

/* A positive number that no node has used before: an id that needs no round trip, and that a rollback cannot free. */
int64_t pf_store_token(pf_store *store);

/* Gives `err`, unless the transaction is spoilt: what a query did not find then means nothing. */
PF_MUST_USE pf_err pf_store_refuse(const pf_store *store, pf_err err, const char *text, pf_why *why);

/* None of these waits, but the statements that follow run under the lock. */
void pf_store_lock(pf_store *store);
void pf_store_lock_records(pf_store *store);
void pf_store_lock_counts(pf_store *store); /* only just before the commit */

void pf_store_announce_finished(pf_store *store, const pf_job *job);

/* Whether the open transaction has written nothing, and has nothing to write. */
bool pf_store_untouched(const pf_store *store);

#endif
