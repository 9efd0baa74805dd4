#include <math.h>
#include <stdio.h>

#include "base/json_write.h"
#include "load/checks.h"
#include "load/document.h"

static double rounded(double value)
{
    return round(value * 1000) / 1000;
}

static void add_percentiles(const char *name, const pf_latency *latency, pf_buf *out)
{
    pf_json_open(out, name, '{');
    pf_json_double(out, "min", latency->count ? (double)latency->min_us / 1000 : NAN);
    pf_json_double(out, "mean", latency->count ? rounded(latency->sum_us / (double)latency->count / 1000) : NAN);
    for (size_t i = 0; i < PF_PERCENTILES; i++) {
        pf_json_double(out, pf_percentiles[i].name, pf_latency_quantile_ms(latency, pf_percentiles[i].share));
    }
    pf_json_close(out, '}');
}

static void add_histogram(const char *name, const pf_latency *latency, pf_buf *out)
{
    pf_json_open(out, name, '{');
    pf_json_int(out, "min_us", latency->min_us);
    pf_json_int(out, "max_us", latency->max_us);
    pf_json_double(out, "sum_us", latency->sum_us);
    pf_json_open(out, "buckets", '[');
    for (size_t slot = 0; slot < PF_LATENCY_SLOTS; slot++) {
        if (latency->slots[slot] > 0) {
            pf_json_open(out, NULL, '[');
            pf_json_int(out, NULL, pf_latency_slot_top_us(slot));
            pf_json_uint(out, NULL, latency->slots[slot]);
            pf_json_close(out, ']');
        }
    }
    pf_json_close(out, ']');
    pf_json_close(out, '}');
}

/* A point of the timeline has no percentiles, and losses have no time. */
static void add_counts(const pf_load_result *result, const pf_load_counts *counts, bool point, pf_buf *out)
{
    const pf_delivery_counts *delivery = &counts->delivery;

    pf_json_uint(out, "sent", counts->sent);
    pf_json_uint(out, "accepted", counts->accepted);
    pf_json_uint(out, "errors", counts->errors);
    if (!point) {
        add_percentiles("latency_ms", &counts->latency, out);
    }
    if (result->browsers.count > 0) {
        pf_json_open(out, "delivery", '{');
        pf_json_uint(out, "received", delivery->received);
        pf_json_uint(out, "repeated", delivery->repeated);
        pf_json_uint(out, "undecryptable", delivery->undecryptable);
        if (!point) {
            pf_json_uint(out, "lost", delivery->lost);
            add_percentiles("latency_ms", &delivery->latency, out);
        }
        pf_json_close(out, '}');
    }
}

static void add_histograms(const pf_load_result *result, const pf_load_counts *counts, pf_buf *out)
{
    add_histogram("histogram", &counts->latency, out);
    if (result->browsers.count > 0) {
        add_histogram("delivery_histogram", &counts->delivery.latency, out);
    }
}

static void add_tally(const pf_load_result *result, const pf_load_tally *tally, pf_buf *out)
{
    pf_json_double(out, "rate", rounded(pf_load_sent_rate(tally)));
    pf_json_double(out, "accepted_rate", rounded(pf_load_accepted_rate(tally)));
    pf_json_double(out, "duration_s", rounded(pf_load_seconds(tally)));
    add_counts(result, &tally->counts, false, out);
    pf_json_double(out, "error_rate", pf_load_error_rate(&tally->counts));
    pf_json_open(out, "codes", '{');
    for (size_t code = 0; code < PF_LOAD_CODES; code++) {
        if (tally->codes[code] > 0) {
            char name[8];
            snprintf(name, sizeof name, "%zu", code);
            pf_json_uint(out, name, tally->codes[code]);
        }
    }
    pf_json_close(out, '}');
    pf_json_open(out, "reasons", '{');
    for (size_t cause = 0; cause < PF_CAUSE_COUNT; cause++) {
        if (tally->causes[cause] > 0) {
            pf_json_uint(out, pf_load_cause_name(cause), tally->causes[cause]);
        }
    }
    pf_json_close(out, '}');
}

