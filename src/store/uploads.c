/* Rows on their way in: batches that belong to an upload, until a job adopts them. */
#include "store/internal.h"

static const char lost_upload[] = "part of the upload was lost while the store was out of reach; send it again";

/* The outcomes of rows that can never be sent. */
static pf_err settle_invalid(const pf_rows *rows, pf_buf *outcomes, pf_batch_summary *summary, pf_why *why)
{
    pf_rows *copy = pf_rows_new(rows->origin);
    copy->count = rows->count;
    pf_buf_add_str(&copy->packed, pf_buf_str(&rows->packed));

    pf_batch *batch;
    pf_err err = pf_batch_open(copy, (pf_str){0}, 0, &batch, why);
    if (err == PF_OK) {
        pf_batch_pack_outcomes(batch, outcomes);
        *summary = pf_batch_summarize(batch->outcomes, batch->count);
        pf_batch_free(batch);
    }
    return err;
}

static void count_rows(pf_store *store, pf_upload *upload, uint32_t rows, uint32_t pending)
{
    pf_db *db = store->db;
    if (upload->id == 0) {
        upload->id = pf_store_token(store);
        pf_db_run(db, PF_SQL("INSERT INTO uploads VALUES ($1, $2, $3, $4)", PF_INT(upload->id),
                             PF_INT(store->session.node), PF_INT(rows), PF_INT(pending)));
    } else if (pf_db_number(db, PF_SQL("SELECT row_count FROM uploads WHERE id = $1{ FOR UPDATE}",
                                       PF_INT(upload->id))) == (int64_t)upload->rows) {
        pf_db_run(db, PF_SQL("UPDATE uploads SET row_count = row_count + $2, pending = pending + $3 WHERE id = $1",
                             PF_INT(upload->id), PF_INT(rows), PF_INT(pending)));
    } else {
        pf_db_fail(db, "%s", lost_upload);
    }
    upload->rows += rows;
    store->changes.backlog_change += pending;
}

static enum pf_overflow find_overflow(pf_store *store, uint32_t pending, size_t bytes)
{
    pf_db *db = store->db;
    uint64_t limit = store->options.max_backlog;
    if (limit > 0 && pending > 0 && (uint64_t)pf_changes_backlog(store) + pending > limit) {
        return PF_OVERFLOW_BACKLOG;
    }
    return db->driver->has_room && !db->driver->has_room(db, bytes) ? PF_OVERFLOW_DISK : PF_OVERFLOW_NONE;
}

pf_err pf_store_upload_add(pf_store *store, pf_upload *upload, const pf_rows *rows, pf_why *why)
{
    pf_db *db = store->db;
    pf_batch_summary summary = {.statuses = 1 << PF_PENDING, .pending = rows->origin[0] ? rows->count : 0};
    upload->pending += summary.pending;
    if (!upload->overflow) {
        upload->overflow = find_overflow(store, summary.pending, rows->packed.len);
        if (upload->overflow) {
            pf_upload_discard(store, upload->id);
        }
    }
    if (upload->overflow || rows->count == 0) {
        return pf_db_status(db, why);
    }
    pf_buf outcomes = {0};
    pf_err err = rows->origin[0] ? PF_OK : settle_invalid(rows, &outcomes, &summary, why);
    if (err != PF_OK) {
        return err;
    }

    if (upload->id == 0) {
        pf_session_keep(store, store->options.lease_timeout_ms / 2);
    }
    unsigned earlier_writes = db->writes;
    count_rows(store, upload, rows->count, summary.pending);
    pf_db_run(db, PF_SQL("INSERT INTO batches (owner, origin, first_index, row_count, bytes, pending, statuses,"
                         " outcomes) VALUES ($1, $2, 0, $3, $4, $5, $6, $7)",
                         PF_INT(-upload->id), PF_TEXT(rows->origin), PF_INT(rows->count), PF_INT(rows->packed.len),
                         PF_INT(summary.pending), PF_INT(summary.statuses), PF_BLOB(pf_buf_str(&outcomes))));
    pf_db_run(db, PF_SQL("INSERT INTO batch_rows VALUES ({lastval|last_insert_rowid}(), $1)",
                         PF_BLOB(pf_buf_str(&rows->packed))));
    store->upload_writes += db->writes - earlier_writes;
    pf_buf_deinit(&outcomes);
    return pf_db_status(db, why);
}

/* Removes the upload's own row, and returns how many rows it had: 0 if it was gone already. */
static uint64_t close_upload(pf_store *store, int64_t id, uint64_t *pending)
{
    uint64_t rows = 0;
    *pending = 0;
    pf_cursor row =
        pf_db_query(store->db, PF_SQL("SELECT row_count, pending FROM uploads WHERE id = $1{ FOR UPDATE}", PF_INT(id)));
    if (pf_cursor_next(&row)) {
        rows = (uint64_t)pf_cursor_number(&row, 0);
        *pending = (uint64_t)pf_cursor_number(&row, 1);
    }
    pf_cursor_close(&row);
    pf_db_run(store->db, PF_SQL("DELETE FROM uploads WHERE id = $1", PF_INT(id)));
    return rows;
}

void pf_upload_discard(pf_store *store, int64_t id)
{
    uint64_t pending;
    if (id != 0 && close_upload(store, id, &pending) > 0) {
        pf_db_run(store->db, PF_SQL("INSERT INTO trash VALUES ($1)", PF_INT(-id)));
        store->changes.backlog_change -= (int64_t)pending;
    }
}

pf_err pf_store_upload_abandon(pf_store *store, const pf_upload *upload, pf_why *why)
{
    pf_upload_discard(store, upload->id);
    return pf_db_status(store->db, why);
}

static void tally_invalid(pf_store *store, const pf_upload *upload, pf_tally *tally)
{
    pf_cursor rows =
        pf_db_query(store->db, PF_SQL("SELECT row_count, outcomes FROM batches WHERE owner = $1 AND " PF_SQL_FINAL,
                                      PF_INT(-upload->id)));
    while (pf_cursor_next(&rows)) {
        pf_outcomes outcomes;
        if (pf_outcomes_unpack(pf_cursor_bytes(&rows, 1), (uint32_t)pf_cursor_number(&rows, 0), &outcomes)) {
            pf_outcomes_tally(&outcomes, 1, tally);
        } else {
            pf_db_fail(store->db, "a stored batch is damaged");
        }
    }
    pf_cursor_close(&rows);
}

void pf_upload_take(pf_store *store, const pf_upload *upload, pf_job *job)
{
    if (upload->id == 0) {
        return;
    }
    uint64_t pending;
    if (close_upload(store, upload->id, &pending) != upload->rows) {
        pf_db_fail(store->db, "%s", lost_upload);
    }
    job->total += upload->rows;
    job->tally.rows[PF_PENDING][PF_REASON_NONE] += pending;
    if (pending < upload->rows) {
        tally_invalid(store, upload, &job->tally);
        store->changes.results[PF_INVALID] += upload->rows - pending;
    }
}

void pf_upload_attach(pf_store *store, const pf_upload *upload, const pf_job *job)
{
    if (upload->id != 0) {
        pf_db_run(store->db, PF_SQL("UPDATE batches SET owner = $2, first_index = $3 WHERE owner = $1",
                                    PF_INT(-upload->id), PF_INT(job->seq), PF_INT(job->total - upload->rows)));
    }
}
