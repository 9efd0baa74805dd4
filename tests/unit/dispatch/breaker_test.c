#include "dispatch/breaker.h"
#include "support/suite.h"

static const pf_trouble refused = {.verdict.reason = PF_REASON_CONNECT};

static void fail_probe(pf_breaker *breaker, int64_t now_us)
{
    ck_assert(pf_breaker_claim_probe(breaker, now_us));
    pf_breaker_probe_failed(breaker, &refused, 10000, now_us, now_us / 1000);
    breaker->probing = false;
}

START_TEST(an_answer_ends_a_run_of_faults)
{
    pf_breaker breaker = {0};

    pf_breaker_faulted(&breaker, 63, &refused);
    pf_breaker_answered(&breaker);
    pf_breaker_faulted(&breaker, 63, &refused);
    ck_assert(!breaker.down);
    pf_breaker_faulted(&breaker, 1, &refused);
    ck_assert(breaker.down);
}
END_TEST

START_TEST(only_one_probe_goes_at_a_time)
{
    pf_breaker breaker = {0};

    pf_breaker_faulted(&breaker, 100, &refused);
    ck_assert(pf_breaker_claim_probe(&breaker, 1));
    ck_assert(!pf_breaker_claim_probe(&breaker, INT64_MAX));
}
END_TEST

START_TEST(rows_pay_only_after_three_probes_have_failed)
{
    pf_breaker breaker = {0};

    fail_probe(&breaker, 1000);
    ck_assert(!pf_breaker_claim_probe(&breaker, breaker.next_probe_us - 1));
    fail_probe(&breaker, breaker.next_probe_us);
    ck_assert_int_eq(breaker.confirmed_ms, 0);

    int64_t third_us = breaker.next_probe_us;
    fail_probe(&breaker, third_us);
    ck_assert_int_eq(breaker.confirmed_ms, third_us / 1000);
    pf_breaker_answered(&breaker);
    ck_assert(!breaker.down && breaker.confirmed_ms == 0);
}
END_TEST

START_TEST(workers_reporting_one_outage_count_once)
{
    pf_breaker breaker = {0};

    for (int worker = 0; worker < 8; worker++) {
        pf_breaker_probe_failed(&breaker, &refused, 10000, 1000 + worker, 1);
    }
    ck_assert(breaker.down && breaker.confirmed_ms == 0);
}
END_TEST

START_TEST(probes_thin_out_to_one_in_five_seconds)
{
    pf_breaker breaker = {0};
    int64_t now_us = 0;

    for (int i = 0; i < 100; i++) {
        now_us = breaker.next_probe_us;
        fail_probe(&breaker, now_us);
    }
    ck_assert_int_eq(breaker.next_probe_us - now_us, 5000000);
}
END_TEST

void add_tests(TCase *tests)
{
    tcase_add_test(tests, an_answer_ends_a_run_of_faults);
    tcase_add_test(tests, only_one_probe_goes_at_a_time);
    tcase_add_test(tests, rows_pay_only_after_three_probes_have_failed);
    tcase_add_test(tests, workers_reporting_one_outage_count_once);
    tcase_add_test(tests, probes_thin_out_to_one_in_five_seconds);
}
