/* A run's result as text and as JSON. */
#include <math.h>
#include <stdio.h>

#include "base/json_write.h"
#include "base/mem.h"
#include "load/result.h"

static const struct {
    const char *name, *label;
    double share;
} quantiles[] = {
    {"p50", "p50", 0.5}, {"p90", "p90", 0.9}, {"p99", "p99", 0.99}, {"p999", "p99.9", 0.999}, {"max", "max", 1},
};

static void add_breakdown(const pf_load_result *result, pf_buf *out)
{
    const pf_load_tally *total = &result->total;
    const char *label = "replies";

    for (size_t code = 0; code < PF_LOAD_CODES; code++) {
        if (total->codes[code] > 0) {
            pf_buf_printf(out, "%-9s %zu × %s\n", label, code, PF_FIGURE(count, total->codes[code]));
            label = "";
        }
    }
    pf_buf_printf(out, "%-9s %s (%s)\n", "errors", PF_FIGURE(count, total->counts.errors),
                  PF_FIGURE(share, pf_load_error_rate(&total->counts)));
    for (size_t cause = 0; cause < PF_CAUSE_COUNT; cause++) {
        if (total->causes[cause] > 0) {
            pf_buf_printf(out, "%-9s %s × %s%s", "", pf_load_cause_name(cause), PF_FIGURE(count, total->causes[cause]),
                          result->details[cause][0] ? ": " : "");
            pf_buf_add_printable(out, pf_str_of(result->details[cause]));
            pf_buf_add_char(out, '\n');
        }
    }
}

static void add_step_table(const pf_load_result *result, pf_buf *out)
{
    const pf_schedule *schedule = &result->plan->schedule;

    pf_buf_printf(out, "\n%4s %11s %11s %10s %10s %10s %8s\n", "step", "set rate", "mean rate", "p50", "p99", "max",
                  "errors");
    for (size_t i = 1; i < schedule->step_count; i++) {
        const pf_load_counts *counts = &result->steps[i].counts;
        pf_buf_printf(
            out, "%4zu %11s %11s %10s %10s %10s %8s\n", i, PF_FIGURE(count, schedule->steps[i].rate),
            PF_FIGURE(count, pf_load_rate(result, i)), PF_FIGURE(ms, pf_latency_quantile_ms(&counts->latency, 0.5)),
            PF_FIGURE(ms, pf_latency_quantile_ms(&counts->latency, 0.99)),
            PF_FIGURE(ms, pf_latency_quantile_ms(&counts->latency, 1)), PF_FIGURE(share, pf_load_error_rate(counts)));
    }
}

void pf_load_write_text(const pf_load_result *result, pf_buf *out)
{
    const pf_load_counts *counts = &result->total.counts;
    const char *protocol = pf_load_protocol_name(result->protocol);

    pf_buf_printf(out, "%-9s ", "target");
    pf_load_add_target(result->plan, out);
    pf_buf_printf(out, "%s%s, %zu connection%s, %u thread%s\n", protocol ? " over " : "", protocol ? protocol : "",
                  result->peak_connections, result->peak_connections == 1 ? "" : "s", result->threads,
                  result->threads == 1 ? "" : "s");
    pf_buf_printf(out, "%-9s ", "plan");
    pf_load_add_plan(result->plan, out);
    pf_buf_printf(out, "%s\n", result->stopped_us < PF_NEVER_US ? " (stopped early)" : "");
    pf_buf_printf(out, "%-9s %s in %s: %s a second\n", "sent", PF_FIGURE(count, counts->sent),
                  PF_FIGURE(ms, pf_load_seconds(result, PF_ALL_STEPS) * 1000),
                  PF_FIGURE(count, pf_load_rate(result, PF_ALL_STEPS)));
    pf_buf_printf(out, "%-9s", "latency");
    for (size_t i = 0; i < PF_COUNT(quantiles); i++) {
        pf_buf_printf(out, "%s %s %s", i ? "," : "", quantiles[i].label,
                      PF_FIGURE(ms, pf_latency_quantile_ms(&counts->latency, quantiles[i].share)));
    }
    pf_buf_add_char(out, '\n');
    add_breakdown(result, out);
    if (result->plan->schedule.step_count > 2) {
        add_step_table(result, out);
    }

    pf_load_bottleneck bottleneck = pf_load_find_bottleneck(result);
    if (bottleneck.name) {
        pf_buf_printf(out, "\n%s\n", bottleneck.text);
    }
    pf_load_check checks[PF_LOAD_CHECKS];
    for (size_t i = 0, count = pf_load_checks(result, checks); i < count; i++) {
        pf_buf_printf(out, "%s%-9s %s\n", i ? "" : "\n", checks[i].passed ? "passed" : "FAILED", checks[i].text);
    }
}

