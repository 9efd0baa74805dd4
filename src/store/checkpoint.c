#include "store/checkpoint.h"

#include "store/internal.h"
#include "store/outcomes.h"

/* What is needed of the batch that a row `q` of the queue or the leases stands for. */
#define SELECT_BATCH \
    "SELECT q.job, q.batch, q.expires_ms, state, tally, b.row_count, b.pending, b.outcomes, b.woken_ms, " PF_SQL_WAKE
#define JOIN_BATCH \
    " LEFT JOIN batches b ON b.owner" PF_IS("q.job") " AND b.id = q.batch LEFT JOIN jobs ON seq" PF_IS("q.job")

enum {
    JOB,
    BATCH,
    EXPIRES_MS,
    STATE,
    TALLY,
    ROW_COUNT,
    PENDING,
    OUTCOMES,
    WOKEN_MS,
    WAKE_MS,
    PLACE,
};

/* The due time of a row whose own has just been found void. It is stored as 0. */
enum {
    WOKEN = -1
};

/* A batch's outcomes while they are changed. */
typedef struct {
    pf_store *store;
    pf_job_change *job;
    uint32_t pending;
    bool changed;
    pf_outcome_editor editor;
} edit;

static void note_row(edit *self, uint32_t row, pf_outcome outcome, pf_str detail)
{
    if (row >= self->editor.outcomes.count || self->editor.outcomes.rows[row].status != PF_PENDING) {
        return;
    }
    pf_outcome_editor_set(&self->editor, row, outcome, detail);
    self->changed = true;
    if (outcome.status != PF_PENDING) {
        self->job->finished.rows[outcome.status][outcome.reason]++;
        self->pending--;
    } else if (outcome.due_ms > 0) {
        self->store->changes.uses_retry_clock = true;
    }
}

static void end_pending_rows(edit *self, pf_status status)
{
    self->store->changes.results[status] += self->pending;
    for (uint32_t row = 0; self->pending > 0 && row < self->editor.outcomes.count; row++) {
        pf_outcome outcome = self->editor.outcomes.rows[row];
        pf_str detail = self->editor.details[row];
        if (status == PF_CANCELLED) {
            outcome = (pf_outcome){.attempts = outcome.attempts};
            detail = (pf_str){0};
        } else if (outcome.attempts == 0 && outcome.reason == PF_REASON_NONE && detail.len == 0) {
            detail = PF_STR(PF_EXPIRED_UNSENT);
        }
        outcome.status = (uint8_t)status;
        note_row(self, row, outcome, detail);
    }
}

/* False if the outcomes are damaged. */
static bool begin_edit(edit *self, pf_store *store, const pf_cursor *row)
{
    self->store = store;
    self->job = pf_changes_of(&store->changes, pf_cursor_number(row, JOB));
    self->job->stored_tally.len = 0;
    pf_buf_add_str(&self->job->stored_tally, pf_cursor_bytes(row, TALLY));
    self->pending = (uint32_t)pf_cursor_number(row, PENDING);
    self->changed = false;
    uint32_t count = (uint32_t)pf_cursor_number(row, ROW_COUNT);
    if (!pf_outcome_editor_open(&self->editor, pf_cursor_bytes(row, OUTCOMES), count)) {
        return false;
    }
    if (pf_cursor_number(row, WOKEN_MS) < pf_cursor_number(row, WAKE_MS)) {
        pf_outcomes_replace_due_times(self->editor.outcomes.rows, count, WOKEN);
    }
    return true;
}

static void save(pf_store *store, int64_t job_seq, int64_t batch_id, pf_batch_summary summary, pf_str outcomes,
                 int64_t woken_ms)
{
    pf_db_set_add(&store->checkpoints.outcomes, PF_ARGS(PF_INT(job_seq), PF_INT(batch_id), PF_INT(summary.pending),
                                                        PF_INT(summary.statuses), PF_BLOB(outcomes), PF_INT(woken_ms)));
}

static void end_edit(edit *self, const pf_cursor *row)
{
    if (self->changed) {
        const pf_outcomes *outcomes = &self->editor.outcomes;
        pf_buf packed = {0};
        pf_outcome_editor_pack(&self->editor, &packed);
        save(self->store, self->job->seq, pf_cursor_number(row, BATCH),
             pf_batch_summarize(outcomes->rows, outcomes->count), pf_buf_str(&packed), pf_cursor_number(row, WAKE_MS));
        pf_buf_deinit(&packed);
    }
}

/* What becomes of the rows that are still pending when the batch is not leased. */
static pf_status fate_of(const pf_store *store, const pf_cursor *row)
{
    int64_t expires_ms = pf_cursor_number(row, EXPIRES_MS);
    if (pf_cursor_number(row, STATE) == PF_JOB_CANCELLED) {
        return PF_CANCELLED;
    }
    return expires_ms > 0 && expires_ms <= pf_store_now(store) ? PF_EXPIRED : PF_PENDING;
}

