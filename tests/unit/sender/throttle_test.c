#include "base/mem.h"
#include "base/random.h"
#include "sender/throttle.h"
#include "support/suite.h"

static const int64_t SECOND = 1000000;

static pf_throttle throttle;
static int64_t now_us;

static void setup(void)
{
    throttle = (pf_throttle){0};
    now_us = 1000 * SECOND;
}

/* A service with a token bucket, and a share of devices that always refuse. */
typedef struct {
    double rate, burst; /* a rate of 0 is no limit */
    double bad_share;
    int64_t retry_after_ms;
} service;

typedef struct {
    double accepted, refused;
} totals;

/* Sends as fast as the throttle allows, and at most 10,000 a second. */
static totals send_for(service to, int64_t length_us)
{
    pf_prng prng = {7};
    totals sum = {0};
    double tokens = to.burst;

    for (int64_t end_us = now_us + length_us; now_us < end_us;) {
        int64_t next_us = MAX(pf_throttle_ready_at(&throttle, now_us), now_us + 100);
        tokens = MIN(tokens + to.rate * (double)(next_us - now_us) / 1e6, to.burst);
        now_us = next_us;
        pf_throttle_send(&throttle, now_us);
        if (pf_prng_unit(&prng) >= to.bad_share && (to.rate == 0 || tokens >= 1)) {
            tokens--;
            sum.accepted++;
            pf_throttle_accepted(&throttle, 1, now_us * 1000, now_us);
        } else {
            sum.refused++;
            pf_throttle_refused(&throttle, now_us * 1000, to.retry_after_ms, 0, now_us);
        }
    }
    return sum;
}

static void refuse(unsigned count, int64_t sent_us, int64_t retry_after_ms)
{
    for (unsigned i = 0; i < count; i++) {
        pf_throttle_refused(&throttle, sent_us * 1000 + i, retry_after_ms, 0, now_us);
    }
}

START_TEST(scattered_refusals_change_nothing)
{
    totals sum = send_for((service){.bad_share = 0.05, .retry_after_ms = 900000}, 30 * SECOND);
    ck_assert_double_eq(sum.accepted + sum.refused, 300000);
}
END_TEST

START_TEST(a_limit_is_followed_from_thousands_a_second_to_one_a_minute)
{
    static const double rates[] = {2000, 100, 1000.0 / 60, 0.2, 1.0 / 60};
    double rate = rates[_i];
    double seconds = MAX(500 / rate, 60);
    totals sum = send_for((service){rate, MAX(rate / 10, 2), 0.01, 0}, (int64_t)(seconds * 1e6));

    ck_assert_double_gt(sum.accepted, 0.7 * rate * seconds);
    ck_assert_double_lt(sum.refused, 0.35 * sum.accepted);
}
END_TEST

START_TEST(the_limit_goes_when_the_service_relents)
{
    send_for((service){.rate = 1e-9}, 3600 * SECOND);
    ck_assert_double_eq(throttle.rate, PF_MIN_LEARNT_RATE);
    send_for((service){0}, 180 * SECOND);
    ck_assert(!pf_throttle_active(&throttle, now_us));
}
END_TEST

START_TEST(many_devices_that_always_refuse_are_tolerated)
{
    totals sum = send_for((service){.bad_share = 0.3 + 0.1 * _i}, 60 * SECOND);
    ck_assert_double_gt(sum.accepted + sum.refused, 0.5 * 600000);
}
END_TEST

START_TEST(twenty_refusals_in_a_row_pause_for_the_shortest_retry_after)
{
    refuse(18, now_us - 1000, 900000);
    refuse(1, now_us - 900, 60000);
    ck_assert_int_eq(throttle.paused_until_us, 0);
    refuse(1, now_us - 800, 900000);
    ck_assert_int_eq(pf_throttle_ready_at(&throttle, now_us), now_us + 60 * SECOND);
}
END_TEST

START_TEST(only_a_later_message_that_is_accepted_ends_a_pause)
{
    refuse(20, now_us - 1000, 86400000);
    pf_throttle_accepted(&throttle, 1, (now_us - 2000) * 1000, now_us);
    ck_assert_int_eq(throttle.paused_until_us, now_us + 900 * SECOND);
    pf_throttle_accepted(&throttle, 1, (now_us - 500) * 1000, now_us);
    ck_assert_int_le(throttle.paused_until_us, now_us);
}
END_TEST

void add_tests(TCase *tests)
{
    tcase_add_checked_fixture(tests, setup, NULL);
    tcase_add_test(tests, scattered_refusals_change_nothing);
    tcase_add_loop_test(tests, a_limit_is_followed_from_thousands_a_second_to_one_a_minute, 0, 5);
    tcase_add_test(tests, the_limit_goes_when_the_service_relents);
    tcase_add_loop_test(tests, many_devices_that_always_refuse_are_tolerated, 0, 4);
    tcase_add_test(tests, twenty_refusals_in_a_row_pause_for_the_shortest_retry_after);
    tcase_add_test(tests, only_a_later_message_that_is_accepted_ends_a_pause);
}
