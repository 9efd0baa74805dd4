#include "load/report.h"

#include <math.h>

#include "base/clock.h"
#include "base/mem.h"
#include "load/chart.h"
#include "load/checks.h"
#include "load/figures.h"

_Static_assert((int)PF_CHART_POINTS >= (int)PF_LOAD_POINTS, "a chart holds a whole timeline");

extern const pf_str pf_asset_load_report_css;

static void add_escaped(pf_buf *out, const char *text)
{
    pf_buf printable = {0};

    pf_buf_add_printable(&printable, pf_str_of(text));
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
    pf_buf_add_text(out, "<!doctype html>\n<html lang=en>\n<meta charset=utf-8>\n"
                         "<meta name=viewport content='width=device-width, initial-scale=1'>\n"
                         "<meta http-equiv=Content-Security-Policy content=\"default-src 'none'; "
                         "style-src 'unsafe-inline'\">\n<title>Load test of ");
    add_escaped(out, result->target);
    pf_buf_printf(out, "</title>\n<style>\n%.*s</style>\n<main>\n<h1>Load test of ",
                  PF_STR_ARG(pf_asset_load_report_css));
    add_escaped(out, result->target);
    pf_buf_add_text(out, "</h1>\n<p class=plan>");
    add_escaped(out, result->plan);
    pf_buf_printf(out, "%s.</p>\n", result->stopped_early ? " (stopped early)" : "");
}

static void add_tiles(const char *const tiles[][2], size_t count, pf_buf *out)
{
    pf_buf_add_text(out, "<dl>");
    for (size_t i = 0; i < count; i++) {
        pf_buf_printf(out, "<div><dt>%s<dd>%s</div>", tiles[i][0], tiles[i][1]);
    }
    pf_buf_add_text(out, "</dl>\n");
}

static void add_figures(const pf_load_result *result, pf_buf *out)
{
    const pf_load_counts *counts = &result->total.counts;
    const pf_delivery_counts *delivery = &counts->delivery;
    const char *const sending[][2] = {
        {"Sent", PF_FIGURE(count, counts->sent)},
        {"Sent/s", PF_FIGURE(count, pf_load_sent_rate(&result->total))},
        {"Accepted/s", PF_FIGURE(count, pf_load_accepted_rate(&result->total))},
        {"Median", PF_FIGURE(ms, pf_latency_quantile_ms(&counts->latency, 0.5))},
        {"p99", PF_FIGURE(ms, pf_latency_quantile_ms(&counts->latency, 0.99))},
        {"Slowest", PF_FIGURE(ms, pf_latency_quantile_ms(&counts->latency, 1))},
        {"Errors", PF_FIGURE(share, pf_load_error_rate(counts))},
    };
    const char *const receiving[][2] = {
        {"Received", PF_FIGURE(count, delivery->received)},
        {"Lost", PF_FIGURE(count, delivery->lost)},
        {"Repeated", PF_FIGURE(count, delivery->repeated)},
        {"Median delivery", PF_FIGURE(ms, pf_latency_quantile_ms(&delivery->latency, 0.5))},
        {"p99 of delivery", PF_FIGURE(ms, pf_latency_quantile_ms(&delivery->latency, 0.99))},
        {"Slowest delivery", PF_FIGURE(ms, pf_latency_quantile_ms(&delivery->latency, 1))},
        {"Undecryptable", PF_FIGURE(count, delivery->undecryptable)},
    };

    add_tiles(sending, PF_COUNT(sending), out);
    if (result->browsers.count > 0) {
        add_tiles(receiving, PF_COUNT(receiving), out);
    }
}

static void add_browser_notes(const pf_load_browsers *browsers, pf_buf *out)
{
    if (browsers->offline > 0) {
        pf_buf_printf(out,
                      "<p class='note first'><b>Offline:</b> %s of %s browsers, for which %s pushes waited. From a "
                      "browser's return they took %s at the median, and %s at most.</p>\n",
                      PF_FIGURE(count, browsers->offline), PF_FIGURE(count, browsers->count),
                      PF_FIGURE(count, browsers->drain.count),
                      PF_FIGURE(ms, pf_latency_quantile_ms(&browsers->drain, 0.5)),
                      PF_FIGURE(ms, pf_latency_quantile_ms(&browsers->drain, 1)));
    }
    if (browsers->disconnections > 0) {
        pf_buf_printf(out, "<p class='note second'><b>Disconnected browsers:</b> %s. For example: ",
                      PF_FIGURE(count, browsers->disconnections));
        add_escaped(out, browsers->trouble);
        pf_buf_add_text(out, "</p>\n");
    }
}

static void add_findings(const pf_load_result *result, pf_buf *out)
{
    pf_load_bottleneck bottleneck = pf_load_find_bottleneck(result);
    pf_load_check checks[PF_LOAD_CHECKS];

    for (size_t i = 0, count = pf_load_checks(result, checks); i < count; i++) {
        pf_buf_printf(out, "<p class='note %s'><b>%s:</b> %s.</p>\n", checks[i].passed ? "good" : "bad",
                      checks[i].passed ? "Passed" : "Failed", checks[i].text);
    }
    if (bottleneck.name) {
        pf_buf_printf(out, "<p class='note second'>%s</p>\n", bottleneck.text);
    }
    add_browser_notes(&result->browsers, out);
}