static double rounded(double value)
{
    return round(value * 1000) / 1000;
}

static void add_json_latency(const pf_latency *latency, pf_buf *out)
{
    pf_json_open(out, "latency_ms", '{');
    pf_json_double(out, "min", latency->count ? (double)latency->min_us / 1000 : NAN);
    pf_json_double(out, "mean", latency->count ? rounded(latency->sum_us / (double)latency->count / 1000) : NAN);
    for (size_t i = 0; i < PF_COUNT(quantiles); i++) {
        pf_json_double(out, quantiles[i].name, pf_latency_quantile_ms(latency, quantiles[i].share));
    }
    pf_json_close(out, '}');
}

static void add_json_tally(const pf_load_result *result, size_t step, pf_buf *out)
{
    const pf_load_tally *tally = step == PF_ALL_STEPS ? &result->total : &result->steps[step];

    pf_json_uint(out, "sent", tally->counts.sent);
    pf_json_double(out, "rate", rounded(pf_load_rate(result, step)));
    pf_json_double(out, "duration_s", rounded(pf_load_seconds(result, step)));
    pf_json_open(out, "codes", '{');
    for (size_t code = 0; code < PF_LOAD_CODES; code++) {
        if (tally->codes[code] > 0) {
            char name[8];
            snprintf(name, sizeof name, "%zu", code);
            pf_json_uint(out, name, tally->codes[code]);
        }
    }
    pf_json_close(out, '}');
    add_json_latency(&tally->counts.latency, out);
    pf_json_uint(out, "accepted", tally->counts.accepted);
    pf_json_uint(out, "errors", tally->counts.errors);
    pf_json_double(out, "error_rate", pf_load_error_rate(&tally->counts));
    pf_json_open(out, "reasons", '{');
    for (size_t cause = 0; cause < PF_CAUSE_COUNT; cause++) {
        if (tally->causes[cause] > 0) {
            pf_json_uint(out, pf_load_cause_name(cause), tally->causes[cause]);
        }
    }
    pf_json_close(out, '}');
}

static void add_json_steps(const pf_load_result *result, pf_buf *out)
{
    const pf_schedule *schedule = &result->plan->schedule;

    if (schedule->steps[0].to_us > 0) {
        pf_json_open(out, "warmup", '{');
        add_json_tally(result, 0, out);
        pf_json_close(out, '}');
    }
    pf_json_open(out, "steps", '[');
    for (size_t i = 1; i < schedule->step_count; i++) {
        pf_json_open(out, NULL, '{');
        pf_json_double(out, "set_rate", schedule->paced ? schedule->steps[i].rate : NAN);
        add_json_tally(result, i, out);
        pf_json_close(out, '}');
    }
    pf_json_close(out, ']');
}

void pf_load_write_json(const pf_load_result *result, pf_buf *out)
{
    pf_load_check checks[PF_LOAD_CHECKS];

    pf_json_open(out, NULL, '{');
    add_json_tally(result, PF_ALL_STEPS, out);
    pf_json_open(out, "details", '{');
    for (size_t cause = 0; cause < PF_CAUSE_COUNT; cause++) {
        if (result->details[cause][0]) {
            pf_json_text(out, pf_load_cause_name(cause), result->details[cause]);
        }
    }
    pf_json_close(out, '}');
    add_json_steps(result, out);
    pf_json_time(out, "started_at", result->started_ms);
    pf_json_text(out, "protocol", pf_load_protocol_name(result->protocol));
    pf_json_uint(out, "connections", result->peak_connections);
    pf_json_uint(out, "connections_opened", result->connections_opened);
    pf_json_uint(out, "threads", result->threads);
    pf_json_text(out, "crypto", pf_crypto_name(result->crypto));
    pf_json_text(out, "bottleneck", pf_load_find_bottleneck(result).name);
    pf_json_bool(out, "interrupted", result->interrupted);
    pf_json_open(out, "checks", '{');
    for (size_t i = 0, count = pf_load_checks(result, checks); i < count; i++) {
        pf_json_bool(out, checks[i].name, checks[i].passed);
    }
    pf_json_close(out, '}');
    pf_json_bool(out, "passed", pf_load_passed(result));
    pf_json_close(out, '}');
    pf_buf_add_char(out, '\n');
}
