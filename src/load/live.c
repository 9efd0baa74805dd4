/* The cursor rests at the frame's top left, so a log line from another thread overwrites the frame and stays above the
 * next one. Wrapping is off while drawing, so the frame keeps its height even if the terminal has just been narrowed.
 */
#include "load/live.h"

#include <math.h>
#include <unistd.h>

#include "base/clock.h"
#include "base/file.h"
#include "base/mem.h"

#define ERASE_BELOW "\r\033[J"

enum {
    FRAME_US = 250000,
    RECENT_US = 1000000,
    USUAL_COLUMNS = 80,
    FIGURES_WIDTH = 24, /* "p50 0.42 ms, p99 12.3 ms" */
    GAP = 2,
    MIN_GRAPH_WIDTH = 5,
    MAX_GRAPH_WIDTH = 30,
};

typedef double (*measure)(const pf_load_point *point);

static double per_second(const pf_load_point *point, uint64_t count)
{
    return (double)count * 1e6 / (double)MAX(point->to_us - point->from_us, 1);
}

static double sent_of(const pf_load_point *point)
{
    return per_second(point, point->counts.sent);
}

static double accepted_of(const pf_load_point *point)
{
    return per_second(point, point->counts.accepted);
}

static double received_of(const pf_load_point *point)
{
    return per_second(point, point->counts.delivery.received);
}

static double p99_of(const pf_load_point *point)
{
    return pf_latency_quantile_ms(&point->counts.latency, 0.99);
}

static double delivery_p99_of(const pf_load_point *point)
{
    return pf_latency_quantile_ms(&point->counts.delivery.latency, 0.99);
}

static double errors_of(const pf_load_point *point)
{
    return pf_load_error_rate(&point->counts);
}

typedef struct {
    const pf_live_view *view;
    const pf_page *page;
    size_t graph_width; /* or 0 */
    pf_buf graph;
} frame;

/* The newest point is still filling, and is left out. The text lasts until the next graph. */
static const char *sparkline(frame *self, measure value_of)
{
    static const char *const bars[] = {"▁", "▂", "▃", "▄", "▅", "▆", "▇", "█"};
    const pf_load_timeline *timeline = &self->view->result->timeline;
    size_t count = MIN(timeline->count - 1, self->graph_width);
    double values[MAX_GRAPH_WIDTH];
    double top = 0;

    for (size_t i = 0; i < count; i++) {
        values[i] = value_of(timeline->points[timeline->count - 1 - count + i]);
        top = fmax(top, values[i]);
    }
    self->graph.len = 0;
    for (size_t i = 0; i < count; i++) {
        pf_buf_add_text(&self->graph, values[i] > 0 ? bars[lround(values[i] / top * 7)] : " ");
    }
    pf_buf_printf(&self->graph, "%*s", self->graph_width ? (int)(self->graph_width - count + GAP) : 0, "");
    return pf_buf_text(&self->graph);
}

static void add_progress(frame *self, uint64_t ended)
{
    const pf_live_view *view = self->view;
    const pf_schedule *schedule = view->schedule;
    double done = schedule->end_us < PF_NEVER_US ? (double)view->now_us / (double)schedule->end_us
                                                 : (double)ended / (double)schedule->requests;
    size_t step = pf_schedule_step_at(schedule, view->now_us);
    char time[PF_TIME_TEXT_SIZE];

    self->graph.len = 0;
    for (size_t i = 0; i < self->graph_width; i++) {
        pf_buf_add_text(&self->graph, (double)i < done * (double)self->graph_width ? "█" : "░");
    }
    pf_buf_printf(&self->graph, "%*s", self->graph_width ? GAP : 0, "");
    if (view->ending) {
        pf_buf_add_text(&self->graph, "awaiting the last pushes");
    } else if (step == 0) {
        pf_buf_add_text(&self->graph, "warming up");
    } else if (schedule->step_count > 2) {
        pf_buf_printf(&self->graph, "step %zu of %zu", step, schedule->step_count - 1);
    }
    pf_page_line(self->page, pf_duration_format(view->now_us / 100000 * 100, time), "%s", pf_buf_text(&self->graph));
}

static void add_latency(frame *self, const char *label, measure p99, const pf_latency *recent)
{
    pf_page_line(self->page, label, "%sp50 %s, p99 %s", sparkline(self, p99),
                 PF_FIGURE(ms, pf_latency_quantile_ms(recent, 0.5)),
                 PF_FIGURE(ms, pf_latency_quantile_ms(recent, 0.99)));
}

