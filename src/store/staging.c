#include "store/staging.h"

#include "store/flow.h"
#include "store/internal.h"
#include "store/outcomes.h"

enum {
    SPARE_IDS = 16,
    MAX_SET_BATCH_BYTES = 8192, /* larger rows go by themselves, which spares copying them */
};

typedef struct {
    int64_t id;
    char *origin;
    int64_t start_ms;
    uint32_t count;
    size_t bytes;
    bool names_identity;
    pf_batch_summary summary;
    pf_buf outcomes;
} staged_batch;

static staged_batch *batches_of(const pf_staged_upload *upload, size_t *count)
{
    *count = upload->batches.len / sizeof(staged_batch);
    return (void *)upload->batches.ptr;
}

static void free_upload(pf_staged_upload *upload)
{
    size_t count;
    staged_batch *batches = batches_of(upload, &count);
    for (size_t i = 0; i < count; i++) {
        free(batches[i].origin);
        pf_buf_deinit(&batches[i].outcomes);
    }
    pf_buf_deinit(&upload->batches);
    pf_list_remove(&upload->link);
    free(upload);
}

static void clear(pf_staging *staging)
{
    PF_LIST_EACH (link, &staging->uploads) {
        free_upload(PF_CONTAINER(link, pf_staged_upload, link));
    }
    pf_db_set *sets[] = {&staging->records.jobs, &staging->records.specs, &staging->keys,
                         &staging->batches,      &staging->packed,        &staging->queue};
    for (size_t i = 0; i < PF_COUNT(sets); i++) {
        pf_db_set_deinit(sets[i]);
    }
    staging->unwritten = false;
}

void pf_staging_init(pf_staging *staging)
{
    *staging = (pf_staging){.expected_jobs = 1};
    pf_list_init(&staging->uploads);
}

void pf_staging_deinit(pf_staging *staging)
{
    clear(staging);
    pf_buf_deinit(&staging->job_seqs.ids);
    pf_buf_deinit(&staging->batch_ids.ids);
}

static void on_id(void *context, pf_cursor *row)
{
    int64_t id = pf_cursor_number(row, 0);
    pf_buf_add(context, &id, sizeof id);
}

static void ask_for_ids(pf_store *store, pf_id_supply *supply, size_t count)
{
    supply->asked += count;
    pf_db_ask(store->db, on_id, &supply->ids,
              supply == &store->staging.job_seqs ? "SELECT nextval('jobs_seq_seq') FROM generate_series(1, $1)"
                                                 : "SELECT nextval('batches_id_seq') FROM generate_series(1, $1)",
              PF_ARGS(PF_INT(count)));
}

void pf_staging_start(pf_store *store)
{
    pf_staging *staging = &store->staging;
    if (pf_store_shared(store) && staging->job_seqs.asked == 0) {
        ask_for_ids(store, &staging->job_seqs, staging->expected_jobs);
        ask_for_ids(store, &staging->batch_ids, 2 * staging->expected_jobs + SPARE_IDS);
    }
}

static int64_t next_id(pf_store *store, pf_id_supply *supply, const char *table)
{
    if (!pf_store_shared(store)) {
        if (supply->last == 0) {
            supply->last =
                pf_db_number(store->db, PF_SQL("SELECT seq FROM sqlite_sequence WHERE name = $1", PF_TEXT(table)));
        }
        return ++supply->last;
    }
    pf_staging_start(store);
    if (supply->taken == supply->asked) {
        ask_for_ids(store, supply, 4 * supply->asked + SPARE_IDS);
    }
    if (supply->taken * sizeof(int64_t) == supply->ids.len) {
        pf_db_wait(store->db);
    }
    return store->db->failed ? 1 : ((const int64_t *)(const void *)supply->ids.ptr)[supply->taken++];
}

int64_t pf_staging_next_seq(pf_store *store)
{
    return next_id(store, &store->staging.job_seqs, "jobs");
}

pf_staged_upload *pf_staging_find(pf_store *store, int64_t upload_id)
{
    pf_list *uploads = &store->staging.uploads;
    for (pf_list *link = uploads->prev; link != uploads; link = link->prev) {
        if (PF_CONTAINER(link, pf_staged_upload, link)->id == upload_id) {
            return PF_CONTAINER(link, pf_staged_upload, link);
        }
    }
    return NULL;
}

pf_staged_upload *pf_staging_open(pf_store *store, int64_t upload_id, bool has_row)
{
    pf_staged_upload *upload = PF_NEW(pf_staged_upload);
    upload->id = upload_id;
    upload->has_row = has_row;
    pf_list_append(&store->staging.uploads, &upload->link);
    store->staging.unwritten = true;
    return upload;
}

/* Gives their outcomes to rows that can never be sent. */
static pf_err settle_defects(const pf_rows *rows, staged_batch *staged, pf_tally *tally, pf_why *why)
{
    pf_rows *copy = pf_rows_new(rows->origin);
    copy->count = rows->count;
    pf_buf_add_str(&copy->packed, pf_buf_str(&rows->packed));

    pf_batch *batch;
    pf_err err = pf_batch_open(copy, (pf_str){0}, 0, &batch, why);
    if (err == PF_OK) {
        pf_batch_pack_outcomes(batch, &staged->outcomes);
        staged->summary = pf_batch_summarize(batch->outcomes, batch->count);
        pf_outcomes_tally(batch->outcomes, batch->count, tally);
        pf_batch_free(batch);
    }
    return err;
}

