#include "base/mem.h"
#include "base/random.h"
#include "dispatch/throttle.h"
#include "support/suite.h"

enum {
    FLAT_OUT = 20000,
    STEP_US = 1000
};

/* A sender that obeys the throttle, against a service with a token bucket and devices that refuse at random. */
typedef struct {
    double service_rate; /* 0 for no limit */
    double demand;       /* 0 for flat out */
    double device_share;
    int64_t retry_after_ms;

    pf_throttle throttle;
    pf_prng prng;
    int64_t now_us;
    double owed, bucket;
    double accepted, refused;
} world;

static void simulate(world *w, int seconds)
{
    w->accepted = w->refused = 0;
    for (int64_t end_us = w->now_us + seconds * 1000000L; w->now_us < end_us; w->now_us += STEP_US) {
        pf_throttle_sample sample = {.retry_after_ms = w->retry_after_ms};
        double demand = w->demand > 0 ? w->demand : FLAT_OUT;
        double rate = w->throttle.limit > 0 ? MIN(w->throttle.limit, demand) : demand;

        w->bucket = MIN(w->bucket + w->service_rate * STEP_US / 1e6, w->service_rate / 10);
        w->owed += w->now_us < w->throttle.paused_until_us ? 0 : rate * STEP_US / 1e6;
        while (w->owed >= 1) {
            bool taken = (w->service_rate == 0 || w->bucket >= 1) && pf_prng_unit(&w->prng) >= w->device_share;
            w->owed--;
            w->bucket -= taken;
            sample.answered += taken;
            sample.throttled += !taken;
        }
        w->accepted += sample.answered;
        w->refused += sample.throttled;
        pf_throttle_observe(&w->throttle, &sample, w->now_us);
    }
}

START_TEST(scattered_429s_do_not_slow_the_origin)
{
    world w = {.device_share = 0.05, .now_us = 1};
    simulate(&w, 30);
    ck_assert_double_eq_tol(w.accepted + w.refused, FLAT_OUT * 30, 1);
}
END_TEST

START_TEST(sender_settles_near_the_services_limit_and_recovers_when_it_goes)
{
    static const double limits[] = {50, 500, 8000};
    world w = {.service_rate = limits[_i], .now_us = 1};

    simulate(&w, 60);
    ck_assert_double_gt(w.accepted, w.service_rate * 60 * 0.6);
    ck_assert_double_lt(w.refused, w.accepted * 0.25);

    w.service_rate = 0;
    simulate(&w, 20);
    ck_assert_double_eq(w.throttle.limit, 0);
}
END_TEST

START_TEST(limit_outlasts_the_lull_before_a_wave_of_retries)
{
    world w = {.service_rate = 500, .now_us = 1};

    simulate(&w, 10);
    w.demand = 20;
    simulate(&w, 80);
    ck_assert(w.throttle.limit > 0 && w.throttle.limit < 1000);
    simulate(&w, 60);
    ck_assert_double_eq(w.throttle.limit, 0);
}
END_TEST

START_TEST(total_refusal_pauses_the_origin_for_its_retry_after)
{
    world w = {.device_share = 1, .retry_after_ms = 30000, .now_us = 1};

    simulate(&w, 29);
    ck_assert_double_le(w.refused, 40);
    ck_assert_int_gt(w.throttle.paused_until_us, w.now_us);
}
END_TEST

START_TEST(refusals_that_slowing_does_not_cure_do_not_bring_sending_to_a_crawl)
{
    world w = {.device_share = 0.35, .now_us = 1};

    simulate(&w, 60);
    ck_assert_double_gt(w.accepted + w.refused, FLAT_OUT * 60 * 0.5);
}
END_TEST

void add_tests(TCase *tests)
{
    tcase_add_test(tests, scattered_429s_do_not_slow_the_origin);
    tcase_add_loop_test(tests, sender_settles_near_the_services_limit_and_recovers_when_it_goes, 0, 3);
    tcase_add_test(tests, limit_outlasts_the_lull_before_a_wave_of_retries);
    tcase_add_test(tests, total_refusal_pauses_the_origin_for_its_retry_after);
    tcase_add_test(tests, refusals_that_slowing_does_not_cure_do_not_bring_sending_to_a_crawl);
}
