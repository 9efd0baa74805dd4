#include "dispatch/queue.h"
#include "support/suite.h"

enum {
    ROWS = 1000,
    MAX_JOBS = 3
};

static const int64_t NOW_US = 1000000000;

static pf_queue queue;
static pf_outcome outcomes[ROWS];
static pf_batch batch = {.count = ROWS, .outcomes = outcomes};
static pf_parcel parcels[MAX_JOBS];
static size_t job_count;

static void setup(void)
{
    pf_queue_init(&queue);
    job_count = 0;
}

static void teardown(void)
{
    for (size_t i = 0; i < job_count; i++) {
        if (parcels[i].state->flow) {
            pf_queue_remove(&queue, parcels[i].state);
        }
        pf_pass_free(parcels[i].state);
        pf_order_unref(parcels[i].order);
    }
    ck_assert_uint_eq(queue.waiting, 0);
}

static pf_pass *add_job(pf_priority priority, double rate)
{
    pf_parcel *parcel = &parcels[job_count++];

    *parcel =
        (pf_parcel){.batch = &batch, .order = pf_order_new(&(pf_job_spec){.priority = priority, .rate = rate}, 0)};
    parcel->state = pf_pass_new(parcel, 0, 0);
    pf_queue_add(&queue, parcel->state);
    return parcel->state;
}

static void take(size_t count)
{
    for (uint32_t row; count-- > 0;) {
        ck_assert_ptr_nonnull(pf_queue_take(&queue, NOW_US, &row));
    }
}

START_TEST(high_job_gets_the_very_next_stream)
{
    uint32_t row;

    add_job(PF_PRIORITY_NORMAL, 0);
    take(100);
    pf_pass *alert = add_job(PF_PRIORITY_HIGH, 0);
    ck_assert_ptr_eq(pf_queue_take(&queue, NOW_US, &row), alert);
}
END_TEST

START_TEST(equal_jobs_share_equally)
{
    pf_pass *first = add_job(PF_PRIORITY_NORMAL, 0);
    pf_pass *second = add_job(PF_PRIORITY_NORMAL, 0);

    take(800);
    ck_assert_uint_eq(first->taken, 400);
    ck_assert_uint_eq(second->taken, 400);
}
END_TEST

START_TEST(no_priority_starves)
{
    pf_pass *high = add_job(PF_PRIORITY_HIGH, 0);
    pf_pass *normal = add_job(PF_PRIORITY_NORMAL, 0);
    pf_pass *low = add_job(PF_PRIORITY_LOW, 0);

    take(900);
    ck_assert_uint_ge(high->taken, 780);
    ck_assert_uint_ge(normal->taken, 45);
    ck_assert_uint_ge(low->taken, 45);
}
END_TEST

START_TEST(job_held_by_its_rate_does_not_hold_up_a_lower_one)
{
    pf_pass *paced = add_job(PF_PRIORITY_HIGH, 1);
    pf_pass *bulk = add_job(PF_PRIORITY_LOW, 0);
    int64_t wake_us = INT64_MAX;

    take(ROWS + 1);
    ck_assert_uint_eq(paced->taken, 1);
    ck_assert_uint_eq(bulk->waiting, 0);
    ck_assert(!pf_queue_ready(&queue, NOW_US, &wake_us));
    ck_assert(wake_us > NOW_US && wake_us <= NOW_US + 1000000);
    ck_assert(pf_queue_ready(&queue, wake_us, &wake_us));
}
END_TEST

START_TEST(outage_is_charged_at_the_jobs_rate_and_takes_none_of_it)
{
    pf_pass *pass = add_job(PF_PRIORITY_NORMAL, 10);

    ck_assert(pf_order_afford_charge(pass->parcel->order, ROWS, NOW_US));
    ck_assert(!pf_order_afford_charge(pass->parcel->order, ROWS, NOW_US + 99000000));
    ck_assert(pf_order_afford_charge(pass->parcel->order, ROWS, NOW_US + 100000000));
    take(1);
}
END_TEST

START_TEST(row_put_back_goes_next_even_after_its_pass_ran_out)
{
    pf_pass *pass = add_job(PF_PRIORITY_NORMAL, 0);
    uint32_t row;

    take(ROWS);
    ck_assert_ptr_null(pf_queue_take(&queue, NOW_US, &row));
    pf_queue_put_back(&queue, pass, 7);
    ck_assert_ptr_eq(pf_queue_take(&queue, NOW_US, &row), pass);
    ck_assert_uint_eq(row, 7);
}
END_TEST

void add_tests(TCase *tests)
{
    tcase_add_checked_fixture(tests, setup, teardown);
    tcase_add_test(tests, high_job_gets_the_very_next_stream);
    tcase_add_test(tests, equal_jobs_share_equally);
    tcase_add_test(tests, no_priority_starves);
    tcase_add_test(tests, job_held_by_its_rate_does_not_hold_up_a_lower_one);
    tcase_add_test(tests, outage_is_charged_at_the_jobs_rate_and_takes_none_of_it);
    tcase_add_test(tests, row_put_back_goes_next_even_after_its_pass_ran_out);
}
