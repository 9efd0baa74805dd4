#include "load/checks.h"

#include <stdio.h>

#include "base/mem.h"
#include "load/figures.h"

/* A limit that bound for less of the run than this did not shape its figures. */
#define MIN_LIMITED_SHARE 0.1

static double measure(const pf_load_result *result, pf_threshold which)
{
    const pf_load_counts *counts = &result->total.counts;

    switch (which) {
    case PF_MAX_P99:
        return pf_latency_quantile_ms(&counts->latency, 0.99);
    case PF_MAX_ERROR_RATE:
        return pf_load_error_rate(counts);
    case PF_MIN_RATE:
        return pf_load_sent_rate(&result->total);
    case PF_MAX_DELIVERY_P99:
        return pf_latency_quantile_ms(&counts->delivery.latency, 0.99);
    case PF_MAX_LOST:
        return pf_load_delivery_share(counts, counts->delivery.lost);
    case PF_MAX_REPEATED:
        return pf_load_delivery_share(counts, counts->delivery.repeated);
    default:
        return pf_load_delivery_share(counts, counts->delivery.undecryptable);
    }
}

static pf_load_check judge(const pf_load_result *result, pf_threshold which)
{
    static const char *(*const formats[])(double, char[PF_FIGURE_SIZE]) = {
        [PF_UNIT_MS] = pf_figure_ms, [PF_UNIT_SHARE] = pf_figure_share, [PF_UNIT_RATE] = pf_figure_count};
    const pf_threshold_kind *kind = &pf_threshold_kinds[which];
    double actual = measure(result, which);
    double limit = result->thresholds.limit[which];
    pf_load_check check = {.name = kind->name, .passed = which == PF_MIN_RATE ? actual >= limit : actual <= limit};
    char texts[2][PF_FIGURE_SIZE];

    snprintf(check.text, sizeof check.text, "%s was %s, against a limit of %s", kind->label,
             formats[kind->unit](actual, texts[0]), formats[kind->unit](limit, texts[1]));
    return check;
}