static void add_tally_data(const pf_load_result *result, const pf_load_tally *tally, pf_buf *out)
{
    pf_json_int(out, "from_us", tally->from_us);
    pf_json_int(out, "to_us", tally->to_us);
    pf_json_int(out, "accepted_to_us", tally->accepted_to_us);
    pf_json_int(out, "ended_us", tally->last_ended_us);
    add_histograms(result, &tally->counts, out);
}

static void add_step(const pf_load_result *result, const char *name, const pf_load_tally *step, pf_buf *out)
{
    pf_json_open(out, name, '{');
    pf_json_double(out, "set_rate", step->set_rate);
    add_tally(result, step, out);
    add_tally_data(result, step, out);
    pf_json_close(out, '}');
}

static void add_steps(const pf_load_result *result, pf_buf *out)
{
    if (pf_load_has_warmup(result)) {
        add_step(result, "warmup", &result->steps[0], out);
    }
    pf_json_open(out, "steps", '[');
    for (size_t i = 1; i < result->step_count; i++) {
        add_step(result, NULL, &result->steps[i], out);
    }
    pf_json_close(out, ']');
}

static void add_timeline(const pf_load_result *result, pf_buf *out)
{
    pf_json_int(out, "timeline_interval_us", result->timeline.interval_us);
    pf_json_open(out, "timeline", '[');
    for (size_t i = 0; i < result->timeline.count; i++) {
        const pf_load_point *point = result->timeline.points[i];
        pf_json_open(out, NULL, '{');
        pf_json_int(out, "from_us", point->from_us);
        pf_json_int(out, "to_us", point->to_us);
        pf_json_double(out, "set_rate", rounded(point->set_rate));
        add_counts(result, &point->counts, true, out);
        add_histograms(result, &point->counts, out);
        pf_json_close(out, '}');
    }
    pf_json_close(out, ']');
}

static void add_browsers(const pf_load_browsers *browsers, pf_buf *out)
{
    pf_json_open(out, "browsers", '{');
    pf_json_uint(out, "count", browsers->count);
    pf_json_uint(out, "disconnections", browsers->disconnections);
    pf_json_text(out, "detail", browsers->trouble[0] ? browsers->trouble : NULL);
    pf_json_double(out, "busy_share", rounded(browsers->busy_share));
    pf_json_uint(out, "offline", browsers->offline);
    pf_json_uint(out, "drained", browsers->drain.count);
    add_percentiles("drain_ms", &browsers->drain, out);
    add_histogram("drain_histogram", &browsers->drain, out);
    pf_json_close(out, '}');
}

static const char *blame(const pf_trial *trial)
{
    return !trial || trial->verdict == PF_TRIAL_HELD ? NULL
           : trial->verdict == PF_TRIAL_FAILED       ? "service"
                                                     : "generator";
}

static void add_search(const pf_load_result *result, pf_buf *out)
{
    const pf_trial *best = pf_capacity_best(&result->search);
    const pf_trial *ceiling = pf_capacity_ceiling(&result->search);

    pf_json_open(out, "capacity", '{');
    pf_json_double(out, "rate", best ? best->set_rate : NAN);
    pf_json_bool(out, "confirmed", best && best->is_long);
    pf_json_double(out, "failed_rate", ceiling ? ceiling->set_rate : NAN);
    pf_json_text(out, "limited_by", blame(ceiling));
    pf_json_open(out, "trials", '[');
    for (size_t i = 0; i < result->search.count; i++) {
        const pf_trial *trial = &result->search.trials[i];
        pf_json_open(out, NULL, '{');
        pf_json_double(out, "set_rate", trial->set_rate);
        pf_json_bool(out, "long", trial->is_long);
        pf_json_bool(out, "held", trial->verdict == PF_TRIAL_HELD);
        pf_json_text(out, "limited_by", blame(trial));
        pf_json_text(out, "cause", trial->cause[0] ? trial->cause : NULL);
        pf_json_double(out, "rate", rounded(trial->rate));
        pf_json_double(out, "accepted_rate", rounded(trial->accepted_rate));
        pf_json_double(out, "p99_ms", trial->p99_ms);
        pf_json_double(out, "error_rate", trial->error_rate);
        if (result->browsers.count > 0) {
            pf_json_double(out, "delivery_p99_ms", trial->delivery_p99_ms);
            pf_json_double(out, "lost_share", trial->lost_share);
        }
        pf_json_close(out, '}');
    }
    pf_json_close(out, ']');
    pf_json_close(out, '}');
}