void pf_live_write_frame(const pf_live_view *view, const pf_page *page)
{
    const pf_schedule *schedule = view->schedule;
    const pf_load_timeline *timeline = &view->result->timeline;
    const pf_load_gauges *gauges = view->gauges;
    size_t taken = PF_LABEL_WIDTH + GAP + FIGURES_WIDTH + 1;
    frame self = {
        view, page, page->columns < taken + MIN_GRAPH_WIDTH ? 0 : MIN(page->columns - taken, MAX_GRAPH_WIDTH), {0}};
    pf_load_point recent = {.from_us = view->now_us, .to_us = view->now_us};
    uint64_t ended = 0;
    uint64_t errors = 0;
    uint64_t repeated = 0;
    uint64_t undecryptable = 0;

    for (size_t i = timeline->count; i-- > 0;) {
        const pf_load_point *point = timeline->points[i];
        if (point->to_us > schedule->steps[1].from_us) {
            ended += point->counts.accepted + point->counts.errors;
            errors += point->counts.errors;
            repeated += point->counts.delivery.repeated;
            undecryptable += point->counts.delivery.undecryptable;
        }
        if (view->now_us - recent.from_us < RECENT_US) {
            pf_load_counts_merge(&recent.counts, &point->counts);
            recent.from_us = point->from_us;
        }
    }
    add_progress(&self, ended);
    bool aiming = schedule->paced && view->now_us < schedule->end_us;
    pf_page_line(page, "sent", "%s%s/s%s%s", sparkline(&self, sent_of), PF_FIGURE(count, sent_of(&recent)),
                 aiming ? " of " : "", aiming ? PF_FIGURE(count, pf_schedule_rate_at(schedule, view->now_us)) : "");
    pf_page_line(page, "accepted", "%s%s/s", sparkline(&self, accepted_of), PF_FIGURE(count, accepted_of(&recent)));
    add_latency(&self, "latency", p99_of, &recent.counts.latency);
    pf_page_line(page, "errors", "%s%s of %s", sparkline(&self, errors_of), PF_FIGURE(count, errors),
                 PF_FIGURE(count, ended));
    if (view->result->browsers.count > 0) {
        pf_page_line(page, "received", "%s%s/s", sparkline(&self, received_of), PF_FIGURE(count, received_of(&recent)));
        add_latency(&self, "delivery", delivery_p99_of, &recent.counts.delivery.latency);
        pf_page_line(page, "browsers", "%s connected, %s lost or late, %s repeated, %s undecryptable",
                     PF_FIGURE(count, view->browsers_connected), PF_FIGURE(count, view->missing),
                     PF_FIGURE(count, repeated), PF_FIGURE(count, undecryptable));
    }
    pf_page_line(page, "now", "%s in flight on %zu connection%s%s%s%s", PF_FIGURE(count, gauges->in_flight),
                 gauges->connections, gauges->connections == 1 ? "" : "s", schedule->paced ? ", " : "",
                 schedule->paced ? PF_FIGURE(count, gauges->waiting) : "", schedule->paced ? " overdue" : "");
    pf_buf_deinit(&self.graph);
}

/* False if no frame is due. */
static bool begin_frame(pf_live *live, pf_page *page)
{
    int64_t now_us = pf_monotonic_us();

    live->drawn_us = live->drawn_us ? live->drawn_us : now_us;
    if (now_us - live->drawn_us < FRAME_US) {
        return false;
    }
    live->drawn_us = now_us;
    page->columns = pf_terminal_columns(STDERR_FILENO);
    page->columns = page->columns ? page->columns : USUAL_COLUMNS;
    pf_buf_add_text(page->out, ERASE_BELOW "\033[?7l\n");
    return true;
}

static void end_frame(pf_live *live, pf_buf *out)
{
    size_t lines = 0;

    out->len--; /* the last newline */
    for (size_t i = 0; i < out->len; i++) {
        lines += out->ptr[i] == '\n';
    }
    pf_buf_printf(out, "\033[%zuA\r\033[?7h", lines);
    live->drawn |= pf_write_all(STDERR_FILENO, pf_buf_str(out));
    pf_buf_deinit(out);
}

void pf_live_update(pf_live *live, const pf_live_view *view)
{
    pf_page page = {.out = &(pf_buf){0}};

    if (begin_frame(live, &page)) {
        pf_live_write_frame(view, &page);
        end_frame(live, page.out);
    }
}

void pf_live_connecting(pf_live *live, size_t connected, size_t browsers)
{
    pf_page page = {.out = &(pf_buf){0}};

    if (begin_frame(live, &page)) {
        pf_page_line(&page, "browsers", "%s of %s connected", PF_FIGURE(count, connected), PF_FIGURE(count, browsers));
        end_frame(live, page.out);
    }
}

void pf_live_erase(pf_live *live)
{
    live->drawn = live->drawn && !pf_write_all(STDERR_FILENO, PF_STR(ERASE_BELOW));
}
