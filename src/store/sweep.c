/* Erasing, in steps short enough not to hold up other work. A sweep that finds nothing is one round trip, and writes
 * nothing. */
#include "store/internal.h"
#include "store/jobs.h"
#include "store/results.h"
#include "store/settle.h"

enum {
    MAX_JOBS = 256,
    MAX_DRAFTS = 8,
    MAX_BATCHES = 512,
    MAX_BYTES = 2 * 1024 * 1024,
    FEW_BATCHES = 16,
};

typedef struct {
    pf_store *store;
    int64_t lapsed, old_draft;
    pf_db_set old_jobs;

    /* Of the trash. */
    int64_t batches_left, bytes_left;
    size_t owners;
    int64_t large_owner; /* it is erased bit by bit */
    pf_db_set ranges, emptied;
} sweep;

static bool is_spent(const sweep *self)
{
    return self->batches_left <= 0 || self->bytes_left <= 0;
}

static void on_job_to_review(void *context, pf_cursor *row)
{
    pf_store *store = context;
    pf_changes_of(&store->changes, pf_cursor_number(row, 0))->review = true;
}

/* Finds the batches that cancelling or resuming had to skip. */
static void ask_unsettled_jobs(pf_store *store)
{
    pf_db_ask(store->db, on_job_to_review, store,
              PF_SQL("(SELECT seq FROM jobs WHERE state = " PF_SQL_CANCELLED " AND finished_ms = 0"
                     " AND (SELECT 1 FROM queue WHERE job = seq LIMIT 1) = 1 LIMIT $1)"
                     " UNION ALL (SELECT job FROM resuming LIMIT $1)",
                     PF_INT(MAX_JOBS)));
}

static void on_trash(void *context, pf_cursor *row)
{
    sweep *self = context;
    int64_t owner = pf_cursor_number(row, 0);
    int64_t batches = pf_cursor_number(row, 2);
    self->owners++;
    if (pf_cursor_number(row, 1)) {
        /* A node may be writing to a batch that is still queued or leased. A review drops those. */
        on_job_to_review(self->store, row);
    } else if (batches > FEW_BATCHES) {
        self->large_owner = owner;
    } else {
        self->batches_left -= batches;
        self->bytes_left -= pf_cursor_number(row, 3);
        pf_db_set_add(&self->ranges, PF_ARGS(PF_INT(owner), PF_INT(0), PF_INT(INT64_MAX)));
        pf_db_set_add(&self->emptied, PF_ARGS(PF_INT(owner)));
    }
    row->enough = self->large_owner || is_spent(self);
}

static void ask_trash(sweep *self)
{
#define FIRST_BATCHES " FROM (SELECT bytes FROM batches WHERE owner = t.owner LIMIT $2) few)"
    pf_db_ask(self->store->db, on_trash, self,
              PF_SQL("SELECT owner, coalesce((SELECT 1 FROM queue WHERE job = t.owner LIMIT 1),"
                     " (SELECT 1 FROM leases WHERE job = t.owner LIMIT 1)),"
                     " (SELECT count(*)" FIRST_BATCHES ", (SELECT CAST(sum(bytes) AS bigint)" FIRST_BATCHES
                     " FROM trash t LIMIT $1" PF_SKIP_LOCKED,
                     PF_INT(MAX_JOBS), PF_INT(FEW_BATCHES + 1)));
#undef FIRST_BATCHES
}

static void take_from_large_owner(sweep *self)
{
    int64_t last_id = 0;
    pf_cursor rows =
        pf_db_query(self->store->db, PF_SQL("SELECT id, bytes FROM batches WHERE owner = $1 ORDER BY id LIMIT $2",
                                            PF_INT(self->large_owner), PF_INT(self->batches_left)));
    while (!is_spent(self) && pf_cursor_next(&rows)) {
        last_id = pf_cursor_number(&rows, 0);
        self->batches_left--;
        self->bytes_left -= pf_cursor_number(&rows, 1);
    }
    pf_cursor_close(&rows);
    pf_db_set_add(&self->ranges, PF_ARGS(PF_INT(self->large_owner), PF_INT(0), PF_INT(last_id)));
    if (!is_spent(self)) {
        pf_db_set_add(&self->emptied, PF_ARGS(PF_INT(self->large_owner)));
    }
}

