#include "store/fixture.h"

#include <inttypes.h>
#include <stdio.h>

#include "base/file.h"
#include "base/log.h"

pf_why store_why;

static char root[] = "/tmp/pushfan-store-XXXXXX";
static char data_dir[64];
static pf_store *open_stores[8];

static void make_root(void)
{
    ck_assert(mkdtemp(root));
    snprintf(data_dir, sizeof data_dir, "%s/data", root);
    pf_log_configure(PF_LOG_ERROR, PF_LOG_TEXT);
}

static void remove_root(void)
{
    pf_dir_remove(root);
}

static void close_stores(void)
{
    for (size_t i = 0; i < PF_COUNT(open_stores); i++) {
        pf_store_close(open_stores[i]);
        open_stores[i] = NULL;
    }
}

void add_store_fixture(TCase *tests, bool with_postgres)
{
    tcase_add_unchecked_fixture(tests, make_root, remove_root);
    if (with_postgres) {
        tcase_add_unchecked_fixture(tests, postgres_start, postgres_stop);
    }
    tcase_add_checked_fixture(tests, NULL, close_stores);
}

pf_store_options empty_store(int backend)
{
    pf_store_options options = {.url = "sqlite", .data_dir = data_dir, .lease_timeout_ms = HOUR_MS};
    pf_dir_remove(data_dir);
    if (backend == ON_POSTGRES) {
        postgres_sql("DROP SCHEMA IF EXISTS pushfan CASCADE");
        options.url = postgres_url();
    }
    return options;
}

static void replace_open_store(const pf_store *old, pf_store *new)
{
    size_t i = 0;
    while (open_stores[i] != old) {
        ck_assert_uint_lt(++i, PF_COUNT(open_stores));
    }
    open_stores[i] = new;
}

pf_store *open_store(pf_store_options options)
{
    pf_store *store = NULL;
    ck_assert_msg(pf_store_open(&options, &store, &store_why) == PF_OK, "%s", store_why.text);
    replace_open_store(NULL, store);
    return store;
}

void close_store(pf_store *store)
{
    replace_open_store(store, NULL);
    pf_store_close(store);
}

void begin_or_fail(pf_store *store)
{
    ck_assert_msg(pf_store_begin(store, false, &store_why) == PF_OK, "%s", store_why.text);
}

pf_err commit_unless_spoilt(pf_store *store, pf_err err)
{
    if (err == PF_ESTORE) {
        pf_store_rollback(store);
        return err;
    }
    return pf_store_commit(store, &store_why) == PF_OK ? err : PF_ESTORE;
}

int64_t commit_number(pf_store *store, int64_t number)
{
    ck_assert_msg(pf_store_commit(store, &store_why) == PF_OK, "%s", store_why.text);
    return number;
}

pf_rows *sample_rows(const char *origin, uint64_t first, uint32_t count)
{
    static const uint8_t keys[PF_P256_POINT_LEN] = {4};
    pf_rows *rows = pf_rows_new(origin);
    for (uint64_t index = first; index < first + count; index++) {
        char id[24];
        snprintf(id, sizeof id, "%" PRIu64, index);
        pf_row row = {.index = index, .id = pf_str_of(id), .endpoint = pf_str_of(origin), .p256dh = keys, .auth = keys};
        if (!origin[0]) {
            row.defect = PF_REASON_BAD_KEYS;
            row.defect_text = PF_STR("keys are swapped");
        }
        pf_rows_add(rows, &row);
    }
    return rows;
}

void upload_rows(pf_store *store, pf_upload *upload, const char *origin, uint32_t count)
{
    while (count > 0) {
        pf_rows *rows = sample_rows(origin, upload->rows, MIN(count, PF_BATCH_ROWS));
        DO(store, pf_store_upload_add(store, upload, rows, &store_why));
        count -= rows->count;
        pf_rows_free(rows);
    }
}

pf_job_spec default_spec(void)
{
    pf_job_spec spec;
    pf_job_spec_init(&spec);
    return spec;
}

pf_job submit_job(pf_store *store, pf_job_spec spec, uint32_t rows)
{
    pf_upload upload = {0};
    upload_rows(store, &upload, ORIGIN, rows);
    pf_job job;
    DO(store, pf_store_job_create(store, &spec, &upload, NULL, &job, &store_why));
    return job;
}

pf_job job_now(pf_store *store, const pf_job *job)
{
    pf_job now;
    DO(store, pf_store_job_get(store, job->id, &now, &store_why));
    return now;
}

uint64_t rows_with(pf_store *store, const pf_job *job, pf_status status)
{
    pf_job now = job_now(store, job);
    return pf_tally_count(&now.tally, status);
}

uint64_t results_with(pf_store *store, const pf_job *job, pf_status status)
{
    uint64_t found = 0;
    for (int64_t after_id = 0;;) {
        pf_batch *batches[2];
        size_t count = PF_COUNT(batches);
        DO(store, pf_store_read(store, job->seq, after_id, 1U << status, batches, &count, &store_why));
        if (count == 0) {
            return found;
        }
        for (size_t i = 0; i < count; i++) {
            for (uint32_t row = 0; row < batches[i]->count; row++) {
                found += batches[i]->outcomes[row].status == status;
            }
            after_id = batches[i]->id;
            pf_batch_free(batches[i]);
        }
    }
}

