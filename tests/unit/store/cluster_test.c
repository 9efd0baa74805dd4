/* Several nodes on one PostgreSQL. Races are staged by leaving one node's transaction open while another acts. */
#include <pthread.h>
#include <signal.h>
#include <stdio.h>

#include "base/random.h"
#include "store/fixture.h"

static pf_store_options options;
static pf_store *a;
static pf_store *b;

static void open_two_nodes(void)
{
    options = empty_store(ON_POSTGRES);
    a = open_store(options);
    b = open_store(options);
}

/* As if it had been silent for the whole lease timeout. */
static void lapse(pf_store *node)
{
    SQL(node, "UPDATE nodes SET expires_ms = 1 WHERE id = $1", PF_INT(node->session.node));
    node->session.expires_ms = node->committed_session.expires_ms = 1;
}

static pf_err renew_nothing(pf_store *node)
{
    return TRY(node, pf_store_renew(node, NULL, 0, &store_why));
}

START_TEST(nodes_share_a_job_without_waiting_for_each_other)
{
    open_two_nodes();
    pf_job job = submit_job(a, default_spec(), 2000);
    held_batch first;
    begin_or_fail(a);
    assert_ok(try_lease(a, queue_of(&job), job.seq, &first, NULL));
    held_batch second = lease_batch(b, &job);
    commit_number(a, 0);
    ck_assert_int_ne(first.batch->id, second.batch->id);
    pf_holding holding = renew_one(a, first);
    ck_assert(holding.job_nodes == 2 && holding.origin_nodes == 2);

    /* Neither sees the other's last rows until it commits. */
    begin_or_fail(a);
    ck_assert(record_accepted(a, first, 1000, true));
    ck_assert(accept_rows(b, second, 1000, true));
    commit_number(a, 0);
    ck_assert_int_eq(job_now(b, &job).state, PF_JOB_DONE);
    ck_assert_uint_eq(rows_with(b, &job, PF_ACCEPTED), 2000);
    ck_assert_uint_eq(events_of(a, PF_EVENT_FINISHED, job.seq) + events_of(b, PF_EVENT_FINISHED, job.seq), 1);
    WAIT_UNTIL(pf_store_hear(b, NULL) == PF_OK && events_of(b, PF_EVENT_FINISHED, job.seq) == 1);
    pf_batch_free(first.batch);
    pf_batch_free(second.batch);
}
END_TEST

START_TEST(a_lapsed_node_is_fenced_off_and_then_carries_on)
{
    open_two_nodes();
    pf_job job = submit_job(a, default_spec(), 10);
    pf_upload upload = {0};
    upload_rows(a, &upload, ORIGIN, 5);
    held_batch old = lease_batch(a, &job);
    ck_assert(accept_rows(a, old, 2, false));
    assert_ok(renew_nothing(b));
    ck_assert_ptr_null(lease_batch(b, &job).batch);

    lapse(a);
    assert_ok(renew_nothing(b));
    held_batch taken = lease_batch(b, &job);
    ck_assert_int_eq(taken.batch->outcomes[1].status, PF_ACCEPTED);
    ck_assert(!accept_rows(a, old, 10, true));
    ck_assert(renew_one(a, old).lost);
    ck_assert_uint_eq(rows_with(a, &job, PF_ACCEPTED), 2);
    ck_assert_int_eq(SQL_NUMBER(a, "SELECT backlog FROM totals"), 8);
    pf_job never;
    ck_assert_int_eq(TRY(a, pf_store_job_create(a, &job.spec, &upload, NULL, &never, &store_why)), PF_ESTORE);

    close_store(b);
    send_whole_job(a, &job);
    ck_assert_uint_eq(rows_with(a, &job, PF_ACCEPTED), 10);
    pf_batch_free(old.batch);
    pf_batch_free(taken.batch);
}
END_TEST

START_TEST(a_late_renewal_keeps_leases_that_nobody_took)
{
    open_two_nodes();
    pf_job job = submit_job(a, default_spec(), 1);
    held_batch held = lease_batch(a, &job);
    lapse(a);
    ck_assert(!renew_one(a, held).lost);
    assert_ok(renew_nothing(b));
    ck_assert(accept_rows(a, held, 1, true));
    pf_batch_free(held.batch);
}
END_TEST

