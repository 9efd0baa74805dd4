/* Searching for capacity, and merging, on a virtual clock. */
#include <math.h>

#include "base/mem.h"
#include "base/random.h"
#include "load/checks.h"
#include "load/document.h"
#include "load/merge.h"
#include "sink/faults.h"
#include "support/suite.h"

enum {
    WARMUP_US = 1000000,
    TRIAL_US = 5000000,
    SAMPLES = 5000,
    MACHINES = 3,
};

typedef struct {
    uint64_t cap;
    bool queues; /* rather than refusing what is over its cap and a second's burst */
    int64_t pause_us;
    pf_rate_gate gate;
    int64_t now_us;
} service;

/* With the default lengths and thresholds. */
static bool holds(service *self, const pf_trial *trial)
{
    int64_t length_us = WARMUP_US + TRIAL_US * (trial->is_long ? PF_LONG_TRIAL_FACTOR : 1);
    double measured = 0;
    double bad = 0;

    for (uint64_t i = 0;; i++) {
        int64_t due_us = (int64_t)((double)i * 1e6 / trial->set_rate);
        if (due_us >= length_us) {
            break;
        }
        bool good = self->queues ? (double)i * 1e6 / (double)self->cap - (double)due_us <= 500000
                                 : pf_rate_gate_pass(&self->gate, self->cap, self->now_us + due_us);
        measured += due_us >= WARMUP_US;
        bad += due_us >= WARMUP_US && !good;
    }
    self->now_us += length_us + self->pause_us;
    return bad <= 0.01 * measured;
}

START_TEST(a_known_cap_is_found_within_a_tenth)
{
    static const uint64_t caps[] = {23, 99, 100, 450, 700, 777, 1500, 3100, 12345};

    for (size_t i = 0; i < PF_COUNT(caps) * 3; i++) {
        service it = {.cap = caps[i / 3], .queues = i % 3 == 0, .pause_us = i % 3 == 1 ? 100000 : 10000000};
        pf_capacity search = {0};
        pf_trial trial = {.set_rate = 100};
        do {
            trial.verdict = holds(&it, &trial) ? PF_TRIAL_HELD : PF_TRIAL_FAILED;
            trial.accepted_rate = fmin(trial.set_rate, (double)it.cap);
            search.trials[search.count++] = trial;
        } while (pf_capacity_next(&search, &trial));

        const pf_trial *best = pf_capacity_best(&search);
        ck_assert_msg(best->is_long && fabs(best->set_rate / (double)it.cap - 1) < 0.1 && search.count <= 20,
                      "%g for %lu after %zu trials", best->set_rate, it.cap, search.count);
    }
}
END_TEST

/* A trial that failed, in which the generator was short of CPU throughout. */
static pf_trial_verdict verdict_on(size_t cause)
{
    pf_load_result *result = PF_NEW(pf_load_result);
    pf_trial trial = {0};

    pf_threshold_set(&result->thresholds, PF_MAX_ERROR_RATE, 0.01);
    result->total.counts.sent = result->total.counts.accepted = result->total.codes[201] = 900;
    result->total.counts.errors = result->total.causes[cause] = 100;
    result->limited_us[PF_LIMIT_CPU] = TRIAL_US;
    pf_load_judge_trial(result, &trial);
    pf_load_result_free(result);
    return trial.verdict;
}

START_TEST(a_busy_generator_answers_for_late_pushes_but_not_for_refused_ones)
{
    ck_assert_int_eq(verdict_on(PF_CAUSE_UNFINISHED), PF_TRIAL_GENERATOR);
    ck_assert_int_eq(verdict_on(PF_REASON_THROTTLED), PF_TRIAL_FAILED);

    pf_capacity search = {{{.set_rate = 1000, .is_long = true}, {.set_rate = 1040, .verdict = PF_TRIAL_GENERATOR}}, 2};
    pf_buf text = {0};
    pf_capacity_describe(&search, &text);
    assert_contains(pf_buf_text(&text), "at least 1,000 a second. The generator gave out first");
    pf_buf_deinit(&text);
}
END_TEST

