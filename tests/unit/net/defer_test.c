#include "net/defer.h"

#include "support/suite.h"

static pf_deferred costly[100];
static size_t costly_run, costly_run_before_cheap;

static void on_costly(pf_deferred *task)
{
    ck_assert_ptr_eq(task, &costly[costly_run++]);
}

static void on_cheap(pf_deferred *task)
{
    (void)task;
    costly_run_before_cheap = costly_run;
}

static void on_closed(pf_deferred *task)
{
    (void)task;
    ck_assert_uint_eq(costly_run, PF_COUNT(costly) - 1);
}

START_TEST(costly_tasks_run_in_order_and_hold_up_no_other)
{
    uv_loop_t loop;
    pf_defer_queue queue;
    pf_deferred cheap;
    pf_deferred last;
    ck_assert_int_eq(uv_loop_init(&loop), 0);
    pf_defer_queue_init(&queue, &loop);
    for (size_t i = 0; i < PF_COUNT(costly); i++) {
        pf_deferred_init(&costly[i], on_costly);
        pf_defer_costly(&queue, &costly[i]);
    }
    pf_deferred_cancel(&costly[PF_COUNT(costly) - 1]);
    uv_run(&loop, UV_RUN_NOWAIT);

    pf_deferred_init(&cheap, on_cheap);
    pf_deferred_init(&last, on_closed);
    pf_defer(&queue, &cheap);
    pf_defer_queue_close(&queue, &last);
    uv_run(&loop, UV_RUN_DEFAULT);
    ck_assert_uint_eq(costly_run_before_cheap, 8);
    ck_assert_int_eq(uv_loop_close(&loop), 0);
}
END_TEST

void add_tests(TCase *tests)
{
    tcase_add_test(tests, costly_tasks_run_in_order_and_hold_up_no_other);
}
