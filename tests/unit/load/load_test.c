#include <math.h>

#include "base/mem.h"
#include "base/random.h"
#include "load/audience.h"
#include "load/checks.h"
#include "load/meter.h"
#include "support/suite.h"

static pf_schedule plan(pf_schedule_options options)
{
    pf_schedule schedule;
    pf_why why;

    ck_assert_msg(!pf_schedule_init(&schedule, &options, &why), "%s", why.text);
    return schedule;
}

START_TEST(a_set_rate_spaces_pushes_evenly)
{
    pf_schedule schedule = plan((pf_schedule_options){.rate = 400, .duration_ms = 30000, .warmup_ms = 1000});

    ck_assert_uint_eq(schedule.total, 12400);
    ck_assert_uint_eq(schedule.steps[1].first, 400);
    for (uint64_t number = 0; number < schedule.total; number += 7) {
        int64_t due_us = pf_schedule_due_us(&schedule, number);
        ck_assert_int_eq(due_us, number * 2500);
        ck_assert_uint_eq(pf_schedule_step_at(&schedule, due_us), number >= 400);
        ck_assert_uint_eq(pf_schedule_count_due(&schedule, due_us), number);
    }
}
END_TEST

START_TEST(a_count_ends_the_run_unless_the_duration_does_first)
{
    pf_schedule schedule = plan((pf_schedule_options){.rate = 3, .requests = 90, .warmup_ms = 500});

    ck_assert_uint_eq(schedule.total, 2 + 90);
    ck_assert_int_eq(schedule.end_us, 30500000);
    ck_assert_uint_eq(plan((pf_schedule_options){.rate = 3, .requests = 90, .duration_ms = 1000}).total, 3);
    ck_assert_int_eq(plan((pf_schedule_options){.requests = 90}).end_us, PF_NEVER_US);
}
END_TEST

START_TEST(a_ramp_moves_evenly_to_each_rate)
{
    pf_schedule schedule = plan((pf_schedule_options){.steps = "1000:4s, 200:3s", .ramp_ms = 2000});

    ck_assert_uint_eq(pf_schedule_count_due(&schedule, 1000000), 250);
    ck_assert_uint_eq(pf_schedule_count_due(&schedule, 2000000), 1000);
    ck_assert_uint_eq(pf_schedule_count_due(&schedule, 4000000), 3000);
    ck_assert_uint_eq(pf_schedule_count_due(&schedule, 5000000), 3800);
    ck_assert_uint_eq(schedule.total, 3000 + 1200 + 200);
    ck_assert_double_eq(pf_schedule_rate_at(&schedule, 500000), 250);
    ck_assert_double_eq(pf_schedule_rate_at(&schedule, 5000000), 600);
    ck_assert_uint_eq(plan((pf_schedule_options){.steps = "10,20,30", .duration_ms = 6000}).total, 120);
}
END_TEST

START_TEST(contradictory_plans_are_refused)
{
    static const struct {
        pf_schedule_options options;
        const char *message;
    } cases[] = {
        {{.steps = ""}, "takes up to"},
        {{.steps = "1,,2"}, "takes up to"},
        {{.steps = "nan"}, "takes up to"},
        {{.steps = "1:0"}, "takes up to"},
        {{.steps = "1,1,1,1,1,1,1,1,1,1,1,1,1,1,1,1,1,1,1,1,1,1,1,1,1,1,1,1,1,1,1,1,1"}, "takes up to"},
        {{.steps = "1:1s,2"}, "every step"},
        {{.steps = "1:1s", .duration_ms = 1}, "every step"},
        {{.steps = "1", .rate = 1}, "--rate"},
        {{.ramp_ms = 1}, "--ramp needs"},
        {{.rate = 1, .ramp_ms = 2, .duration_ms = 1}, "longer than the run"},
    };
    for (size_t i = 0; i < PF_COUNT(cases); i++) {
        pf_schedule schedule;
        pf_why why;
        ck_assert_int_eq(pf_schedule_init(&schedule, &cases[i].options, &why), PF_EINVAL);
        assert_contains(why.text, cases[i].message);
    }
}
END_TEST

static int compare(const void *a, const void *b)
{
    return (*(const int64_t *)a > *(const int64_t *)b) - (*(const int64_t *)a < *(const int64_t *)b);
}

START_TEST(quantiles_are_within_one_percent_and_never_low)
{
    static int64_t values[1000];
    static pf_latency halves[2];
    pf_prng prng = {1};

    ck_assert(isnan(pf_latency_quantile_ms(halves, 0.5)));
    for (size_t i = 0; i < PF_COUNT(values); i++) {
        values[i] = (int64_t)exp2(pf_prng_unit(&prng) * 36);
        pf_latency_add(&halves[i % 2], values[i], 1);
    }
    pf_latency_merge(&halves[0], &halves[1]);
    qsort(values, PF_COUNT(values), sizeof *values, compare);
    for (size_t i = 0; i < PF_COUNT(values); i++) {
        double exact_ms = (double)values[i] / 1000;
        double kept_ms = pf_latency_quantile_ms(halves, (double)(i + 1) / 1000);
        ck_assert_double_ge(kept_ms, exact_ms);
        ck_assert_double_le(kept_ms, exact_ms * 1.01);
    }
    ck_assert_int_eq(halves->min_us, values[0]);

    pf_latency_add(halves, INT64_MAX, 9000);
    ck_assert_double_gt(pf_latency_quantile_ms(halves, 0.11), 1e8);
}
END_TEST