START_TEST(a_cancellation_catches_batches_in_transit)
{
    open_two_nodes();
    pf_job job = submit_job(a, default_spec(), 3000);
    held_batch dead = lease_batch(a, &job);
    held_batch returning = lease_batch(a, &job);
    held_batch leaving;
    begin_or_fail(a);
    assert_ok(try_lease(a, queue_of(&job), job.seq, &leaving, NULL));
    DO(b, pf_store_job_cancel(b, job.id, &job, &store_why));
    ck_assert_uint_eq(pf_tally_count(&job.tally, PF_CANCELLED), 0);
    pf_store_rollback(a);
    sweep_all(b);
    ck_assert_uint_eq(rows_with(b, &job, PF_CANCELLED), 1000);

    ck_assert(accept_rows(a, returning, 1, true));
    ck_assert_uint_eq(rows_with(b, &job, PF_CANCELLED), 1999);
    lapse(a);
    sweep_all(b);
    ck_assert_uint_eq(results_with(b, &job, PF_CANCELLED), 2999);
    ck_assert_int_gt(job_now(b, &job).finished_ms, 0);
    pf_batch_free(dead.batch);
    pf_batch_free(returning.batch);
    pf_batch_free(leaving.batch);
}
END_TEST

START_TEST(pausing_and_resuming_catch_batches_in_transit)
{
    open_two_nodes();
    pf_job job = submit_job(a, default_spec(), 10);
    held_batch held = lease_batch(a, &job);
    begin_or_fail(a);
    ck_assert(record_accepted(a, held, 1, true));
    DO(b, pf_store_job_pause(b, job.id, &job, &store_why));
    commit_number(a, 0);
    pf_batch_free(held.batch);
    ck_assert_ptr_null(lease_batch(b, &job).batch);
    ck_assert_uint_eq(ready_queues(b), 0);

    begin_or_fail(a);
    pf_db_number(a->db, PF_SQL("SELECT 1 FROM queue FOR UPDATE"));
    DO(b, pf_store_job_resume(b, job.id, &job, &store_why));
    pf_store_rollback(a);
    ck_assert_uint_eq(ready_queues(b), 0);
    sweep_all(b);
    send_whole_job(b, &job);
    ck_assert_uint_eq(rows_with(b, &job, PF_ACCEPTED), 10);
    ck_assert_int_eq(SQL_NUMBER(b, "SELECT count(*) FROM resuming"), 0);
}
END_TEST

START_TEST(a_deletion_during_a_checkpoint_leaves_nothing_behind)
{
    open_two_nodes();
    pf_job job = submit_job(a, default_spec(), 10);
    held_batch held = lease_batch(a, &job);
    begin_or_fail(a);
    ck_assert(record_accepted(a, held, 5, true));
    DO(b, pf_store_job_delete(b, job.id, &store_why));
    sweep_all(b);
    commit_number(a, 0);
    sweep_all(b);
    ck_assert_uint_eq(ready_queues(b), 0);
    sweep_all(b);
    ck_assert_int_eq(SQL_NUMBER(b, "SELECT (SELECT count(*) FROM queue) + (SELECT count(*) FROM batch_rows)"), 0);
    ck_assert_int_eq(SQL_NUMBER(b, "SELECT backlog FROM totals"), 0);
    pf_batch_free(held.batch);
}
END_TEST

static pf_err claim_identity(pf_store *node, const char *name, pf_key *key)
{
    pf_identity identity = {.key = key};
    pf_str_copy(identity.name, sizeof identity.name, pf_str_of(name));
    return TRY(node, pf_store_claim_identities(node, &identity, 1, &store_why));
}

START_TEST(live_nodes_must_agree_on_each_identity)
{
    open_two_nodes();
    pf_key *keys[2];
    assert_ok(pf_key_generate(&keys[0], NULL));
    assert_ok(pf_key_generate(&keys[1], NULL));
    assert_ok(claim_identity(a, "shop", keys[0]));
    assert_ok(claim_identity(b, "shop", keys[0]));
    ck_assert_int_eq(claim_identity(b, "shop", keys[1]), PF_EMISMATCH);
    assert_contains(store_why.text, "\"shop\"");
    assert_ok(claim_identity(b, "shop-2", keys[1]));

    lapse(a);
    assert_ok(claim_identity(b, "shop", keys[1]));
    pf_job job = submit_job(b, default_spec(), 1);
    held_batch held;
    ck_assert_int_eq(TRY(a, try_lease(a, queue_of(&job), job.seq, &held, &store_why)), PF_ESTORE);
    ck_assert_int_eq(claim_identity(a, "shop", keys[0]), PF_EMISMATCH);
    ck_assert_int_eq(renew_nothing(a), PF_ESTORE);
    assert_contains(store_why.text, "different key");

    assert_ok(claim_identity(a, "shop", keys[1]));
    assert_ok(renew_nothing(a));
    pf_key_free(keys[0]);
    pf_key_free(keys[1]);
}
END_TEST

