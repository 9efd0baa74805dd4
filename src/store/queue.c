/* The queue of batches that have pending rows, and their leases.
 *
 * A flow is stored as one string, which sorts as pf_flow_key does: the priority's digit, the origin, a space, and the
 * job's seq in sixteen hexadecimal digits. One step through one index then finds a flow's next batch, or the next flow,
 * however much is queued. */
#include <inttypes.h>
#include <stdio.h>

#include "base/clock.h"
#include "base/log.h"
#include "base/mem.h"
#include "store/internal.h"

enum {
    FLOW_SUFFIX_LEN = 17,
    FLOW_SIZE = 1 + PF_ORIGIN_SIZE + FLOW_SUFFIX_LEN,
    MAX_PROMOTED = 1000,
    DAMAGED_RETRY_MS = 60000,
};

static const char *flow_text(const pf_flow_key *flow, char text[FLOW_SIZE])
{
    snprintf(text, FLOW_SIZE, "%c%s %016" PRIx64, '0' + flow->priority, flow->origin, (uint64_t)MAX(flow->job_seq, 0));
    return text;
}

static void read_flow(pf_str text, pf_priority priority, pf_flow_key *flow)
{
    *flow = (pf_flow_key){.priority = priority};
    if (text.len > FLOW_SUFFIX_LEN) {
        char seq[FLOW_SUFFIX_LEN + 1];
        pf_str_copy(flow->origin, sizeof flow->origin, (pf_str){text.ptr + 1, text.len - 1 - FLOW_SUFFIX_LEN});
        pf_str_copy(seq, sizeof seq, (pf_str){text.ptr + text.len - FLOW_SUFFIX_LEN, FLOW_SUFFIX_LEN});
        flow->job_seq = strtoll(seq, NULL, 16);
    }
}

void pf_queue_add_job(pf_store *store, const pf_job *job)
{
    if (job->finished_ms) {
        return;
    }
    char text[FLOW_SIZE];
    flow_text(&(pf_flow_key){.priority = job->spec.priority, .job_seq = job->seq}, text);
    const char prefix[] = {text[0], '\0'};
    pf_db_run(store->db, PF_SQL("INSERT INTO queue SELECT id, owner, $2 || origin || $3, $4 FROM batches"
                                " WHERE owner = $1 AND pending > 0",
                                PF_INT(job->seq), PF_TEXT(prefix), PF_TEXT(text + 1),
                                PF_INT(job->state == PF_JOB_SCHEDULED ? job->started_ms : 0)));
    pf_changes_announce(store, PF_EVENT_WORK, job->seq);
}

uint64_t pf_queue_cancel_job(pf_store *store, int64_t job_seq)
{
    /* A batch that is skipped is being leased or promoted. It is caught when it is next handed back, leased or swept.
     */
    pf_db *db = store->db;
    pf_db_run(db, PF_SQL("UPDATE queue SET due_ms = -1 WHERE batch" PF_AMONG(
                             "SELECT batch FROM queue WHERE job = $1" PF_SKIP_LOCKED),
                         PF_INT(job_seq)));

#define THOSE_MARKED " WHERE owner = $1 AND id" PF_AMONG("SELECT batch FROM queue WHERE job = $1 AND due_ms = -1")
    int64_t rows =
        pf_db_number(db, PF_SQL("SELECT CAST(sum(pending) AS bigint) FROM batches" THOSE_MARKED, PF_INT(job_seq)));
    pf_db_run(db, PF_SQL("UPDATE batches SET pending = 0, statuses = (statuses & -2) | $2" THOSE_MARKED,
                         PF_INT(job_seq), PF_INT(1 << PF_CANCELLED)));
#undef THOSE_MARKED
    pf_db_run(db, PF_SQL("DELETE FROM queue WHERE job = $1 AND due_ms = -1", PF_INT(job_seq)));
    return (uint64_t)rows;
}

pf_err pf_store_promote(pf_store *store, int64_t *wait_ms, pf_why *why)
{
    static const char next_due[] = "SELECT min(due_ms) FROM queue WHERE due_ms > 0";
    const pf_value no_args = {.type = PF_VALUE_END};
    pf_db *db = store->db;
    int64_t now_ms = pf_store_now(store);
    int64_t due_ms = pf_db_number(db, next_due, &no_args);
    bool progressed = true;

    if (due_ms > 0 && due_ms <= now_ms) {
        progressed = pf_db_number(db, PF_SQL("UPDATE queue SET due_ms = 0 WHERE batch" PF_AMONG(
                                                 "SELECT batch FROM queue WHERE due_ms > 0 AND due_ms <= $1 ORDER BY "
                                                 "due_ms LIMIT $2" PF_SKIP_LOCKED) " RETURNING 1",
                                             PF_INT(now_ms), PF_INT(MAX_PROMOTED)));
        due_ms = pf_db_number(db, next_due, &no_args);
    }
    /* Without progress, another node is promoting the same batches, and looking again at once would only spin. */
    *wait_ms = due_ms == 0 ? -1 : MAX(due_ms - now_ms, progressed ? 0 : 10);
    return pf_db_status(db, why);
}