static bool has_woken_row(const pf_outcomes *outcomes)
{
    for (uint32_t i = 0; i < outcomes->count; i++) {
        if (outcomes->rows[i].due_ms == WOKEN) {
            return true;
        }
    }
    return false;
}

/* Should the job's state change before the commit, the next lease or sweep finds the batch. */
static void requeue(const edit *self, const pf_cursor *row, int64_t due_ms)
{
    pf_store *store = self->store;
    due_ms = due_ms <= pf_store_retry_now(store) || has_woken_row(&self->editor.outcomes) ? 0 : due_ms;
    pf_db_set_add(&store->checkpoints.requeued, PF_ARGS(PF_INT(pf_cursor_number(row, BATCH)), PF_INT(due_ms)));
    store->changes.uses_retry_clock |= due_ms > 0;
    self->job->review |= pf_cursor_number(row, STATE) != PF_JOB_RUNNING;
    pf_changes_announce(&store->changes, PF_EVENT_WORK, self->job->seq);
}

static void on_leased_batch(void *context, pf_cursor *row)
{
    pf_store *store = context;
    pf_checkpoint *checkpoint = &store->checkpoints.asked[pf_cursor_number(row, PLACE)];
    checkpoint->lost = false;
    if (checkpoint->release) {
        pf_db_set_add(&store->checkpoints.released, PF_ARGS(PF_INT(checkpoint->batch_id)));
    }
    /* That includes a batch that has been taken out of the store. */
    if (pf_cursor_number(row, PENDING) == 0) {
        return;
    }
    edit self;
    if (!begin_edit(&self, store, row)) {
        pf_db_fail(store->db, "a batch's outcomes are damaged");
        return;
    }
    for (size_t i = 0; i < checkpoint->result_count; i++) {
        const pf_row_result *result = &checkpoint->results[i];
        note_row(&self, result->row, result->outcome, result->detail);
    }
    if (checkpoint->release && self.pending > 0) {
        pf_status fate = fate_of(store, row);
        if (fate == PF_PENDING) {
            requeue(&self, row, checkpoint->due_ms);
        } else {
            end_pending_rows(&self, fate);
        }
    }
    end_edit(&self, row);
}

pf_err pf_store_checkpoint(pf_store *store, pf_checkpoint *checkpoints, size_t count, pf_why *why)
{
    pf_db *db = store->db;
    if (count == 0) {
        return pf_db_status(db, why);
    }
    pf_checkpoints_write(store);
    store->checkpoints.asked = checkpoints;
    store->checkpoints.asked_count = count;
    store->checkpoints.unwritten = true;

    pf_db_set leases = {0};
    for (size_t i = 0; i < count; i++) {
        checkpoints[i].lost = true;
        pf_db_set_add(&leases, PF_ARGS(PF_INT(checkpoints[i].batch_id), PF_INT(checkpoints[i].fence), PF_INT(i)));
    }
    /* Locked by a statement of its own, so that the next one sees whatever we had to wait for. */
    pf_db_each(db, &leases, NULL, NULL,
               "{SELECT count((SELECT 1 FROM leases WHERE batch = @1 AND fence = @2 FOR UPDATE)) FROM @*}");
    pf_db_each(db, &leases, on_leased_batch, store,
               SELECT_BATCH ", @3 FROM {@*, }leases q" JOIN_BATCH " WHERE q.batch" PF_IS("@1") " AND q.fence = @2");
    pf_db_set_deinit(&leases);
    return pf_db_status(db, why);
}

static void on_expired_batch(void *context, pf_cursor *row)
{
    pf_store *store = context;
    store->checkpoints.expired++;
    if (pf_cursor_number(row, PENDING) == 0) {
        return;
    }
    store->checkpoints.unwritten = true;
    edit self;
    if (begin_edit(&self, store, row)) {
        end_pending_rows(&self, fate_of(store, row) == PF_CANCELLED ? PF_CANCELLED : PF_EXPIRED);
        end_edit(&self, row);
        return;
    }
    /* Its results cannot be read, but its job can end. */
    self.job->finished.rows[PF_EXPIRED][PF_REASON_NONE] += self.pending;
    store->changes.results[PF_EXPIRED] += self.pending;
    save(store, self.job->seq, pf_cursor_number(row, BATCH), (pf_batch_summary){.statuses = 1 << PF_EXPIRED},
         pf_cursor_bytes(row, OUTCOMES), 0);
}

