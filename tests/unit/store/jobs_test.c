/* Jobs, from upload to erasure, on both databases. */
#include "base/clock.h"
#include "store/fixture.h"

static pf_job_spec draft_spec(void)
{
    pf_job_spec spec = default_spec();
    spec.draft = true;
    return spec;
}

static pf_job cancel(pf_store *store, const pf_job *job)
{
    pf_job cancelled;
    DO(store, pf_store_job_cancel(store, job->id, &cancelled, &store_why));
    return cancelled;
}

static bool exists(pf_store *store, const pf_job *job)
{
    pf_job found;
    return TRY(store, pf_store_job_get(store, job->id, &found, &store_why)) != PF_ENOTFOUND;
}

static void assert_nothing_is_stored(pf_store *store)
{
    ck_assert_int_eq(SQL_NUMBER(store, "SELECT (SELECT count(*) FROM jobs) + (SELECT count(*) FROM job_specs)"
                                       " + (SELECT count(*) FROM batches) + (SELECT count(*) FROM batch_rows)"
                                       " + (SELECT count(*) FROM queue) + (SELECT count(*) FROM leases)"
                                       " + (SELECT count(*) FROM uploads) + (SELECT count(*) FROM trash)"
                                       " + (SELECT count(*) FROM idempotency_keys)"),
                     0);
    ck_assert_int_eq(SQL_NUMBER(store, "SELECT backlog FROM totals"), 0);
}

START_TEST(a_job_is_found_as_submitted_after_a_restart)
{
    pf_store_options options = empty_store(_i);
    pf_store *store = open_store(options);
    pf_job_spec spec = {.identity = "old-key", .priority = PF_PRIORITY_LOW, .send_at_ms = 5, .rate = 0.25};
    spec.message = (pf_message){60, PF_URGENCY_HIGH, PF_ENCODING_AESGCM, "news", 100, true, 5, "a\0'\xff$"};
    strcpy(spec.webhook_url, "https://hooks.example/it's");
    pf_job job = submit_job(store, spec, 1500);
    close_store(store);

    pf_job found = job_now(open_store(options), &job);
    ck_assert_uint_eq(strlen(found.id), PF_JOB_ID_SIZE - 1);
    ck_assert_int_eq(found.state, PF_JOB_RUNNING);
    ck_assert_uint_eq(found.total, 1500);
    ck_assert_uint_eq(pf_tally_count(&found.tally, PF_PENDING), 1500);
    ck_assert_int_ge(found.started_ms, found.created_ms);
    ck_assert_int_eq(found.finished_ms, 0);
    ck_assert_str_eq(found.spec.identity, "old-key");
    ck_assert_str_eq(found.spec.webhook_url, spec.webhook_url);
    ck_assert(found.spec.rate == 0.25 && found.spec.priority == PF_PRIORITY_LOW && found.spec.send_at_ms == 5);
    const pf_message *message = &found.spec.message;
    ck_assert(message->ttl_s == 60 && message->urgency == PF_URGENCY_HIGH && message->encoding == PF_ENCODING_AESGCM);
    ck_assert(message->pad_to == 100 && strcmp(message->topic, "news") == 0);
    ck_assert(pf_str_eq(pf_message_payload(message), PF_STR("a\0'\xff$")));
}
END_TEST

START_TEST(odd_ids_are_simply_not_found)
{
    pf_store *store = open_store(empty_store(_i));
    submit_job(store, default_spec(), 1);
    const char *ids[] = {"", "nope", "' OR ''='", "%", "\xff\xfe"};
    for (size_t i = 0; i < PF_COUNT(ids); i++) {
        pf_job job;
        ck_assert_int_eq(TRY(store, pf_store_job_get(store, ids[i], &job, &store_why)), PF_ENOTFOUND);
        ck_assert_int_eq(TRY(store, pf_store_job_delete(store, ids[i], &store_why)), PF_ENOTFOUND);
    }
}
END_TEST

START_TEST(a_job_with_nothing_to_send_is_done_at_once)
{
    pf_store *store = open_store(empty_store(_i));
    pf_job_spec spec = default_spec();
    pf_job job = submit_job(store, spec, 0);
    ck_assert_int_eq(job.state, PF_JOB_DONE);
    ck_assert_uint_eq(events_of(store, PF_EVENT_FINISHED, job.seq), 1);

    pf_upload upload = {0};
    upload_rows(store, &upload, "", 3);
    DO(store, pf_store_job_create(store, &spec, &upload, NULL, &job, &store_why));
    job = job_now(store, &job);
    ck_assert_int_eq(job.state, PF_JOB_DONE);
    ck_assert_int_gt(job.finished_ms, 0);
    ck_assert_uint_eq(job.tally.rows[PF_INVALID][PF_REASON_BAD_KEYS], 3);
    ck_assert_uint_eq(results_with(store, &job, PF_INVALID), 3);
}
END_TEST

