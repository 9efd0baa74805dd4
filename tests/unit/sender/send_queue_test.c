#include "sender/origin_limits.h"
#include "sender/send_queue.h"
#include "support/suite.h"

enum {
    ROWS = 1000,
    MAX_JOBS = 3,
    HIGH = 0,
    NORMAL,
    LOW,
};

static const int64_t NOW_US = 1000000000;

static pf_send_queue queue;
static pf_identity_limits identity;
static pf_send_job jobs[MAX_JOBS];
static pf_slice slices[MAX_JOBS];
static pf_delivery *rows[MAX_JOBS][ROWS];
static size_t job_count;

static void setup(void)
{
    pf_send_queue_init(&queue);
    job_count = 0;
}

static void teardown(void)
{
    for (size_t i = 0; i < job_count; i++) {
        PF_LIST_EACH (link, &slices[i].waiting) {
            pf_send_queue_remove(&queue, PF_CONTAINER(link, pf_delivery, link));
        }
        for (size_t row = 0; row < ROWS; row++) {
            pf_delivery_free(rows[i][row]);
        }
    }
    ck_assert_uint_eq(queue.waiting, 0);
    pf_send_queue_deinit(&queue);
}

static pf_slice *add_job(unsigned priority, double rate)
{
    size_t i = job_count++;

    jobs[i] = (pf_send_job){.priority = priority, .rate = rate, .nodes = 1};
    pf_slice_init(&slices[i], &jobs[i], &identity);
    for (size_t row = 0; row < ROWS; row++) {
        rows[i][row] = pf_delivery_new(&(pf_recipient){0}, (pf_str){0});
        pf_slice_add(&slices[i], rows[i][row]);
    }
    pf_send_queue_add(&queue, &slices[i]);
    return &slices[i];
}

/* Returns the last. */
static pf_delivery *take(size_t count)
{
    pf_delivery *delivery = NULL;

    while (count-- > 0) {
        pf_slice *slice = pf_must(pf_send_queue_next(&queue, NOW_US));
        delivery = PF_CONTAINER(slice->waiting.next, pf_delivery, link);
        pf_send_queue_take(&queue, delivery, false, NOW_US);
    }
    return delivery;
}

static uint32_t taken(const pf_slice *slice)
{
    return ROWS - slice->waiting_count;
}

START_TEST(high_job_gets_the_very_next_stream)
{
    add_job(NORMAL, 0);
    take(100);
    pf_slice *alert = add_job(HIGH, 0);
    ck_assert_ptr_eq(take(1)->slice, alert);
}
END_TEST

START_TEST(equal_jobs_share_equally)
{
    pf_slice *first = add_job(NORMAL, 0);
    pf_slice *second = add_job(NORMAL, 0);

    take(800);
    ck_assert_uint_eq(taken(first), 400);
    ck_assert_uint_eq(taken(second), 400);
}
END_TEST

START_TEST(no_priority_starves)
{
    pf_slice *high = add_job(HIGH, 0);
    pf_slice *normal = add_job(NORMAL, 0);
    pf_slice *low = add_job(LOW, 0);

    take(900);
    ck_assert_uint_ge(taken(high), 780);
    ck_assert_uint_ge(taken(normal), 45);
    ck_assert_uint_ge(taken(low), 45);
}
END_TEST

START_TEST(job_held_by_its_rate_does_not_hold_up_a_lower_one)
{
    pf_slice *paced = add_job(HIGH, 1);
    pf_slice *bulk = add_job(LOW, 0);
    int64_t wake_us = INT64_MAX;

    take(ROWS + 1);
    ck_assert_uint_eq(taken(paced), 1);
    ck_assert_uint_eq(bulk->waiting_count, 0);
    ck_assert(!pf_send_queue_ready(&queue, true, NOW_US, &wake_us));
    ck_assert(wake_us > NOW_US && wake_us <= NOW_US + 1000000);
    ck_assert(pf_send_queue_ready(&queue, true, wake_us, &wake_us));
}
END_TEST

START_TEST(row_put_back_goes_next_even_after_its_slice_ran_out)
{
    add_job(NORMAL, 0);
    take(ROWS);
    ck_assert_ptr_null(pf_send_queue_next(&queue, NOW_US));
    pf_send_queue_put_back(&queue, rows[0][7]);
    ck_assert_ptr_eq(take(1), rows[0][7]);
}
END_TEST

void add_tests(TCase *tests)
{
    tcase_add_checked_fixture(tests, setup, teardown);
    tcase_add_test(tests, high_job_gets_the_very_next_stream);
    tcase_add_test(tests, equal_jobs_share_equally);
    tcase_add_test(tests, no_priority_starves);
    tcase_add_test(tests, job_held_by_its_rate_does_not_hold_up_a_lower_one);
    tcase_add_test(tests, row_put_back_goes_next_even_after_its_slice_ran_out);
}