static void add_search(const pf_load_result *result, pf_buf *out)
{
    bool browsers = result->browsers.count > 0;

    pf_buf_add_text(out, "<p class='note first'><b>Capacity:</b> ");
    pf_capacity_describe(&result->search, out);
    pf_buf_printf(out,
                  "</p>\n<section><h2>Trials</h2><table>\n<tr><th>Trial<th>Set rate<th>Sent/s<th>Accepted/s<th>p99"
                  "<th>Errors%s<th class=text>Outcome\n",
                  browsers ? "<th>Delivery p99<th>Lost" : "");
    for (size_t i = 0; i < result->search.count; i++) {
        const pf_trial *trial = &result->search.trials[i];
        pf_buf_printf(out, "<tr><td>%zu%s<td>%s<td>%s<td>%s<td>%s<td>%s", i + 1, trial->is_long ? ", long" : "",
                      PF_FIGURE(count, trial->set_rate), PF_FIGURE(count, trial->rate),
                      PF_FIGURE(count, trial->accepted_rate), PF_FIGURE(ms, trial->p99_ms),
                      PF_FIGURE(share, trial->error_rate));
        if (browsers) {
            pf_buf_printf(out, "<td>%s<td>%s", PF_FIGURE(ms, trial->delivery_p99_ms),
                          PF_FIGURE(share, trial->lost_share));
        }
        pf_buf_printf(out, "<td class=text>%s%s\n",
                      trial->verdict == PF_TRIAL_HELD     ? "Held"
                      : trial->verdict == PF_TRIAL_FAILED ? "Failed: "
                                                          : "The generator gave out: ",
                      trial->cause);
    }
    pf_buf_printf(out, "</table></section>\n<p class=plan>The rest of this page shows the %s trial.</p>\n",
                  pf_capacity_best(&result->search) ? "best" : "last");
}

static void plot_latency(pf_chart *chart, size_t i, const pf_latency *latency)
{
    chart->y[0][i] = pf_latency_quantile_ms(latency, 0.5);
    chart->y[1][i] = pf_latency_quantile_ms(latency, 0.99);
    chart->y[2][i] = pf_latency_quantile_ms(latency, 1);
}

static void add_timeline_charts(const pf_load_result *result, pf_buf *out)
{
    enum {
        RATES,
        LATENCY,
        ERRORS,
        DELIVERY,
        MISDELIVERY,
        CHARTS
    };
    const pf_load_timeline *timeline = &result->timeline;
    bool browsers = result->browsers.count > 0;
    pf_chart charts[CHARTS] = {
        {"Pushes a second", .series = {{"accepted", "first"},
                                       {"sent", "second"},
                                       {browsers ? "received" : NULL, "good"},
                                       {result->paced ? "set rate" : NULL, "set"}}},
        {"Latency", .y_kind = PF_AXIS_LOG_MS, .series = {{"p50", "first"}, {"p99", "second"}, {"max", "faint"}}},
        {"Errors a second", .series = {{"not accepted", "bad"}}},
        {"Time to delivery", .y_kind = PF_AXIS_LOG_MS,
         .series = {{"p50", "first"}, {"p99", "second"}, {"max", "faint"}}},
        {"Faults so far", .series = {{"lost or late", "bad"}, {"repeated", "second"}, {"undecryptable", "first"}}},
    };
    double accepted = 0;
    double received = 0;
    double repeated = 0;
    double undecryptable = 0;

    for (size_t i = 0; i < timeline->count; i++) {
        const pf_load_point *point = timeline->points[i];
        const pf_load_counts *counts = &point->counts;
        double seconds = (double)MAX(point->to_us - point->from_us, 1) / 1e6;
        /* The run ends partway through a point, whose rate would show a fall that never was. */
        bool whole = i == 0 || point->to_us <= result->total.last_ended_us;
        bool after = point->from_us >= result->total.last_ended_us;

        charts[RATES].y[0][i] = whole ? (double)counts->accepted / seconds : NAN;
        charts[RATES].y[1][i] = whole ? (double)counts->sent / seconds : NAN;
        charts[RATES].y[2][i] = whole || after ? (double)counts->delivery.received / seconds : NAN;
        charts[RATES].y[3][i] = point->set_rate;
        plot_latency(&charts[LATENCY], i, &counts->latency);
        charts[ERRORS].y[0][i] = whole || counts->errors ? (double)counts->errors / seconds : NAN;
        plot_latency(&charts[DELIVERY], i, &counts->delivery.latency);

        accepted += (double)counts->accepted;
        received += (double)counts->delivery.received;
        charts[MISDELIVERY].y[1][i] = repeated += (double)counts->delivery.repeated;
        charts[MISDELIVERY].y[2][i] = undecryptable += (double)counts->delivery.undecryptable;
        charts[MISDELIVERY].y[0][i] = fmax(accepted - received - undecryptable, 0);
        for (size_t j = 0; j < CHARTS; j++) {
            charts[j].x[i] = (double)(point->from_us + point->to_us) / 2e6;
        }
    }
    for (size_t j = 0; j < (browsers ? CHARTS : DELIVERY); j++) {
        charts[j].x_kind = PF_AXIS_SECONDS;
        charts[j].count = timeline->count;
        charts[j].warmup_until = (double)result->steps[0].to_us / 1e6;
        pf_chart_write(&charts[j], out);
    }
}