START_TEST(a_node_rejoins_with_the_identities_it_last_committed)
{
    open_two_nodes();
    pf_key *keys[2];
    assert_ok(pf_key_generate(&keys[0], NULL));
    assert_ok(pf_key_generate(&keys[1], NULL));
    assert_ok(claim_identity(a, "shop", keys[0]));
    begin_or_fail(a);
    assert_ok(pf_store_claim_identities(a, &(pf_identity){.name = "shop", .key = keys[1]}, 1, NULL));
    pf_store_rollback(a);

    lapse(a);
    assert_ok(claim_identity(b, "shop", keys[1]));
    ck_assert_int_eq(renew_nothing(a), PF_ESTORE);
    assert_contains(store_why.text, "different key");
    pf_key_free(keys[0]);
    pf_key_free(keys[1]);
}
END_TEST

/* Adds a row to the upload, commits, and says whether the commit waited for the disk. */
static bool add_row_and_commit(pf_upload *upload)
{
    pf_rows *rows = sample_rows(ORIGIN, upload->rows, 1);
    assert_ok(commit_unless_spoilt(a, pf_store_upload_add(a, upload, rows, NULL)));
    pf_rows_free(rows);
    return SQL_NUMBER(a, "SELECT flushed FROM last_commit");
}

START_TEST(only_a_commit_of_nothing_but_uploaded_rows_skips_the_flush)
{
    a = open_store(empty_store(ON_POSTGRES));
    pf_job job = submit_job(a, default_spec(), 1);
    postgres_sql("SET search_path = pushfan; CREATE TABLE last_commit AS SELECT true AS flushed;"
                 "CREATE FUNCTION note() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN UPDATE last_commit"
                 " SET flushed = current_setting('synchronous_commit') = 'on'; RETURN NULL; END $$;"
                 "CREATE CONSTRAINT TRIGGER note AFTER UPDATE ON totals INITIALLY DEFERRED"
                 " FOR EACH ROW EXECUTE FUNCTION note()");
    pf_upload upload = {0};
    begin_or_fail(a);
    ck_assert(!add_row_and_commit(&upload));

    assert_ok(pf_store_begin(a, true, NULL));
    ck_assert(add_row_and_commit(&upload));

    held_batch held;
    begin_or_fail(a);
    assert_ok(try_lease(a, queue_of(&job), job.seq, &held, NULL));
    ck_assert(add_row_and_commit(&upload));

    begin_or_fail(a);
    ck_assert(record_accepted(a, held, 1, true));
    ck_assert(add_row_and_commit(&upload));
    pf_batch_free(held.batch);
}
END_TEST

/* Tries until the other node's locks are gone. */
static void cancel_despite_frozen_node(const pf_job *job)
{
    pf_job cancelled;
    WAIT_UNTIL(pf_store_begin(b, false, NULL) == PF_OK &&
               commit_unless_spoilt(b, pf_store_job_cancel(b, job->id, &cancelled, NULL)) == PF_OK);
    ck_assert_int_eq(pf_store_commit(a, NULL), PF_ESTORE);
    ck_assert_int_eq(cancelled.state, PF_JOB_CANCELLED);
}

START_TEST(a_node_frozen_between_statements_loses_its_locks)
{
    options = empty_store(ON_POSTGRES);
    b = open_store(options);
    options.lease_timeout_ms = 1000;
    WAIT_UNTIL(pf_store_open(&options, &a, NULL) == PF_OK);
    pf_job job = submit_job(b, default_spec(), 1);
    begin_or_fail(a);
    assert_ok(pf_store_job_delete(a, job.id, NULL));
    cancel_despite_frozen_node(&job);
    pf_store_close(a);
}
END_TEST

START_TEST(a_node_frozen_within_a_pipeline_loses_its_locks)
{
    options = empty_store(ON_POSTGRES);
    a = open_store(options);
    pf_job job = submit_job(a, default_spec(), 1);
    /* Only the other node's patience is short, so the server's timeouts cannot be what ends this. */
    options.lease_timeout_ms = 500;
    WAIT_UNTIL(pf_store_open(&options, &b, NULL) == PF_OK);
    begin_or_fail(a);
    assert_ok(pf_store_job_delete(a, job.id, NULL));
    static const char filler[200000];
    pf_db_run(a->db, PF_SQL("SELECT length($1)", PF_BLOB(((pf_str){filler, sizeof filler}))));
    cancel_despite_frozen_node(&job);
    pf_store_close(b);
}
END_TEST

