#include "sender/pace.h"
#include "support/suite.h"

static const int64_t START_US = 1000000000;

START_TEST(senders_share_the_rate_equally)
{
    static const double rates[] = {3, 500, 80000};
    pf_pace pace = {0};
    pf_credit credits[2] = {0};
    double sent[2] = {0};

    for (int64_t now_us = START_US; now_us < START_US + 100000000; now_us += 1000) {
        for (size_t i = 0; i < 2; i++) {
            size_t allowed = pf_pace_allow(&pace, &credits[i], rates[_i], 1000, now_us);
            credits[i].messages -= allowed;
            sent[i] += (double)allowed;
        }
    }
    ck_assert_double_eq_tol(sent[0], rates[_i] * 50, rates[_i] / 2);
    ck_assert_double_eq_tol(sent[1], rates[_i] * 50, rates[_i] / 2);
}
END_TEST

START_TEST(idle_time_earns_only_a_small_burst)
{
    pf_pace pace = {0};
    pf_credit credit = {0};
    size_t burst = 0;

    for (size_t allowed; (allowed = pf_pace_allow(&pace, &credit, 1000, 1000, START_US)); credit.messages -= allowed) {
        burst += allowed;
    }
    ck_assert_uint_le(burst, 25);
    ck_assert_int_gt(credit.from_us, START_US);
}
END_TEST

START_TEST(senders_that_book_and_leave_hold_up_the_next_only_briefly)
{
    pf_pace pace = {0};
    pf_credit credit = {0};

    for (int i = 0; i < 10000; i++) {
        pf_pace_allow(&pace, &(pf_credit){0}, 100, 1, START_US);
    }
    ck_assert_uint_eq(pf_pace_allow(&pace, &credit, 100, 1, START_US + 1100000), 1);
}
END_TEST

void add_tests(TCase *tests)
{
    tcase_add_test(tests, senders_that_book_and_leave_hold_up_the_next_only_briefly);
    tcase_add_loop_test(tests, senders_share_the_rate_equally, 0, 3);
    tcase_add_test(tests, idle_time_earns_only_a_small_burst);
}