pf_queue_key queue_of(const pf_job *job)
{
    pf_queue_key key = {.priority = job->spec.priority, .origin = ORIGIN};
    memcpy(key.identity, job->spec.identity, sizeof key.identity);
    return key;
}

pf_err try_lease(pf_store *store, pf_queue_key key, int64_t job_seq, held_batch *held, pf_why *why)
{
    pf_job job;
    pf_lease_request request;
    pf_err err;
    do {
        request = (pf_lease_request){.key = &key, .job_seq = job_seq, .job = &job};
        err = pf_store_lease(store, &request, 1, SIZE_MAX, why);
    } while (err == PF_OK && request.skipped);
    *held = (held_batch){request.batch, request.fence, job_seq};
    return err;
}

held_batch lease_batch(pf_store *store, const pf_job *job)
{
    held_batch held = {0};
    DO(store, try_lease(store, queue_of(job), job->seq, &held, &store_why));
    return held;
}

static pf_store_clock real_clock;

void begin_later(pf_store *store, int64_t later_ms)
{
    begin_or_fail(store);
    pf_db_wait(store->db);
    real_clock = store->clock;
    store->clock.wall_ms += later_ms;
}

pf_err commit_later(pf_store *store, pf_err err)
{
    store->clock = real_clock;
    return commit_unless_spoilt(store, err);
}

int64_t promote_later(pf_store *store, int64_t later_ms)
{
    pf_survey survey = {.promote = true};
    begin_later(store, later_ms);
    ck_assert_msg(commit_later(store, pf_store_survey(store, &survey, &store_why)) == PF_OK, "%s", store_why.text);
    return survey.wait_ms;
}

int64_t promote(pf_store *store)
{
    return promote_later(store, 0);
}

size_t ready_queues(pf_store *store)
{
    pf_ready_queue queues[PF_PRIORITY_COUNT][10];
    pf_survey survey = {0};
    for (pf_priority i = 0; i < PF_PRIORITY_COUNT; i++) {
        survey.queue_pages[i] = (pf_queue_page){{.priority = i}, queues[i], PF_COUNT(queues[i])};
    }
    DO(store, pf_store_survey(store, &survey, &store_why));
    return survey.queue_pages[0].count + survey.queue_pages[1].count + survey.queue_pages[2].count;
}

void retry_first_row(pf_store *store, held_batch held, int64_t due_ms)
{
    pf_row_result result = {0, {due_ms, 429, .reason = PF_REASON_THROTTLED, .attempts = 2}, PF_STR("slow down")};
    pf_checkpoint checkpoint = {held.job_seq,    held.batch->id,  held.fence, &result, 1,
                                .release = true, .due_ms = due_ms};
    DO(store, pf_store_checkpoint(store, &checkpoint, 1, &store_why));
    ck_assert(!checkpoint.lost);
    pf_batch_free(held.batch);
}

bool record_accepted(pf_store *store, held_batch held, uint32_t count, bool release)
{
    /* They outlast the call, as a checkpoint must. */
    static _Thread_local pf_row_result results[PF_BATCH_ROWS];
    static _Thread_local pf_checkpoint checkpoint;
    for (uint32_t i = 0; i < count; i++) {
        held.batch->outcomes[i] = (pf_outcome){.status = PF_ACCEPTED, .code = 201, .attempts = 1};
        results[i] = (pf_row_result){.row = i, .outcome = held.batch->outcomes[i]};
    }
    checkpoint = (pf_checkpoint){held.job_seq, held.batch->id, held.fence, results, count, .release = release};
    pf_why why;
    pf_err err = pf_store_checkpoint(store, &checkpoint, 1, &why);
    pf_db_wait(store->db);
    ck_assert_msg(err == PF_OK && pf_db_status(store->db, &why) == PF_OK, "%s", why.text);
    return !checkpoint.lost;
}

bool accept_rows(pf_store *store, held_batch held, uint32_t count, bool release)
{
    begin_or_fail(store);
    return commit_number(store, record_accepted(store, held, count, release));
}

void send_whole_job(pf_store *store, const pf_job *job)
{
    for (held_batch held; (held = lease_batch(store, job)).batch; pf_batch_free(held.batch)) {
        ck_assert(accept_rows(store, held, held.batch->count, true));
    }
}

pf_holding renew_one(pf_store *store, held_batch held)
{
    pf_holding holding = {.batch_id = held.batch->id, .fence = held.fence};
    DO(store, pf_store_renew(store, &holding, 1, &store_why));
    return holding;
}

void sweep_all(pf_store *store)
{
    for (bool more = true; more;) {
        DO(store, pf_store_sweep(store, &more, &store_why));
    }
}

unsigned events_of(const pf_store *store, pf_store_event event, int64_t job_seq)
{
    unsigned count = 0;
    for (size_t at = 0; at < store->events.len; at += sizeof(pf_job_event)) {
        pf_job_event item;
        memcpy(&item, store->events.ptr + at, sizeof item);
        count += item.event == event && item.job_seq == job_seq;
    }
    return count;
}
