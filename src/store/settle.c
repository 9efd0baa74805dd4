#include "store/settle.h"

#include "store/internal.h"
#include "store/job_queue.h"

static pf_job_change *change_at(pf_list *link)
{
    return PF_CONTAINER(link, pf_job_change, link);
}

static void on_state(void *context, pf_cursor *row)
{
    pf_changes_of(context, pf_cursor_number(row, 0))->state = (int)pf_cursor_number(row, 1);
}

static void review_job(pf_store *store, pf_job_change *change)
{
    pf_db_run(store->db, PF_SQL("{DELETE FROM resuming WHERE job = $1}", PF_INT(change->seq)));
    if (change->state < 0) {
        pf_queue_drop_job(store, change->seq);
    } else if (change->state == PF_JOB_PAUSED) {
        pf_queue_pause_job(store, change->seq);
    } else if (change->state == PF_JOB_RUNNING) {
        pf_queue_resume_job(store, change->seq);
    } else if (change->state == PF_JOB_CANCELLED) {
        int64_t rows;
        pf_queue_cancel_job(store, change->seq, &rows);
        pf_db_wait(store->db);
        change->finished.rows[PF_CANCELLED][PF_REASON_NONE] += (uint64_t)rows;
        store->changes.results[PF_CANCELLED] += (uint64_t)rows;
    }
}

static void review_jobs(pf_store *store)
{
    pf_db_set seqs = {0};
    PF_LIST_EACH (link, &store->changes.jobs) {
        if (change_at(link)->review) {
            change_at(link)->state = -1;
            pf_db_set_add(&seqs, PF_ARGS(PF_INT(change_at(link)->seq)));
        }
    }
    if (seqs.count == 0) {
        return;
    }
    pf_store_lock(store);
    pf_db_each(store->db, &seqs, on_state, &store->changes, "SELECT seq, state FROM {@*, }jobs WHERE seq" PF_IS("@1"));
    pf_db_wait(store->db);
    pf_db_set_deinit(&seqs);
    PF_LIST_EACH (link, &store->changes.jobs) {
        if (change_at(link)->review) {
            review_job(store, change_at(link));
        }
    }
}

/* A tally's entries add up, so we need not read it again under the lock. If it still begins as it did when we saw it,
 * that part is replaced by its sum with ours. If another node has rewritten it, ours go at the end. */
static void add_counts(const pf_job_change *change, int64_t now_ms, pf_db_set *counts)
{
    uint64_t rows = 0;
    for (pf_status status = 0; status < PF_STATUS_COUNT; status++) {
        rows += pf_tally_count(&change->finished, status);
    }
    if (rows == 0) {
        return;
    }
    pf_buf ours = {0};
    pf_tally_pack(&change->finished, &ours);
    pf_str format = {ours.ptr, 1};
    pf_str seen = pf_buf_str(&change->stored_tally);
    pf_tally sum;
    if (pf_tally_unpack(seen, &sum)) {
        pf_tally_add(&sum, &change->finished);
    } else {
        seen = format;
        sum = change->finished;
    }
    pf_buf summed = {0};
    pf_tally_pack(&sum, &summed);
    pf_db_set_add(counts, PF_ARGS(PF_INT(change->seq), PF_INT(rows), PF_INT(now_ms), PF_BLOB(seen),
                                  PF_BLOB(pf_buf_str(&summed)), PF_BLOB(pf_str_skip(pf_buf_str(&ours), format.len))));
    pf_buf_deinit(&summed);
    pf_buf_deinit(&ours);
}

static void on_finished(void *context, pf_cursor *row)
{
    pf_job job;
    pf_record_read(context, row, &job);
    pf_store_announce_finished(context, &job);
}

static void write_counts(pf_store *store, const pf_db_set *counts)
{
#define WHEN_ENDING " CASE WHEN pending = @2 AND resolving = 0 AND state <> " PF_SQL_DRAFT
    pf_db *db = store->db;
    pf_db_each(db, counts, NULL, NULL,
               "UPDATE jobs SET pending = pending - @2,"
               " tally = CAST(CASE WHEN substr(tally, 1, length(@4)) = @4 THEN @5 || substr(tally, length(@4) + 1)"
               " ELSE tally || @6 END AS {bytea|blob}),"
               " finished_ms =" WHEN_ENDING " THEN @3 ELSE 0 END,"
               " started_ms =" WHEN_ENDING " AND started_ms > @3 THEN @3 ELSE started_ms END,"
               " webhook_due_ms =" WHEN_ENDING " AND has_webhook = 1 THEN @3 ELSE 0 END,"
               " state =" WHEN_ENDING " AND state <> " PF_SQL_CANCELLED " THEN " PF_SQL_DONE " ELSE state END"
               "{ FROM @*} WHERE seq" PF_IS("@1") " AND finished_ms + 0 = 0");
#undef WHEN_ENDING
    pf_db_each(db, counts, on_finished, store,
               "SELECT " PF_JOB_COLUMNS " FROM {@*, }jobs WHERE seq" PF_IS("@1") " AND finished_ms <> 0");
    /* A job that has been deleted took its pending rows with it. */
    pf_db_each(db, counts, NULL, NULL,
               "UPDATE totals SET backlog = backlog - (SELECT coalesce(sum(@2), 0) FROM {@*, }jobs"
               " WHERE seq" PF_IS("@1") ")");
    store->changes.backlog = -1;
}

static void settle(pf_store *store, void (*lock)(pf_store *store))
{
    pf_staging_write(store);
    pf_checkpoints_write(store);
    if (pf_list_empty(&store->changes.jobs)) {
        return;
    }
    review_jobs(store);
    pf_db_set counts = {0};
    int64_t now_ms = pf_store_now(store);
    PF_LIST_EACH (link, &store->changes.jobs) {
        add_counts(change_at(link), now_ms, &counts);
    }
    if (counts.count > 0) {
        lock(store);
        write_counts(store, &counts);
    }
    pf_db_set_deinit(&counts);
    pf_changes_forget_jobs(&store->changes);
}

void pf_store_settle(pf_store *store)
{
    settle(store, pf_store_lock);
}

void pf_store_settle_last(pf_store *store)
{
    settle(store, pf_store_lock_counts);

    /* Nobody acts on an open upload's rows, or has been promised them. Adopting them flushes the log up to there, and
     * finds out if any were lost. So a transaction that did nothing else need not wait for the disk. */
    if (!store->durable && store->upload_writes > 0 && store->upload_writes == store->db->writes) {
        pf_db_run(store->db, PF_SQL("{SET LOCAL synchronous_commit = off}"));
    }
    const pf_changes *changes = &store->changes;
    bool stepped = store->clock.retry_offset_ms > store->stored_offset_ms && store->main == store;
    if (changes->backlog_change != 0 || changes->uses_retry_clock || stepped) {
        pf_db_run(store->db, PF_SQL("UPDATE totals SET backlog = backlog + $1,"
                                    " clock_offset_ms = {greatest|max}(clock_offset_ms, $2),"
                                    " clock_seen_ms = {greatest|max}(clock_seen_ms, $3)",
                                    PF_INT(changes->backlog_change), PF_INT(store->clock.retry_offset_ms),
                                    PF_INT(pf_store_retry_now(store))));
    }
}