pf_err pf_store_ready_flows(pf_store *store, const pf_flow_key *after, pf_flow_key *flows, size_t *count, pf_why *why)
{
    pf_priority priority = after->priority;
    char start[FLOW_SIZE];
    const char end[] = {(char)('1' + priority), '\0'};
    pf_cursor rows =
        pf_db_query(store->db, PF_SQL("WITH RECURSIVE walk (flow, steps) AS (SELECT $1{ COLLATE \"C\"}, 0 UNION ALL"
                                      " SELECT (SELECT q.flow FROM queue q WHERE q.due_ms = 0 AND q.flow > walk.flow"
                                      " AND q.flow < $2 ORDER BY q.flow LIMIT 1), steps + 1"
                                      " FROM walk WHERE flow IS NOT NULL AND steps < $3)"
                                      " SELECT flow FROM walk WHERE steps > 0 AND flow IS NOT NULL",
                                      PF_TEXT(flow_text(after, start)), PF_TEXT(end), PF_INT(*count)));
    for (*count = 0; pf_cursor_next(&rows); ++*count) {
        read_flow(pf_cursor_bytes(&rows, 0), priority, &flows[*count]);
    }
    pf_cursor_close(&rows);
    return pf_db_status(store->db, why);
}

/* Locks the flow's first ready batch and returns its id, or 0. */
static int64_t pick_batch(pf_store *store, const pf_flow_key *flow, const char *text)
{
    /* With "=", PostgreSQL could get the same order by reading the whole queue along its primary key. */
    pf_cursor row = pf_db_query(store->db, PF_SQL("SELECT batch, (SELECT state FROM jobs WHERE seq = job) FROM queue"
                                                  " WHERE due_ms = 0 AND flow BETWEEN $1 AND $1"
                                                  " ORDER BY flow, batch LIMIT 1" PF_SKIP_LOCKED,
                                                  PF_TEXT(text)));
    int64_t id = 0;
    if (pf_cursor_next(&row)) {
        if (pf_cursor_number(&row, 1) == PF_JOB_RUNNING) {
            id = pf_cursor_number(&row, 0);
        } else {
            pf_changes_touch(store, flow->job_seq);
        }
    }
    pf_cursor_close(&row);
    return id;
}

/* A batch that cannot be read is put aside, so that it does not block those behind it. */
static pf_batch *load_batch(pf_store *store, int64_t job_seq, int64_t id)
{
    pf_batch *batch = NULL;
    pf_why why = {"it is missing"};
    pf_cursor row = pf_db_query(
        store->db, PF_SQL(PF_SELECT_BATCHES " WHERE b.owner = $1 AND b.id = $2", PF_INT(job_seq), PF_INT(id)));
    bool opened = pf_cursor_next(&row) && pf_batch_at(&row, &batch, &why) == PF_OK;
    pf_cursor_close(&row);

    if (!opened && !store->db->failed) {
        pf_log_repeated(PF_LOG_ERROR, "damaged batch", "cannot send batch %" PRId64 ": %s", id, why.text);
        pf_db_run(store->db, PF_SQL("UPDATE queue SET due_ms = $2 WHERE batch = $1", PF_INT(id),
                                    PF_INT(pf_store_now(store) + DAMAGED_RETRY_MS)));
    }
    return batch;
}

pf_err pf_store_lease(pf_store *store, const pf_flow_key *flow, pf_batch **batch, int64_t *fence, pf_why *why)
{
    pf_db *db = store->db;
    char text[FLOW_SIZE];
    flow_text(flow, text);
    pf_session_keep(store, store->options.lease_timeout_ms / 2);

    *batch = NULL;
    for (int64_t id; !*batch && (id = pick_batch(store, flow, text));) {
        *batch = load_batch(store, flow->job_seq, id);
    }
    if (*batch) {
        *fence = pf_store_token(store);
        pf_db_run(db, PF_SQL("DELETE FROM queue WHERE batch = $1", PF_INT((*batch)->id)));
        pf_db_run(db, PF_SQL("INSERT INTO leases VALUES ($1, $2, $3, $4, $5, $6)", PF_INT((*batch)->id),
                             PF_INT(flow->job_seq), PF_TEXT(text), PF_TEXT(flow->origin), PF_INT(store->session.node),
                             PF_INT(*fence)));
    }
    if (db->failed) {
        pf_batch_free(*batch);
        *batch = NULL;
    }
    return pf_db_status(db, why);
}