START_TEST(a_draft_numbers_its_rows_in_the_order_that_uploads_end)
{
    pf_store *store = open_store(empty_store(_i));
    pf_job job = submit_job(store, draft_spec(), 2);
    pf_upload slow = {0};
    pf_upload quick = {0};
    upload_rows(store, &slow, ORIGIN, 4);
    upload_rows(store, &quick, ORIGIN, 3);
    ck_assert_uint_eq(results_with(store, &job, PF_PENDING), 2);
    DO(store, pf_store_job_extend(store, job.id, &quick, NULL, &job, &store_why));
    DO(store, pf_store_job_extend(store, job.id, &slow, NULL, &job, &store_why));
    ck_assert_uint_eq(job.total, 9);
    ck_assert_ptr_null(lease_batch(store, &job).batch);

    DO(store, pf_store_job_start(store, job.id, &job, &store_why));
    DO(store, pf_store_job_start(store, job.id, &job, &store_why));
    const uint64_t first_indexes[] = {0, 5, 2};
    for (size_t i = 0; i < PF_COUNT(first_indexes); i++) {
        held_batch held = lease_batch(store, &job);
        pf_row row;
        pf_batch_row(held.batch, 0, &row);
        ck_assert_uint_eq(row.index, first_indexes[i]);
        pf_batch_free(held.batch);
    }
    ck_assert_ptr_null(lease_batch(store, &job).batch);
    ck_assert_int_eq(TRY(store, pf_store_job_extend(store, job.id, &(pf_upload){0}, NULL, &job, &store_why)),
                     PF_ECONFLICT);
}
END_TEST

START_TEST(an_upload_that_lost_rows_is_never_adopted)
{
    pf_store *store = open_store(empty_store(_i));
    pf_upload upload = {0};
    upload_rows(store, &upload, ORIGIN, 2);
    pf_rows *rows = sample_rows(ORIGIN, 2, 2);
    begin_or_fail(store);
    assert_ok(pf_store_upload_add(store, &upload, rows, NULL));
    pf_store_rollback(store);
    pf_rows_free(rows);

    pf_job_spec spec = default_spec();
    pf_job job;
    ck_assert_int_eq(TRY(store, pf_store_job_create(store, &spec, &upload, NULL, &job, &store_why)), PF_ESTORE);
    assert_contains(store_why.text, "send it again");
    DO(store, pf_store_upload_abandon(store, &upload, &store_why));
    DO(store, pf_store_upload_abandon(store, &upload, &store_why));
    sweep_all(store);
    assert_nothing_is_stored(store);
}
END_TEST

START_TEST(one_key_gives_one_job_even_after_a_restart)
{
    pf_store_options options = empty_store(_i);
    pf_store *store = open_store(options);
    pf_job_spec spec = default_spec();
    pf_idempotency key = {.key = "caf\xe9", .digest = {1}};
    pf_job jobs[2];
    for (int i = 0; i < 2; i++) {
        pf_upload upload = {0};
        upload_rows(store, &upload, ORIGIN, 5);
        DO(store, pf_store_job_create(store, &spec, &upload, &key, &jobs[i], &store_why));
        ck_assert_int_eq(key.replayed, i == 1);
        ck_assert_int_eq(SQL_NUMBER(store, "SELECT backlog FROM totals"), 5);
        close_store(store);
        store = open_store(options);
    }
    ck_assert_str_eq(jobs[0].id, jobs[1].id);

    key.digest[31] = 1;
    ck_assert_int_eq(TRY(store, pf_store_job_create(store, &spec, &(pf_upload){0}, &key, &jobs[1], &store_why)),
                     PF_EMISMATCH);
    DO(store, pf_store_job_delete(store, jobs[0].id, &store_why));
    sweep_all(store);
    assert_nothing_is_stored(store);
}
END_TEST