START_TEST(a_hung_server_is_given_up_on_and_a_new_connection_made)
{
    options = empty_store(ON_POSTGRES);
    options.lease_timeout_ms = 6000;
    a = open_store(options);
    pf_job job = submit_job(a, default_spec(), 1);
    pid_t backend = (pid_t)SQL_NUMBER(a, "SELECT pg_backend_pid()");
    ck_assert_int_eq(kill(backend, SIGSTOP), 0);
    pf_err err = TRY(a, pf_store_job_get(a, job.id, &job, &store_why));
    kill(backend, SIGCONT);
    ck_assert_int_eq(err, PF_ESTORE);
    assert_contains(store_why.text, "no answer");

    send_whole_job(a, &job);
    ck_assert_uint_eq(rows_with(a, &job, PF_ACCEPTED), 1);
    ck_assert_uint_eq(events_of(a, PF_EVENT_WITHDRAWN, 0), 1);
}
END_TEST

START_TEST(no_message_shows_a_password)
{
    const char *const users[] = {"pushfan:hunter2", "pushfan:x@hunter2", "pushfan:1/hunter2", "pushfan:hunter2%zz"};
    for (size_t i = 0; i < PF_COUNT(users); i++) {
        char url[128];
        snprintf(url, sizeof url, "postgresql://%s@127.0.0.1:%d/postgres", users[i], postgres_port());
        ck_assert_int_eq(pf_store_open(&(pf_store_options){.url = url}, &a, &store_why), i ? PF_EINVAL : PF_ESTORE);
        ck_assert_msg(!strstr(store_why.text, "hunter2"), "%s", store_why.text);
        assert_contains(store_why.text, "password");
    }
    ck_assert_int_eq(pf_store_open(&(pf_store_options){.url = "mysql://u:hunter2@h"}, &a, &store_why), PF_EINVAL);
    ck_assert_ptr_null(strstr(store_why.text, "hunter2"));
}
END_TEST

enum {
    NODES = 4,
    KEYS = 12,
    MAX_HELD = 4,
};

typedef struct {
    pthread_t thread;
    pf_prng prng;
    pf_store *store;
    held_batch held[MAX_HELD];
    pf_why why;
} busy_node;

static pf_err submit_by_key(busy_node *node, unsigned number, pf_job *job)
{
    char key[8];
    snprintf(key, sizeof key, "%u", number);
    pf_upload upload = {0};
    pf_err err = PF_OK;
    for (unsigned i = 0; i < 6 && err == PF_OK; i++) {
        pf_rows *rows = sample_rows(ORIGIN, upload.rows, 4);
        err = pf_store_upload_add(node->store, &upload, rows, &node->why);
        pf_rows_free(rows);
    }
    pf_job_spec spec = default_spec();
    return err ? err : pf_store_job_create(node->store, &spec, &upload, &(pf_idempotency){.key = key}, job, &node->why);
}

static pf_err work_on(busy_node *node, held_batch *held, unsigned choice)
{
    if (held->batch) {
        uint32_t done = held->batch->count - pf_batch_summarize(held->batch->outcomes, held->batch->count).pending;
        if (!record_accepted(node->store, *held, MIN(done + 1, held->batch->count), choice % 2) || choice % 2) {
            pf_batch_free(held->batch);
            held->batch = NULL;
        }
        return PF_OK;
    }
    pf_queue_key key = {PF_PRIORITY_NORMAL, ORIGIN, PF_DEFAULT_IDENTITY};
    int64_t jobs[KEYS];
    pf_flow_page page = {.key = &key, .jobs = jobs, .count = KEYS};
    pf_err err =
        pf_store_survey(node->store, &(pf_survey){true, .flow_pages = &page, .flow_page_count = 1}, &node->why);
    return err || !page.count ? err : try_lease(node->store, key, jobs[choice % page.count], held, &node->why);
}

static pf_err unless_conflict(pf_err err)
{
    return err == PF_ECONFLICT ? PF_OK : err;
}

