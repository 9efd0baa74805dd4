/* A run's result as one HTML page, with no script and nothing to fetch. */
#include <math.h>

#include "base/clock.h"
#include "base/mem.h"
#include "load/chart.h"
#include "load/result.h"

_Static_assert((int)PF_CHART_POINTS >= (int)PF_LOAD_POINTS, "a chart holds a whole timeline");

extern const pf_str pf_asset_load_report_css;

static void add_escaped(pf_buf *out, pf_str text)
{
    pf_buf printable = {0};

    pf_buf_add_printable(&printable, text);
    for (size_t i = 0; i < printable.len; i++) {
        if (strchr("<>&\"'", printable.ptr[i])) {
            pf_buf_printf(out, "&#%d;", printable.ptr[i]);
        } else {
            pf_buf_add_char(out, printable.ptr[i]);
        }
    }
    pf_buf_deinit(&printable);
}

static void add_heading(const pf_load_result *result, pf_buf *out)
{
    pf_buf target = {0};

    pf_load_add_target(result->plan, &target);
    pf_buf_add_text(out, "<!doctype html>\n<html lang=en>\n<meta charset=utf-8>\n"
                         "<meta name=viewport content='width=device-width, initial-scale=1'>\n"
                         "<meta http-equiv=Content-Security-Policy content=\"default-src 'none'; "
                         "style-src 'unsafe-inline'\">\n<title>Load test of ");
    add_escaped(out, pf_buf_str(&target));
    pf_buf_printf(out, "</title>\n<style>\n%.*s</style>\n<main>\n<h1>Load test of ",
                  PF_STR_ARG(pf_asset_load_report_css));
    add_escaped(out, pf_buf_str(&target));
    pf_buf_add_text(out, "</h1>\n<p class=plan>");
    pf_load_add_plan(result->plan, out);
    pf_buf_printf(out, "%s.</p>\n", result->stopped_us < PF_NEVER_US ? " (stopped early)" : "");
    pf_buf_deinit(&target);
}

static void add_findings(const pf_load_result *result, pf_buf *out)
{
    const pf_load_counts *counts = &result->total.counts;
    const char *tiles[][2] = {
        {"Sent", PF_FIGURE(count, counts->sent)},
        {"Each second", PF_FIGURE(count, pf_load_rate(result, PF_ALL_STEPS))},
        {"Median", PF_FIGURE(ms, pf_latency_quantile_ms(&counts->latency, 0.5))},
        {"p99", PF_FIGURE(ms, pf_latency_quantile_ms(&counts->latency, 0.99))},
        {"Slowest", PF_FIGURE(ms, pf_latency_quantile_ms(&counts->latency, 1))},
        {"Errors", PF_FIGURE(share, pf_load_error_rate(counts))},
    };
    pf_load_bottleneck bottleneck = pf_load_find_bottleneck(result);
    pf_load_check checks[PF_LOAD_CHECKS];

    pf_buf_add_text(out, "<dl>");
    for (size_t i = 0; i < PF_COUNT(tiles); i++) {
        pf_buf_printf(out, "<div><dt>%s<dd>%s</div>", tiles[i][0], tiles[i][1]);
    }
    pf_buf_add_text(out, "</dl>\n");
    for (size_t i = 0, count = pf_load_checks(result, checks); i < count; i++) {
        pf_buf_printf(out, "<p class='note %s'><b>%s:</b> %s.</p>\n", checks[i].passed ? "good" : "bad",
                      checks[i].passed ? "Passed" : "Failed", checks[i].text);
    }
    if (bottleneck.name) {
        pf_buf_printf(out, "<p class='note second'>%s</p>\n", bottleneck.text);
    }
}

static void add_timeline_charts(const pf_load_result *result, pf_buf *out)
{
    const pf_schedule *schedule = &result->plan->schedule;
    const pf_load_timeline *timeline = &result->timeline;
    pf_chart charts[] = {
        {"Requests a second", .series = {{"ended", "first"}, {schedule->paced ? "set rate" : NULL, "set"}}},
        {"Latency", .y_kind = PF_AXIS_LOG_MS, .series = {{"p50", "first"}, {"p99", "second"}, {"max", "faint"}}},
        {"Errors a second", .series = {{"not accepted", "bad"}}},
    };

    for (size_t i = 0; i < timeline->count; i++) {
        const pf_load_point *point = timeline->points[i];
        const pf_latency *latency = &point->counts.latency;
        double seconds = (double)MAX(point->to_us - point->from_us, 1) / 1e6;
        int64_t middle_us = (point->from_us + point->to_us) / 2;
        /* The run ends partway through a point, whose rate would show a fall that never was. */
        bool whole = i == 0 || point->to_us <= result->total.last_ended_us;
        bool planned = schedule->paced && middle_us < MIN(schedule->end_us, result->stopped_us);

        charts[0].series[0].y[i] = whole ? (double)point->counts.sent / seconds : NAN;
        charts[0].series[1].y[i] = planned ? pf_schedule_rate_at(schedule, middle_us) : NAN;
        charts[1].series[0].y[i] = pf_latency_quantile_ms(latency, 0.5);
        charts[1].series[1].y[i] = pf_latency_quantile_ms(latency, 0.99);
        charts[1].series[2].y[i] = pf_latency_quantile_ms(latency, 1);
        charts[2].series[0].y[i] = whole || point->counts.errors ? (double)point->counts.errors / seconds : NAN;
        for (size_t j = 0; j < PF_COUNT(charts); j++) {
            charts[j].x[i] = (double)middle_us / 1e6;
        }
    }
    for (size_t j = 0; j < PF_COUNT(charts); j++) {
        charts[j].x_kind = PF_AXIS_SECONDS;
        charts[j].count = timeline->count;
        charts[j].warmup_until = (double)schedule->steps[0].to_us / 1e6;
        pf_chart_write(&charts[j], out);
    }
}