size_t pf_load_checks(const pf_load_result *result, pf_load_check checks[PF_LOAD_CHECKS])
{
    uint64_t replies = 0;
    size_t count = 0;

    for (size_t i = 0; i < PF_LOAD_CODES; i++) {
        replies += result->total.codes[i];
    }
    if (replies == 0) {
        checks[count++] = (pf_load_check){"answered", false, "no measured push was answered"};
    } else if (result->total.counts.accepted == 0) {
        checks[count++] = (pf_load_check){"accepted", false, "no measured push was accepted"};
    } else if (result->browsers.count > 0 && result->total.counts.delivery.received == 0) {
        checks[count++] = (pf_load_check){"received", false, "no measured push was received"};
    }
    if (result->search.count > 0 && !pf_capacity_best(&result->search)) {
        checks[count++] = (pf_load_check){"capacity", false, "no rate held"};
    }
    for (pf_threshold which = 0; which < PF_THRESHOLD_COUNT; which++) {
        if (result->thresholds.set[which]) {
            checks[count++] = judge(result, which);
        }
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

/* The errors that have a cause of their own, unlike those of pushes that merely waited too long. */
static uint64_t refusals(const pf_load_tally *tally)
{
    uint64_t late = tally->causes[PF_CAUSE_UNFINISHED] + tally->causes[PF_CAUSE_EXPIRED];
    return tally->counts.errors - MIN(late, tally->counts.errors);
}

pf_load_bottleneck pf_load_find_bottleneck(const pf_load_result *result)
{
    static const char *const limits[PF_LIMIT_COUNT][2] = {
        [PF_LIMIT_CPU] = {"The generator was the bottleneck: it was short of CPU",
                          "The service may take more. Give the generator more cores, or a machine of its own."},
        [PF_LIMIT_CONNECTING] = {"Pushes were waiting for connections to open",
                                 "A --warmup keeps the first connections out of the figures."},
        [PF_LIMIT_CONNECTIONS] = {"Every stream that the generator could open was in use",
                                  "Unless the service had slowed, its cap was the bottleneck: raise --connections or "
                                  "--streams."},
        [PF_LIMIT_CONFIGURED_RATE] = {"The generator was held to the origin's configured rate",
                                      "Remove `rate` from the origin to go faster."},
        [PF_LIMIT_UNFINISHED] = {"The generator held as many unfinished pushes as it can",
                                 "They were waiting for retries or for slow replies."},
    };
    pf_load_bottleneck found = {0};
    pf_load_limit worst = PF_LIMIT_CPU;
    double watched_us = 0;

    /* If no connection could be made, the errors say why, and nothing else mattered. */
    if (result->total.counts.sent == 0 && refusals(&result->total) > 0) {
        return found;
    }
    for (pf_load_limit limit = 0; limit < PF_LIMIT_COUNT; limit++) {
        watched_us += (double)result->limited_us[limit];
        worst = limit != PF_LIMIT_NONE && result->limited_us[limit] > result->limited_us[worst] ? limit : worst;
    }
    double share = (double)result->limited_us[worst] / MAX(watched_us, 1);
    if (result->browsers.busy_share >= MAX(share, MIN_LIMITED_SHARE)) {
        found = (pf_load_bottleneck){.name = "receivers", .ours = true};
        snprintf(found.text, sizeof found.text,
                 "The browsers were the bottleneck: they were short of CPU for %.0f%% of the run. Pushes may have "
                 "arrived sooner than it seems. Give the generator more cores, or use more machines.",
                 result->browsers.busy_share * 100);
    } else if (share >= MIN_LIMITED_SHARE) {
        found.name = pf_load_limit_name(worst);
        found.ours = worst == PF_LIMIT_CPU || worst == PF_LIMIT_CONFIGURED_RATE;
        snprintf(found.text, sizeof found.text, "%s for %.0f%% of the run. %s", limits[worst][0], share * 100,
                 limits[worst][1]);
    }
    return found;
}

/* Whether a threshold failed in a way that a slow generator cannot bring about. */
static bool service_failed(const pf_load_result *result)
{
    const pf_load_counts *counts = &result->total.counts;
    const pf_thresholds *thresholds = &result->thresholds;
    double refused = (double)refusals(&result->total) / (double)MAX(counts->accepted + counts->errors, 1);
    bool failed = thresholds->set[PF_MAX_ERROR_RATE] && refused > thresholds->limit[PF_MAX_ERROR_RATE];

    /* Browsers that fall behind make a service drop pushes, or send them again. */
    for (pf_threshold which = result->browsers.busy_share < MIN_LIMITED_SHARE ? PF_MAX_LOST : PF_MAX_UNDECRYPTABLE;
         which <= PF_MAX_UNDECRYPTABLE; which++) {
        failed |= thresholds->set[which] && !judge(result, which).passed;
    }
    return failed;
}

void pf_load_judge_trial(const pf_load_result *result, pf_trial *trial)
{
    pf_load_check checks[PF_LOAD_CHECKS];

    trial->verdict = PF_TRIAL_HELD;
    trial->rate = pf_load_sent_rate(&result->total);
    trial->accepted_rate = pf_load_accepted_rate(&result->total);
    trial->p99_ms = measure(result, PF_MAX_P99);
    trial->error_rate = measure(result, PF_MAX_ERROR_RATE);
    trial->delivery_p99_ms = measure(result, PF_MAX_DELIVERY_P99);
    trial->lost_share = measure(result, PF_MAX_LOST);
    for (size_t i = 0, count = pf_load_checks(result, checks); i < count; i++) {
        if (!checks[i].passed) {
            bool ours = pf_load_find_bottleneck(result).ours && !service_failed(result);
            trial->verdict = ours ? PF_TRIAL_GENERATOR : PF_TRIAL_FAILED;
            pf_str_copy(trial->cause, sizeof trial->cause, pf_str_of(checks[i].text));
            return;
        }
    }
}
