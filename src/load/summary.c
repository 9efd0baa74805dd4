#include "load/summary.h"

#include <stdio.h>

#include "base/mem.h"
#include "load/checks.h"

enum {
    STEP_COLUMNS = 10,
    DELIVERY_COLUMNS = 2, /* the last ones */
};

static const char *plural(uint64_t count)
{
    return count == 1 ? "" : "s";
}

static void add_latency(const pf_page *page, const char *label, const pf_latency *latency)
{
    pf_buf text = {0};

    for (size_t i = 0; i < PF_PERCENTILES; i++) {
        pf_buf_printf(&text, "%s%s %s", i ? ", " : "", pf_percentiles[i].label,
                      PF_FIGURE(ms, pf_latency_quantile_ms(latency, pf_percentiles[i].share)));
    }
    pf_page_line(page, label, "%s", pf_buf_text(&text));
    pf_buf_deinit(&text);
}

static void add_breakdown(const pf_load_result *result, const pf_page *page)
{
    const pf_load_tally *total = &result->total;
    const char *label = "replies";

    for (size_t code = 0; code < PF_LOAD_CODES; code++) {
        if (total->codes[code] > 0) {
            pf_page_line(page, label, "%zu × %s", code, PF_FIGURE(count, total->codes[code]));
            label = "";
        }
    }
    pf_page_line(page, "errors", "%s (%s)", PF_FIGURE(count, total->counts.errors),
                 PF_FIGURE(share, pf_load_error_rate(&total->counts)));
    for (size_t cause = 0; cause < PF_CAUSE_COUNT; cause++) {
        if (total->causes[cause] > 0) {
            pf_page_line(page, "", "%s × %s%s%s", pf_load_cause_name(cause), PF_FIGURE(count, total->causes[cause]),
                         result->details[cause][0] ? ": " : "", result->details[cause]);
        }
    }
}

static void add_delivery(const pf_load_result *result, const pf_page *page)
{
    const pf_load_browsers *browsers = &result->browsers;
    const pf_load_counts *counts = &result->total.counts;
    const pf_delivery_counts *delivery = &counts->delivery;

    pf_buf_add_char(page->out, '\n');
    pf_page_line(page, "browsers", "%s", PF_FIGURE(count, browsers->count));
    if (browsers->disconnections > 0) {
        pf_page_line(page, "", "disconnected × %s: %s", PF_FIGURE(count, browsers->disconnections), browsers->trouble);
    }
    pf_page_line(page, "received", "%s, with %s lost (%s), %s repeated, %s undecryptable",
                 PF_FIGURE(count, delivery->received), PF_FIGURE(count, delivery->lost),
                 PF_FIGURE(share, pf_load_delivery_share(counts, delivery->lost)), PF_FIGURE(count, delivery->repeated),
                 PF_FIGURE(count, delivery->undecryptable));
    add_latency(page, "delivery", &delivery->latency);
    if (browsers->offline > 0) {
        pf_page_line(page, "offline", "%s browser%s, for which %s pushes waited", PF_FIGURE(count, browsers->offline),
                     plural(browsers->offline), PF_FIGURE(count, browsers->drain.count));
        add_latency(page, "drained", &browsers->drain);
    }
}

static const struct {
    const char *heading;
    int width;
} step_columns[STEP_COLUMNS] = {
    {"step", 4}, {"set rate", 11}, {"sent/s", 11}, {"accepted/s", 12},   {"p50", 10},
    {"p99", 10}, {"max", 10},      {"errors", 9},  {"delivery p99", 14}, {"lost", 9},
};

