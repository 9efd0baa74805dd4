#include "load/result.h"

#include <math.h>
#include <stdio.h>

#include "base/clock.h"
#include "base/mem.h"

/* A limit that bound for less of the run than this did not shape its figures. */
#define MIN_LIMITED_SHARE 0.1

void pf_load_counts_merge(pf_load_counts *sum, const pf_load_counts *part)
{
    sum->sent += part->sent;
    sum->accepted += part->accepted;
    sum->errors += part->errors;
    pf_latency_merge(&sum->latency, &part->latency);
}

void pf_load_tally_merge(pf_load_tally *sum, const pf_load_tally *part)
{
    pf_load_counts_merge(&sum->counts, &part->counts);
    for (size_t i = 0; i < PF_LOAD_CODES; i++) {
        sum->codes[i] += part->codes[i];
    }
    for (size_t i = 0; i < PF_CAUSE_COUNT; i++) {
        sum->causes[i] += part->causes[i];
    }
    sum->last_sent_us = MAX(sum->last_sent_us, part->last_sent_us);
    sum->last_ended_us = MAX(sum->last_ended_us, part->last_ended_us);
}

static void halve(pf_load_timeline *timeline)
{
    for (size_t i = 0; i < timeline->count; i += 2) {
        pf_load_point *kept = timeline->points[i];
        pf_load_point *merged = timeline->points[i + 1];
        pf_load_counts_merge(&kept->counts, &merged->counts);
        kept->to_us = merged->to_us;
        free(merged);
        timeline->points[i / 2] = kept;
    }
    timeline->count /= 2;
    timeline->interval_us *= 2;
}

void pf_load_timeline_add(pf_load_timeline *timeline, const pf_load_counts *counts, int64_t now_us)
{
    pf_load_point *last = timeline->count ? timeline->points[timeline->count - 1] : NULL;

    if (!last || last->to_us / timeline->interval_us > last->from_us / timeline->interval_us) {
        int64_t from_us = last ? last->to_us : 0;
        if (timeline->count == PF_LOAD_POINTS) {
            halve(timeline);
        }
        last = timeline->points[timeline->count++] = PF_NEW(pf_load_point);
        last->from_us = from_us;
    }
    last->to_us = now_us;
    pf_load_counts_merge(&last->counts, counts);
}

void pf_load_result_free(pf_load_result *result)
{
    for (size_t i = 0; result && i < result->timeline.count; i++) {
        free(result->timeline.points[i]);
    }
    free(result);
}

static const pf_load_tally *tally_of(const pf_load_result *result, size_t step)
{
    return step == PF_ALL_STEPS ? &result->total : &result->steps[step];
}

double pf_load_seconds(const pf_load_result *result, size_t step)
{
    const pf_schedule *schedule = &result->plan->schedule;
    const pf_load_tally *tally = tally_of(result, step);
    int64_t from_us = schedule->steps[step == PF_ALL_STEPS ? 1 : step].from_us;
    int64_t to_us = MIN(step == PF_ALL_STEPS ? schedule->end_us : schedule->steps[step].to_us, result->stopped_us);

    /* Flat out, the pushes in flight at the end are a burst that the service still had to work off. */
    to_us = MAX(to_us == PF_NEVER_US ? 0 : to_us, schedule->paced ? tally->last_sent_us : tally->last_ended_us);
    return (double)MAX(to_us - from_us, 0) / 1e6;
}

double pf_load_rate(const pf_load_result *result, size_t step)
{
    double seconds = pf_load_seconds(result, step);
    return seconds > 0 ? (double)tally_of(result, step)->counts.sent / seconds : 0;
}

double pf_load_error_rate(const pf_load_counts *counts)
{
    return counts->errors ? (double)counts->errors / (double)(counts->errors + counts->accepted) : 0;
}

const char *pf_load_cause_name(size_t cause)
{
    return cause == PF_CAUSE_UNFINISHED ? "unfinished"
           : cause == PF_CAUSE_EXPIRED  ? "expired"
           : cause == PF_REASON_NONE    ? "other"
                                        : pf_reason_name((pf_reason)cause);
}

const char *pf_load_protocol_name(pf_protocol protocol)
{
    return protocol == PF_PROTOCOL_HTTP2 ? "HTTP/2" : protocol == PF_PROTOCOL_HTTP1 ? "HTTP/1.1" : NULL;
}

pf_load_bottleneck pf_load_find_bottleneck(const pf_load_result *result)
{
    static const char *const limits[PF_LIMIT_COUNT][3] = {
        [PF_LIMIT_CPU] = {"cpu", "The generator was the bottleneck: it was short of CPU",
                          "The service may take more. Give the generator more cores, or a machine of its own."},
        [PF_LIMIT_CONNECTING] = {"connecting", "Pushes were waiting for connections to open",
                                 "A --warmup keeps the first connections out of the figures."},
        [PF_LIMIT_CONNECTIONS] = {"connections", "Every stream that the generator could open was in use",
                                  "Unless the service had slowed, its cap was the bottleneck: raise --connections or "
                                  "--streams."},
        [PF_LIMIT_CONFIGURED_RATE] = {"configured_rate", "The generator was held to the origin's configured rate",
                                      "Remove `rate` from the origin to go faster."},
        [PF_LIMIT_UNFINISHED] = {"unfinished", "The generator held as many unfinished pushes as it can",
                                 "They were waiting for retries or for slow replies."},
    };
    pf_load_bottleneck found = {0};
    size_t worst = PF_LIMIT_CPU;

    for (size_t i = PF_LIMIT_CPU; i < PF_LIMIT_COUNT; i++) {
        worst = result->limited_us[i] > result->limited_us[worst] ? i : worst;
    }
    int64_t watched_us = 0;
    for (size_t i = 0; i < PF_LIMIT_COUNT; i++) {
        watched_us += result->limited_us[i];
    }
    double share = (double)result->limited_us[worst] / (double)MAX(watched_us, 1);
    if (share >= MIN_LIMITED_SHARE) {
        found.name = limits[worst][0];
        snprintf(found.text, sizeof found.text, "%s for %.0f%% of the run. %s", limits[worst][1], share * 100,
                 limits[worst][2]);
    }
    return found;
}