/* Returns whether there may be more. */
static bool empty_trash(sweep *self)
{
    pf_db *db = self->store->db;
    if (self->large_owner) {
        take_from_large_owner(self);
    }
    if (self->ranges.count > 0) {
        pf_db_use_spare(db);
    }
    pf_batches_erase(self->store, &self->ranges);
    pf_db_each(db, &self->emptied, NULL, NULL, "DELETE FROM trash{ USING @*} WHERE owner" PF_IS("@1"));
    return self->owners == MAX_JOBS || self->large_owner || is_spent(self);
}

static void on_old_job(void *context, pf_cursor *row)
{
    sweep *self = context;
    pf_db_set_add(&self->old_jobs, PF_ARGS(PF_INT(pf_cursor_number(row, 0))));
    pf_changes_announce(&self->store->changes, PF_EVENT_FINISHED, pf_cursor_number(row, 0));
}

#define OLD_DRAFTS " WHERE draft_changed_ms > 0 AND draft_changed_ms <= $1 ORDER BY draft_changed_ms LIMIT $2"

static void ask_what_is_old(sweep *self, int64_t now_ms)
{
    pf_db *db = self->store->db;
    const pf_store_options *options = &self->store->options;
    if (options->retention_ms > 0) {
        pf_db_ask(db, on_old_job, self,
                  PF_SQL("SELECT seq FROM jobs WHERE finished_ms > 0 AND webhook_due_ms = 0 AND finished_ms <= $1"
                         " ORDER BY finished_ms LIMIT $2",
                         PF_INT(now_ms - options->retention_ms), PF_INT(MAX_JOBS)));
    }
    if (options->draft_ttl_ms > 0) {
        pf_db_ask_number(db, &self->old_draft,
                         PF_SQL("SELECT 1 FROM jobs" OLD_DRAFTS, PF_INT(now_ms - options->draft_ttl_ms), PF_INT(1)));
    }
}

static void erase_old_drafts(pf_store *store, int64_t now_ms)
{
    pf_job *drafts = pf_alloc(MAX_DRAFTS, sizeof *drafts);
    pf_store_lock(store);
    size_t count = pf_records_query(
        store, drafts, MAX_DRAFTS,
        PF_SQL(PF_SELECT_JOBS OLD_DRAFTS, PF_INT(now_ms - store->options.draft_ttl_ms), PF_INT(MAX_DRAFTS)));
    for (size_t i = 0; i < count; i++) {
        pf_job_erase(store, &drafts[i]);
    }
    free(drafts);
}

pf_err pf_store_sweep(pf_store *store, bool *more, pf_why *why)
{
    sweep self = {.store = store, .batches_left = MAX_BATCHES, .bytes_left = MAX_BYTES};
    pf_store_settle(store);
    int64_t now_ms = pf_store_now(store);
    if (pf_store_shared(store)) {
        pf_nodes_ask_lapsed(store, &self.lapsed);
        ask_unsettled_jobs(store);
    }
    ask_trash(&self);
    ask_what_is_old(&self, now_ms);
    pf_db_wait(store->db);

    /* Trash comes first, so that the slow part of a sweep is not done under a lock. */
    *more = empty_trash(&self) || self.old_jobs.count > 0 || self.old_draft;
    if (self.lapsed) {
        pf_nodes_reap(store);
    }
    if (self.old_draft) {
        erase_old_drafts(store, now_ms);
    }
    if (self.old_jobs.count > 0) {
        pf_store_lock_records(store);
        pf_records_erase(store, &self.old_jobs);
    }
    pf_db_set_deinit(&self.old_jobs);
    pf_db_set_deinit(&self.ranges);
    pf_db_set_deinit(&self.emptied);
    return pf_db_status(store->db, why);
}