static void add_distribution_chart(const pf_latency *latency, pf_buf *out)
{
    pf_chart chart = {"Latency by percentile", PF_AXIS_NINES, PF_AXIS_LOG_MS, .count = PF_CHART_POINTS,
                      .series = {{"all pushes", "first"}}};
    double nines = fmin(ceil(log10((double)latency->count + 2)), 6);

    for (size_t i = 0; i < chart.count; i++) {
        chart.x[i] = nines * (double)i / (double)(chart.count - 1);
        chart.series[0].y[i] = pf_latency_quantile_ms(latency, 1 - pow(10, -chart.x[i]));
    }
    pf_chart_write(&chart, out);
}

static void add_step_table(const pf_load_result *result, pf_buf *out)
{
    static const double shares[] = {0.5, 0.9, 0.99, 0.999, 1};
    const pf_schedule *schedule = &result->plan->schedule;

    pf_buf_add_text(out, "<section><h2>Steps</h2><table>\n<tr><th>Step<th>Set rate<th>Mean rate<th>Sent"
                         "<th>p50<th>p90<th>p99<th>p99.9<th>Max<th>Errors\n");
    for (size_t i = schedule->steps[0].to_us > 0 ? 0 : 1; i < schedule->step_count; i++) {
        const pf_load_counts *counts = &result->steps[i].counts;
        pf_buf_printf(out, "<tr><td>%s<td>%s<td>%s<td>%s", i ? PF_FIGURE(count, i) : "Warm-up",
                      schedule->paced ? PF_FIGURE(count, schedule->steps[i].rate) : "-",
                      PF_FIGURE(count, pf_load_rate(result, i)), PF_FIGURE(count, counts->sent));
        for (size_t j = 0; j < PF_COUNT(shares); j++) {
            pf_buf_printf(out, "<td>%s", PF_FIGURE(ms, pf_latency_quantile_ms(&counts->latency, shares[j])));
        }
        pf_buf_printf(out, "<td>%s\n", PF_FIGURE(share, pf_load_error_rate(counts)));
    }
    pf_buf_add_text(out, "</table></section>\n");
}

static void add_outcome_table(const pf_load_result *result, pf_buf *out)
{
    const pf_load_tally *total = &result->total;

    pf_buf_add_text(out, "<section><h2>Replies and errors</h2><table>\n<tr><th>What<th>Count<th class=text>Example\n");
    for (size_t code = 0; code < PF_LOAD_CODES; code++) {
        if (total->codes[code] > 0) {
            pf_buf_printf(out, "<tr><td>HTTP %zu<td>%s<td>\n", code, PF_FIGURE(count, total->codes[code]));
        }
    }
    for (size_t cause = 0; cause < PF_CAUSE_COUNT; cause++) {
        if (total->causes[cause] > 0) {
            pf_buf_printf(out, "<tr><td>Error: %s<td>%s<td class=text>", pf_load_cause_name(cause),
                          PF_FIGURE(count, total->causes[cause]));
            add_escaped(out, pf_str_of(result->details[cause]));
            pf_buf_add_char(out, '\n');
        }
    }
    pf_buf_add_text(out, "</table></section>\n");
}

static void add_footer(const pf_load_result *result, pf_buf *out)
{
    const char *protocol = pf_load_protocol_name(result->protocol);
    char date[PF_TIME_TEXT_SIZE];

    pf_buf_printf(out, "<footer><p>Latency counts from when each push was %s, and is charted when it ended.%s</p>\n",
                  result->plan->schedule.paced ? "due" : "sent",
                  result->plan->schedule.steps[0].to_us > 0 ? " The shaded warm-up is left out of the totals." : "");
    pf_buf_printf(out,
                  "<p>%s · protocol: %s · connections: %zu · payload: %u bytes · threads: %u · crypto: %s · "
                  "pushfan " PF_VERSION "</p></footer>\n</main>\n</html>\n",
                  pf_http_date_format(result->started_ms, date), protocol ? protocol : "unknown",
                  result->peak_connections, result->plan->spec.message.payload_len, result->threads,
                  pf_crypto_name(result->crypto));
}

void pf_load_write_html(const pf_load_result *result, pf_buf *out)
{
    add_heading(result, out);
    add_findings(result, out);
    pf_buf_add_text(out, "<div class=charts>\n");
    add_timeline_charts(result, out);
    add_distribution_chart(&result->total.counts.latency, out);
    pf_buf_add_text(out, "</div>\n");
    add_step_table(result, out);
    add_outcome_table(result, out);
    add_footer(result, out);
}