pf_err pf_staging_add_rows(pf_store *store, pf_staged_upload *upload, const pf_rows *rows, pf_why *why)
{
    staged_batch batch = {.count = rows->count, .bytes = rows->packed.len, .names_identity = rows->names_identity};
    if (rows->origin[0]) {
        batch.summary = (pf_batch_summary){.statuses = 1 << PF_PENDING, .pending = rows->count};
        upload->tally.rows[PF_PENDING][PF_REASON_NONE] += rows->count;
    } else {
        pf_err err = settle_defects(rows, &batch, &upload->tally, why);
        if (err != PF_OK) {
            return err;
        }
    }
    batch.id = next_id(store, &store->staging.batch_ids, "batches");
    batch.origin = pf_strdup(rows->origin);
    batch.start_ms = rows->start_ms;
    pf_buf_add(&upload->batches, &batch, sizeof batch);
    upload->rows += rows->count;

    const pf_value *packed = PF_ARGS(PF_INT(batch.id), PF_BLOB(pf_buf_str(&rows->packed)));
    if (batch.bytes <= MAX_SET_BATCH_BYTES) {
        pf_db_set_add(&store->staging.packed, packed);
    } else {
        pf_db_run(store->db, "INSERT INTO batch_rows VALUES ($1, $2)", packed);
        store->upload_writes++;
    }
    return PF_OK;
}

void pf_staging_add_job(pf_store *store, const pf_job *job)
{
    pf_record_add(store, &store->staging.records, job);
    store->staging.unwritten = true;
}

static void place_batch(pf_staging *staging, const staged_batch *batch, int64_t owner, uint64_t first_index)
{
    pf_db_set_add(&staging->batches,
                  PF_ARGS(PF_INT(batch->id), PF_INT(owner), PF_TEXT(batch->origin), PF_INT(first_index),
                          PF_INT(batch->count), PF_INT(batch->bytes), PF_INT(batch->summary.pending),
                          PF_INT(batch->summary.statuses), PF_BLOB(pf_buf_str(&batch->outcomes)),
                          PF_INT(batch->names_identity), PF_INT(batch->start_ms)));
}

void pf_staging_adopt(pf_store *store, pf_staged_upload *upload, const pf_job *job, uint64_t first_index)
{
    size_t count;
    const staged_batch *batches = batches_of(upload, &count);
    for (size_t i = 0; i < count; i++) {
        const staged_batch *batch = &batches[i];
        place_batch(&store->staging, batch, job->seq, first_index);
        if (job->state != PF_JOB_DRAFT && batch->summary.pending > 0) {
            char flow[PF_FLOW_SIZE];
            pf_flow_format(job->spec.priority, batch->origin, batch->names_identity ? "" : job->spec.identity, job->seq,
                           flow);
            pf_db_set_add(&store->staging.queue,
                          PF_ARGS(PF_INT(batch->id), PF_INT(job->seq), PF_TEXT(flow),
                                  PF_INT(pf_job_held_until_ms(job, pf_store_now(store))),
                                  PF_INT(pf_job_expires_ms(job)), PF_INT(job->state == PF_JOB_PAUSED)));
        }
    }
    free_upload(upload);
}

static void write_open_upload(pf_store *store, const pf_staged_upload *upload)
{
    pf_db_run(store->db,
              upload->has_row ? "UPDATE uploads SET row_count = row_count + $2, pending = pending + $3 WHERE id = $1"
                              : "INSERT INTO uploads VALUES ($1, $4, $2, $3)",
              PF_ARGS(PF_INT(upload->id), PF_INT(upload->rows), PF_INT(upload->tally.rows[PF_PENDING][PF_REASON_NONE]),
                      PF_INT(store->session.node)));
    size_t count;
    const staged_batch *batches = batches_of(upload, &count);
    for (size_t i = 0; i < count; i++) {
        place_batch(&store->staging, &batches[i], -upload->id, 0);
    }
}

void pf_staging_write(pf_store *store)
{
    pf_db *db = store->db;
    pf_staging *staging = &store->staging;
    if (!staging->unwritten) {
        return;
    }
    unsigned earlier_writes = db->writes;
    PF_LIST_EACH (link, &staging->uploads) {
        write_open_upload(store, PF_CONTAINER(link, pf_staged_upload, link));
    }
    pf_db_each(db, &staging->packed, NULL, NULL, "INSERT INTO batch_rows SELECT @1, @2{ FROM @*}");
    pf_db_each(db, &staging->batches, NULL, NULL,
               "INSERT INTO batches (id, owner, origin, first_index, row_count, bytes, pending, statuses, outcomes,"
               " names_identity, start_ms){ OVERRIDING SYSTEM VALUE}"
               " SELECT @1, @2, @3, @4, @5, @6, @7, @8, @9, @10, @11{ FROM @*}");
    store->upload_writes += db->writes - earlier_writes;

    pf_records_insert(store, &staging->records);
    pf_db_each(db, &staging->keys, NULL, NULL, "INSERT INTO idempotency_keys SELECT @1, @2, @3{ FROM @*}");
    pf_db_each(db, &staging->queue, NULL, NULL, "INSERT INTO queue SELECT @1, @2, @3, 0, @4, @5, @6{ FROM @*}");
    clear(staging);
}
