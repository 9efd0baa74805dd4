/* Leases and outcomes, on both databases. */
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
    retry_first_row(store, held, due_ms);
    ck_assert_uint_eq(events_of(store, PF_EVENT_WORK, job.seq), 2);
    close_store(store);

    store = open_store(options);
    int64_t wait_ms = promote(store);
    ck_assert(wait_ms > HOUR_MS / 2 && wait_ms < HOUR_MS * 3 / 2);
    ck_assert_ptr_null(lease_batch(store, &job).batch);
    ck_assert_uint_eq(job_now(store, &job).tally.rows[PF_PENDING][PF_REASON_NONE], 2);

    promote_later(store, 2 * HOUR_MS);
    held = lease_batch(store, &job);
    const pf_outcome *outcome = &held.batch->outcomes[0];
    ck_assert(outcome->due_ms == due_ms && outcome->attempts == 2 && outcome->code == 429);
    assert_str(pf_batch_detail(held.batch, 0), "slow down");
    pf_batch_free(held.batch);
}
END_TEST

static size_t list_queues(pf_store *store, pf_queue_key after, pf_ready_queue *queues, size_t count)
{
    pf_survey survey = {0};
    survey.queue_pages[after.priority] = (pf_queue_page){after, queues, count};
    DO(store, pf_store_survey(store, &survey, &store_why));
    return survey.queue_pages[after.priority].count;
}

START_TEST(queues_and_flows_come_once_each_in_order_within_their_priority)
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

    pf_ready_queue queues[10];
    ck_assert_uint_eq(list_queues(store, (pf_queue_key){.priority = PF_PRIORITY_HIGH}, queues, 10), 0);
    ck_assert_uint_eq(list_queues(store, (pf_queue_key){.priority = PF_PRIORITY_LOW}, queues, 10), 4);
    ck_assert(queues[3].first_job == jobs[2].seq && !queues[3].more_jobs);
    ck_assert_uint_eq(list_queues(store, (pf_queue_key){.priority = PF_PRIORITY_NORMAL}, queues, 3), 3);
    ck_assert_uint_eq(list_queues(store, queues[2].key, queues + 3, 7), 1);
    for (size_t i = 0; i < 4; i++) {
        ck_assert_str_eq(queues[i].key.origin, origins[i]);
        ck_assert_str_eq(queues[i].key.identity, PF_DEFAULT_IDENTITY);
        ck_assert(queues[i].first_job == jobs[0].seq && queues[i].more_jobs);
    }

    int64_t seqs[3][3];
    pf_flow_page pages[] = {
        {&queues[0].key, 0, seqs[0], 3}, {&queues[1].key, 0, seqs[1], 1}, {&queues[2].key, jobs[0].seq, seqs[2], 3}};
    pf_survey survey = {.flow_pages = pages, .flow_page_count = PF_COUNT(pages)};
    DO(store, pf_store_survey(store, &survey, &store_why));
    ck_assert(pages[0].count == 2 && seqs[0][0] == jobs[0].seq && seqs[0][1] == jobs[1].seq);
    ck_assert(pages[1].count == 1 && seqs[1][0] == jobs[0].seq);
    ck_assert(pages[2].count == 1 && seqs[2][0] == jobs[1].seq);
}
END_TEST

START_TEST(renewing_frees_leases_that_the_node_has_forgotten)
{
    pf_store *store = open_store(empty_store(_i));
    pf_job job = submit_job(store, default_spec(), 2000);
    held_batch kept = lease_batch(store, &job);
    held_batch forgotten = lease_batch(store, &job);
    pf_holding holding = renew_one(store, kept);
    ck_assert(!holding.lost && !holding.withdrawn && holding.job_nodes == 1 && holding.origin_nodes == 1);

    ck_assert(!accept_rows(store, forgotten, 1, false));
    held_batch again = lease_batch(store, &job);
    ck_assert_int_eq(again.batch->id, forgotten.batch->id);
    pf_batch_free(kept.batch);
    pf_batch_free(forgotten.batch);
    pf_batch_free(again.batch);
}
END_TEST

static uint64_t take_results(pf_store *store, const pf_job *job)
{
    pf_batch *batches[4];
    size_t count = PF_COUNT(batches);
    DO(store, pf_store_take_results(store, job->seq, 0, batches, &count, &store_why));
    uint64_t rows = 0;
    for (size_t i = 0; i < count; i++) {
        for (uint32_t row = 0; row < batches[i]->count; row++) {
            rows += batches[i]->outcomes[row].status != PF_PENDING;
        }
        pf_batch_free(batches[i]);
    }
    return rows;
}