START_TEST(upload_keys_belong_to_their_job_and_replay_after_its_start)
{
    pf_store *store = open_store(empty_store(_i));
    pf_idempotency key = {.key = "part-1"};
    for (int i = 0; i < 2; i++) {
        pf_job job = submit_job(store, draft_spec(), 0);
        for (int attempt = 0; attempt < 2; attempt++) {
            pf_upload upload = {0};
            upload_rows(store, &upload, ORIGIN, 3);
            DO(store, pf_store_job_extend(store, job.id, &upload, &key, &job, &store_why));
            ck_assert_int_eq(key.replayed, attempt == 1);
            ck_assert_uint_eq(job.total, 3);
            DO(store, pf_store_job_start(store, job.id, &job, &store_why));
        }
    }
}
END_TEST

START_TEST(a_scheduled_job_runs_once_its_time_has_come)
{
    pf_store *store = open_store(empty_store(_i));
    pf_job_spec spec = default_spec();
    spec.send_at_ms = pf_wall_ms() + HOUR_MS;
    pf_job job = submit_job(store, spec, 1);
    ck_assert_int_eq(job_now(store, &job).state, PF_JOB_SCHEDULED);
    ck_assert_int_eq(job.started_ms, spec.send_at_ms);
    int64_t wait_ms = promote(store);
    ck_assert(wait_ms > HOUR_MS / 2 && wait_ms <= HOUR_MS + 1);
    ck_assert_ptr_null(lease_batch(store, &job).batch);

    begin_later(store, 2 * HOUR_MS);
    assert_ok(commit_later(store, pf_store_job_get(store, job.id, &job, NULL)));
    ck_assert_int_eq(job.state, PF_JOB_RUNNING);
    ck_assert_int_gt(promote_later(store, 2 * HOUR_MS), HOUR_MS);
    send_whole_job(store, &job);
    ck_assert_int_eq(job_now(store, &job).state, PF_JOB_DONE);
}
END_TEST

START_TEST(cancelling_spares_only_rows_in_flight)
{
    pf_store *store = open_store(empty_store(_i));
    pf_job job = submit_job(store, default_spec(), 2500);
    held_batch flying = lease_batch(store, &job);
    held_batch returned = lease_batch(store, &job);
    ck_assert(accept_rows(store, returned, 100, true));

    job = cancel(store, &job);
    ck_assert_int_eq(job.state, PF_JOB_CANCELLED);
    ck_assert_int_eq(job.finished_ms, 0);
    ck_assert_uint_eq(pf_tally_count(&job.tally, PF_CANCELLED), 1400);
    ck_assert_uint_eq(results_with(store, &job, PF_CANCELLED), 1400);
    ck_assert_uint_eq(results_with(store, &job, PF_PENDING), 1000);
    ck_assert_uint_eq(events_of(store, PF_EVENT_WITHDRAWN, job.seq), 1);
    ck_assert_ptr_null(lease_batch(store, &job).batch);
    ck_assert(renew_one(store, flying).withdrawn);

    ck_assert(accept_rows(store, flying, 7, true));
    job = cancel(store, &job);
    ck_assert_int_gt(job.finished_ms, 0);
    ck_assert_uint_eq(pf_tally_count(&job.tally, PF_ACCEPTED), 107);
    ck_assert_uint_eq(pf_tally_count(&job.tally, PF_CANCELLED), 2393);
    ck_assert_uint_eq(results_with(store, &job, PF_CANCELLED), 2393);
    ck_assert_uint_eq(events_of(store, PF_EVENT_FINISHED, job.seq), 1);
    ck_assert_int_eq(SQL_NUMBER(store, "SELECT backlog FROM totals"), 0);
    pf_batch_free(flying.batch);
    pf_batch_free(returned.batch);
}
END_TEST

START_TEST(a_cancelled_draft_cannot_start_and_a_done_job_stays_done)
{
    pf_store *store = open_store(empty_store(_i));
    pf_job job = submit_job(store, draft_spec(), 3);
    job = cancel(store, &job);
    ck_assert(job.finished_ms > 0 && job.started_ms == 0);
    ck_assert_uint_eq(results_with(store, &job, PF_CANCELLED), 3);
    ck_assert_int_eq(TRY(store, pf_store_job_start(store, job.id, &job, &store_why)), PF_ECONFLICT);

    job = submit_job(store, default_spec(), 3);
    send_whole_job(store, &job);
    ck_assert_int_eq(cancel(store, &job).state, PF_JOB_DONE);
}
END_TEST

