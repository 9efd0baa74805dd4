/* What the store's calls cost, in round trips and in the database's work. */
#include <sqlite3.h>
#include <stdio.h>

#include "base/clock.h"
#include "store/sample_list.h"
#include "store/settle.h"

/* Work is counted, not timed: SQLite's virtual machine steps, or the rows and index entries that PostgreSQL reads. */
static int64_t sqlite_steps;

static int on_step(void *context)
{
    (void)context;
    sqlite_steps++;
    return 0;
}

static int on_sqlite_open(sqlite3 *handle, char **error, const sqlite3_api_routines *api)
{
    (void)error;
    (void)api;
    sqlite3_progress_handler(handle, 1, on_step, NULL);
    return SQLITE_OK;
}

static int64_t work_so_far(pf_store *store)
{
    pf_store_settle(store);
    return sqlite_steps +
           pf_db_number(store->db, PF_SQL("{SELECT sum(pg_stat_get_xact_tuples_returned(oid))::bigint"
                                          " FROM pg_class WHERE relnamespace = 'pushfan'::regnamespace}"));
}

static pf_job add_job(pf_store *store, const pf_job_spec *spec, unsigned batches, unsigned origins)
{
    pf_upload upload = {0};
    for (unsigned i = 0; i < batches; i++) {
        char origin[32];
        snprintf(origin, sizeof origin, ORIGIN "%.0u", (batches - 1 - i) % origins);
        pf_rows *rows = sample_rows(origin, i, 1);
        assert_ok(pf_store_upload_add(store, &upload, rows, NULL));
        pf_rows_free(rows);
    }
    pf_job job;
    assert_ok(pf_store_job_create(store, spec, &upload, NULL, &job, NULL));
    return job;
}

/* Everything that is done for each job or batch, or many times a second. */
static int64_t work_of_hot_paths(pf_store *store, const pf_job *big_job)
{
    begin_or_fail(store);
    int64_t before = work_so_far(store);
    pf_job_spec spec = default_spec();
    pf_job job = add_job(store, &spec, 1, 1);
    pf_queue_key key = queue_of(&job);
    pf_ready_queue queues[2];
    int64_t seqs[2];
    pf_flow_page flows = {.key = &key, .jobs = seqs, .count = 2};
    pf_survey survey = {.promote = true, .flow_pages = &flows, .flow_page_count = 1};
    survey.queue_pages[PF_PRIORITY_NORMAL] = (pf_queue_page){{.priority = PF_PRIORITY_NORMAL}, queues, 1};
    assert_ok(pf_store_survey(store, &survey, NULL));
    for (size_t i = 0; i < 2; i++) {
        held_batch held;
        assert_ok(try_lease(store, key, i == 0 ? job.seq : big_job->seq, &held, NULL));
        assert_ok(pf_store_renew(store, &(pf_holding){.batch_id = held.batch->id, .fence = held.fence}, 1, NULL));
        ck_assert(record_accepted(store, held, 0, true));
        pf_batch_free(held.batch);
        assert_ok(try_lease(store, key, held.job_seq, &held, NULL));
        ck_assert(record_accepted(store, held, 1, true));
        pf_batch_free(held.batch);
    }
    assert_ok(pf_store_job_get(store, job.id, &job, NULL));
    pf_batch *batch;
    size_t count = 1;
    assert_ok(pf_store_read(store, job.seq, 0, 0, &batch, &count, NULL));
    pf_batch_free(batch);
    if (!pf_store_shared(store)) {
        assert_ok(pf_store_take_results(store, big_job->seq, 0, &batch, &count, NULL));
        pf_batch_free(batch);
    }
    assert_ok(pf_store_job_delete(store, job.id, NULL));
    unsigned attempts;
    assert_ok(pf_store_webhook_claim(store, 0, &job, &attempts, &count, NULL));
    bool more;
    assert_ok(pf_store_sweep(store, &more, NULL));
    return commit_number(store, work_so_far(store) - before);
}

