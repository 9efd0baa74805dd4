/* Leases and outcomes, on both databases. */
#include <sqlite3.h>
#include <stdio.h>

#include "base/clock.h"
#include "store/fixture.h"

START_TEST(each_batch_is_leased_once_and_the_last_outcome_finishes_the_job)
{
    pf_store *store = open_store(empty_store(_i));
    pf_job job = submit_job(store, default_spec(), 1001);
    ck_assert_uint_eq(events_of(store, PF_EVENT_WORK, job.seq), 1);
    held_batch first = lease_batch(store, &job);
    held_batch second = lease_batch(store, &job);
    ck_assert(first.batch->count == 1000 && second.batch->count == 1);
    ck_assert_str_eq(first.batch->origin, ORIGIN);
    ck_assert_ptr_null(lease_batch(store, &job).batch);

    ck_assert(accept_rows(store, first, 1000, true));
    ck_assert_int_eq(job_now(store, &job).state, PF_JOB_RUNNING);
    begin_or_fail(store);
    ck_assert(record_accepted(store, second, 1, true));
    assert_ok(commit_unless_spoilt(store, pf_store_job_get(store, job.id, &job, NULL)));
    ck_assert_int_eq(job.state, PF_JOB_DONE);
    ck_assert_uint_eq(rows_with(store, &job, PF_ACCEPTED), 1001);
    ck_assert_uint_eq(events_of(store, PF_EVENT_FINISHED, job.seq), 1);
    pf_batch_free(first.batch);
    pf_batch_free(second.batch);
}
END_TEST

START_TEST(repeated_and_rolled_back_checkpoints_count_nothing_twice)
{
    pf_store *store = open_store(empty_store(_i));
    pf_job job = submit_job(store, default_spec(), 10);
    held_batch held = lease_batch(store, &job);
    ck_assert(accept_rows(store, held, 3, false));
    ck_assert(accept_rows(store, held, 3, false));
    begin_or_fail(store);
    ck_assert(record_accepted(store, held, 5, true));
    pf_store_rollback(store);
    ck_assert_uint_eq(rows_with(store, &job, PF_ACCEPTED), 3);

    ck_assert(accept_rows(store, held, 5, true));
    ck_assert(!accept_rows(store, held, 10, true));
    ck_assert_uint_eq(rows_with(store, &job, PF_ACCEPTED), 5);
    ck_assert_uint_eq(rows_with(store, &job, PF_PENDING), 5);

    held_batch again = lease_batch(store, &job);
    ck_assert_int_ne(again.fence, held.fence);
    ck_assert(!accept_rows(store, held, 10, false));
    pf_batch_free(held.batch);
    pf_batch_free(again.batch);
}
END_TEST

START_TEST(a_retry_waits_in_the_store_with_its_attempts_and_time)
{
    pf_store_options options = empty_store(_i);
    pf_store *store = open_store(options);
    pf_job job = submit_job(store, default_spec(), 2);
    held_batch held = lease_batch(store, &job);
    int64_t due_ms = pf_wall_ms() + HOUR_MS;
    held.batch->outcomes[1] = (pf_outcome){due_ms, 429, .reason = PF_REASON_THROTTLED, .attempts = 2};
    pf_batch_set_detail(held.batch, 1, PF_STR("slow down"));
    pf_buf outcomes = {0};
    pf_batch_pack_outcomes(held.batch, &outcomes);
    pf_checkpoint checkpoint = {held.batch->id, held.fence, pf_buf_str(&outcomes), .release = true, .due_ms = due_ms};
    DO(store, pf_store_checkpoint(store, &checkpoint, 1, &store_why));
    pf_buf_deinit(&outcomes);
    pf_batch_free(held.batch);
    close_store(store);

    store = open_store(options);
    int64_t wait_ms;
    DO(store, pf_store_promote(store, &wait_ms, &store_why));
    ck_assert_int_gt(wait_ms, HOUR_MS / 2);
    ck_assert_ptr_null(lease_batch(store, &job).batch);
    ck_assert_uint_eq(job_now(store, &job).tally.rows[PF_PENDING][PF_REASON_NONE], 2);

    SQL(store, "UPDATE queue SET due_ms = 1");
    DO(store, pf_store_promote(store, &wait_ms, &store_why));
    held = lease_batch(store, &job);
    const pf_outcome *outcome = &held.batch->outcomes[1];
    ck_assert(outcome->due_ms == due_ms && outcome->attempts == 2 && outcome->code == 429);
    assert_str(pf_batch_detail(held.batch, 1), "slow down");
    pf_batch_free(held.batch);
}
END_TEST

static size_t ready_flows(pf_store *store, pf_flow_key after, pf_flow_key *flows, size_t count)
{
    DO(store, pf_store_ready_flows(store, &after, flows, &count, &store_why));
    return count;
}