START_TEST(a_paused_job_gives_no_work_until_it_is_resumed)
{
    pf_store *store = open_store(empty_store(_i));
    pf_job job = submit_job(store, default_spec(), 2500);
    held_batch held = lease_batch(store, &job);
    for (int i = 0; i < 2; i++) {
        DO(store, pf_store_job_pause(store, job.id, &job, &store_why));
        ck_assert_int_eq(job.state, PF_JOB_PAUSED);
    }
    ck_assert_uint_eq(events_of(store, PF_EVENT_WITHDRAWN, job.seq), 1);
    ck_assert(renew_one(store, held).withdrawn);
    ck_assert(accept_rows(store, held, 10, true));
    pf_batch_free(held.batch);
    ck_assert_uint_eq(ready_queues(store), 0);
    ck_assert_ptr_null(lease_batch(store, &job).batch);
    ck_assert_str_eq(pf_job_state_name(job_now(store, &job).state), "paused");

    store->events.len = 0;
    for (int i = 0; i < 2; i++) {
        DO(store, pf_store_job_resume(store, job.id, &job, &store_why));
        ck_assert_int_eq(job.state, PF_JOB_RUNNING);
    }
    ck_assert_uint_eq(events_of(store, PF_EVENT_WORK, job.seq), 1);
    send_whole_job(store, &job);
    ck_assert_uint_eq(rows_with(store, &job, PF_ACCEPTED), 2500);
    ck_assert_int_eq(TRY(store, pf_store_job_pause(store, job.id, &job, &store_why)), PF_ECONFLICT);
    job = submit_job(store, draft_spec(), 1);
    ck_assert_int_eq(TRY(store, pf_store_job_resume(store, job.id, &job, &store_why)), PF_ECONFLICT);
}
END_TEST

START_TEST(a_paused_job_keeps_its_schedule_and_can_be_ended)
{
    pf_store *store = open_store(empty_store(_i));
    pf_job_spec later = default_spec();
    later.send_at_ms = pf_wall_ms() + HOUR_MS;
    pf_job job = submit_job(store, later, 3);
    DO(store, pf_store_job_pause(store, job.id, &job, &store_why));
    DO(store, pf_store_job_resume(store, job.id, &job, &store_why));
    ck_assert_int_eq(job.state, PF_JOB_SCHEDULED);
    ck_assert_uint_eq(ready_queues(store), 0);

    DO(store, pf_store_job_pause(store, job.id, &job, &store_why));
    promote_later(store, 2 * HOUR_MS);
    ck_assert_uint_eq(ready_queues(store), 0);
    job = cancel(store, &job);
    ck_assert(job.finished_ms > 0 && job.started_ms == 0 && pf_tally_count(&job.tally, PF_CANCELLED) == 3);
    DO(store, pf_store_job_delete(store, job.id, &store_why));

    job = submit_job(store, default_spec(), 3);
    DO(store, pf_store_job_pause(store, job.id, &job, &store_why));
    DO(store, pf_store_job_delete(store, job.id, &store_why));
    sweep_all(store);
    assert_nothing_is_stored(store);
}
END_TEST

START_TEST(a_resolving_job_ends_only_after_its_last_rows)
{
    pf_store *store = open_store(empty_store(_i));
    pf_job_spec spec = default_spec();
    pf_job job;
    DO(store, pf_store_job_create(store, &spec, &(pf_upload){.more = true}, NULL, &job, &store_why));
    for (int i = 0; i < 2; i++) {
        pf_upload upload = {.more = true};
        upload_rows(store, &upload, ORIGIN, 3);
        DO(store, pf_store_job_append(store, job.seq, &upload, &job, &store_why));
        send_whole_job(store, &job);
        job = job_now(store, &job);
        ck_assert(job.resolving && job.state == PF_JOB_RUNNING);
    }
    DO(store, pf_store_job_append(store, job.seq, &(pf_upload){0}, &job, &store_why));
    ck_assert(job.state == PF_JOB_DONE && job.total == 6 && pf_tally_count(&job.tally, PF_ACCEPTED) == 6);
    ck_assert_int_eq(TRY(store, pf_store_job_append(store, job.seq, &(pf_upload){0}, &job, &store_why)), PF_ECONFLICT);
}
END_TEST