START_TEST(each_result_is_taken_once_without_waiting_for_its_batch)
{
    pf_store *store = open_store(empty_store(_i));
    pf_job job = submit_job(store, default_spec(), 1005);
    held_batch held = lease_batch(store, &job);
    ck_assert(accept_rows(store, held, 999, false));
    ck_assert_uint_eq(take_results(store, &job), 999);
    ck_assert_uint_eq(take_results(store, &job), 0);
    ck_assert(accept_rows(store, held, 1000, false));
    ck_assert_uint_eq(take_results(store, &job), 1);
    ck_assert(accept_rows(store, held, 1000, true));
    pf_batch_free(held.batch);

    DO(store, pf_store_job_cancel(store, job.id, &job, &store_why));
    ck_assert_uint_eq(take_results(store, &job), 5);
    ck_assert_uint_eq(take_results(store, &job), 0);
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
        ck_assert_ptr_null(lease_batch(store, &jobs[i]).batch);
        ck_assert_uint_eq(rows_with(store, &jobs[i], PF_PENDING), 5);
    }
    size_t count = PF_COUNT(listed);
    DO(store, pf_store_job_list(store, 0, NULL, listed, &count, &store_why));
    ck_assert_uint_eq(count, 3);

    send_whole_job(store, &jobs[2]);
    ck_assert_uint_eq(ready_queues(store), 0);
    DO(store, pf_store_job_cancel(store, jobs[0].id, listed, &store_why));
    ck_assert(listed[0].finished_ms > 0 && pf_tally_count(&listed[0].tally, PF_CANCELLED) == 5);
    DO(store, pf_store_job_delete(store, jobs[1].id, &store_why));
    WAIT_UNTIL((sweep_all(store), SQL_NUMBER(store, "SELECT count(*) FROM batches") == 0));
    ck_assert_int_eq(SQL_NUMBER(store, "SELECT backlog FROM totals"), 0);
}
END_TEST

START_TEST(a_batch_whose_rows_name_identities_is_queued_under_none)
{
    pf_store *store = open_store(empty_store(_i));
    pf_rows *rows = pf_rows_new(ORIGIN);
    pf_rows_add(rows, &(pf_row){.endpoint = PF_STR(ORIGIN), .identity = PF_STR("old")});
    pf_job_spec spec = default_spec();
    pf_job job;
    /* One upload ends in the transaction that began it, and one does not. */
    for (int i = 0; i < 2; i++) {
        pf_upload upload = {0};
        upload_rows(store, &upload, ORIGIN, i);
        begin_or_fail(store);
        assert_ok(pf_store_upload_add(store, &upload, rows, NULL));
        assert_ok(commit_unless_spoilt(store, pf_store_job_create(store, &spec, &upload, NULL, &job, NULL)));
    }
    pf_rows_free(rows);
    pf_ready_queue queues[3];
    ck_assert_uint_eq(list_queues(store, (pf_queue_key){.priority = PF_PRIORITY_NORMAL}, queues, 3), 2);
    ck_assert(queues[0].key.identity[0] == '\0' && queues[0].more_jobs);
    ck_assert(strcmp(queues[1].key.identity, PF_DEFAULT_IDENTITY) == 0 && queues[1].first_job == job.seq);
}
END_TEST

START_TEST(one_call_leases_many_batches_up_to_its_limit)
{
    pf_store *store = open_store(empty_store(_i));
    pf_job small = submit_job(store, default_spec(), 1);
    pf_job large = submit_job(store, default_spec(), 4000);
    pf_queue_key key = queue_of(&small);
    pf_job job = {0};
    pf_lease_request requests[5];
    for (size_t i = 0; i < PF_COUNT(requests); i++) {
        requests[i] = (pf_lease_request){.key = &key, .job_seq = i < 2 ? small.seq : large.seq};
    }
    requests[2].job = &job;
    DO(store, pf_store_lease(store, requests, 5, 150000, &store_why));
    ck_assert(requests[0].batch->count == 1 && !requests[1].batch && !requests[1].skipped);
    ck_assert(requests[2].batch_id < requests[3].batch_id && requests[2].fence != requests[3].fence);
    ck_assert(!requests[4].batch && requests[4].skipped);
    ck_assert_str_eq(job.id, large.id);
    ck_assert_int_eq(SQL_NUMBER(store, "SELECT count(*) FROM leases"), 3);
    for (size_t i = 0; i < PF_COUNT(requests); i++) {
        pf_batch_free(requests[i].batch);
    }
}
END_TEST

static pf_batch *read_again(pf_store *store, const pf_job *job, held_batch held)
{
    pf_queue_key key = queue_of(job);
    pf_lease_request request = {.key = &key, .job_seq = job->seq, .batch_id = held.batch->id, .fence = held.fence};
    assert_ok(commit_unless_spoilt(store, pf_store_lease(store, &request, 1, 0, NULL)));
    ck_assert_int_eq(request.fence, held.fence);
    return request.batch;
}

