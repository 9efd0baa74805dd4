#include "load/merge.h"

#include <math.h>

#include "base/clock.h"
#include "base/mem.h"

#define MAX_APART_MS (INT64_C(365) * 86400000)

enum {
    NOTABLE_APART_MS = 100
};

pf_err pf_load_check_mergeable(pf_load_result *const *parts, size_t count, const pf_load_result *part, pf_why *why)
{
    size_t runs = part->run_count;

    for (size_t i = 0; i < count; i++) {
        const pf_load_result *other = parts[i];
        for (size_t j = 0; j < other->run_count * part->run_count; j++) {
            if (other->ids[j % other->run_count] == part->ids[j / other->run_count]) {
                return pf_fail(why, PF_EINVAL, "holds a run that was already given");
            }
        }
        if (other->paced != part->paced) {
            return pf_fail(why, PF_EINVAL, "runs with a rate and runs flat out measure different latencies");
        }
        if (!other->browsers.count != !part->browsers.count) {
            return pf_fail(why, PF_EINVAL, "either all runs have --receivers, or none");
        }
        if (other->step_count != part->step_count) {
            return pf_fail(why, PF_EINVAL, "all runs must have the same number of steps");
        }
        if (llabs(other->started_ms - part->started_ms) > MAX_APART_MS) {
            return pf_fail(why, PF_EINVAL, "started more than a year apart from another run");
        }
        runs += other->run_count;
    }
    return runs <= PF_LOAD_MAX_RUNS ? PF_OK
                                    : pf_fail(why, PF_ETOOBIG, "at most %d runs can be merged", PF_LOAD_MAX_RUNS);
}

/* NaN stands for no rate at all. */
static double add_rates(double a, double b)
{
    return isnan(a) ? b : isnan(b) ? a : a + b;
}

static void merge_tally(pf_load_tally *sum, const pf_load_tally *part, int64_t offset_us, bool first)
{
    pf_load_tally_merge(sum, part);
    sum->set_rate = first ? part->set_rate : add_rates(sum->set_rate, part->set_rate);
    sum->from_us = first ? part->from_us + offset_us : MIN(sum->from_us, part->from_us + offset_us);
    sum->to_us = MAX(sum->to_us, part->to_us + offset_us);
    sum->accepted_to_us = MAX(sum->accepted_to_us, part->accepted_to_us + offset_us);
    sum->last_ended_us = MAX(sum->last_ended_us, part->last_ended_us + offset_us);
}

/* What of a count falls between two shares of its time. Neighbouring pieces add up exactly. */
static uint64_t piece(uint64_t count, double from, double to)
{
    return (uint64_t)round((double)count * to) - (uint64_t)round((double)count * from);
}

/* Machines' points do not line up. Counts are shared out by overlap, or rates would show ripples that never were;
 * a histogram goes whole to where its middle falls. */
static void spread_point(pf_load_timeline *timeline, const pf_load_point *point, int64_t offset_us)
{
    const pf_load_counts *counts = &point->counts;
    int64_t from_us = point->from_us + offset_us;
    int64_t length_us = MAX(point->to_us - point->from_us, 1);

    for (size_t i = (size_t)(from_us / timeline->interval_us);
         i < timeline->count && timeline->points[i]->from_us < from_us + length_us; i++) {
        pf_load_point *into = timeline->points[i];
        int64_t begin_us = MAX(into->from_us - from_us, 0);
        int64_t end_us = MIN(into->to_us - from_us, length_us);
        double from = (double)begin_us / (double)length_us;
        double to = (double)end_us / (double)length_us;

        into->counts.sent += piece(counts->sent, from, to);
        into->counts.accepted += piece(counts->accepted, from, to);
        into->counts.errors += piece(counts->errors, from, to);
        into->counts.delivery.received += piece(counts->delivery.received, from, to);
        into->counts.delivery.repeated += piece(counts->delivery.repeated, from, to);
        into->counts.delivery.undecryptable += piece(counts->delivery.undecryptable, from, to);
        int64_t middle_us = (into->from_us + into->to_us) / 2 - from_us;
        if (middle_us >= 0 && middle_us < length_us) {
            into->set_rate = add_rates(into->set_rate, point->set_rate);
        }
        if (begin_us <= length_us / 2 && length_us / 2 < end_us) {
            pf_latency_merge(&into->counts.latency, &counts->latency);
            pf_latency_merge(&into->counts.delivery.latency, &counts->delivery.latency);
        }
    }
}

static int64_t offset_of(const pf_load_result *sum, const pf_load_result *part)
{
    return (part->started_ms - sum->started_ms) * 1000;
}