static void add_verdict(const pf_load_result *result, pf_buf *out)
{
    pf_load_check checks[PF_LOAD_CHECKS];

    pf_json_text(out, "bottleneck", pf_load_find_bottleneck(result).name);
    pf_json_open(out, "thresholds", '{');
    for (pf_threshold which = 0; which < PF_THRESHOLD_COUNT; which++) {
        if (result->thresholds.set[which]) {
            pf_json_double(out, pf_threshold_kinds[which].name, result->thresholds.limit[which]);
        }
    }
    pf_json_close(out, '}');
    pf_json_open(out, "checks", '{');
    for (size_t i = 0, count = pf_load_checks(result, checks); i < count; i++) {
        pf_json_bool(out, checks[i].name, checks[i].passed);
    }
    pf_json_close(out, '}');
    pf_json_bool(out, "passed", pf_load_passed(result));
}

static void add_circumstances(const pf_load_result *result, pf_buf *out)
{
    pf_json_text(out, "target", result->target);
    pf_json_text(out, "plan", result->plan);
    pf_json_text(out, "payloads", result->payloads);
    pf_json_bool(out, "paced", result->paced);
    pf_json_time(out, "started_at", result->started_ms);
    pf_json_bool(out, "interrupted", result->interrupted);
    pf_json_bool(out, "stopped_early", result->stopped_early);
    pf_json_text(out, "protocol", result->protocol[0] ? result->protocol : NULL);
    pf_json_uint(out, "connections", result->peak_connections);
    pf_json_uint(out, "connections_opened", result->connections_opened);
    pf_json_uint(out, "threads", result->threads);
    pf_json_text(out, "crypto", result->crypto);
    pf_json_open(out, "runs", '[');
    for (size_t i = 0; i < result->run_count; i++) {
        char id[PF_U64_DIGITS];
        pf_json_str(out, NULL, pf_str_from_u64(result->ids[i], id));
    }
    pf_json_close(out, ']');
    pf_json_open(out, "limited_us", '{');
    for (pf_load_limit limit = 0; limit < PF_LIMIT_COUNT; limit++) {
        pf_json_int(out, pf_load_limit_name(limit), result->limited_us[limit]);
    }
    pf_json_close(out, '}');
}

/* What people read comes first, and the bulk last. */
void pf_load_write_json(const pf_load_result *result, pf_buf *out)
{
    pf_json_open(out, NULL, '{');
    add_tally(result, &result->total, out);
    pf_json_open(out, "details", '{');
    for (size_t cause = 0; cause < PF_CAUSE_COUNT; cause++) {
        if (result->details[cause][0]) {
            pf_json_text(out, pf_load_cause_name(cause), result->details[cause]);
        }
    }
    pf_json_close(out, '}');
    add_verdict(result, out);
    if (result->search.count > 0) {
        add_search(result, out);
    }
    add_circumstances(result, out);
    pf_json_uint(out, "format", PF_LOAD_DOCUMENT_FORMAT);
    if (result->browsers.count > 0) {
        add_browsers(&result->browsers, out);
    }
    add_tally_data(result, &result->total, out);
    add_steps(result, out);
    add_timeline(result, out);
    pf_json_close(out, '}');
    pf_buf_add_char(out, '\n');
}