static pf_load_check judge(const char *name, bool passed, const char *what, const char *actual, const char *limit)
{
    pf_load_check check = {.name = name, .passed = passed};
    snprintf(check.text, sizeof check.text, "%s was %s, against a limit of %s", what, actual, limit);
    return check;
}

size_t pf_load_checks(const pf_load_result *result, pf_load_check checks[PF_LOAD_CHECKS])
{
    const pf_load_plan *plan = result->plan;
    double p99_ms = pf_latency_quantile_ms(&result->total.counts.latency, 0.99);
    double error_rate = pf_load_error_rate(&result->total.counts);
    double rate = pf_load_rate(result, PF_ALL_STEPS);
    uint64_t replies = 0;
    size_t count = 0;

    for (size_t i = 0; i < PF_LOAD_CODES; i++) {
        replies += result->total.codes[i];
    }
    if (replies == 0) {
        checks[count++] = (pf_load_check){"answered", false, "no measured push was answered"};
    }
    if (plan->max_p99_ms >= 0) {
        checks[count++] =
            judge("max_p99", p99_ms <= plan->max_p99_ms, "p99", PF_FIGURE(ms, p99_ms), PF_FIGURE(ms, plan->max_p99_ms));
    }
    if (plan->max_error_rate >= 0) {
        checks[count++] = judge("max_error_rate", error_rate <= plan->max_error_rate, "the error rate",
                                PF_FIGURE(share, error_rate), PF_FIGURE(share, plan->max_error_rate));
    }
    if (plan->min_rate >= 0) {
        checks[count++] = judge("min_rate", rate >= plan->min_rate, "the rate", PF_FIGURE(count, rate),
                                PF_FIGURE(count, plan->min_rate));
    }
    return count;
}

bool pf_load_passed(const pf_load_result *result)
{
    pf_load_check checks[PF_LOAD_CHECKS];
    bool passed = true;

    for (size_t i = pf_load_checks(result, checks); i-- > 0;) {
        passed &= checks[i].passed;
    }
    return passed;
}

const char *pf_figure_count(double value, char out[PF_FIGURE_SIZE])
{
    if (value >= 100) {
        return pf_count_text((uint64_t)round(fmin(value, 1e19)), out);
    }
    snprintf(out, PF_FIGURE_SIZE, "%.3g", value);
    return out;
}

const char *pf_figure_ms(double ms, char out[PF_FIGURE_SIZE])
{
    if (isnan(ms)) {
        return "-";
    }
    bool seconds = ms >= 999.5;
    double value = seconds ? ms / 1000 : ms;
    snprintf(out, PF_FIGURE_SIZE, "%.*f %s", value < 10 ? 2 : value < 100 ? 1 : 0, value, seconds ? "s" : "ms");
    return out;
}

const char *pf_figure_share(double share, char out[PF_FIGURE_SIZE])
{
    snprintf(out, PF_FIGURE_SIZE, share > 0 && share < 1e-6 ? "%.8f%%" : "%.3g%%", share * 100);
    return out;
}

void pf_load_add_target(const pf_load_plan *plan, pf_buf *out)
{
    size_t count = pf_audience_origin_count(plan->audience);

    if (count == 1) {
        pf_buf_add_text(out, pf_audience_origin(plan->audience, 0)->text);
    } else {
        pf_buf_printf(out, "%zu origins", count);
    }
}

void pf_load_add_plan(const pf_load_plan *plan, pf_buf *out)
{
    const pf_schedule *schedule = &plan->schedule;
    const pf_step *first = &schedule->steps[1];
    char time[PF_TIME_TEXT_SIZE];

    if (!schedule->paced) {
        pf_buf_add_text(out, "flat out");
    } else if (schedule->step_count == 2) {
        pf_buf_printf(out, "%s a second", PF_FIGURE(count, first->rate));
    } else {
        pf_buf_printf(out, "%zu steps from %s to %s a second", schedule->step_count - 1, PF_FIGURE(count, first->rate),
                      PF_FIGURE(count, schedule->steps[schedule->step_count - 1].rate));
    }
    if (schedule->end_us == PF_NEVER_US) {
        pf_buf_printf(out, " for %s pushes", PF_FIGURE(count, schedule->requests));
    } else {
        pf_buf_printf(out, " for %s", pf_duration_format((schedule->end_us - first->from_us + 500) / 1000, time));
    }
    if (first->ramp_us > 0) {
        pf_buf_printf(out, ", ramping over %s", pf_duration_format(first->ramp_us / 1000, time));
    }
    if (first->from_us > 0) {
        pf_buf_printf(out, ", after %s of warm-up", pf_duration_format(first->from_us / 1000, time));
    }
}