START_TEST(hot_paths_do_no_more_work_under_a_large_backlog)
{
    sqlite3_auto_extension((void (*)(void))on_sqlite_open);
    pf_store_options options = empty_store(_i);
    options.retention_ms = options.draft_ttl_ms = HOUR_MS;
    options.max_backlog = 1000000;
    pf_store *store = open_store(options);
    pf_job_spec spec = default_spec();
    begin_or_fail(store);
    pf_job job = add_job(store, &spec, 2, 1);
    commit_number(store, 0);
    int64_t small = work_of_hot_paths(store, &job);
    ck_assert_int_gt(small, 0);

    begin_or_fail(store);
    job = add_job(store, &spec, 1000, 500);
    for (unsigned i = 0; i < 800; i++) {
        spec.draft = i % 4 == 0;
        spec.send_at_ms = i % 4 == 1 ? pf_wall_ms() + HOUR_MS : 0;
        add_job(store, &spec, i % 4 != 2, 1);
    }
    commit_number(store, 0);
    /* First with the plans made for empty tables, then with statistics. */
    ck_assert_int_lt(work_of_hot_paths(store, &job), small + 150);
    SQL(store, "{ANALYZE jobs, job_specs, batches, batch_rows, queue, leases, uploads, trash}");
    ck_assert_int_lt(work_of_hot_paths(store, &job), small + 150);
}
END_TEST

START_TEST(a_backlog_of_many_jobs_is_not_counted_for_every_caller)
{
    sqlite3_auto_extension((void (*)(void))on_sqlite_open);
    pf_store *store = open_store(empty_store(_i));
    pf_job_spec spec = default_spec();
    pf_backlog backlog;
    begin_or_fail(store);
    for (unsigned i = 0; i < 200; i++) {
        spec.send_at_ms = i < 3 ? 0 : pf_wall_ms() + HOUR_MS;
        add_job(store, &spec, 1, 1);
    }
    assert_ok(pf_store_backlog(store, &backlog, NULL));
    int64_t before = work_so_far(store);
    assert_ok(pf_store_backlog(store, &backlog, NULL));
    ck_assert_int_lt(commit_number(store, work_so_far(store) - before), 100);
    ck_assert(backlog.jobs == 3 && backlog.rows == 3);

    submit_job(store, default_spec(), 7);
    WAIT_UNTIL(TRY(store, pf_store_backlog(store, &backlog, NULL)) == PF_OK && backlog.rows == 10);
}
END_TEST

enum {
    GROUP = 40
};

static uint64_t round_trips_to_submit(pf_store *store, pf_job jobs[GROUP], const char *key_prefix)
{
    uint64_t before = store->db->round_trips;
    pf_job_spec spec = default_spec();
    char keys[GROUP][16];
    begin_or_fail(store);
    pf_store_expect_jobs(store, GROUP);
    for (size_t i = 0; key_prefix && i < GROUP; i++) {
        snprintf(keys[i], sizeof keys[i], "%s%zu", key_prefix, i);
        pf_store_expect_key(store, keys[i]);
    }
    for (size_t i = 0; i < GROUP; i++) {
        pf_upload upload = {0};
        pf_rows *rows = sample_rows(ORIGIN, 0, 1);
        pf_idempotency idempotency = {.key = key_prefix ? keys[i] : NULL};
        assert_ok(pf_store_upload_add(store, &upload, rows, NULL));
        assert_ok(pf_store_job_create(store, &spec, &upload, &idempotency, &jobs[i], NULL));
        pf_rows_free(rows);
    }
    ck_assert(!store->holds_counts_lock && store->holds_records_lock == (key_prefix != NULL));
    commit_number(store, 0);
    return store->db->round_trips - before;
}

