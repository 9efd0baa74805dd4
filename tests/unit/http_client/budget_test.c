#include "http_client/budget.h"

#include "support/suite.h"

enum {
    SOCKETS = 4
};

static pf_socket_permit permits[SOCKETS];
static bool asked[SOCKETS];

static void give_way(pf_socket_permit *permit)
{
    asked[permit - permits] = true;
}

static void on_granted(pf_claim *claim)
{
    (void)claim;
    ck_abort_msg("nothing was released");
}

static void on_closed(pf_deferred *task)
{
    (void)task;
}

START_TEST(the_liveliest_half_is_never_asked_to_give_way)
{
    uv_loop_t loop;
    pf_defer_queue deferred;
    pf_budget budget;
    uv_loop_init(&loop);
    pf_defer_queue_init(&deferred, &loop);
    pf_budget_init(&budget, &loop, &deferred, SOCKETS);

    for (size_t i = 0; i < SOCKETS; i++) {
        permits[i].give_way = give_way;
        pf_budget_take(&budget, &permits[i]);
        pf_budget_mark(&budget, &permits[i], PF_SOCKET_BUSY);
        permits[i].since_ms = 1; /* its turn is long over */
    }
    pf_budget_mark(&budget, &permits[0], PF_SOCKET_BUSY);

    pf_claim claims[SOCKETS];
    for (size_t i = 0; i < SOCKETS; i++) {
        claims[i].on_granted = on_granted;
        pf_list_init(&claims[i].link);
        ck_assert(!pf_budget_claim(&budget, &claims[i]));
    }
    ck_assert(!pf_budget_spare(&budget));
    while (!asked[1]) {
        uv_run(&loop, UV_RUN_ONCE);
    }
    ck_assert(!asked[0] && asked[2] && !asked[3]);

    pf_deferred last;
    pf_deferred_init(&last, on_closed);
    pf_budget_deinit(&budget);
    pf_defer_queue_close(&deferred, &last);
    uv_run(&loop, UV_RUN_DEFAULT);
    ck_assert_int_eq(uv_loop_close(&loop), 0);
}
END_TEST

void add_tests(TCase *tests)
{
    tcase_add_test(tests, the_liveliest_half_is_never_asked_to_give_way);
}