START_TEST(ready_flows_come_once_each_in_order_within_their_priority)
{
    pf_store *store = open_store(empty_store(_i));
    const char *origins[] = {"https://a", "https://a-b", "https://a.b", "https://a:8443"};
    pf_job_spec spec = default_spec();
    pf_job jobs[3];
    for (size_t j = 0; j < PF_COUNT(jobs); j++) {
        pf_upload upload = {0};
        for (size_t i = 8; i-- > 0;) {
            upload_rows(store, &upload, origins[i % 4], 1);
        }
        spec.priority = j == 2 ? PF_PRIORITY_LOW : PF_PRIORITY_NORMAL;
        DO(store, pf_store_job_create(store, &spec, &upload, NULL, &jobs[j], &store_why));
    }

    pf_flow_key flows[10];
    ck_assert_uint_eq(ready_flows(store, (pf_flow_key){.priority = PF_PRIORITY_HIGH}, flows, 10), 0);
    ck_assert_uint_eq(ready_flows(store, (pf_flow_key){.priority = PF_PRIORITY_LOW}, flows, 10), 4);
    ck_assert_uint_eq(ready_flows(store, (pf_flow_key){.priority = PF_PRIORITY_NORMAL}, flows, 3), 3);
    ck_assert_uint_eq(ready_flows(store, flows[2], flows + 3, 7), 5);
    for (size_t i = 0; i < 8; i++) {
        ck_assert_str_eq(flows[i].origin, origins[i / 2]);
        ck_assert_int_eq(flows[i].job_seq, jobs[i % 2].seq);
    }
    ck_assert_uint_eq(ready_flows(store, (pf_flow_key){PF_PRIORITY_NORMAL, "https://a", INT64_MAX}, flows, 1), 1);
    ck_assert_str_eq(flows[0].origin, "https://a-b");
}
END_TEST

START_TEST(renewing_frees_leases_that_the_node_has_forgotten)
{
    pf_store *store = open_store(empty_store(_i));
    pf_job job = submit_job(store, default_spec(), 2000);
    held_batch kept = lease_batch(store, &job);
    held_batch forgotten = lease_batch(store, &job);
    pf_holding holding = renew_one(store, kept);
    ck_assert(!holding.lost && !holding.cancelled && holding.job_nodes == 1 && holding.origin_nodes == 1);

    ck_assert(!accept_rows(store, forgotten, 1, false));
    held_batch again = lease_batch(store, &job);
    ck_assert_int_eq(again.batch->id, forgotten.batch->id);
    pf_batch_free(kept.batch);
    pf_batch_free(forgotten.batch);
    pf_batch_free(again.batch);
}
END_TEST

static uint64_t take_finished(pf_store *store, const pf_job *job)
{
    pf_batch *batches[4];
    size_t count = PF_COUNT(batches);
    DO(store, pf_store_take_finished(store, job->seq, batches, &count, &store_why));
    uint64_t rows = 0;
    for (size_t i = 0; i < count; i++) {
        rows += batches[i]->count;
        pf_batch_free(batches[i]);
    }
    return rows;
}

START_TEST(finished_batches_are_taken_exactly_once)
{
    pf_store *store = open_store(empty_store(_i));
    pf_job job = submit_job(store, default_spec(), 1005);
    held_batch held = lease_batch(store, &job);
    ck_assert(accept_rows(store, held, 999, false));
    ck_assert_uint_eq(take_finished(store, &job), 0);
    ck_assert(accept_rows(store, held, 1000, false));
    ck_assert_uint_eq(take_finished(store, &job), 1000);
    ck_assert(accept_rows(store, held, 1000, true));
    pf_batch_free(held.batch);

    DO(store, pf_store_job_cancel(store, job.id, &job, &store_why));
    ck_assert_uint_eq(take_finished(store, &job), 5);
    ck_assert_uint_eq(take_finished(store, &job), 0);
    ck_assert_uint_eq(rows_with(store, &job, PF_ACCEPTED), 1000);
}
END_TEST

START_TEST(a_damaged_batch_does_not_block_the_next)
{
    pf_store *store = open_store(empty_store(_i));
    pf_job job = submit_job(store, default_spec(), 1005);
    SQL(store, "UPDATE batch_rows SET packed = $1 WHERE id = (SELECT min(id) FROM batch_rows)",
        PF_BLOB(PF_STR("\x02")));
    send_whole_job(store, &job);
    ck_assert_uint_eq(rows_with(store, &job, PF_ACCEPTED), 5);

    pf_batch *batches[2];
    size_t count = 2;
    ck_assert_int_eq(TRY(store, pf_store_read(store, job.seq, 0, 0, batches, &count, &store_why)), PF_EINVAL);
    ck_assert_uint_eq(count, 0);
}
END_TEST