static void end_lease(pf_store *store, int64_t batch_id, int64_t job_seq, bool requeue, int64_t due_ms)
{
    if (requeue) {
        pf_db_run(store->db, PF_SQL("INSERT INTO queue SELECT batch, job, flow, $2 FROM leases WHERE batch = $1",
                                    PF_INT(batch_id), PF_INT(due_ms)));
        pf_changes_touch(store, job_seq);
        pf_changes_announce(store, PF_EVENT_WORK, job_seq);
    }
    pf_db_run(store->db, PF_SQL("DELETE FROM leases WHERE batch = $1", PF_INT(batch_id)));
}

/* The row of a leased batch. If its outcomes have been taken already, it has nothing pending and no rows. */
#define LEASED_BATCH " FROM leases l LEFT JOIN batches b ON b.owner = l.job AND b.id = l.batch WHERE l.batch = $1"

void pf_queue_take_back(pf_store *store, int64_t batch_id)
{
    pf_cursor row = pf_db_query(store->db, PF_SQL("SELECT l.job, b.pending" LEASED_BATCH, PF_INT(batch_id)));
    bool found = pf_cursor_next(&row);
    int64_t job_seq = found ? pf_cursor_number(&row, 0) : 0;
    bool pending = found && pf_cursor_number(&row, 1) > 0;
    pf_cursor_close(&row);
    end_lease(store, batch_id, job_seq, pending, 0);
}

/* Notes the difference between the stored outcomes and the new ones, which is what makes a repeat harmless. */
static pf_batch_summary compare_outcomes(pf_store *store, int64_t job_seq, uint32_t count, pf_str old, pf_str new)
{
    pf_tally *difference = pf_changes_touch(store, job_seq);
    pf_outcomes outcomes;
    if (pf_outcomes_unpack(old, count, &outcomes)) {
        pf_outcomes_tally(&outcomes, -1, difference);
        if (pf_outcomes_unpack(new, count, &outcomes)) {
            pf_outcomes_tally(&outcomes, 1, difference);
            return pf_batch_summarize(outcomes.rows, count);
        }
    }
    pf_db_fail(store->db, "a batch's outcomes are damaged");
    return (pf_batch_summary){0};
}

static void record(pf_store *store, pf_checkpoint *checkpoint)
{
    pf_db *db = store->db;
    /* Locked by a statement of its own, so that the next one sees whatever we had to wait for. */
    pf_db_run(db, PF_SQL("{SELECT FROM leases WHERE batch = $1 AND fence = $2 FOR UPDATE}",
                         PF_INT(checkpoint->batch_id), PF_INT(checkpoint->fence)));
    pf_cursor row =
        pf_db_query(db, PF_SQL("SELECT l.job, b.pending, b.row_count, b.outcomes" LEASED_BATCH " AND l.fence = $2",
                               PF_INT(checkpoint->batch_id), PF_INT(checkpoint->fence)));
    checkpoint->lost = !pf_cursor_next(&row);
    if (checkpoint->lost) {
        pf_cursor_close(&row);
        return;
    }
    int64_t job_seq = pf_cursor_number(&row, 0);
    pf_batch_summary summary = {.pending = (uint32_t)pf_cursor_number(&row, 1)};
    pf_str old = pf_cursor_bytes(&row, 3);
    bool changed = summary.pending > 0 && checkpoint->outcomes.len > 0 && !pf_str_eq(old, checkpoint->outcomes);
    if (changed) {
        summary = compare_outcomes(store, job_seq, (uint32_t)pf_cursor_number(&row, 2), old, checkpoint->outcomes);
    }
    pf_cursor_close(&row);

    if (changed) {
        pf_db_run(db,
                  PF_SQL("UPDATE batches SET pending = $3, statuses = $4, outcomes = $5 WHERE owner = $1 AND id = $2",
                         PF_INT(job_seq), PF_INT(checkpoint->batch_id), PF_INT(summary.pending),
                         PF_INT(summary.statuses), PF_BLOB(checkpoint->outcomes)));
    }
    if (checkpoint->release) {
        /* The caller's time is by this node's clock. */
        int64_t wait_ms = MIN(checkpoint->due_ms, INT64_MAX / 2) - pf_wall_ms();
        int64_t due_ms = wait_ms > 0 ? pf_store_now(store) + wait_ms : 0;
        end_lease(store, checkpoint->batch_id, job_seq, summary.pending > 0, due_ms);
    }
}

pf_err pf_store_checkpoint(pf_store *store, pf_checkpoint *checkpoints, size_t count, pf_why *why)
{
    for (size_t i = 0; i < count; i++) {
        record(store, &checkpoints[i]);
    }
    /* A failure says nothing about the leases. */
    for (size_t i = 0; store->db->failed && i < count; i++) {
        checkpoints[i].lost = false;
    }
    return pf_db_status(store->db, why);
}