static pf_err act(busy_node *node)
{
    unsigned choice = (unsigned)(pf_prng_next(&node->prng) % 1000);
    pf_job job;
    bool more;
    pf_err err;
    switch (pf_prng_next(&node->prng) % 28) {
    case 0:
        return submit_by_key(node, choice % KEYS, &job);
    case 1:
        err = submit_by_key(node, choice % KEYS, &job);
        return err ? err : pf_store_job_cancel(node->store, job.id, &job, &node->why);
    case 2:
        err = submit_by_key(node, choice % KEYS, &job);
        return err ? err : pf_store_job_delete(node->store, job.id, &node->why);
    case 3:
        return pf_store_sweep(node->store, &more, &node->why);
    case 4:
        return pf_store_renew(node->store, NULL, 0, &node->why);
    case 5:
        err = submit_by_key(node, choice % KEYS, &job);
        return err ? err : unless_conflict(pf_store_job_pause(node->store, job.id, &job, &node->why));
    case 6:
    case 7:
        err = submit_by_key(node, choice % KEYS, &job);
        return err ? err : unless_conflict(pf_store_job_resume(node->store, job.id, &job, &node->why));
    case 8:
        pf_queue_wake_origin(node->store, ORIGIN);
        return PF_OK;
    default:
        return work_on(node, &node->held[choice % MAX_HELD], choice / MAX_HELD);
    }
}

static void *run_busy_node(void *context)
{
    busy_node *node = context;
    pf_err err = pf_store_open(&options, &node->store, &node->why);
    for (int round = 0; round < 100 && err == PF_OK; round++) {
        err = pf_store_begin(node->store, false, &node->why);
        for (int i = 0; i < 6 && err == PF_OK; i++) {
            err = act(node);
        }
        err = err ? err : pf_store_commit(node->store, &node->why);
    }
    ck_assert_msg(err == PF_OK, "%s", node->why.text);
    for (size_t i = 0; i < MAX_HELD; i++) {
        pf_batch_free(node->held[i].batch);
    }
    pf_store_close(node->store);
    return NULL;
}

START_TEST(nodes_that_start_together_and_do_anything_never_deadlock_or_miscount)
{
    options = empty_store(ON_POSTGRES);
    busy_node nodes[NODES];
    for (size_t i = 0; i < NODES; i++) {
        nodes[i] = (busy_node){.prng = {i}};
        ck_assert_int_eq(pthread_create(&nodes[i].thread, NULL, run_busy_node, &nodes[i]), 0);
    }
    for (size_t i = 0; i < NODES; i++) {
        pthread_join(nodes[i].thread, NULL);
    }

    a = open_store(options);
    sweep_all(a);
    static pf_job jobs[KEYS + 1];
    size_t count = PF_COUNT(jobs);
    DO(a, pf_store_job_list(a, 0, NULL, jobs, &count, &store_why));
    ck_assert(count > 0 && count <= KEYS);
    for (size_t i = 0; i < count; i++) {
        assert_ok(unless_conflict(TRY(a, pf_store_job_resume(a, jobs[i].id, &jobs[i], &store_why))));
        send_whole_job(a, &jobs[i]);
        ck_assert_int_gt(job_now(a, &jobs[i]).finished_ms, 0);
        ck_assert_uint_eq(rows_with(a, &jobs[i], PF_ACCEPTED), results_with(a, &jobs[i], PF_ACCEPTED));
        ck_assert_uint_eq(rows_with(a, &jobs[i], PF_ACCEPTED) + results_with(a, &jobs[i], PF_CANCELLED), 24);
    }
    ck_assert_int_eq(SQL_NUMBER(a, "SELECT backlog FROM totals"), 0);
    ck_assert_int_eq(SQL_NUMBER(a, "SELECT count(*) FROM batch_rows"), 6 * count);
}
END_TEST

void add_tests(TCase *tests)
{
    add_store_fixture(tests, true);
    tcase_add_test(tests, nodes_share_a_job_without_waiting_for_each_other);
    tcase_add_test(tests, a_lapsed_node_is_fenced_off_and_then_carries_on);
    tcase_add_test(tests, a_late_renewal_keeps_leases_that_nobody_took);
    tcase_add_test(tests, a_cancellation_catches_batches_in_transit);
    tcase_add_test(tests, pausing_and_resuming_catch_batches_in_transit);
    tcase_add_test(tests, a_deletion_during_a_checkpoint_leaves_nothing_behind);
    tcase_add_test(tests, live_nodes_must_agree_on_each_identity);
    tcase_add_test(tests, a_node_rejoins_with_the_identities_it_last_committed);
    tcase_add_test(tests, only_a_commit_of_nothing_but_uploaded_rows_skips_the_flush);
    tcase_add_test(tests, a_node_frozen_between_statements_loses_its_locks);
    tcase_add_test(tests, a_node_frozen_within_a_pipeline_loses_its_locks);
    tcase_add_test(tests, a_hung_server_is_given_up_on_and_a_new_connection_made);
    tcase_add_test(tests, no_message_shows_a_password);
    tcase_add_test(tests, nodes_that_start_together_and_do_anything_never_deadlock_or_miscount);
}
