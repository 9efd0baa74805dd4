/* In the terms of pack.h, a tally is 1, and then entries of a status, a reason and a count. Entries add up. */
#include "store/record.h"

#include "base/log.h"
#include "store/internal.h"
#include "store/pack.h"
#include "store/spec.h"

enum {
    FORMAT = 1
};

void pf_tally_pack(const pf_tally *tally, pf_buf *out)
{
    pf_buf_add_char(out, FORMAT);
    for (unsigned status = PF_PENDING + 1; status < PF_STATUS_COUNT; status++) {
        for (unsigned reason = 0; reason < PF_REASON_COUNT; reason++) {
            if (tally->rows[status][reason]) {
                pf_pack_number(out, status);
                pf_pack_number(out, reason);
                pf_pack_number(out, tally->rows[status][reason]);
            }
        }
    }
}

bool pf_tally_unpack(pf_str packed, pf_tally *tally)
{
    pf_unpacker in = {.rest = packed};
    memset(tally, 0, sizeof *tally);
    if (pf_unpack_byte(&in) != FORMAT) {
        return false;
    }
    while (in.rest.len > 0 && !in.damaged) {
        uint64_t status = pf_unpack_number(&in, PF_STATUS_COUNT - 1);
        uint64_t reason = pf_unpack_number(&in, PF_REASON_COUNT - 1);
        tally->rows[status][reason] += pf_unpack_number(&in, INT64_MAX);
    }
    return !in.damaged;
}

/* What can be read of a damaged job is enough to list, cancel and erase it, so it holds up no other. */
void pf_record_read(const pf_store *store, const pf_cursor *row, pf_job *job)
{
    int64_t state = pf_cursor_number(row, PF_JOB_STATE_COLUMN);
    job->seq = pf_cursor_number(row, 0);
    job->notes.wait_count = job->notes.trouble_count = job->notes.zone_count = 0;
    job->notes.shown = job->notes.clicked = 0;
    job->last_start_ms = 0;
    pf_str_copy(job->id, sizeof job->id, pf_cursor_bytes(row, 1));
    job->total = (uint64_t)pf_cursor_number(row, 3);
    job->created_ms = pf_cursor_number(row, 5);
    job->started_ms = pf_cursor_number(row, 6);
    job->finished_ms = pf_cursor_number(row, 7);
    job->resolving = pf_cursor_number(row, 10);
    job->damaged = false;
    if (state < 0 || state > PF_JOB_PAUSED) {
        job->damaged = true;
        state = PF_JOB_RUNNING;
    }
    if (!pf_tally_unpack(pf_cursor_bytes(row, 4), &job->tally)) {
        job->damaged = true;
        job->tally = (pf_tally){0};
    }
    job->tally.rows[PF_PENDING][PF_REASON_NONE] = (uint64_t)pf_cursor_number(row, 9);
    if (!pf_spec_unpack(pf_cursor_bytes(row, PF_JOB_SPEC_COLUMN), &job->spec)) {
        job->damaged = true;
        pf_job_spec_init(&job->spec);
    }
    if (job->damaged) {
        pf_log_repeated(PF_LOG_ERROR, "damaged job", "job %s is damaged and will not be sent; delete it", job->id);
    }
    /* A job without a time to wait for never reads as scheduled, even if the clock has gone back. */
    bool waiting = state == PF_JOB_RUNNING && pf_job_held_until_ms(job, pf_store_now(store));
    job->state = waiting ? PF_JOB_SCHEDULED : (pf_job_state)state;
}

size_t pf_records_query(pf_store *store, pf_job *jobs, size_t max, const char *sql, const pf_value *args)
{
    size_t count = 0;
    pf_cursor rows = pf_db_query(store->db, sql, args);
    while (count < max && pf_cursor_next(&rows)) {
        pf_record_read(store, &rows, &jobs[count++]);
    }
    pf_cursor_close(&rows);
    return count;
}

bool pf_record_load(pf_store *store, int64_t seq, pf_job *job)
{
    return pf_records_query(store, job, 1, PF_SQL(PF_SELECT_JOBS " WHERE seq = $1", PF_INT(seq))) == 1;
}

/* PostgreSQL would fail the whole transaction over text that is not UTF-8. */
static bool may_be_id(const char *id)
{
    return pf_utf8_valid(pf_str_of(id));
}

void pf_store_expect_get(pf_store *store, const char *id)
{
    if (pf_store_shared(store) && may_be_id(id)) {
        pf_db_set_add(&store->expected.unasked, PF_ARGS(PF_TEXT(id)));
    }
}

static void on_expected_job(void *context, pf_cursor *row)
{
    pf_store *store = context;
    if (!pf_map_get(&store->expected.by_id, pf_cursor_bytes(row, 1))) {
        pf_job *job = PF_NEW(pf_job);
        pf_record_read(store, row, job);
        pf_map_put(&store->expected.by_id, pf_str_of(job->id), job);
    }
}

static const pf_job *find_expected(pf_store *store, const char *id)
{
    pf_expected_records *expected = &store->expected;
    if (expected->unasked.count > 0) {
        pf_db_each(store->db, &expected->unasked, on_expected_job, store,
                   "SELECT " PF_JOB_COLUMNS " FROM {@*, }jobs WHERE id" PF_IS("@1"));
        pf_db_set_deinit(&expected->unasked);
        pf_db_ask_number(
            store->db, &expected->unlimited,
            PF_SQL("SELECT NOT EXISTS (SELECT 1 FROM limits WHERE expires_ms > $1)", PF_INT(pf_store_now(store))));
        pf_db_wait(store->db);
    }
    return pf_map_get(&expected->by_id, pf_str_of(id));
}

