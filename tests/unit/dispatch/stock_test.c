#include <stdio.h>

#include "dispatch/depot.h"
#include "dispatch/stock.h"
#include "support/suite.h"

enum {
    WORKERS = 4,
    BUDGET = 48 << 20
};

static pf_depot depot = {.courier_count = WORKERS};
static pf_batch batch = {.count = PF_BATCH_ROWS, .size = 300000};
static pf_job job = {.total = 1000000};
static pf_stock stock;

static void setup(void)
{
    pf_stock_init(&stock, &depot, BUDGET);
}

static void teardown(void)
{
    PF_LIST_EACH (link, &stock.leases) {
        pf_lease *lease = PF_CONTAINER(link, pf_lease, feeder.link);
        pf_stock_remove(&stock, lease);
        free(lease);
    }
    ck_assert_uint_eq(stock.bytes, 0);
    pf_stock_deinit(&stock);
}

static pf_flow_key flow(pf_priority priority, int origin, int64_t job_seq)
{
    pf_flow_key key = {.priority = priority, .job_seq = job_seq};
    snprintf(key.origin, sizeof key.origin, "https://push%d.example", origin);
    return key;
}

static pf_stock_answer wants(pf_flow_key key)
{
    return pf_stock_wants(&stock, &key);
}

static pf_lease *lease(pf_flow_key key, unsigned *workers_seen)
{
    unsigned worker;
    ck_assert_int_eq(wants(key), PF_STOCK_WANTED);
    pf_lease *made = pf_stock_add(&stock, &key, &job, &batch, 1, &worker);
    *workers_seen |= 1U << worker;
    return made;
}

START_TEST(flow_gets_one_batch_until_it_runs_low_and_then_spreads_to_every_worker)
{
    pf_flow_key key = flow(PF_PRIORITY_NORMAL, 0, 1);
    unsigned seen = 0;

    pf_lease *latest = lease(key, &seen);
    ck_assert_int_eq(wants(key), PF_STOCK_ENOUGH);
    for (int i = 0; i < 2; i++) {
        pf_stock_underway(&stock, latest);
        ck_assert_ptr_nonnull(pf_stock_hungriest(&stock));
        while (wants(key) == PF_STOCK_WANTED) {
            latest = lease(key, &seen);
        }
    }
    ck_assert_uint_eq(seen, (1U << WORKERS) - 1);
}
END_TEST

START_TEST(stalled_origin_leaves_room_for_other_jobs_priorities_and_origins)
{
    pf_flow_key stalled = flow(PF_PRIORITY_NORMAL, 0, 1);
    unsigned seen = 0;
    int64_t job_seq = 2;

    while (wants(stalled) == PF_STOCK_WANTED) {
        pf_stock_underway(&stock, lease(stalled, &seen));
    }
    while (wants(flow(PF_PRIORITY_NORMAL, 0, job_seq)) == PF_STOCK_WANTED) {
        lease(flow(PF_PRIORITY_NORMAL, 0, job_seq++), &seen);
    }
    ck_assert_int_gt(job_seq, 10);
    ck_assert_int_eq(wants(flow(PF_PRIORITY_NORMAL, 0, job_seq)), PF_STOCK_ORIGIN_FULL);
    ck_assert_int_eq(wants(flow(PF_PRIORITY_HIGH, 0, job_seq)), PF_STOCK_WANTED);
    ck_assert_int_eq(wants(flow(PF_PRIORITY_NORMAL, 1, 1)), PF_STOCK_WANTED);
}
END_TEST

START_TEST(full_budget_still_serves_a_moving_flow_and_other_priorities)
{
    unsigned seen = 0;
    pf_lease *moving = lease(flow(PF_PRIORITY_NORMAL, 0, 1), &seen);
    int origin = 1;

    while (wants(flow(PF_PRIORITY_NORMAL, origin, 1)) == PF_STOCK_WANTED) {
        lease(flow(PF_PRIORITY_NORMAL, origin++, 1), &seen);
    }
    ck_assert_int_eq(wants(flow(PF_PRIORITY_NORMAL, origin, 1)), PF_STOCK_FULL);
    ck_assert_uint_lt(stock.bytes, BUDGET + 2 * batch.size);

    pf_stock_underway(&stock, moving);
    ck_assert_int_eq(wants(flow(PF_PRIORITY_NORMAL, 0, 1)), PF_STOCK_WANTED);
    ck_assert_int_eq(wants(flow(PF_PRIORITY_HIGH, origin, 2)), PF_STOCK_WANTED);
    ck_assert_int_eq(wants(flow(PF_PRIORITY_LOW, origin, 3)), PF_STOCK_WANTED);
}
END_TEST

void add_tests(TCase *tests)
{
    tcase_add_checked_fixture(tests, setup, teardown);
    tcase_add_test(tests, flow_gets_one_batch_until_it_runs_low_and_then_spreads_to_every_worker);
    tcase_add_test(tests, stalled_origin_leaves_room_for_other_jobs_priorities_and_origins);
    tcase_add_test(tests, full_budget_still_serves_a_moving_flow_and_other_priorities);
}