START_TEST(a_held_batch_is_read_again_with_its_latest_outcomes)
{
    pf_store *store = open_store(empty_store(_i));
    pf_job job = submit_job(store, default_spec(), 3);
    held_batch held = lease_batch(store, &job);
    ck_assert(accept_rows(store, held, 1, false));
    const pf_row_result results[] = {{0, {.status = PF_FAILED}, PF_STR("late")},
                                     {2, {.status = PF_GONE}, PF_STR("bye")}};
    pf_checkpoint checkpoint = {job.seq, held.batch->id, held.fence, results, .result_count = 2};
    begin_or_fail(store);
    assert_ok(pf_store_checkpoint(store, &checkpoint, 1, NULL));
    pf_batch *again = read_again(store, &job, held);
    ck_assert(again->outcomes[0].status == PF_ACCEPTED && again->outcomes[1].status == PF_PENDING);
    assert_str(pf_batch_detail(again, 2), "bye");
    ck_assert(rows_with(store, &job, PF_GONE) == 1 && rows_with(store, &job, PF_FAILED) == 0);

    held.fence++;
    begin_or_fail(store);
    ck_assert_ptr_null(read_again(store, &job, held));
    pf_batch_free(again);
    pf_batch_free(held.batch);
}
END_TEST

START_TEST(rows_expire_whatever_they_wait_for)
{
    pf_store *store = open_store(empty_store(_i));
    pf_job_spec spec = default_spec();
    spec.message.ttl_s = 0;
    pf_job timeless = submit_job(store, spec, 1);
    spec.message.ttl_s = 3600;
    pf_job paused = submit_job(store, spec, 1);
    DO(store, pf_store_job_pause(store, paused.id, &paused, &store_why));
    pf_job job = submit_job(store, spec, 2002);
    retry_first_row(store, lease_batch(store, &job), pf_wall_ms() + 9 * HOUR_MS);
    held_batch held = lease_batch(store, &job);
    ck_assert_int_le(promote(store), HOUR_MS);

    ck_assert_int_eq(promote_later(store, 2 * HOUR_MS), -1);
    ck_assert_int_eq(job_now(store, &paused).state, PF_JOB_DONE);
    ck_assert_uint_eq(rows_with(store, &timeless, PF_PENDING), 1);
    ck_assert_uint_eq(rows_with(store, &job, PF_EXPIRED), 1002);
    begin_later(store, 2 * HOUR_MS);
    ck_assert(record_accepted(store, held, 1, true));
    assert_ok(commit_later(store, PF_OK));
    pf_batch_free(held.batch);

    job = job_now(store, &job);
    ck_assert(job.state == PF_JOB_DONE && job.tally.rows[PF_EXPIRED][PF_REASON_THROTTLED] == 1);
    ck_assert_uint_eq(results_with(store, &job, PF_EXPIRED), 2001);
    ck_assert_uint_eq(store->results[PF_EXPIRED], 2002);
    ck_assert_int_eq(SQL_NUMBER(store, "SELECT backlog FROM totals"), 1);
    pf_batch *first;
    size_t count = 1;
    DO(store, pf_store_read(store, job.seq, 0, 0, &first, &count, &store_why));
    ck_assert(first->outcomes[0].code == 429 && first->outcomes[0].attempts == 2);
    assert_str(pf_batch_detail(first, 0), "slow down");
    assert_str(pf_batch_detail(first, 1), "its TTL ran out before it could be sent");
    pf_batch_free(first);
}
END_TEST

START_TEST(deferring_covers_the_batches_that_are_being_released)
{
    pf_store *store = open_store(empty_store(_i));
    pf_job job = submit_job(store, default_spec(), 1001);
    held_batch held = lease_batch(store, &job);
    begin_or_fail(store);
    ck_assert(record_accepted(store, held, 1, true));
    assert_ok(commit_unless_spoilt(store, pf_store_defer_job(store, job.seq, pf_wall_ms() + HOUR_MS, NULL)));
    pf_batch_free(held.batch);
    ck_assert_uint_eq(ready_queues(store), 0);
    promote_later(store, 2 * HOUR_MS);
    send_whole_job(store, &job);
    ck_assert_uint_eq(rows_with(store, &job, PF_ACCEPTED), 1001);
}
END_TEST