/* Five seconds at 1,000 a second, as it would come back from a file. Each machine is slower than the one before. */
static pf_load_result *simulate(size_t machine, int64_t *samples)
{
    pf_load_result *result = PF_NEW(pf_load_result);
    pf_load_counts *look = PF_NEW(pf_load_counts);
    pf_prng prng = {machine};
    pf_schedule schedule;

    assert_ok(pf_schedule_init(&schedule, &(pf_schedule_options){.rate = 1000, .requests = SAMPLES}, NULL));
    result->ids[result->run_count++] = machine;
    result->started_ms = 1700000000000 + 30 * (int64_t)machine;
    result->timeline.interval_us = 100000;
    for (int64_t i = 0; i < SAMPLES; i++) {
        samples[i] = (int64_t)(200 * exp(pf_prng_unit(&prng) * (double)(3 + 3 * machine)));
        look->sent++;
        look->accepted++;
        pf_latency_add(&look->latency, samples[i], 1);
        if (i % 53 == 52 || i == SAMPLES - 1) {
            pf_load_timeline_add(&result->timeline, look, (i + 1) * 1000);
            pf_load_counts_merge(&result->steps[1].counts, look);
            memset(look, 0, sizeof *look);
        }
    }
    result->total = result->steps[1];
    pf_load_result_close(result, &schedule, PF_NEVER_US);

    pf_buf json = {0};
    pf_load_write_json(result, &json);
    pf_load_result_free(result);
    assert_ok(pf_load_read_json(pf_buf_str(&json), &result, NULL));
    pf_buf_deinit(&json);
    free(look);
    return result;
}

static int compare_times(const void *a, const void *b)
{
    return (*(const int64_t *)a > *(const int64_t *)b) - (*(const int64_t *)a < *(const int64_t *)b);
}

START_TEST(merged_percentiles_are_those_of_the_pooled_samples)
{
    static int64_t pooled[MACHINES * SAMPLES];
    pf_load_result *parts[MACHINES];

    for (size_t i = 0; i < MACHINES; i++) {
        parts[i] = simulate(i, pooled + i * SAMPLES);
        assert_ok(pf_load_check_mergeable(parts, i, parts[i], NULL));
    }
    qsort(pooled, PF_COUNT(pooled), sizeof *pooled, compare_times);
    pf_load_result *sum = pf_load_merge(parts, MACHINES);

    for (size_t permille = 1; permille <= 1000; permille++) {
        size_t rank = PF_COUNT(pooled) * permille / 1000;
        double exact_ms = (double)pooled[rank - 1] / 1000;
        double merged_ms = pf_latency_quantile_ms(&sum->total.counts.latency, (double)permille / 1000);
        ck_assert_msg(merged_ms >= exact_ms && merged_ms <= exact_ms * 1.01, "%g for %g", merged_ms, exact_ms);
    }
    ck_assert_int_eq(sum->total.counts.latency.min_us, pooled[0]);
    ck_assert_double_eq_tol(pf_load_sent_rate(&sum->total), MACHINES * SAMPLES / 5.06, 0.01);

    /* Nothing is lost from the timeline, and a steady rate stays steady although the machines' points do not line up.
     */
    uint64_t sent = 0;
    uint64_t timed = 0;
    for (size_t i = 0; i < sum->timeline.count; i++) {
        const pf_load_point *point = sum->timeline.points[i];
        sent += point->counts.sent;
        timed += point->counts.latency.count;
        ck_assert(i == 0 || i >= 50 || (point->counts.sent == 300 && point->set_rate == 3000));
    }
    ck_assert(sent == PF_COUNT(pooled) && timed == sent);
    pf_load_result_free(sum);
    for (size_t i = 0; i < MACHINES; i++) {
        pf_load_result_free(parts[i]);
    }
}
END_TEST

START_TEST(a_service_that_queues_is_credited_with_the_rate_at_which_it_answered)
{
    pf_load_result *result = PF_NEW(pf_load_result);
    pf_schedule schedule;

    assert_ok(pf_schedule_init(&schedule, &(pf_schedule_options){.rate = 2000, .duration_ms = 7000}, NULL));
    result->total.counts.sent = result->total.counts.accepted = 14000;
    pf_latency_add(&result->total.counts.latency, 80000, 1);
    result->total.last_accepted_us = 20080000;
    pf_load_result_close(result, &schedule, PF_NEVER_US);
    ck_assert_double_eq(pf_load_sent_rate(&result->total), 2000);
    ck_assert_double_eq(pf_load_accepted_rate(&result->total), 700);
    pf_load_result_free(result);
}
END_TEST

void add_tests(TCase *tests)
{
    tcase_add_test(tests, a_known_cap_is_found_within_a_tenth);
    tcase_add_test(tests, a_busy_generator_answers_for_late_pushes_but_not_for_refused_ones);
    tcase_add_test(tests, merged_percentiles_are_those_of_the_pooled_samples);
    tcase_add_test(tests, a_service_that_queues_is_credited_with_the_rate_at_which_it_answered);
}
