/* Erasing, in steps short enough not to hold up other work. A sweep that finds nothing writes nothing. */
#include "base/mem.h"
#include "store/internal.h"

enum {
    MAX_JOBS = 32,
    MAX_BATCHES = 256,
    MAX_BYTES = 2 * 1024 * 1024,
};

/* Runs a query, with a time and a limit, for the seqs of jobs to erase. Returns whether it erased any. */
static bool expire_jobs(pf_store *store, const char *sql, int64_t age_ms)
{
    const pf_value args[] = {PF_INT(pf_store_now(store) - age_ms), PF_INT(MAX_JOBS), {.type = PF_VALUE_END}};
    if (age_ms <= 0 || !pf_db_number(store->db, sql, args)) {
        return false;
    }
    pf_store_lock(store);
    int64_t seqs[MAX_JOBS];
    size_t count = pf_db_numbers(store->db, seqs, MAX_JOBS, sql, args);
    for (size_t i = 0; i < count; i++) {
        pf_job job;
        if (pf_record_load(store, seqs[i], &job)) {
            pf_changes_erase(store, &job);
        }
    }
    return count > 0;
}

/* Finds the batches that a cancellation had to skip. */
static void finish_cancelling(pf_store *store)
{
    int64_t seqs[MAX_JOBS];
    size_t count =
        pf_db_numbers(store->db, seqs, MAX_JOBS,
                      PF_SQL("SELECT seq FROM jobs{| INDEXED BY jobs_cancelling} WHERE state = " PF_SQL_CANCELLED
                             " AND finished_ms = 0 AND (SELECT 1 FROM queue WHERE job = seq LIMIT 1) = 1 LIMIT $1",
                             PF_INT(MAX_JOBS)));
    for (size_t i = 0; i < count; i++) {
        pf_changes_touch(store, seqs[i]);
    }
}

typedef struct {
    int64_t batches;
    int64_t bytes;
} allowance;

static bool is_spent(const allowance *left)
{
    return left->batches <= 0 || left->bytes <= 0;
}

static void erase_owned(pf_store *store, int64_t owner, allowance *left)
{
    int64_t last_id = 0;
    pf_cursor rows =
        pf_db_query(store->db, PF_SQL("SELECT id, bytes FROM batches WHERE owner = $1 ORDER BY id LIMIT $2",
                                      PF_INT(owner), PF_INT(left->batches)));
    while (!is_spent(left) && pf_cursor_next(&rows)) {
        last_id = pf_cursor_number(&rows, 0);
        left->batches--;
        left->bytes -= pf_cursor_number(&rows, 1);
    }
    pf_cursor_close(&rows);

    pf_db_use_spare(store->db);
    pf_batches_erase(store, owner, 0, last_id);
    if (!is_spent(left)) {
        pf_db_run(store->db, PF_SQL("DELETE FROM trash WHERE owner = $1", PF_INT(owner)));
    }
}

/* Returns whether there may be more. */
static bool empty_trash(pf_store *store)
{
    int64_t owners[MAX_JOBS];
    size_t count = pf_db_numbers(store->db, owners, MAX_JOBS,
                                 PF_SQL("SELECT owner FROM trash LIMIT $1" PF_SKIP_LOCKED, PF_INT(MAX_JOBS)));
    allowance left = {MAX_BATCHES, MAX_BYTES};
    for (size_t i = 0; i < count && !is_spent(&left); i++) {
        /* A node may be writing to a batch that is still queued or leased. Settling the job drops those. */
        if (pf_db_number(store->db, PF_SQL("SELECT EXISTS (SELECT 1 FROM queue WHERE job = $1)"
                                           " OR EXISTS (SELECT 1 FROM leases WHERE job = $1)",
                                           PF_INT(owners[i])))) {
            pf_changes_touch(store, owners[i]);
        } else {
            erase_owned(store, owners[i], &left);
        }
    }
    return count == MAX_JOBS || is_spent(&left);
}

static void forget_pauses(pf_store *store)
{
    int64_t now_ms = pf_store_now(store);
    if (pf_db_number(store->db, PF_SQL("SELECT 1 FROM pauses WHERE until_ms <= $1 LIMIT 1", PF_INT(now_ms)))) {
        pf_store_lock(store);
        pf_db_run(store->db, PF_SQL("DELETE FROM pauses WHERE until_ms <= $1", PF_INT(now_ms)));
    }
}

pf_err pf_store_sweep(pf_store *store, bool *more, pf_why *why)
{
    static const char old_jobs[] = "SELECT seq FROM jobs WHERE finished_ms > 0 AND webhook_due_ms = 0"
                                   " AND finished_ms <= $1 ORDER BY finished_ms LIMIT $2";
    static const char old_drafts[] = "SELECT seq FROM jobs WHERE draft_changed_ms > 0"
                                     " AND draft_changed_ms <= $1 ORDER BY draft_changed_ms LIMIT $2";
    pf_changes_settle(store);
    if (pf_store_shared(store)) {
        /* So that a node that is only taking uploads keeps them. */
        pf_session_keep(store, store->options.lease_timeout_ms * 2 / 3);
        pf_nodes_reap(store);
        finish_cancelling(store);
    }
    /* Trash comes before expiry, so that the slow part of a sweep is not done under the lock. */
    *more = empty_trash(store);
    forget_pauses(store);
    *more |= expire_jobs(store, old_jobs, store->options.retention_ms);
    *more |= expire_jobs(store, old_drafts, store->options.draft_ttl_ms);
    return pf_db_status(store->db, why);
}
