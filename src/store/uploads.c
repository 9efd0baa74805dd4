#include "store/uploads.h"

#include "store/internal.h"
#include "store/job_queue.h"
#include "store/outcomes.h"
#include "store/results.h"

static const char lost_upload[] = "part of the upload was lost while the store was out of reach; send it again";

/* Pending rows, those of drafts and open uploads included. */
static int64_t backlog_of(pf_store *store)
{
    pf_changes *changes = &store->changes;
    if (changes->backlog < 0) {
        changes->backlog = pf_db_number(store->db, PF_SQL("SELECT backlog FROM totals"));
    }
    return changes->backlog + changes->backlog_change;
}

static enum pf_overflow find_overflow(pf_store *store, uint32_t pending, size_t bytes)
{
    pf_db *db = store->db;
    uint64_t limit = store->options.max_backlog;
    if (limit > 0 && pending > 0 && (uint64_t)backlog_of(store) + pending > limit) {
        return PF_OVERFLOW_BACKLOG;
    }
    return db->driver->has_room && !db->driver->has_room(db, bytes) ? PF_OVERFLOW_DISK : PF_OVERFLOW_NONE;
}

/* On PostgreSQL, all that a transaction's uploads need to know comes with its first round trip. */
static void check_earlier_rows(pf_store *store, const pf_upload *upload)
{
    int64_t stored_rows = (int64_t)upload->rows;
    if (upload->id != 0 && !upload->overflow) {
        pf_db_ask_number(store->db, &stored_rows,
                         PF_SQL("SELECT row_count FROM uploads WHERE id = $1{ FOR UPDATE}", PF_INT(upload->id)));
    }
    pf_staging_start(store);
    pf_idempotency_ask(store);
    pf_db_wait(store->db);
    if (stored_rows != (int64_t)upload->rows) {
        pf_db_fail(store->db, "%s", lost_upload);
    }
}

pf_err pf_store_upload_add(pf_store *store, pf_upload *upload, const pf_rows *rows, pf_why *why)
{
    pf_staged_upload *staged = upload->id ? pf_staging_find(store, upload->id) : NULL;
    if (!staged) {
        check_earlier_rows(store, upload);
    }
    uint32_t pending = rows->origin[0] ? rows->count : 0;
    upload->pending += pending;
    if (!upload->overflow) {
        upload->overflow = find_overflow(store, upload->past_backlog ? 0 : pending, rows->packed.len);
        if (upload->overflow) {
            pf_upload_discard(store, upload->id);
        }
    }
    if (upload->overflow || rows->count == 0 || store->db->failed) {
        return pf_db_status(store->db, why);
    }

    if (upload->id == 0) {
        pf_session_keep(store, store->options.lease_timeout_ms / 2);
        upload->id = pf_store_token(store);
        staged = pf_staging_open(store, upload->id, false);
    } else if (!staged) {
        staged = pf_staging_open(store, upload->id, true);
    }
    pf_err err = pf_staging_add_rows(store, staged, rows, why);
    if (err != PF_OK) {
        return err;
    }
    upload->rows += rows->count;
    store->changes.backlog_change += pending;
    return pf_db_status(store->db, why);
}

typedef struct {
    bool found;
    uint64_t rows, pending;
} upload_row;

static void on_upload_row(void *context, pf_cursor *row)
{
    *(upload_row *)context = (upload_row){true, (uint64_t)pf_cursor_number(row, 0), (uint64_t)pf_cursor_number(row, 1)};
}

/* Removes the upload's own row, and returns what it said. */
static upload_row close_upload(pf_store *store, int64_t id)
{
    upload_row row = {0};
    pf_db_ask(store->db, on_upload_row, &row,
              PF_SQL("DELETE FROM uploads WHERE id = $1 RETURNING row_count, pending", PF_INT(id)));
    pf_db_wait(store->db);
    return row;
}

void pf_upload_discard(pf_store *store, int64_t id)
{
    if (id == 0) {
        return;
    }
    pf_staging_write(store);
    upload_row row = close_upload(store, id);
    if (row.found) {
        pf_db_run(store->db, PF_SQL("INSERT INTO trash VALUES ($1)", PF_INT(-id)));
        store->changes.backlog_change -= (int64_t)row.pending;
    }
}

