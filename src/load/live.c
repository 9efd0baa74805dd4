/* The cursor rests at the frame's top left, so a log line from another thread overwrites the frame and stays above the
 * next one. Wrapping is off while drawing, so a narrow terminal cuts lines short and the frame keeps its height. */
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
    WIDTH = 30,
};

static double rate_of(const pf_load_point *point)
{
    return (double)point->counts.sent * 1e6 / (double)MAX(point->to_us - point->from_us, 1);
}

static double p99_of(const pf_load_point *point)
{
    return pf_latency_quantile_ms(&point->counts.latency, 0.99);
}

static double errors_of(const pf_load_point *point)
{
    return pf_load_error_rate(&point->counts);
}

/* The newest point is still filling, and is left out. */
static void add_sparkline(pf_buf *out, const char *label, const pf_load_timeline *timeline,
                          double (*value_of)(const pf_load_point *))
{
    static const char *const bars[] = {"▁", "▂", "▃", "▄", "▅", "▆", "▇", "█"};
    size_t count = MIN(timeline->count - 1, WIDTH);
    double values[WIDTH];
    double top = 0;

    for (size_t i = 0; i < count; i++) {
        values[i] = value_of(timeline->points[timeline->count - 1 - count + i]);
        top = fmax(top, values[i]);
    }
    pf_buf_printf(out, "%-8s ", label);
    for (size_t i = 0; i < count; i++) {
        pf_buf_add_text(out, values[i] > 0 ? bars[lround(values[i] / top * 7)] : " ");
    }
    pf_buf_printf(out, "%*s  ", (int)(WIDTH - count), "");
}

static void add_progress(pf_buf *out, const pf_load_result *result, uint64_t ended, int64_t now_us)
{
    const pf_schedule *schedule = &result->plan->schedule;
    double done = schedule->end_us < PF_NEVER_US ? (double)now_us / (double)schedule->end_us
                                                 : (double)ended / (double)schedule->requests;
    size_t step = pf_schedule_step_at(schedule, now_us);
    char time[PF_TIME_TEXT_SIZE];

    pf_buf_printf(out, "%-8s ", pf_duration_format(now_us / 100000 * 100, time));
    for (size_t i = 0; i < WIDTH; i++) {
        pf_buf_add_text(out, (double)i < done * WIDTH ? "█" : "░");
    }
    if (now_us >= MIN(schedule->end_us, result->stopped_us)) {
        pf_buf_add_text(out, "  waiting for the last pushes");
    } else if (step == 0) {
        pf_buf_add_text(out, "  warming up");
    } else if (schedule->step_count > 2) {
        pf_buf_printf(out, "  step %zu of %zu", step, schedule->step_count - 1);
    }
    pf_buf_add_char(out, '\n');
}

static void add_frame(pf_buf *out, const pf_load_result *result, const pf_load_gauges *gauges, int64_t now_us)
{
    const pf_schedule *schedule = &result->plan->schedule;
    const pf_load_timeline *timeline = &result->timeline;
    pf_load_point recent = {.from_us = now_us, .to_us = now_us};
    uint64_t ended = 0;
    uint64_t errors = 0;

    for (size_t i = timeline->count; i-- > 0;) {
        const pf_load_point *point = timeline->points[i];
        if (point->to_us > schedule->steps[1].from_us) {
            ended += point->counts.accepted + point->counts.errors;
            errors += point->counts.errors;
        }
        if (now_us - recent.from_us < RECENT_US) {
            pf_load_counts_merge(&recent.counts, &point->counts);
            recent.from_us = point->from_us;
        }
    }
    add_progress(out, result, ended, now_us);
    add_sparkline(out, "rate", timeline, rate_of);
    pf_buf_printf(out, "%s/s", PF_FIGURE(count, rate_of(&recent)));
    if (schedule->paced && now_us < schedule->end_us) {
        pf_buf_printf(out, " of %s", PF_FIGURE(count, pf_schedule_rate_at(schedule, now_us)));
    }
    pf_buf_add_char(out, '\n');
    add_sparkline(out, "latency", timeline, p99_of);
    pf_buf_printf(out, "p50 %s, p99 %s\n", PF_FIGURE(ms, pf_latency_quantile_ms(&recent.counts.latency, 0.5)),
                  PF_FIGURE(ms, p99_of(&recent)));
    add_sparkline(out, "errors", timeline, errors_of);
    pf_buf_printf(out, "%s of %s\n", PF_FIGURE(count, errors), PF_FIGURE(count, ended));
    pf_buf_printf(out, "%-8s %s in flight on %zu connection%s", "now", PF_FIGURE(count, gauges->in_flight),
                  gauges->connections, gauges->connections == 1 ? "" : "s");
    if (schedule->paced) {
        pf_buf_printf(out, ", %s overdue", PF_FIGURE(count, gauges->waiting));
    }
}

void pf_live_update(pf_live *live, const pf_load_result *result, const pf_load_gauges *gauges, int64_t now_us)
{
    pf_buf out = {0};

    if (now_us - live->drawn_us < FRAME_US) {
        return;
    }
    pf_buf_add_text(&out, ERASE_BELOW "\033[?7l\n");
    add_frame(&out, result, gauges, now_us);
    pf_buf_add_text(&out, "\033[5A\r\033[?7h");
    live->drawn |= pf_write_all(STDERR_FILENO, pf_buf_str(&out));
    live->drawn_us = now_us;
    pf_buf_deinit(&out);
}

void pf_live_erase(pf_live *live)
{
    live->drawn = live->drawn && !pf_write_all(STDERR_FILENO, PF_STR(ERASE_BELOW));
}