static void add_distribution_chart(const pf_load_result *result, pf_buf *out)
{
    const pf_load_counts *counts = &result->total.counts;
    pf_chart chart = {"Latency by percentile", PF_AXIS_NINES, PF_AXIS_LOG_MS, .count = PF_CHART_POINTS,
                      .series = {{"answer", "first"}, {result->browsers.count > 0 ? "delivery" : NULL, "good"}}};
    double nines = fmin(ceil(log10((double)counts->latency.count + 2)), 6);

    for (size_t i = 0; i < chart.count; i++) {
        chart.x[i] = nines * (double)i / (double)(chart.count - 1);
        chart.y[0][i] = pf_latency_quantile_ms(&counts->latency, 1 - pow(10, -chart.x[i]));
        chart.y[1][i] = pf_latency_quantile_ms(&counts->delivery.latency, 1 - pow(10, -chart.x[i]));
    }
    pf_chart_write(&chart, out);
}

static void add_step_table(const pf_load_result *result, pf_buf *out)
{
    bool browsers = result->browsers.count > 0;

    pf_buf_printf(out,
                  "<section><h2>Steps</h2><table>\n<tr><th>Step<th>Set rate<th>Sent/s<th>Accepted/s<th>Sent"
                  "<th>p50<th>p90<th>p99<th>p99.9<th>Max<th>Errors%s\n",
                  browsers ? "<th>Delivery p99<th>Lost" : "");
    for (size_t i = pf_load_has_warmup(result) ? 0 : 1; i < result->step_count; i++) {
        const pf_load_tally *step = &result->steps[i];
        const pf_load_counts *counts = &step->counts;
        pf_buf_printf(out, "<tr><td>%s<td>%s<td>%s<td>%s<td>%s", i ? PF_FIGURE(count, i) : "Warm-up",
                      PF_FIGURE(count, step->set_rate), PF_FIGURE(count, pf_load_sent_rate(step)),
                      PF_FIGURE(count, pf_load_accepted_rate(step)), PF_FIGURE(count, counts->sent));
        for (size_t j = 0; j < PF_PERCENTILES; j++) {
            pf_buf_printf(out, "<td>%s",
                          PF_FIGURE(ms, pf_latency_quantile_ms(&counts->latency, pf_percentiles[j].share)));
        }
        pf_buf_printf(out, "<td>%s", PF_FIGURE(share, pf_load_error_rate(counts)));
        if (browsers) {
            pf_buf_printf(out, "<td>%s<td>%s", PF_FIGURE(ms, pf_latency_quantile_ms(&counts->delivery.latency, 0.99)),
                          PF_FIGURE(count, counts->delivery.lost));
        }
        pf_buf_add_char(out, '\n');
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
            add_escaped(out, result->details[cause]);
            pf_buf_add_char(out, '\n');
        }
    }
    pf_buf_add_text(out, "</table></section>\n");
}

static void add_footer(const pf_load_result *result, pf_buf *out)
{
    char date[PF_TIME_TEXT_SIZE];
    const char *const facts[][2] = {
        {"protocol", result->protocol[0] ? result->protocol : "unknown"},
        {"connections", PF_FIGURE(count, result->peak_connections)},
        {"browsers", result->browsers.count > 0 ? PF_FIGURE(count, result->browsers.count) : NULL},
        {"payload", result->payloads},
        {"threads", PF_FIGURE(count, result->threads)},
        {"crypto", result->crypto},
    };

    pf_buf_printf(out,
                  "<footer><p>Latency counts from when each push was %s, and is charted when it ended.%s</p>\n<p>%s",
                  result->paced ? "due" : "sent",
                  pf_load_has_warmup(result) ? " The shaded warm-up is left out of the totals." : "",
                  pf_http_date_format(result->started_ms, date));
    for (size_t i = 0; i < PF_COUNT(facts); i++) {
        if (facts[i][1]) {
            pf_buf_printf(out, " · %s: ", facts[i][0]);
            add_escaped(out, facts[i][1]);
        }
    }
    pf_buf_add_text(out, " · pushfan " PF_VERSION "</p></footer>\n</main>\n</html>\n");
}

void pf_load_write_html(const pf_load_result *result, pf_buf *out)
{
    add_heading(result, out);
    if (result->search.count > 0) {
        add_search(result, out);
    }
    add_figures(result, out);
    add_findings(result, out);
    pf_buf_add_text(out, "<div class=charts>\n");
    add_timeline_charts(result, out);
    add_distribution_chart(result, out);
    pf_buf_add_text(out, "</div>\n");
    add_step_table(result, out);
    add_outcome_table(result, out);
    add_footer(result, out);
}