START_TEST(a_damaged_job_is_not_sent_stops_nothing_else_and_can_be_ended)
{
    pf_store_options options = empty_store(_i);
    options.retention_ms = 1;
    pf_store *store = open_store(options);
    pf_job jobs[3];
    for (size_t i = 0; i < PF_COUNT(jobs); i++) {
        jobs[i] = submit_job(store, default_spec(), 5);
    }
    SQL(store, "UPDATE job_specs SET spec = $1 WHERE job = $2", PF_BLOB(PF_STR("\x01\x05")), PF_INT(jobs[0].seq));
    SQL(store, "UPDATE jobs SET tally = $1 WHERE seq = $2", PF_BLOB(PF_STR("\x02")), PF_INT(jobs[1].seq));

    pf_job listed[3];
    for (size_t i = 0; i < 2; i++) {
        ck_assert_int_eq(TRY(store, pf_store_job_by_seq(store, jobs[i].seq, listed, &store_why)), PF_ENOTFOUND);
        ck_assert_uint_eq(rows_with(store, &jobs[i], PF_PENDING), 5);
    }
    size_t count = PF_COUNT(listed);
    DO(store, pf_store_job_list(store, 0, NULL, listed, &count, &store_why));
    ck_assert_uint_eq(count, 3);

    send_whole_job(store, &jobs[2]);
    DO(store, pf_store_job_cancel(store, jobs[0].id, listed, &store_why));
    ck_assert(listed[0].finished_ms > 0 && pf_tally_count(&listed[0].tally, PF_CANCELLED) == 5);
    DO(store, pf_store_job_delete(store, jobs[1].id, &store_why));
    WAIT_UNTIL((sweep_all(store), SQL_NUMBER(store, "SELECT count(*) FROM batches") == 0));
    ck_assert_int_eq(SQL_NUMBER(store, "SELECT backlog FROM totals"), 0);
}
END_TEST

START_TEST(a_pause_is_only_ever_lengthened_and_ends_by_itself)
{
    pf_store *store = open_store(empty_store(_i));
    const pf_origin_pause told[] = {{ORIGIN, HOUR_MS}, {ORIGIN, 1}, {"https://over.example", -5}};
    for (size_t i = 0; i < PF_COUNT(told); i++) {
        DO(store, pf_store_pause_origin(store, &told[i], &store_why));
    }
    pf_origin_pause pauses[3];
    size_t count = 3;
    DO(store, pf_store_paused_origins(store, pauses, &count, &store_why));
    ck_assert_uint_eq(count, 1);
    ck_assert_str_eq(pauses[0].origin, ORIGIN);
    ck_assert_int_gt(pauses[0].left_ms, HOUR_MS / 2);
    sweep_all(store);
    ck_assert_int_eq(SQL_NUMBER(store, "SELECT count(*) FROM pauses"), 1);
}
END_TEST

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
    int64_t wait_ms;
    assert_ok(pf_store_promote(store, &wait_ms, NULL));
    pf_flow_key flows[2] = {flow_of(&job), flow_of(big_job)};
    for (size_t i = 0; i < 2; i++) {
        held_batch held;
        assert_ok(pf_store_lease(store, &flows[i], &held.batch, &held.fence, NULL));
        assert_ok(pf_store_renew(store, &(pf_holding){.batch_id = held.batch->id, .fence = held.fence}, 1, NULL));
        ck_assert(record_accepted(store, held, 1, true));
        pf_batch_free(held.batch);
    }
    size_t count = 2;
    assert_ok(pf_store_ready_flows(store, &(pf_flow_key){.priority = PF_PRIORITY_NORMAL}, flows, &count, NULL));
    assert_ok(pf_store_job_get(store, job.id, &job, NULL));
    pf_batch *batch;
    count = 1;
    assert_ok(pf_store_read(store, job.seq, 0, 0, &batch, &count, NULL));
    pf_batch_free(batch);
    if (!pf_store_shared(store)) {
        assert_ok(pf_store_take_finished(store, big_job->seq, &batch, &count, NULL));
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

void add_tests(TCase *tests)
{
    add_store_fixture(tests, true);
    add_store_test(tests, each_batch_is_leased_once_and_the_last_outcome_finishes_the_job);
    add_store_test(tests, repeated_and_rolled_back_checkpoints_count_nothing_twice);
    add_store_test(tests, a_retry_waits_in_the_store_with_its_attempts_and_time);
    add_store_test(tests, ready_flows_come_once_each_in_order_within_their_priority);
    add_store_test(tests, renewing_frees_leases_that_the_node_has_forgotten);
    add_store_test(tests, finished_batches_are_taken_exactly_once);
    add_store_test(tests, a_damaged_batch_does_not_block_the_next);
    add_store_test(tests, a_damaged_job_is_not_sent_stops_nothing_else_and_can_be_ended);
    add_store_test(tests, a_pause_is_only_ever_lengthened_and_ends_by_itself);
    add_store_test(tests, hot_paths_do_no_more_work_under_a_large_backlog);
    add_store_test(tests, a_backlog_of_many_jobs_is_not_counted_for_every_caller);
}