START_TEST(a_long_timeline_stays_bounded_and_loses_nothing)
{
    static pf_load_counts counts = {.sent = 3};
    pf_load_result *result = PF_NEW(pf_load_result);
    pf_load_timeline *timeline = &result->timeline;
    uint64_t sent = 0;

    timeline->interval_us = 100;
    for (int64_t now_us = 51; now_us <= 51 * 5000; now_us += 51) {
        pf_load_timeline_add(timeline, &counts, now_us);
    }
    ck_assert_uint_ge(timeline->count, PF_LOAD_POINTS / 2);
    ck_assert_uint_le(timeline->count, PF_LOAD_POINTS);
    for (size_t i = 0; i < timeline->count; i++) {
        ck_assert_int_eq(timeline->points[i]->from_us, i ? timeline->points[i - 1]->to_us : 0);
        sent += timeline->points[i]->counts.sent;
    }
    ck_assert_uint_eq(sent, 15000);
    pf_load_result_free(result);
}
END_TEST

/* The verdict on a generator at 10,000 a second whose every sample looks like this. */
static const char *verdict_on(pf_meter_sample each, pf_origin_stats origin)
{
    pf_stats stats = {.origins = &origin, .origin_count = 1};
    pf_load_result *result = PF_NEW(pf_load_result);
    pf_meter meter = {0};

    pf_meter_init(&meter, 2);
    for (int64_t i = 1; i <= 20; i++) {
        pf_meter_sample sample = {i * each.now_us, i * each.idle_us, &stats, each.backlog, 10000, true, each.full};
        pf_meter_take_sample(&meter, &sample);
    }
    pf_meter_add_to(&meter, result);
    const char *name = pf_load_find_bottleneck(result).name;
    pf_meter_deinit(&meter);
    pf_load_result_free(result);
    return name;
}

static const char *verdict(int64_t period_us, int64_t idle_us, pf_origin_stats origin)
{
    return verdict_on((pf_meter_sample){.now_us = period_us, .idle_us = idle_us}, origin);
}

START_TEST(the_generator_is_blamed_only_when_it_falls_behind)
{
    pf_origin_stats keeping_up = {.connections = 1, .in_flight = 100, .queued = 50};
    pf_origin_stats behind = {.connections = 1, .in_flight = 100, .queued = 500};

    ck_assert_pstr_eq(verdict(50000, 0, keeping_up), NULL);
    ck_assert_pstr_eq(verdict(50000, 1000, behind), "cpu");
    ck_assert_pstr_eq(verdict(500000, 490000, keeping_up), "cpu");
    ck_assert_pstr_eq(verdict(50000, 40000, behind), "connections");
    behind.rate_limit = 5;
    ck_assert_pstr_eq(verdict(50000, 40000, behind), "configured_rate");
    behind.state = PF_ORIGIN_DOWN;
    ck_assert_pstr_eq(verdict(50000, 40000, behind), NULL);
    behind.connections = 0;
    ck_assert_pstr_eq(verdict(50000, 0, behind), NULL);
    ck_assert_pstr_eq(verdict(50000, 0, (pf_origin_stats){.queued = 500}), "connecting");
}
END_TEST

START_TEST(a_backlog_has_a_cause_even_with_nothing_in_flight)
{
    pf_meter_sample idle = {.now_us = 50000, .idle_us = 40000, .backlog = 1000000};

    ck_assert_pstr_eq(verdict_on(idle, (pf_origin_stats){.queued = 1024}), "connecting");
    ck_assert_pstr_eq(verdict_on(idle, (pf_origin_stats){.connections = 1, .queued = 1024}), "connections");
    ck_assert_pstr_eq(verdict_on(idle, (pf_origin_stats){.connections = 1}), "cpu");
    idle.full = true;
    ck_assert_pstr_eq(verdict_on(idle, (pf_origin_stats){.connections = 1}), "unfinished");
}
END_TEST

START_TEST(every_public_service_is_recognised)
{
    static const char *const urls[] = {
        "https://FCM.googleapis.com./fcm/send/{n}",
        "https://updates.push.services.mozilla.com/wpush/v2/a",
        "https://web.push.apple.com:443/a",
        "https://db5p.notify.windows.com/w/?token=a",
        "https://push.example.net/fcm.googleapis.com",
    };
    for (size_t i = 0; i < PF_COUNT(urls); i++) {
        pf_audience *audience;
        assert_ok(pf_audience_invent(urls[i], &audience, NULL));
        ck_assert_int_eq(pf_audience_refuse_public_services(audience, NULL) != PF_OK, i + 1 < PF_COUNT(urls));
        pf_audience_free(audience);
    }
}
END_TEST

START_TEST(a_number_cannot_change_the_host)
{
    pf_audience *audience;

    ck_assert_int_eq(pf_audience_invent("https://jmt{n}7.example/a", &audience, NULL), PF_EINVAL);
    ck_assert_int_eq(pf_audience_invent("https://a.example:{n}", &audience, NULL), PF_EINVAL);
}
END_TEST

void add_tests(TCase *tests)
{
    tcase_add_test(tests, a_set_rate_spaces_pushes_evenly);
    tcase_add_test(tests, a_count_ends_the_run_unless_the_duration_does_first);
    tcase_add_test(tests, a_ramp_moves_evenly_to_each_rate);
    tcase_add_test(tests, contradictory_plans_are_refused);
    tcase_add_test(tests, quantiles_are_within_one_percent_and_never_low);
    tcase_add_test(tests, a_long_timeline_stays_bounded_and_loses_nothing);
    tcase_add_test(tests, the_generator_is_blamed_only_when_it_falls_behind);
    tcase_add_test(tests, a_backlog_has_a_cause_even_with_nothing_in_flight);
    tcase_add_test(tests, every_public_service_is_recognised);
    tcase_add_test(tests, a_number_cannot_change_the_host);
}