void pf_expected_records_deinit(pf_expected_records *expected)
{
    size_t cursor = 0;
    for (pf_job *job; (job = pf_map_next(&expected->by_id, &cursor));) {
        free(job);
    }
    pf_map_deinit(&expected->by_id);
    expected->unlimited = false;
    pf_db_set_deinit(&expected->unasked);
}

bool pf_record_find(pf_store *store, const char *id, pf_job *job)
{
    /* What was read ahead will not do once the transaction has locked or changed anything. */
    const pf_job *known = pf_store_untouched(store) && !store->holds_records_lock ? find_expected(store, id) : NULL;
    if (known) {
        *job = *known;
        return true;
    }
    return may_be_id(id) && pf_records_query(store, job, 1, PF_SQL(PF_SELECT_JOBS " WHERE id = $1", PF_TEXT(id))) == 1;
}

static pf_job_state stored_state(const pf_job *job)
{
    return job->state == PF_JOB_SCHEDULED ? PF_JOB_RUNNING : job->state;
}

static int64_t draft_changed_ms(const pf_store *store, const pf_job *job)
{
    return job->state == PF_JOB_DRAFT ? pf_store_now(store) : 0;
}

static int64_t webhook_due_ms(const pf_job *job)
{
    return job->spec.webhook_url[0] ? job->finished_ms : 0;
}

void pf_record_add(const pf_store *store, pf_new_records *records, const pf_job *job)
{
    pf_buf packed = {0};
    pf_tally_pack(&job->tally, &packed);
    pf_db_set_add(&records->jobs,
                  PF_ARGS(PF_INT(job->seq), PF_TEXT(job->id), PF_INT(stored_state(job)), PF_INT(job->total),
                          PF_INT(pf_tally_count(&job->tally, PF_PENDING)), PF_BLOB(pf_buf_str(&packed)),
                          PF_INT(job->created_ms), PF_INT(draft_changed_ms(store, job)), PF_INT(job->started_ms),
                          PF_INT(job->finished_ms), PF_INT(webhook_due_ms(job)),
                          PF_INT(job->spec.webhook_url[0] != '\0'), PF_INT(job->resolving),
                          PF_INT(job->last_start_ms)));
    packed.len = 0;
    pf_spec_pack(&job->spec, &packed);
    pf_db_set_add(&records->specs, PF_ARGS(PF_INT(job->seq), PF_BLOB(pf_buf_str(&packed))));
    pf_buf_deinit(&packed);
}

void pf_records_insert(pf_store *store, const pf_new_records *records)
{
    pf_db_each(store->db, &records->jobs, NULL, NULL,
               "INSERT INTO jobs (seq, id, state, total, pending, tally, created_ms, draft_changed_ms, started_ms,"
               " finished_ms, webhook_due_ms, has_webhook, resolving, last_start_ms, webhook_attempts)"
               "{ OVERRIDING SYSTEM VALUE}"
               " SELECT @1, @2, @3, @4, @5, @6, @7, @8, @9, @10, @11, @12, @13, @14, 0{ FROM @*}");
    pf_db_each(store->db, &records->specs, NULL, NULL, "INSERT INTO job_specs SELECT @1, @2{ FROM @*}");
}

void pf_record_update(pf_store *store, const pf_job *job)
{
    pf_buf tally = {0};
    pf_tally_pack(&job->tally, &tally);
    /* A finished job is left alone, so its webhook falls due only once. */
    pf_db_run(store->db,
              PF_SQL("UPDATE jobs SET state = $2, total = $3, pending = $4, tally = $5, draft_changed_ms = $6,"
                     " started_ms = $7, finished_ms = $8, webhook_due_ms = $9, resolving = $10,"
                     " last_start_ms = {greatest|max}(last_start_ms, $11)"
                     " WHERE seq = $1 AND finished_ms = 0",
                     PF_INT(job->seq), PF_INT(stored_state(job)), PF_INT(job->total),
                     PF_INT(pf_tally_count(&job->tally, PF_PENDING)), PF_BLOB(pf_buf_str(&tally)),
                     PF_INT(draft_changed_ms(store, job)), PF_INT(job->started_ms), PF_INT(job->finished_ms),
                     PF_INT(webhook_due_ms(job)), PF_INT(job->resolving), PF_INT(job->last_start_ms)));
    pf_buf_deinit(&tally);
}

void pf_records_erase(pf_store *store, const pf_db_set *seqs)
{
    pf_db *db = store->db;
    pf_db_use_spare(db);
    pf_db_each(db, seqs, NULL, NULL, "INSERT INTO trash SELECT seq FROM {@*, }jobs WHERE seq" PF_IS("@1"));
    pf_db_each(db, seqs, NULL, NULL, "DELETE FROM jobs{ USING @*} WHERE seq" PF_IS("@1"));
    pf_db_each(db, seqs, NULL, NULL, "DELETE FROM job_specs{ USING @*} WHERE job" PF_IS("@1"));
    pf_db_each(db, seqs, NULL, NULL, "DELETE FROM engagement{ USING @*} WHERE job" PF_IS("@1"));
    pf_db_each(db, seqs, NULL, NULL, "DELETE FROM engagement_bits{ USING @*} WHERE job" PF_IS("@1"));
    pf_db_each(db, seqs, NULL, NULL, "DELETE FROM first_replies{ USING @*} WHERE job" PF_IS("@1"));
    pf_db_each(db, seqs, NULL, NULL, "DELETE FROM idempotency_keys{ USING @*} WHERE job" PF_IS("@1"));
}