START_TEST(any_number_of_small_jobs_take_two_round_trips_and_a_round_three)
{
    pf_store_options options = empty_store(ON_POSTGRES);
    options.max_backlog = 1000;
    pf_store *store = open_store(options);
    static pf_job jobs[2][GROUP];
    ck_assert_uint_eq(round_trips_to_submit(store, jobs[0], NULL), 2);
    ck_assert_uint_eq(round_trips_to_submit(store, jobs[1], "key"), 2);

    pf_queue_key key = queue_of(&jobs[0][0]);
    const pf_row_result accepted = {.outcome = {.status = PF_ACCEPTED}};
    pf_checkpoint checkpoints[GROUP];
    pf_lease_request requests[GROUP];
    for (size_t round = 0; round < 2; round++) {
        uint64_t before = store->db->round_trips;
        int64_t seqs[GROUP];
        pf_flow_page page = {.key = &key, .jobs = seqs, .count = GROUP};
        begin_or_fail(store);
        assert_ok(pf_store_checkpoint(store, checkpoints, round * GROUP, NULL));
        assert_ok(pf_store_survey(store, &(pf_survey){true, .flow_pages = &page, .flow_page_count = 1}, NULL));
        for (size_t i = 0; i < GROUP; i++) {
            requests[i] = (pf_lease_request){.key = &key, .job_seq = seqs[i]};
        }
        assert_ok(pf_store_lease(store, requests, GROUP, SIZE_MAX, NULL));
        ck_assert(!store->holds_counts_lock && !store->holds_records_lock);
        commit_number(store, 0);
        ck_assert_uint_eq(store->db->round_trips - before, 3);
        for (size_t i = 0; i < GROUP; i++) {
            checkpoints[i] =
                (pf_checkpoint){seqs[i], requests[i].batch_id, requests[i].fence, &accepted, 1, .release = true};
            pf_batch_free(requests[i].batch);
        }
    }

    uint64_t before = store->db->round_trips;
    begin_or_fail(store);
    for (size_t i = 0; i < GROUP; i++) {
        pf_store_expect_get(store, jobs[0][i].id);
    }
    for (size_t i = 0; i < GROUP; i++) {
        assert_ok(pf_store_job_get(store, jobs[0][i].id, &jobs[1][i], NULL));
        ck_assert(jobs[1][i].seq == jobs[0][i].seq && jobs[1][i].state == PF_JOB_DONE);
    }
    commit_number(store, 0);
    sweep_all(store);
    ck_assert_uint_eq(store->db->round_trips - before, 2);
}
END_TEST

START_TEST(an_alert_to_a_user_takes_four_round_trips_and_a_step_of_an_audience_six)
{
    pf_store_options options = empty_store(ON_POSTGRES);
    options.max_backlog = 1000000;
    pf_store *store = open_store(options);
    make_sample_list(store, 3000);

    uint64_t before = store->db->round_trips;
    ck_assert_uint_eq(submit_to_sample_list(store, default_spec(), "7").total, 1);
    ck_assert_uint_eq(store->db->round_trips - before, 4);

    pf_job job = submit_to_sample_list(store, default_spec(), NULL);
    pf_upkeep_step step = {0};
    before = store->db->round_trips;
    DO(store, pf_audiences_resolve(store, &step, &store_why));
    ck_assert_uint_eq(store->db->round_trips - before, 6);
    ck_assert_uint_gt(job_now(store, &job).total, job.total);
}
END_TEST

void add_tests(TCase *tests)
{
    add_store_fixture(tests, true);
    add_store_test(tests, hot_paths_do_no_more_work_under_a_large_backlog);
    add_store_test(tests, a_backlog_of_many_jobs_is_not_counted_for_every_caller);
    tcase_add_test(tests, any_number_of_small_jobs_take_two_round_trips_and_a_round_three);
    tcase_add_test(tests, an_alert_to_a_user_takes_four_round_trips_and_a_step_of_an_audience_six);
}
