#include "base/mem.h"
#include "public/report_queue.h"
#include "public/write_queue.h"
#include "store/origins.h"
#include "support/suite.h"

static uv_loop_t loop;
static pf_mailbox *mailbox;
static pf_store_thread *store_thread;
static const pf_cpu_share share = {.cores = 1};

static void start_store(void)
{
    uv_loop_init(&loop);
    mailbox = pf_mailbox_new(&loop);
    assert_ok(
        pf_store_thread_start(&(pf_store_options){.url = "sqlite", .lease_timeout_ms = 60000}, &store_thread, NULL));
}

static void stop_store(void)
{
    pf_store_thread_stop(store_thread);
    pf_mailbox_close(mailbox);
    uv_run(&loop, UV_RUN_DEFAULT);
    ck_assert_int_eq(uv_loop_close(&loop), 0);
}

static pf_queued_write writes[4096];
static size_t posted, answered;

static void on_written(pf_queued_write *write)
{
    ck_assert_int_eq(write->write.err, PF_ENOTFOUND);
    answered++;
}

/* Posts until it is refused, and returns how many were taken. */
static size_t fill(pf_write_queue *queue, const char *user, bool leaves)
{
    size_t before = posted;
    do {
        writes[posted] = (pf_queued_write){{.list = "none"}, pf_str_of(user), .leaves = leaves, .done = on_written};
    } while (pf_write_queue_post(queue, &writes[posted]) && ++posted < PF_COUNT(writes));
    return posted - before;
}

START_TEST(one_user_cannot_fill_the_queue_and_a_full_one_can_be_left)
{
    start_store();
    pf_write_queue *queue = pf_write_queue_new(&loop, store_thread, mailbox, &share);

    ck_assert_uint_eq(fill(queue, "ann", false), 64);
    ck_assert_uint_eq(fill(queue, "bob", false), 64);
    ck_assert_uint_eq(fill(queue, "", false), 2048 - 2 * 64);
    ck_assert_uint_eq(fill(queue, "", true), 256);
    while (answered < posted) {
        uv_run(&loop, UV_RUN_ONCE);
    }
    pf_write_queue_close(queue);
    stop_store();
}
END_TEST

static pf_job job;

static pf_err make_job(pf_task *task, pf_store *store)
{
    pf_job_spec_init(&job.spec);
    job.spec.track = job.spec.draft = true;
    return pf_store_job_create(store, &job.spec, &(pf_upload){0}, NULL, &job, &task->why);
}

static pf_err explain_job(pf_task *task, pf_store *store)
{
    return pf_store_explain_jobs(store, &job, 1, &task->why);
}

static uint64_t shown(void)
{
    assert_ok(pf_store_thread_call(store_thread, &(pf_task){.run = explain_job}));
    return job.notes.shown;
}

START_TEST(many_reports_are_saved_in_short_transactions)
{
    start_store();
    assert_ok(pf_store_thread_call(store_thread, &(pf_task){.run = make_job}));
    pf_report_queue *queue = pf_report_queue_new(&loop, store_thread, mailbox, &share);
    pf_receipt receipt;

    memcpy(receipt.job_id, job.id, sizeof receipt.job_id);
    for (uint64_t i = 0; i < 2048; i++) {
        receipt.index = 64 * i;
        ck_assert(pf_report_queue_add(queue, &receipt, i % 2));
    }
    pf_report_queue_flush(queue, false);
    ck_assert_uint_eq(shown(), 512);
    while (!pf_report_queue_idle(queue)) {
        uv_run(&loop, UV_RUN_ONCE);
    }
    ck_assert_uint_eq(shown(), 2048);
    ck_assert_uint_eq(job.notes.clicked, 1024);
    pf_report_queue_close(queue);
    stop_store();
}
END_TEST

void add_tests(TCase *tests)
{
    tcase_add_test(tests, one_user_cannot_fill_the_queue_and_a_full_one_can_be_left);
    tcase_add_test(tests, many_reports_are_saved_in_short_transactions);
}