static void merge_timelines(pf_load_result *sum, pf_load_result *const *parts, size_t count)
{
    pf_load_timeline *timeline = &sum->timeline;
    int64_t end_us = 0;

    timeline->interval_us = 1;
    for (size_t i = 0; i < count; i++) {
        const pf_load_timeline *own = &parts[i]->timeline;
        timeline->interval_us = MAX(timeline->interval_us, own->interval_us);
        if (own->count > 0) {
            const pf_load_point *last = own->points[own->count - 1];
            end_us = MAX(end_us, MAX(last->to_us, last->from_us + 1) + offset_of(sum, parts[i]));
        }
    }
    while (end_us > timeline->interval_us * PF_LOAD_POINTS) {
        timeline->interval_us *= 2;
    }
    for (int64_t from_us = 0; from_us < end_us; from_us += timeline->interval_us) {
        pf_load_point *point = timeline->points[timeline->count++] = PF_NEW(pf_load_point);
        point->from_us = from_us;
        point->to_us = MIN(from_us + timeline->interval_us, end_us);
        point->set_rate = NAN;
    }
    for (size_t i = 0; i < count; i++) {
        for (size_t j = 0; j < parts[i]->timeline.count; j++) {
            spread_point(timeline, parts[i]->timeline.points[j], offset_of(sum, parts[i]));
        }
    }
}

static void merge_thresholds(pf_thresholds *sum, const pf_thresholds *part)
{
    for (pf_threshold which = 0; which < PF_THRESHOLD_COUNT; which++) {
        double limit = part->limit[which];
        if (part->set[which] && sum->set[which]) {
            limit = which == PF_MIN_RATE ? sum->limit[which] + limit : fmin(sum->limit[which], limit);
        }
        if (part->set[which]) {
            pf_threshold_set(sum, which, limit);
        }
    }
}

static void merge_browsers(pf_load_browsers *sum, const pf_load_browsers *part)
{
    sum->count += part->count;
    sum->offline += part->offline;
    sum->disconnections += part->disconnections;
    sum->busy_share = fmax(sum->busy_share, part->busy_share);
    pf_latency_merge(&sum->drain, &part->drain);
    if (part->trouble[0]) {
        memcpy(sum->trouble, part->trouble, sizeof sum->trouble);
    }
}

/* Keeps a text that all have in common. */
static void merge_text(char *sum, size_t size, const char *part, const char *otherwise)
{
    if (part[0]) {
        pf_str_copy(sum, size, pf_str_of(!sum[0] || strcmp(sum, part) == 0 ? part : otherwise));
    }
}

static void merge_part(pf_load_result *sum, const pf_load_result *part)
{
    int64_t offset_us = offset_of(sum, part);
    bool first = sum->run_count == 0;

    memcpy(sum->ids + sum->run_count, part->ids, part->run_count * sizeof *part->ids);
    sum->run_count += part->run_count;
    merge_text(sum->target, sizeof sum->target, part->target, "several origins");
    merge_text(sum->plan, sizeof sum->plan, part->plan, "different plans");
    merge_text(sum->payloads, sizeof sum->payloads, part->payloads, "mixed");
    merge_text(sum->protocol, sizeof sum->protocol, part->protocol, "mixed");
    merge_text(sum->crypto, sizeof sum->crypto, part->crypto, "mixed");
    merge_thresholds(&sum->thresholds, &part->thresholds);
    merge_browsers(&sum->browsers, &part->browsers);
    sum->stopped_early |= part->stopped_early;
    sum->interrupted |= part->interrupted;
    sum->threads += part->threads;
    sum->peak_connections += part->peak_connections;
    sum->connections_opened += part->connections_opened;

    if (pf_load_has_warmup(part)) {
        merge_tally(&sum->steps[0], &part->steps[0], offset_us, !pf_load_has_warmup(sum));
    }
    for (size_t i = 1; i < sum->step_count; i++) {
        merge_tally(&sum->steps[i], &part->steps[i], offset_us, first);
    }
    merge_tally(&sum->total, &part->total, offset_us, first);
    for (size_t cause = 0; cause < PF_CAUSE_COUNT; cause++) {
        if (part->details[cause][0]) {
            memcpy(sum->details[cause], part->details[cause], PF_DETAIL_SIZE);
        }
    }
    for (size_t limit = 0; limit < PF_LIMIT_COUNT; limit++) {
        sum->limited_us[limit] += part->limited_us[limit];
    }
}

static void describe_plan(pf_load_result *sum, size_t count, int64_t apart_ms)
{
    pf_buf text = {0};
    char time[PF_TIME_TEXT_SIZE];

    pf_buf_printf(&text, "%zu × (%s)", count, sum->plan);
    if (apart_ms >= NOTABLE_APART_MS) {
        pf_buf_printf(&text, ", started up to %s apart", pf_duration_format(apart_ms, time));
    }
    pf_str_copy(sum->plan, sizeof sum->plan, pf_buf_str(&text));
    pf_buf_deinit(&text);
}

pf_load_result *pf_load_merge(pf_load_result *const *parts, size_t count)
{
    pf_load_result *sum = PF_NEW(pf_load_result);
    int64_t latest_ms = parts[0]->started_ms;

    sum->paced = parts[0]->paced;
    sum->step_count = parts[0]->step_count;
    sum->started_ms = parts[0]->started_ms;
    for (size_t i = 0; i < count; i++) {
        sum->started_ms = MIN(sum->started_ms, parts[i]->started_ms);
        latest_ms = MAX(latest_ms, parts[i]->started_ms);
    }
    for (size_t i = 0; i < count; i++) {
        merge_part(sum, parts[i]);
    }
    merge_timelines(sum, parts, count);
    if (count > 1) {
        describe_plan(sum, count, latest_ms - sum->started_ms);
    }
    return sum;
}
