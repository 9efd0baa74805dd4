#include <stdatomic.h>
#include <stdio.h>
#include <sys/resource.h>

#include "store/fixture.h"

typedef struct {
    pf_task task;
    pf_upload upload;
    pf_job job;
    int64_t transaction; /* when it began */
    uint32_t rows;
    unsigned runs;
    atomic_uint dones;
} job_task;

static job_task *job_task_of(pf_task *task, const pf_store *store)
{
    job_task *self = PF_CONTAINER(task, job_task, task);
    self->runs++;
    self->transaction = store->began_us;
    return self;
}

static pf_err run_upload(pf_task *task, pf_store *store)
{
    job_task *self = job_task_of(task, store);
    pf_rows *rows = sample_rows(ORIGIN, self->upload.rows, self->rows);
    pf_err err = pf_store_upload_add(store, &self->upload, rows, &task->why);
    pf_rows_free(rows);
    return err;
}

static pf_err run_submit(pf_task *task, pf_store *store)
{
    job_task *self = PF_CONTAINER(task, job_task, task);
    pf_job_spec spec = default_spec();
    pf_err err = run_upload(task, store);
    return err ? err : pf_store_job_create(store, &spec, &self->upload, NULL, &self->job, &task->why);
}

static pf_err run_get(pf_task *task, pf_store *store)
{
    job_task *self = job_task_of(task, store);
    return pf_store_job_by_seq(store, self->job.seq, &self->job, &task->why);
}

static pf_err run_bad_sql(pf_task *task, pf_store *store)
{
    job_task_of(task, store);
    pf_db_number(store->db, PF_SQL("SELECT 1 FROM no_such_table"));
    return pf_db_status(store->db, &task->why);
}

static pf_err run_count_batches(pf_task *task, pf_store *store)
{
    job_task_of(task, store)->rows = (uint32_t)pf_db_number(store->db, PF_SQL("SELECT count(*) FROM batches"));
    return pf_db_status(store->db, &task->why);
}

static void on_done(pf_task *task)
{
    atomic_fetch_add(&PF_CONTAINER(task, job_task, task)->dones, 1);
}

static pf_store_thread *start_store_thread(pf_store_options options)
{
    pf_store_thread *store_thread = NULL;
    ck_assert_msg(pf_store_thread_start(&options, &store_thread, &store_why) == PF_OK, "%s", store_why.text);
    return store_thread;
}

static pf_err call(pf_store_thread *store_thread, job_task *self, pf_err (*run)(pf_task *, pf_store *))
{
    self->task = (pf_task){.run = run, .durable = true};
    return pf_store_thread_call(store_thread, &self->task);
}

static uv_sem_t gate;

static void on_gate_mail(pf_mail *mail)
{
    (void)mail;
    uv_sem_wait(&gate);
}

/* Holds the store thread while posting, so that the tasks queue up together. */
static void post_together(pf_store_thread *store_thread, job_task *tasks, size_t count)
{
    static pf_mail mail;
    uv_sem_init(&gate, 0);
    pf_mailbox_post(pf_store_thread_mailbox(store_thread), &mail, on_gate_mail);
    for (size_t i = 0; i < count; i++) {
        tasks[i].task.done = on_done;
        pf_store_thread_post(store_thread, &tasks[i].task);
    }
    uv_sem_post(&gate);
}

START_TEST(tasks_share_transactions_keep_their_order_and_finish_before_the_stop)
{
    static job_task tasks[300];
    for (size_t i = 0; i < PF_COUNT(tasks); i++) {
        tasks[i] = (job_task){.task = {.run = run_submit, .durable = true}, .rows = 1};
    }
    pf_store_thread *store_thread = start_store_thread(empty_store(_i));
    post_together(store_thread, tasks, PF_COUNT(tasks));
    pf_store_thread_stop(store_thread);

    size_t transactions = 1;
    for (size_t i = 0; i < PF_COUNT(tasks); i++) {
        ck_assert(tasks[i].task.err == PF_OK && tasks[i].runs == 1 && tasks[i].dones == 1);
        ck_assert_int_gt(tasks[i].job.seq, i > 0 ? tasks[i - 1].job.seq : 0);
        transactions += i > 0 && tasks[i].transaction != tasks[i - 1].transaction;
    }
    ck_assert_uint_gt(transactions, 1);
    /* On a busy machine, the round trips of one task can use up the time of a group. */
    ck_assert(_i == ON_POSTGRES || transactions < PF_COUNT(tasks));
}
END_TEST

