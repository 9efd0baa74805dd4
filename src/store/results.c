#include "store/results.h"

#include "store/internal.h"
#include "store/outcomes.h"
#include "store/settle.h"

/* One call stops at the batch that takes it past this. */
enum {
    MAX_READ_BYTES = 1024 * 1024
};

pf_err pf_batch_at(const pf_cursor *cursor, int first, pf_batch **batch, pf_why *why)
{
    if (pf_cursor_number(cursor, first) == 0) {
        return pf_fail(why, PF_EINVAL, "a batch is missing");
    }
    char *origin = pf_str_dup(pf_cursor_bytes(cursor, first + 1));
    pf_rows *rows = pf_rows_new(origin);
    free(origin);
    rows->count = (uint32_t)pf_cursor_number(cursor, first + 2);
    pf_db *db = cursor->db;
    if (db->driver->read_blob) {
        db->driver->read_blob(db, "batch_rows", "packed", pf_cursor_number(cursor, first), &rows->packed);
    } else {
        pf_buf_add_str(&rows->packed, pf_cursor_bytes(cursor, first + 7));
    }
    if (db->failed) {
        pf_rows_free(rows);
        return pf_db_status(db, why);
    }

    pf_err err = pf_batch_open(rows, pf_cursor_bytes(cursor, first + 5), (uint64_t)pf_cursor_number(cursor, first + 3),
                               batch, why);
    if (err != PF_OK) {
        return err;
    }
    (*batch)->id = pf_cursor_number(cursor, first);
    (*batch)->start_ms = pf_cursor_number(cursor, first + 6);
    if (!(pf_cursor_number(cursor, first + 4) & 1 << PF_PENDING)) {
        pf_outcomes_cancel((*batch)->outcomes, (*batch)->count);
    }
    return PF_OK;
}

/* Runs a query for ids and sizes, and returns the id of the last batch that one call should read, or 0. */
static int64_t last_to_read(pf_store *store, const char *sql, const pf_value *args)
{
    int64_t last_id = 0;
    pf_cursor rows = pf_db_query(store->db, sql, args);
    for (int64_t bytes = 0; bytes < MAX_READ_BYTES && pf_cursor_next(&rows); bytes += pf_cursor_number(&rows, 1)) {
        last_id = pf_cursor_number(&rows, 0);
    }
    pf_cursor_close(&rows);
    return last_id;
}

static pf_err open_batches(pf_store *store, pf_batch **batches, size_t *count, pf_why *why, const char *sql,
                           const pf_value *args)
{
    size_t max = *count;
    pf_err err = PF_OK;
    pf_cursor rows = pf_db_query(store->db, sql, args);
    for (*count = 0; err == PF_OK && *count < max && pf_cursor_next(&rows); *count += err == PF_OK) {
        err = pf_batch_at(&rows, 0, &batches[*count], why);
    }
    pf_cursor_close(&rows);
    return err;
}

pf_err pf_batches_read_first(pf_store *store, int64_t owner, pf_batch **batches, size_t *count, pf_why *why)
{
    int64_t last_id = last_to_read(store, PF_SQL("SELECT id, bytes FROM batches WHERE owner = $1 ORDER BY id LIMIT $2",
                                                 PF_INT(owner), PF_INT(*count)));
    return open_batches(
        store, batches, count, why,
        PF_SQL(PF_SELECT_BATCHES " WHERE b.owner = $1 AND b.id <= $2 ORDER BY b.id", PF_INT(owner), PF_INT(last_id)));
}

/* The job is looked for last, so that one erased meanwhile is not mistaken for one read to its end. */
static pf_err conclude(pf_store *store, int64_t job_seq, pf_err err, pf_batch **batches, size_t *count, pf_why *why)
{
    if (!pf_db_number(store->db, PF_SQL("SELECT 1 FROM jobs WHERE seq = $1", PF_INT(job_seq)))) {
        err = pf_store_refuse(store, PF_ENOTFOUND, "the job has been erased", why);
    }
    while (err != PF_OK && *count > 0) {
        pf_batch_free(batches[--*count]);
        batches[*count] = NULL;
    }
    return err;
}