/* In a terminal too narrow for a table, each step is a sentence. */
static void add_step(const pf_load_result *result, size_t step, size_t columns, bool as_row, const pf_page *page)
{
    const pf_load_tally *tally = &result->steps[step];
    const pf_load_counts *counts = &tally->counts;
    const char *cells[STEP_COLUMNS] = {
        PF_FIGURE(count, step),
        PF_FIGURE(count, tally->set_rate),
        PF_FIGURE(count, pf_load_sent_rate(tally)),
        PF_FIGURE(count, pf_load_accepted_rate(tally)),
        PF_FIGURE(ms, pf_latency_quantile_ms(&counts->latency, 0.5)),
        PF_FIGURE(ms, pf_latency_quantile_ms(&counts->latency, 0.99)),
        PF_FIGURE(ms, pf_latency_quantile_ms(&counts->latency, 1)),
        PF_FIGURE(share, pf_load_error_rate(counts)),
        PF_FIGURE(ms, pf_latency_quantile_ms(&counts->delivery.latency, 0.99)),
        PF_FIGURE(share, pf_load_delivery_share(counts, counts->delivery.lost)),
    };
    pf_buf line = {0};
    char label[PF_FIGURE_SIZE];

    for (size_t i = 0; i < columns; i++) {
        if (as_row) {
            pf_buf_printf(&line, "%s%*s", i ? " " : "", step_columns[i].width - (i > 0), cells[i]);
        } else if (i > 0) {
            pf_buf_printf(&line, "%s%s %s", i > 1 ? ", " : "", step_columns[i].heading, cells[i]);
        }
    }
    snprintf(label, sizeof label, "step %zu", step);
    pf_page_line(page, as_row ? NULL : label, "%s", pf_buf_text(&line));
    pf_buf_deinit(&line);
}

static void add_steps(const pf_load_result *result, const pf_page *page)
{
    size_t columns = STEP_COLUMNS - (result->browsers.count > 0 ? 0 : DELIVERY_COLUMNS);
    pf_buf heading = {0};

    for (size_t i = 0; i < columns; i++) {
        pf_buf_printf(&heading, "%*s", step_columns[i].width, step_columns[i].heading);
    }
    bool fits = page->columns == 0 || heading.len < page->columns;
    pf_buf_printf(page->out, "\n%s%s", fits ? pf_buf_text(&heading) : "", fits ? "\n" : "");
    for (size_t step = 1; step < result->step_count; step++) {
        add_step(result, step, columns, fits, page);
    }
    pf_buf_deinit(&heading);
}

static void add_findings(const pf_load_result *result, const pf_page *page)
{
    pf_load_bottleneck bottleneck = pf_load_find_bottleneck(result);
    pf_load_check checks[PF_LOAD_CHECKS];

    if (bottleneck.name) {
        pf_buf_add_char(page->out, '\n');
        pf_page_line(page, NULL, "%s", bottleneck.text);
    }
    for (size_t i = 0, count = pf_load_checks(result, checks); i < count; i++) {
        pf_buf_add_text(page->out, i ? "" : "\n");
        pf_page_line(page, checks[i].passed ? "passed" : "FAILED", "%s", checks[i].text);
    }
    if (result->search.count > 0) {
        pf_buf text = {0};
        pf_capacity_describe(&result->search, &text);
        pf_buf_add_char(page->out, '\n');
        pf_page_line(page, "capacity", "%s", pf_buf_text(&text));
        pf_buf_deinit(&text);
    }
}

void pf_load_write_text(const pf_load_result *result, const pf_page *page)
{
    const pf_load_tally *total = &result->total;

    pf_page_line(page, "target", "%s%s%s, %s connection%s, %s thread%s", result->target,
                 result->protocol[0] ? " over " : "", result->protocol, PF_FIGURE(count, result->peak_connections),
                 plural(result->peak_connections), PF_FIGURE(count, result->threads), plural(result->threads));
    pf_page_line(page, "plan", "%s%s", result->plan, result->stopped_early ? " (stopped early)" : "");
    pf_page_line(page, "sent", "%s in %s: %s a second", PF_FIGURE(count, total->counts.sent),
                 PF_FIGURE(ms, pf_load_seconds(total) * 1000), PF_FIGURE(count, pf_load_sent_rate(total)));
    pf_page_line(page, "accepted", "%s: %s a second", PF_FIGURE(count, total->counts.accepted),
                 PF_FIGURE(count, pf_load_accepted_rate(total)));
    add_latency(page, "latency", &total->counts.latency);
    add_breakdown(result, page);
    if (result->browsers.count > 0) {
        add_delivery(result, page);
    }
    if (result->step_count > 2) {
        add_steps(result, page);
    }
    add_findings(result, page);
}