static pf_err run_until_let_go(pf_task *task, pf_store *store)
{
    job_task_of(task, store);
    uv_sem_wait(&gate);
    return PF_OK;
}

START_TEST(a_slow_task_holds_up_no_other_kind)
{
    pf_store_thread *store_thread = start_store_thread(empty_store(_i));
    uv_sem_init(&gate, 0);
    for (pf_task_kind slow_kind = 0; slow_kind < PF_TASK_KIND_COUNT; slow_kind++) {
        job_task slow = {.task = {.run = run_until_let_go, .done = on_done, .kind = slow_kind}};
        pf_store_thread_post(store_thread, &slow.task);
        for (pf_task_kind kind = 0; kind < PF_TASK_KIND_COUNT; kind++) {
            bool apart = _i == ON_POSTGRES || kind == PF_TASK_READ || slow_kind == PF_TASK_READ;
            job_task quick = {.task = {.run = kind == PF_TASK_READ ? run_count_batches : run_submit, .kind = kind}};
            quick.rows = 1;
            assert_ok(kind != slow_kind && apart ? pf_store_thread_call(store_thread, &quick.task) : PF_OK);
        }
        WAIT_UNTIL(slow_kind > PF_TASK_SUBMIT || pf_store_thread_lag_ms(store_thread) > 10);
        uv_sem_post(&gate);
        WAIT_UNTIL(slow.dones == 1 && pf_store_thread_lag_ms(store_thread) == 0);
    }
    pf_store_thread_stop(store_thread);
}
END_TEST

START_TEST(done_runs_on_the_loop_that_asked_for_it)
{
    uv_loop_t loop;
    uv_loop_init(&loop);
    pf_mailbox *mailbox = pf_mailbox_new(&loop);
    pf_store_thread *store_thread = start_store_thread(empty_store(ON_SQLITE));
    job_task missing = {.task = {.run = run_get, .done = on_done, .reply_to = mailbox}};
    pf_store_thread_post(store_thread, &missing.task);
    pf_store_thread_stop(store_thread);
    ck_assert_uint_eq(missing.dones, 0);

    pf_mailbox_close(mailbox);
    uv_run(&loop, UV_RUN_DEFAULT);
    ck_assert(missing.dones == 1 && missing.task.err == PF_ENOTFOUND);
    ck_assert_int_eq(uv_loop_close(&loop), 0);
}
END_TEST

START_TEST(a_failure_spares_earlier_reads_and_later_tasks)
{
    pf_store_thread *store_thread = start_store_thread(empty_store(_i));
    job_task first = {.rows = 1};
    assert_ok(call(store_thread, &first, run_submit));
    static job_task tasks[4];
    tasks[0] = (job_task){.task.run = run_get, .job.seq = first.job.seq};
    tasks[1] = (job_task){.task.run = run_submit, .rows = 1};
    tasks[2] = (job_task){.task.run = run_bad_sql};
    tasks[3] = (job_task){.task.run = run_submit, .rows = 1};
    post_together(store_thread, tasks, 4);
    WAIT_UNTIL(tasks[3].dones);

    bool shared_its_fate = tasks[1].transaction == tasks[2].transaction;
    assert_ok(tasks[0].task.err);
    ck_assert_int_eq(tasks[1].task.err, shared_its_fate ? PF_ESTORE : PF_OK);
    ck_assert_int_eq(tasks[2].task.err, PF_ESTORE);
    assert_contains(tasks[2].task.why.text, "no_such_table");
    assert_ok(tasks[3].task.err);
    assert_ok(call(store_thread, &first, run_count_batches));
    ck_assert_uint_eq(first.rows, shared_its_fate ? 2 : 3);
    WAIT_UNTIL(pf_store_thread_healthy(store_thread));
    pf_store_thread_stop(store_thread);
}
END_TEST

static void limit_file_size(rlim_t bytes)
{
    struct rlimit limit;
    getrlimit(RLIMIT_FSIZE, &limit);
    limit.rlim_cur = MIN(bytes, limit.rlim_max);
    ck_assert_int_eq(setrlimit(RLIMIT_FSIZE, &limit), 0);
}