START_TEST(waking_an_origin_makes_its_queued_and_leased_rows_due)
{
    pf_store *store = open_store(empty_store(_i));
    int64_t due_ms = pf_wall_ms() + HOUR_MS;
    pf_job_spec later = default_spec();
    later.send_at_ms = due_ms;
    pf_job scheduled = submit_job(store, later, 1);
    pf_job leased = submit_job(store, default_spec(), 1);
    retry_first_row(store, lease_batch(store, &leased), due_ms - HOUR_MS / 2);
    promote_later(store, HOUR_MS * 3 / 4);
    held_batch held = lease_batch(store, &leased);
    pf_job queued = submit_job(store, default_spec(), 1);
    retry_first_row(store, lease_batch(store, &queued), due_ms);

    DO(store, (pf_queue_wake_origin(store, ORIGIN ":8443"), PF_OK));
    ck_assert_uint_eq(ready_queues(store), 0);
    DO(store, (pf_queue_wake_origin(store, ORIGIN), PF_OK));
    ck_assert_ptr_null(lease_batch(store, &scheduled).batch);
    begin_or_fail(store);
    pf_batch *again = read_again(store, &leased, held);
    ck_assert(held.batch->outcomes[0].due_ms > 0 && again->outcomes[0].due_ms == 0);
    pf_batch_free(again);
    pf_batch_free(held.batch);
    held = lease_batch(store, &queued);
    ck_assert(held.batch->outcomes[0].due_ms == 0 && held.batch->outcomes[0].attempts == 2);

    /* A time that is set afterwards holds. */
    retry_first_row(store, held, due_ms);
    ck_assert_uint_eq(ready_queues(store), 0);
    promote_later(store, 2 * HOUR_MS);
    held = lease_batch(store, &queued);
    ck_assert_int_eq(held.batch->outcomes[0].due_ms, due_ms);
    pf_batch_free(held.batch);
}
END_TEST

/* A retry is stored while the clock is ten hours fast. The node then sees the clock corrected, or is restarted. */
START_TEST(a_backward_step_of_the_clock_postpones_send_at_but_no_retry)
{
    for (int restart = 0; restart < 2; restart++) {
        pf_store_options options = empty_store(_i);
        pf_store *store = open_store(options);
        pf_job_spec spec = default_spec();
        pf_job job = submit_job(store, spec, 1);
        spec.send_at_ms = pf_wall_ms() + 11 * HOUR_MS;
        pf_job scheduled = submit_job(store, spec, 1);
        held_batch held = lease_batch(store, &job);

        begin_later(store, 10 * HOUR_MS);
        int64_t due_ms = pf_store_retry_now(store) + HOUR_MS;
        pf_checkpoint checkpoint = {job.seq, held.batch->id, held.fence, .release = true, .due_ms = due_ms};
        assert_ok(commit_unless_spoilt(store, pf_store_checkpoint(store, &checkpoint, 1, NULL)));
        pf_batch_free(held.batch);
        if (restart) {
            store->clock.wall_ms -= 10 * HOUR_MS;
            close_store(store);
            store = open_store(options);
        }
        int64_t wait_ms = promote(store);
        ck_assert(wait_ms > HOUR_MS / 2 && wait_ms < HOUR_MS * 3 / 2);
        ck_assert_int_gt(SQL_NUMBER(store, "SELECT clock_offset_ms FROM totals"), 9 * HOUR_MS);

        ck_assert_int_gt(promote_later(store, 2 * HOUR_MS), 8 * HOUR_MS);
        send_whole_job(store, &job);
        ck_assert_uint_eq(rows_with(store, &job, PF_ACCEPTED), 1);
        ck_assert_ptr_null(lease_batch(store, &scheduled).batch);
        close_store(store);
    }
}
END_TEST

void add_tests(TCase *tests)
{
    add_store_fixture(tests, true);
    add_store_test(tests, each_batch_is_leased_once_and_the_last_outcome_finishes_the_job);
    add_store_test(tests, repeated_and_rolled_back_checkpoints_count_nothing_twice);
    add_store_test(tests, a_retry_waits_in_the_store_with_its_attempts_and_time);
    add_store_test(tests, queues_and_flows_come_once_each_in_order_within_their_priority);
    add_store_test(tests, renewing_frees_leases_that_the_node_has_forgotten);
    add_store_test(tests, each_result_is_taken_once_without_waiting_for_its_batch);
    add_store_test(tests, a_damaged_batch_does_not_block_the_next);
    add_store_test(tests, a_damaged_job_is_not_sent_stops_nothing_else_and_can_be_ended);
    add_store_test(tests, a_batch_whose_rows_name_identities_is_queued_under_none);
    add_store_test(tests, one_call_leases_many_batches_up_to_its_limit);
    add_store_test(tests, a_held_batch_is_read_again_with_its_latest_outcomes);
    add_store_test(tests, rows_expire_whatever_they_wait_for);
    add_store_test(tests, deferring_covers_the_batches_that_are_being_released);
    add_store_test(tests, waking_an_origin_makes_its_queued_and_leased_rows_due);
    add_store_test(tests, a_backward_step_of_the_clock_postpones_send_at_but_no_retry);
}
