#include "sender/breaker.h"
#include "support/suite.h"

static const pf_fault_record refused = {.verdict.reason = PF_REASON_CONNECT};

static void fail_probe(pf_breaker *breaker, int64_t now_us)
{
    ck_assert(pf_breaker_claim_probe(breaker, now_us));
    pf_breaker_probe_failed(breaker, &refused, 10000, now_us);
    breaker->probing = false;
}

static void fault(pf_breaker *breaker, unsigned times, bool distinct)
{
    while (times-- > 0) {
        pf_breaker_faulted(breaker, distinct, &refused, 1000000);
    }
}

START_TEST(an_answer_ends_a_run_of_faults)
{
    pf_breaker breaker = {0};

    fault(&breaker, 63, true);
    pf_breaker_answered(&breaker);
    fault(&breaker, 63, true);
    fault(&breaker, 1000, false);
    ck_assert(!breaker.down);
    fault(&breaker, 1, true);
    ck_assert(breaker.down);
}
END_TEST

START_TEST(an_old_fault_does_not_use_up_the_grace)
{
    const int64_t hour_us = 3600000000;
    pf_breaker breaker = {0};

    pf_breaker_faulted(&breaker, true, &refused, hour_us);
    pf_breaker_faulted(&breaker, true, &refused, 2 * hour_us);
    ck_assert(!pf_breaker_in_grace(&breaker, hour_us / 1000, 2 * hour_us, 2 * hour_us));
    pf_breaker_faulted(&breaker, true, &refused, 48 * hour_us);
    ck_assert(pf_breaker_in_grace(&breaker, hour_us / 1000, 48 * hour_us, 48 * hour_us));
}
END_TEST

START_TEST(only_one_probe_goes_at_a_time)
{
    pf_breaker breaker = {0};

    fault(&breaker, 100, true);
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
    ck_assert_int_eq(breaker.fault.confirmed_us, 0);

    int64_t third_us = breaker.next_probe_us;
    fail_probe(&breaker, third_us);
    ck_assert_int_eq(breaker.fault.confirmed_us, third_us);
    pf_breaker_answered(&breaker);
    ck_assert(!breaker.down && breaker.fault.confirmed_us == 0);
}
END_TEST

START_TEST(workers_reporting_one_outage_count_once)
{
    pf_breaker breaker = {0};

    for (int worker = 0; worker < 8; worker++) {
        pf_breaker_probe_failed(&breaker, &refused, 10000, 1000 + worker);
    }
    ck_assert(breaker.down && breaker.fault.confirmed_us == 0);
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

START_TEST(grace_runs_from_the_first_fault_or_a_later_start)
{
    const int64_t second = 1000000;
    pf_breaker breaker = {0};

    fault(&breaker, 1, true);
    ck_assert(pf_breaker_in_grace(&breaker, 60000, -1000 * second, 60 * second));
    ck_assert(!pf_breaker_in_grace(&breaker, 60000, -1000 * second, 61 * second));
    ck_assert(pf_breaker_in_grace(&breaker, 60000, 50 * second, 109 * second));
    ck_assert(!pf_breaker_in_grace(&breaker, 60000, 50 * second, 110 * second));
    ck_assert(!pf_breaker_in_grace(&breaker, 60000, 61 * second, 62 * second));
    ck_assert(!pf_breaker_in_grace(&breaker, 0, 0, second));
}
END_TEST

void add_tests(TCase *tests)
{
    tcase_add_test(tests, grace_runs_from_the_first_fault_or_a_later_start);
    tcase_add_test(tests, an_answer_ends_a_run_of_faults);
    tcase_add_test(tests, an_old_fault_does_not_use_up_the_grace);
    tcase_add_test(tests, only_one_probe_goes_at_a_time);
    tcase_add_test(tests, rows_pay_only_after_three_probes_have_failed);
    tcase_add_test(tests, workers_reporting_one_outage_count_once);
    tcase_add_test(tests, probes_thin_out_to_one_in_five_seconds);
}