START_TEST(a_deleted_job_vanishes_at_once_and_its_bytes_with_the_sweep)
{
    pf_store *store = open_store(empty_store(_i));
    pf_job job = submit_job(store, default_spec(), 40000);
    held_batch held = lease_batch(store, &job);
    DO(store, pf_store_job_delete(store, job.id, &store_why));

    ck_assert(!exists(store, &job));
    pf_batch *batch;
    size_t count = 1;
    ck_assert_int_eq(TRY(store, pf_store_read(store, job.seq, 0, 0, &batch, &count, &store_why)), PF_ENOTFOUND);
    ck_assert_ptr_null(lease_batch(store, &job).batch);
    ck_assert(renew_one(store, held).lost);
    ck_assert(!accept_rows(store, held, 1, true));
    pf_batch_free(held.batch);

    bool more;
    DO(store, pf_store_sweep(store, &more, &store_why));
    ck_assert(more);
    sweep_all(store);
    assert_nothing_is_stored(store);
    ck_assert_int_gt(submit_job(store, default_spec(), 1).seq, job.seq);
}
END_TEST

static size_t list(pf_store *store, int64_t before_seq, const pf_job_state *state, pf_job jobs[3])
{
    size_t count = 3;
    DO(store, pf_store_job_list(store, before_seq, state, jobs, &count, &store_why));
    return count;
}

START_TEST(jobs_are_listed_newest_first_in_pages_and_by_state)
{
    pf_store *store = open_store(empty_store(_i));
    pf_job_spec later = default_spec();
    later.send_at_ms = pf_wall_ms() + HOUR_MS;
    pf_job made[5];
    made[PF_JOB_DRAFT] = submit_job(store, draft_spec(), 1);
    made[PF_JOB_SCHEDULED] = submit_job(store, later, 1);
    made[PF_JOB_RUNNING] = submit_job(store, default_spec(), 7);
    made[PF_JOB_DONE] = submit_job(store, default_spec(), 0);
    made[PF_JOB_CANCELLED] = submit_job(store, later, 1);
    cancel(store, &made[PF_JOB_CANCELLED]);

    pf_job page[3];
    ck_assert_uint_eq(list(store, 0, NULL, page), 3);
    ck_assert_str_eq(page[0].id, made[4].id);
    ck_assert_uint_eq(list(store, page[2].seq, NULL, page), 2);
    ck_assert_str_eq(page[1].id, made[0].id);
    for (pf_job_state state = 0; state <= PF_JOB_CANCELLED; state++) {
        ck_assert_uint_eq(list(store, 0, &state, page), 1);
        ck_assert_str_eq(page[0].id, made[state].id);
        ck_assert_int_eq(page[0].state, state);
    }
    pf_backlog backlog;
    DO(store, pf_store_backlog(store, &backlog, &store_why));
    ck_assert(backlog.jobs == 1 && backlog.rows == 7);
}
END_TEST

START_TEST(the_backlog_limit_counts_open_uploads_and_frees_as_rows_are_sent)
{
    pf_store_options options = empty_store(_i);
    options.max_backlog = 10;
    pf_store *store = open_store(options);
    pf_job job = submit_job(store, default_spec(), 6);
    pf_upload open = {0};
    upload_rows(store, &open, ORIGIN, 3);
    upload_rows(store, &open, "", 4);

    pf_upload late = {0};
    upload_rows(store, &late, ORIGIN, 1);
    upload_rows(store, &late, ORIGIN, 1);
    ck_assert_int_eq(SQL_NUMBER(store, "SELECT backlog FROM totals"), 9);
    send_whole_job(store, &job);
    ck_assert_int_eq(TRY(store, pf_store_job_create(store, &job.spec, &late, NULL, &job, &store_why)), PF_EFULL);

    DO(store, pf_store_upload_abandon(store, &late, &store_why));
    upload_rows(store, &open, ORIGIN, 7);
    DO(store, pf_store_job_create(store, &job.spec, &open, NULL, &job, &store_why));
    ck_assert_int_eq(SQL_NUMBER(store, "SELECT backlog FROM totals"), 10);
}
END_TEST

static void sweep_later(pf_store *store, int64_t later_ms)
{
    bool more;
    begin_later(store, later_ms);
    assert_ok(commit_later(store, pf_store_sweep(store, &more, NULL)));
}

START_TEST(old_drafts_and_finished_jobs_expire_but_not_before_their_webhook)
{
    pf_store_options options = empty_store(_i);
    options.draft_ttl_ms = HOUR_MS;
    options.retention_ms = 3 * HOUR_MS;
    pf_store *store = open_store(options);
    pf_job_spec hooked = default_spec();
    strcpy(hooked.webhook_url, "https://hooks.example/");
    pf_job draft = submit_job(store, draft_spec(), 1);
    pf_job running = submit_job(store, default_spec(), 1);
    pf_job done = submit_job(store, default_spec(), 0);
    pf_job owing = submit_job(store, hooked, 0);

    sweep_later(store, 0);
    ck_assert(exists(store, &draft));
    sweep_later(store, 2 * HOUR_MS);
    ck_assert(!exists(store, &draft) && exists(store, &done));
    sweep_later(store, 4 * HOUR_MS);
    ck_assert(!exists(store, &done) && exists(store, &running) && exists(store, &owing));
    DO(store, pf_store_webhook_settle(store, owing.seq, -1, &store_why));
    sweep_later(store, 4 * HOUR_MS);
    ck_assert(!exists(store, &owing));
}
END_TEST