static pf_err run_probe_outside_transaction(pf_task *task, pf_store *store)
{
    pf_store_rollback(store);
    bool passed = pf_store_probe(store, NULL) == PF_OK;
    job_task_of(task, store)->rows = passed;
    return pf_store_begin(store, false, &task->why);
}

START_TEST(a_full_disk_stops_writes_but_not_reads_and_then_clears)
{
    pf_store_thread *store_thread = start_store_thread(empty_store(ON_SQLITE));
    job_task first = {.rows = 1};
    assert_ok(call(store_thread, &first, run_submit));

    limit_file_size(900000);
    job_task big = {.rows = PF_BATCH_ROWS};
    while (call(store_thread, &big, run_upload) == PF_OK) {
        ck_assert_uint_lt(big.upload.rows, 100000);
    }
    ck_assert_int_eq(big.task.err, PF_ESTORE);
    pf_store_thread_abandon(store_thread, &big.upload);
    assert_ok(call(store_thread, &first, run_get));
    job_task probe = {0};
    assert_ok(call(store_thread, &probe, run_probe_outside_transaction));
    ck_assert(!probe.rows && !pf_store_thread_healthy(store_thread));

    limit_file_size(RLIM_INFINITY);
    WAIT_UNTIL(pf_store_thread_healthy(store_thread));
    WAIT_UNTIL(call(store_thread, &probe, run_count_batches) == PF_OK && probe.rows == 1);
    big.upload = (pf_upload){0};
    assert_ok(call(store_thread, &big, run_submit));
    pf_store_thread_stop(store_thread);
}
END_TEST

START_TEST(the_store_thread_sweeps_by_itself)
{
    pf_store_options options = empty_store(_i);
    options.retention_ms = 1;
    pf_store_thread *store_thread = start_store_thread(options);
    job_task empty = {0};
    assert_ok(call(store_thread, &empty, run_submit));
    WAIT_UNTIL(call(store_thread, &empty, run_get) == PF_ENOTFOUND);
    pf_store_thread_stop(store_thread);
}
END_TEST

typedef struct {
    pf_store_listener listener;
    _Atomic int64_t last_work;
} work_listener;

static void on_event(void *context, pf_store_event event, int64_t job_seq)
{
    if (event == PF_EVENT_WORK) {
        ((work_listener *)context)->last_work = job_seq;
    }
}

START_TEST(listeners_hear_every_node_also_after_a_lost_connection)
{
    pf_store_options options = empty_store(ON_POSTGRES);
    pf_store_thread *store_thread = start_store_thread(options);
    ck_assert(pf_store_thread_shared(store_thread));
    work_listener heard = {{.on_event = on_event, .context = &heard}, -1};
    pf_store_thread_listen(store_thread, &heard.listener);
    job_task own = {.task = {.run = run_submit, .kind = PF_TASK_SUBMIT}, .rows = 1};
    assert_ok(pf_store_thread_call(store_thread, &own.task));
    WAIT_UNTIL(heard.last_work == own.job.seq);

    postgres_sql("SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE application_name = 'pushfan'");
    WAIT_UNTIL(heard.last_work == 0 && pf_store_thread_healthy(store_thread) &&
               call(store_thread, &own, run_get) == PF_OK);
    pf_job job = submit_job(open_store(options), default_spec(), 1);
    WAIT_UNTIL(heard.last_work == job.seq);
    pf_store_thread_unlisten(store_thread, &heard.listener);
    pf_store_thread_stop(store_thread);
}
END_TEST

void add_tests(TCase *tests)
{
    add_store_fixture(tests, true);
    add_store_test(tests, tasks_share_transactions_keep_their_order_and_finish_before_the_stop);
    add_store_test(tests, a_slow_task_holds_up_no_other_kind);
    tcase_add_test(tests, done_runs_on_the_loop_that_asked_for_it);
    add_store_test(tests, a_failure_spares_earlier_reads_and_later_tasks);
    tcase_add_test(tests, a_full_disk_stops_writes_but_not_reads_and_then_clears);
    add_store_test(tests, the_store_thread_sweeps_by_itself);
    tcase_add_test(tests, listeners_hear_every_node_also_after_a_lost_connection);
}