void pf_checkpoints_expire(pf_store *store, int64_t now_ms, size_t max)
{
#define EXPIRED \
    " FROM queue WHERE batch" PF_AMONG("SELECT batch FROM queue WHERE expires_ms > 0 AND expires_ms <= $1" \
                                       " ORDER BY expires_ms LIMIT $2" PF_SKIP_LOCKED)
    const pf_value *args = PF_ARGS(PF_INT(now_ms), PF_INT(max));
    pf_db_ask(store->db, on_expired_batch, store,
              "WITH q AS ({DELETE|SELECT *}" EXPIRED "{ RETURNING *}) " SELECT_BATCH " FROM q" JOIN_BATCH, args);
    if (!pf_store_shared(store)) {
        pf_db_run(store->db, "DELETE" EXPIRED, args);
    }
#undef EXPIRED
}

static void apply_deferrals(pf_store *store, const pf_db_set *deferrals)
{
    pf_db_each(store->db, deferrals, NULL, NULL,
               "UPDATE queue SET due_ms = @2{ FROM @*} WHERE batch" PF_AMONG(
                   "SELECT batch FROM queue WHERE job = @1 AND due_ms < @2" PF_SKIP_LOCKED));
}

pf_err pf_store_defer_job(pf_store *store, int64_t job_seq, int64_t due_ms, pf_why *why)
{
    if (due_ms > pf_store_retry_now(store)) {
        const pf_value *args = PF_ARGS(PF_INT(job_seq), PF_INT(due_ms));
        pf_staging_write(store);
        pf_db_set one = {0};
        pf_db_set_add(&one, args);
        apply_deferrals(store, &one);
        pf_db_set_deinit(&one);
        /* Once more later, for the batches that this transaction hands back. */
        pf_db_set_add(&store->checkpoints.deferrals, args);
        store->changes.uses_retry_clock = true;
        pf_changes_announce(&store->changes, PF_EVENT_WORK, job_seq);
    }
    return pf_db_status(store->db, why);
}

void pf_batch_finish_rows(pf_store *store, int64_t job_seq, pf_batch *batch, const pf_row_result *results, size_t count)
{
    if (count == 0) {
        return;
    }
    pf_job_change *job = pf_changes_of(&store->changes, job_seq);
    for (const pf_row_result *result = results; result < results + count; result++) {
        if (batch->outcomes[result->row].status == PF_PENDING) {
            batch->outcomes[result->row] = result->outcome;
            pf_batch_set_detail(batch, result->row, result->detail);
            job->finished.rows[result->outcome.status][result->outcome.reason]++;
            store->changes.results[result->outcome.status]++;
        }
    }
    pf_buf packed = {0};
    pf_batch_pack_outcomes(batch, &packed);
    save(store, job_seq, batch->id, pf_batch_summarize(batch->outcomes, batch->count), pf_buf_str(&packed), 0);
    pf_buf_deinit(&packed);
    store->checkpoints.unwritten = true;
}

static void clear(pf_checkpoints *checkpoints)
{
    pf_db_set_deinit(&checkpoints->outcomes);
    pf_db_set_deinit(&checkpoints->requeued);
    pf_db_set_deinit(&checkpoints->released);
    pf_db_set_deinit(&checkpoints->deferrals);
    checkpoints->unwritten = false;
}

void pf_checkpoints_write(pf_store *store)
{
    pf_db *db = store->db;
    pf_checkpoints *checkpoints = &store->checkpoints;
    if (!checkpoints->unwritten) {
        return;
    }
    pf_db_wait(db);
    pf_db_each(db, &checkpoints->outcomes, NULL, NULL,
               "UPDATE batches SET pending = @3, statuses = @4, outcomes = @5,"
               " woken_ms = CASE WHEN woken_ms < @6 THEN @6 ELSE woken_ms END{ FROM @*}"
               " WHERE owner" PF_IS("@1") " AND id = @2");
    pf_db_each(db, &checkpoints->requeued, NULL, NULL,
               "INSERT INTO queue SELECT batch, job, flow, @2, 0, expires_ms, 0 FROM {@*, }leases"
               " WHERE batch" PF_IS("@1"));
    pf_db_each(db, &checkpoints->released, NULL, NULL, "DELETE FROM leases{ USING @*} WHERE batch" PF_IS("@1"));
    if (checkpoints->requeued.count > 0) {
        apply_deferrals(store, &checkpoints->deferrals);
    }
    clear(checkpoints);
}

void pf_checkpoints_deinit(pf_checkpoints *checkpoints, bool committed)
{
    for (size_t i = 0; !committed && i < checkpoints->asked_count; i++) {
        checkpoints->asked[i].lost = false;
    }
    clear(checkpoints);
    *checkpoints = (pf_checkpoints){0};
}