/* Returns the attempt, or 0 if no webhook is due. */
static unsigned claim(pf_store *store, int64_t claim_ms)
{
    pf_job job;
    unsigned attempt = 0;
    size_t count = 1;
    DO(store, pf_store_webhook_claim(store, claim_ms, &job, &attempt, &count, &store_why));
    ck_assert(count == 0 || job.state == PF_JOB_DONE);
    return count ? attempt : 0;
}

START_TEST(a_webhook_is_owed_from_the_finish_until_it_is_settled)
{
    pf_store_options options = empty_store(_i);
    pf_store *store = open_store(options);
    pf_job_spec spec = default_spec();
    submit_job(store, spec, 0);
    strcpy(spec.webhook_url, "https://hooks.example/");
    pf_job job = submit_job(store, spec, 1);
    ck_assert_uint_eq(claim(store, 0), 0);
    send_whole_job(store, &job);
    close_store(store);

    store = open_store(options);
    unsigned attempt;
    WAIT_UNTIL((attempt = claim(store, 1)));
    ck_assert_uint_eq(attempt, 1);
    WAIT_UNTIL((attempt = claim(store, HOUR_MS)));
    ck_assert_uint_eq(attempt, 2);
    ck_assert_uint_eq(claim(store, 0), 0);
    DO(store, pf_store_webhook_settle(store, job.seq, 0, &store_why));
    WAIT_UNTIL(claim(store, 0) == 3);
    DO(store, pf_store_webhook_settle(store, job.seq, -1, &store_why));
    DO(store, pf_store_webhook_settle(store, job.seq, 0, &store_why));
    ck_assert_int_eq(SQL_NUMBER(store, "SELECT max(webhook_due_ms) FROM jobs"), 0);
}
END_TEST

START_TEST(a_newer_schema_is_refused)
{
    pf_store_options options = empty_store(_i);
    pf_store *store = open_store(options);
    SQL(store, "INSERT INTO migrations VALUES (999, 0)");
    close_store(store);
    ck_assert_int_eq(pf_store_open(&options, &store, &store_why), PF_EMISMATCH);
    assert_contains(store_why.text, "version 999");
    assert_contains(store_why.text, "upgrade pushfan");
}
END_TEST

void add_tests(TCase *tests)
{
    add_store_fixture(tests, true);
    add_store_test(tests, a_job_is_found_as_submitted_after_a_restart);
    add_store_test(tests, odd_ids_are_simply_not_found);
    add_store_test(tests, a_job_with_nothing_to_send_is_done_at_once);
    add_store_test(tests, a_draft_numbers_its_rows_in_the_order_that_uploads_end);
    add_store_test(tests, an_upload_that_lost_rows_is_never_adopted);
    add_store_test(tests, one_key_gives_one_job_even_after_a_restart);
    add_store_test(tests, upload_keys_belong_to_their_job_and_replay_after_its_start);
    add_store_test(tests, a_scheduled_job_runs_once_its_time_has_come);
    add_store_test(tests, cancelling_spares_only_rows_in_flight);
    add_store_test(tests, a_cancelled_draft_cannot_start_and_a_done_job_stays_done);
    add_store_test(tests, a_paused_job_gives_no_work_until_it_is_resumed);
    add_store_test(tests, a_paused_job_keeps_its_schedule_and_can_be_ended);
    add_store_test(tests, a_resolving_job_ends_only_after_its_last_rows);
    add_store_test(tests, a_deleted_job_vanishes_at_once_and_its_bytes_with_the_sweep);
    add_store_test(tests, jobs_are_listed_newest_first_in_pages_and_by_state);
    add_store_test(tests, the_backlog_limit_counts_open_uploads_and_frees_as_rows_are_sent);
    add_store_test(tests, old_drafts_and_finished_jobs_expire_but_not_before_their_webhook);
    add_store_test(tests, a_webhook_is_owed_from_the_finish_until_it_is_settled);
    add_store_test(tests, a_newer_schema_is_refused);
}