pf_err pf_store_read(pf_store *store, int64_t job_seq, int64_t after_id, unsigned statuses, pf_batch **batches,
                     size_t *count, pf_why *why)
{
    pf_store_settle(store);
    int64_t wanted = statuses ? (int64_t)statuses : -1;
    size_t max = *count;
    int64_t last_id;
    pf_err err;
    /* Another node may change the batches chosen so that none is wanted any more, and that is not the end. */
    do {
        last_id = last_to_read(store, PF_SQL("SELECT id, bytes FROM batches WHERE owner = $1 AND id > $2"
                                             " AND statuses & $3 <> 0 ORDER BY id LIMIT $4",
                                             PF_INT(job_seq), PF_INT(after_id), PF_INT(wanted), PF_INT(max)));
        *count = max;
        err = open_batches(store, batches, count, why,
                           PF_SQL(PF_SELECT_BATCHES " WHERE b.owner = $1 AND b.id > $2 AND b.id <= $3"
                                                    " AND b.statuses & $4 <> 0 ORDER BY b.id",
                                  PF_INT(job_seq), PF_INT(after_id), PF_INT(last_id), PF_INT(wanted)));
        after_id = last_id;
    } while (err == PF_OK && *count == 0 && last_id != 0);
    return conclude(store, job_seq, err, batches, count, why);
}

/* Hides the results that were taken before, and marks the others. Returns how many rows are really pending. */
static uint32_t take_new_results(pf_store *store, pf_batch *batch, uint8_t marks[static PF_BATCH_ROWS / 8])
{
    uint32_t pending = 0;
    pf_cursor row = pf_db_query(store->db, PF_SQL("SELECT marks FROM taken WHERE batch = $1", PF_INT(batch->id)));
    pf_str old = pf_cursor_next(&row) ? pf_cursor_bytes(&row, 0) : (pf_str){0};

    for (uint32_t i = 0; i < batch->count; i++) {
        uint8_t bit = (uint8_t)(1 << i % 8);
        pending += batch->outcomes[i].status == PF_PENDING;
        marks[i / 8] |= batch->outcomes[i].status == PF_PENDING ? 0 : bit;
        if (i / 8 < old.len && (uint8_t)old.ptr[i / 8] & bit) {
            batch->outcomes[i].status = PF_PENDING;
        }
    }
    pf_cursor_close(&row);
    return pending;
}

pf_err pf_store_take_results(pf_store *store, int64_t job_seq, int64_t after_id, pf_batch **batches, size_t *count,
                             pf_why *why)
{
#define WITH_NEWS \
    "{| INDEXED BY batches_begun} WHERE b.owner = $1 AND b.id > $2 AND b.pending < b.row_count" \
    " AND NOT EXISTS (SELECT 1 FROM taken t WHERE t.batch = b.id AND t.pending = b.pending)"
    pf_store_lock(store);
    pf_store_settle(store);
    int64_t last_id = last_to_read(store, PF_SQL("SELECT id, bytes FROM batches b" WITH_NEWS " ORDER BY id LIMIT $3",
                                                 PF_INT(job_seq), PF_INT(after_id), PF_INT(*count)));
    pf_err err = open_batches(store, batches, count, why,
                              PF_SQL(PF_SELECT_BATCHES WITH_NEWS " AND b.id <= $3 ORDER BY b.id", PF_INT(job_seq),
                                     PF_INT(after_id), PF_INT(last_id)));
#undef WITH_NEWS
    pf_db_set finished = {0};
    for (size_t i = 0; err == PF_OK && i < *count; i++) {
        int64_t id = batches[i]->id;
        uint8_t marks[PF_BATCH_ROWS / 8] = {0};
        uint32_t pending = take_new_results(store, batches[i], marks);
        pf_db_run(store->db, PF_SQL("DELETE FROM taken WHERE batch = $1", PF_INT(id)));
        if (pending > 0) {
            pf_str bytes = {(const char *)marks, (batches[i]->count + 7) / 8};
            pf_db_run(store->db,
                      PF_SQL("INSERT INTO taken VALUES ($1, $2, $3)", PF_INT(id), PF_INT(pending), PF_BLOB(bytes)));
        } else {
            pf_db_set_add(&finished, PF_ARGS(PF_INT(job_seq), PF_INT(id), PF_INT(id)));
        }
    }
    pf_batches_erase(store, &finished);
    pf_db_set_deinit(&finished);
    return conclude(store, job_seq, err, batches, count, why);
}

void pf_batches_erase(pf_store *store, const pf_db_set *ranges)
{
#define IN_RANGE " WHERE owner" PF_IS("@1") " AND id BETWEEN @2 AND @3"
    pf_db_each(store->db, ranges, NULL, NULL,
               "DELETE FROM batch_rows WHERE id" PF_AMONG("SELECT id FROM {@*, }batches" IN_RANGE));
    pf_db_each(store->db, ranges, NULL, NULL, "DELETE FROM batches{ USING @*}" IN_RANGE);
#undef IN_RANGE
}
