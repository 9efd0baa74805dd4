#include "sender/delivery.h"
#include "sender/retry.h"
#include "support/suite.h"

static const pf_retry_settings settings = {.max_attempts = 8, .base_delay_ms = 10000, .max_delay_ms = 60000};

static int64_t planned_wait(pf_setback setback)
{
    int64_t due_ms = 0;
    setback.ttl_s = setback.ttl_s ? setback.ttl_s : 86400;
    ck_assert_int_eq(pf_retry_plan(&settings, &setback, 0, &due_ms), PF_PENDING);
    return due_ms;
}

START_TEST(backoff_doubles_up_to_the_cap_with_half_of_it_jitter)
{
    static const int64_t backoff_ms[] = {10000, 20000, 40000, 60000, 60000};

    ck_assert_int_eq(planned_wait((pf_setback){.attempts = _i + 1}), backoff_ms[_i] / 2);
    ck_assert_int_eq(planned_wait((pf_setback){.attempts = _i + 1, .jitter = 0.5}), backoff_ms[_i] * 3 / 4);
}
END_TEST

START_TEST(retry_never_comes_before_retry_after)
{
    ck_assert_int_gt(planned_wait((pf_setback){.attempts = 1, .retry_after_ms = 900000}), 900000);
}
END_TEST

START_TEST(jitter_does_not_push_a_retry_past_the_ttl)
{
    ck_assert_int_lt(planned_wait((pf_setback){.attempts = 1, .jitter = 0.99, .ttl_s = 6}), 6000);
}
END_TEST

START_TEST(retries_end_with_the_attempts_or_the_ttl)
{
    int64_t due_ms;

    ck_assert_int_eq(pf_retry_plan(&settings, &(pf_setback){.attempts = 8, .ttl_s = 86400}, 0, &due_ms), PF_FAILED);
    ck_assert_int_eq(pf_retry_plan(&settings, &(pf_setback){.attempts = 1, .ttl_s = 0}, 0, &due_ms), PF_FAILED);
    pf_setback outlasted = {.attempts = 1, .retry_after_ms = 60000, .ttl_s = 30};
    ck_assert_int_eq(pf_retry_plan(&settings, &outlasted, 0, &due_ms), PF_EXPIRED);
}
END_TEST

START_TEST(ttl_shrinks_by_whole_seconds_waited)
{
    pf_send_job job = {.ttl_s = 60};
    const int64_t started_us = 5000000;

    ck_assert_uint_eq(pf_send_job_ttl_left(&job, started_us, 5999999), 60);
    ck_assert_uint_eq(pf_send_job_ttl_left(&job, started_us, 64999999), 1);
    ck_assert_uint_eq(pf_send_job_ttl_left(&job, started_us, 0), 60);
    ck_assert_int_eq(pf_send_job_expiry_us(&job, started_us), 65000000);
    job.ttl_s = 0;
    ck_assert_uint_eq(pf_send_job_ttl_left(&job, started_us, 999999999), 0);
    ck_assert_int_eq(pf_send_job_expiry_us(&job, started_us), INT64_MAX);
}
END_TEST

START_TEST(setbacks_that_share_their_jitter_fall_due_together)
{
    pf_setback setback = {.attempts = 1, .jitter = 0.5, .ttl_s = 86400};
    int64_t due_ms;

    for (int64_t now_ms = 0; now_ms < 7500; now_ms += 100) {
        ck_assert_int_eq(pf_retry_plan(&settings, &setback, now_ms, &due_ms), PF_PENDING);
        ck_assert_int_eq(due_ms, now_ms <= 2500 ? 7500 : 12500);
    }
}
END_TEST

START_TEST(a_free_setback_never_fails_its_row)
{
    ck_assert_int_eq(planned_wait((pf_setback){.attempts = 8, .level = 2}), 10000);
}
END_TEST

void add_tests(TCase *tests)
{
    tcase_add_loop_test(tests, backoff_doubles_up_to_the_cap_with_half_of_it_jitter, 0, 5);
    tcase_add_test(tests, retry_never_comes_before_retry_after);
    tcase_add_test(tests, jitter_does_not_push_a_retry_past_the_ttl);
    tcase_add_test(tests, retries_end_with_the_attempts_or_the_ttl);
    tcase_add_test(tests, ttl_shrinks_by_whole_seconds_waited);
    tcase_add_test(tests, setbacks_that_share_their_jitter_fall_due_together);
    tcase_add_test(tests, a_free_setback_never_fails_its_row);
}
