#include "load/result.h"

#include <math.h>

#include "base/mem.h"

void pf_delivery_counts_merge(pf_delivery_counts *sum, const pf_delivery_counts *part)
{
    sum->received += part->received;
    sum->repeated += part->repeated;
    sum->undecryptable += part->undecryptable;
    sum->lost += part->lost;
    pf_latency_merge(&sum->latency, &part->latency);
}

void pf_load_counts_merge(pf_load_counts *sum, const pf_load_counts *part)
{
    sum->sent += part->sent;
    sum->accepted += part->accepted;
    sum->errors += part->errors;
    pf_latency_merge(&sum->latency, &part->latency);
    pf_delivery_counts_merge(&sum->delivery, &part->delivery);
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
    sum->last_accepted_us = MAX(sum->last_accepted_us, part->last_accepted_us);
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

static void close_tally(pf_load_tally *tally, bool paced, int64_t from_us, int64_t planned_to_us)
{
    /* Flat out, the pushes in flight at the end are a burst that the service still had to work off. */
    int64_t last_us = paced ? tally->last_sent_us : tally->last_ended_us;

    tally->from_us = from_us;
    tally->to_us = MAX(MAX(planned_to_us == PF_NEVER_US ? 0 : planned_to_us, last_us), from_us);
    /* The quickest answer shows the distance to the service, which is no part of falling behind. */
    tally->accepted_to_us = MAX(tally->to_us, tally->last_accepted_us - tally->counts.latency.min_us);
}

void pf_load_result_close(pf_load_result *result, const pf_schedule *schedule, int64_t stopped_us)
{
    int64_t end_us = MIN(schedule->end_us, stopped_us);

    result->paced = schedule->paced;
    result->stopped_early = stopped_us < PF_NEVER_US;
    result->step_count = schedule->step_count;
    for (size_t i = 0; i < schedule->step_count; i++) {
        const pf_step *step = &schedule->steps[i];
        close_tally(&result->steps[i], schedule->paced, step->from_us, MIN(step->to_us, stopped_us));
        result->steps[i].set_rate = schedule->paced ? step->rate : NAN;
    }
    close_tally(&result->total, schedule->paced, schedule->steps[1].from_us, end_us);
    result->total.set_rate = NAN;
    for (size_t i = 0; i < result->timeline.count; i++) {
        pf_load_point *point = result->timeline.points[i];
        int64_t middle_us = (point->from_us + point->to_us) / 2;
        point->set_rate = schedule->paced && middle_us < end_us ? pf_schedule_rate_at(schedule, middle_us) : NAN;
    }
}

bool pf_load_has_warmup(const pf_load_result *result)
{
    return result->steps[0].to_us > result->steps[0].from_us;
}

double pf_load_seconds(const pf_load_tally *tally)
{
    return (double)(tally->to_us - tally->from_us) / 1e6;
}

static double per_second(uint64_t count, int64_t us)
{
    return us > 0 ? (double)count * 1e6 / (double)us : 0;
}

double pf_load_sent_rate(const pf_load_tally *tally)
{
    return per_second(tally->counts.sent, tally->to_us - tally->from_us);
}

double pf_load_accepted_rate(const pf_load_tally *tally)
{
    return per_second(tally->counts.accepted, tally->accepted_to_us - tally->from_us);
}

double pf_load_delivery_share(const pf_load_counts *counts, uint64_t count)
{
    return (double)count / (double)MAX(counts->accepted, 1);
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

const char *pf_load_limit_name(pf_load_limit limit)
{
    static const char *const names[PF_LIMIT_COUNT] = {
        "none", "cpu", "connecting", "connections", "configured_rate", "unfinished"};
    return names[limit];
}