pf_err pf_store_upload_abandon(pf_store *store, const pf_upload *upload, pf_why *why)
{
    pf_upload_discard(store, upload->id);
    return pf_db_status(store->db, why);
}

pf_err pf_store_upload_take(pf_store *store, pf_upload *upload, pf_batch **batches, size_t *count, pf_why *why)
{
    pf_staging_write(store);
    check_earlier_rows(store, upload);
    if (pf_batches_read_first(store, -upload->id, batches, count, why) != PF_OK || *count == 0) {
        pf_db_fail(store->db, "%s", lost_upload);
        return pf_db_status(store->db, why);
    }
    for (size_t i = 0; i < *count; i++) {
        uint32_t pending = batches[i]->origin[0] ? batches[i]->count : 0;
        upload->rows -= batches[i]->count;
        upload->pending -= pending;
        store->changes.backlog_change -= pending;
    }
    pf_db_set taken = {0};
    pf_db_set_add(&taken, PF_ARGS(PF_INT(-upload->id), PF_INT(batches[0]->id), PF_INT(batches[*count - 1]->id)));
    pf_batches_erase(store, &taken);
    pf_db_set_deinit(&taken);
    if (upload->rows > 0) {
        pf_db_run(store->db, PF_SQL("UPDATE uploads SET row_count = $2, pending = $3 WHERE id = $1", PF_INT(upload->id),
                                    PF_INT(upload->rows), PF_INT(upload->pending)));
    } else {
        close_upload(store, upload->id);
    }
    return pf_db_status(store->db, why);
}

static void on_final_batch(void *context, pf_cursor *row)
{
    pf_outcomes outcomes;
    if (pf_outcomes_unpack(pf_cursor_bytes(row, 1), (uint32_t)pf_cursor_number(row, 0), &outcomes)) {
        pf_outcomes_tally(outcomes.rows, outcomes.count, context);
    } else {
        pf_db_fail(row->db, "a stored batch is damaged");
    }
}

static void adopt_stored(pf_store *store, const pf_upload *upload, pf_job *job, pf_tally *tally)
{
    pf_db *db = store->db;
    pf_staging_write(store);
    if (upload->pending < upload->rows) {
        pf_db_ask(
            db, on_final_batch, tally,
            PF_SQL("SELECT row_count, outcomes FROM batches WHERE owner = $1 AND " PF_SQL_FINAL, PF_INT(-upload->id)));
    }
    upload_row row = close_upload(store, upload->id);
    if (row.rows != upload->rows) {
        pf_db_fail(db, "%s", lost_upload);
    }
    tally->rows[PF_PENDING][PF_REASON_NONE] = row.pending;
    if (job->state != PF_JOB_DRAFT) {
        pf_queue_time_job(store, job, -upload->id, job->total == 0);
        pf_queue_add(store, job, -upload->id);
    }
    pf_db_run(db,
              PF_SQL("UPDATE batches SET owner = $2, first_index = $3,"
                     " start_ms = CASE start_ms WHEN 0 THEN $4 ELSE start_ms END WHERE owner = $1",
                     PF_INT(-upload->id), PF_INT(job->seq), PF_INT(job->total), PF_INT(job->spec.local.tz_start_ms)));
}

void pf_upload_adopt(pf_store *store, const pf_upload *upload, pf_job *job)
{
    if (upload->id == 0) {
        return;
    }
    pf_tally tally = {0};
    pf_staged_upload *staged = pf_staging_find(store, upload->id);
    if (staged && !staged->has_row && !job->spec.local.time_ms) {
        tally = staged->tally;
        pf_staging_adopt(store, staged, job, job->total);
    } else {
        adopt_stored(store, upload, job, &tally);
    }
    job->total += upload->rows;
    pf_tally_add(&job->tally, &tally);
    for (pf_status status = PF_PENDING + 1; status < PF_STATUS_COUNT; status++) {
        store->changes.results[status] += pf_tally_count(&tally, status);
    }
    if (job->state != PF_JOB_DRAFT && pf_tally_count(&tally, PF_PENDING) > 0) {
        pf_changes_announce(&store->changes, PF_EVENT_WORK, job->seq);
    }
}
