#include "cli/progress.h"

#include <inttypes.h>
#include <unistd.h>

#include "base/clock.h"
#include "base/mem.h"
#include "base/terminal.h"
#include "cli/args.h"

enum {
    MAX_BAR_WIDTH = 30,
    MIN_BAR_WIDTH = 5,
    COUNT_WIDTH = 11,
    SAMPLE_US = 250000
};

static const double RATE_MEMORY_S = 2;

static uint64_t total_of(const pf_tally *tally)
{
    uint64_t total = 0;
    for (pf_status status = 0; status < PF_STATUS_COUNT; status++) {
        total += pf_tally_count(tally, status);
    }
    return total;
}

void pf_progress_init(pf_progress *progress)
{
    *progress = (pf_progress){
        .visible = isatty(STDERR_FILENO) && !pf_str_is(pf_str_of(getenv("TERM")), "dumb"),
        .started_us = pf_monotonic_us(),
    };
}

void pf_progress_clear(const pf_progress *progress)
{
    if (progress->visible) {
        fputs("\r\033[K", stderr);
    }
}

void pf_progress_reading(pf_progress *progress, uint64_t rows)
{
    int64_t now_us = pf_monotonic_us();
    char text[PF_COUNT_TEXT_SIZE];

    if (progress->visible && now_us - MAX(progress->drawn_us, progress->started_us) >= PF_PROGRESS_PERIOD_MS * 1000) {
        progress->drawn_us = now_us;
        fprintf(stderr, "\rreading: %s rows\033[K", pf_count_text(rows, text));
    }
}

static void sample_rate(pf_progress *progress, uint64_t done)
{
    int64_t now_us = pf_monotonic_us();
    double elapsed_s = (double)(now_us - progress->sampled_us) / 1e6;

    if (progress->sampled_us != 0) {
        if (now_us - progress->sampled_us < SAMPLE_US) {
            return;
        }
        double latest = (double)(done - MIN(done, progress->sampled_done)) / elapsed_s;
        progress->rate += (latest - progress->rate) * (progress->rate > 0 ? MIN(elapsed_s / RATE_MEMORY_S, 1) : 1);
    }
    progress->sampled_us = now_us;
    progress->sampled_done = done;
}

static size_t terminal_width(void)
{
    size_t columns = pf_terminal_columns(STDERR_FILENO);
    return columns > 0 ? columns : 80;
}

static void describe(pf_buf *words, const pf_progress *progress, const pf_tally *tally, uint64_t done, uint64_t total)
{
    uint64_t undelivered = done - pf_tally_count(tally, PF_ACCEPTED);
    char a[PF_COUNT_TEXT_SIZE], b[PF_COUNT_TEXT_SIZE], left[PF_TIME_TEXT_SIZE];

    pf_buf_printf(words, " %3" PRIu64 "%%  %s/%s", done * 100 / total, pf_count_text(done, a), pf_count_text(total, b));
    if (progress->rate >= 0.5) {
        int64_t left_s = (int64_t)((double)(total - done) / progress->rate) + 1;
        pf_buf_printf(words, "  %s/s  %s left", pf_count_text((uint64_t)(progress->rate + 0.5), a),
                      pf_duration_format(left_s * 1000, left));
    } else {
        pf_buf_add_text(words, "  waiting");
    }
    if (undelivered > 0) {
        pf_buf_printf(words, "  %s not accepted", pf_count_text(undelivered, a));
    }
}

void pf_progress_sending(pf_progress *progress, const pf_tally *tally)
{
    uint64_t total = total_of(tally);
    if (!progress->visible || total == 0) {
        return;
    }
    uint64_t done = total - pf_tally_count(tally, PF_PENDING);
    pf_buf words = {0};
    pf_buf line = {0};

    sample_rate(progress, done);
    describe(&words, progress, tally, done, total);

    /* A line that wraps cannot be redrawn, so the bar gives way to the words, and the words to the edge. */
    size_t columns = terminal_width() - 1;
    size_t width = MIN(columns - MIN(columns, words.len + 2), MAX_BAR_WIDTH);
    if (width >= MIN_BAR_WIDTH) {
        pf_buf_add_char(&line, '[');
        for (size_t i = 0; i < width; i++) {
            pf_buf_add_char(&line, i < done * width / total ? '#' : '-');
        }
        pf_buf_add_char(&line, ']');
    }
    pf_buf_add_str(&line, pf_buf_str(&words));
    fprintf(stderr, "\r%.*s\033[K", (int)MIN(line.len, columns), line.ptr);
    pf_buf_deinit(&words);
    pf_buf_deinit(&line);
}

static void print_status(FILE *out, const pf_tally *tally, bool for_list, pf_status status)
{
    for (pf_reason reason = 0; reason < PF_REASON_COUNT; reason++) {
        const char *name = pf_reason_name(reason);
        const char *advice = status == PF_PENDING ? NULL : pf_job_advice(for_list, status, reason);
        char count[PF_COUNT_TEXT_SIZE];

        if (tally->rows[status][reason] > 0) {
            pf_buf line = {0};
            pf_buf_printf(&line, "%s%s%s%s%s%s", pf_status_name(status), name ? " (" : "", name ? name : "",
                          name ? ")" : "", advice ? ": " : "", advice ? advice : "");
            fprintf(out, "%*s ", COUNT_WIDTH, pf_count_text(tally->rows[status][reason], count));
            pf_print_wrapped(out, COUNT_WIDTH + 1, COUNT_WIDTH + 1, pf_buf_str(&line));
            pf_buf_deinit(&line);
        }
    }
}

void pf_summary_print(FILE *out, const pf_tally *tally, bool for_list, int64_t elapsed_ms)
{
    uint64_t total = total_of(tally);
    char count[PF_COUNT_TEXT_SIZE], duration[PF_TIME_TEXT_SIZE];

    fprintf(out, "%s subscription%s", pf_count_text(total, count), total == 1 ? "" : "s");
    if (elapsed_ms > 0) {
        fprintf(out, " in %s (%s a second)", pf_duration_format(elapsed_ms, duration),
                pf_count_text(total * 1000 / (uint64_t)elapsed_ms, count));
    }
    fputc('\n', out);
    for (pf_status status = 0; status < PF_STATUS_COUNT; status++) {
        print_status(out, tally, for_list, status);
    }
}

void pf_summary_print_notes(FILE *out, pf_str notes)
{
    pf_buf line = {0};

    while (notes.len > 0) {
        line.len = 0;
        pf_buf_add_printable(&line, pf_str_cut(&notes, '\n'));
        pf_print_wrapped(out, 0, 2, pf_buf_str(&line));
    }
    pf_buf_deinit(&line);
}

int pf_summary_exit_status(const pf_tally *tally)
{
    const uint64_t *cancelled = tally->rows[PF_CANCELLED];
    uint64_t fine = pf_tally_count(tally, PF_ACCEPTED) + pf_tally_count(tally, PF_GONE) +
                    cancelled[PF_REASON_OPTED_OUT] + cancelled[PF_REASON_DUPLICATE] +
                    cancelled[PF_REASON_LEFT_AUDIENCE];

    return fine == total_of(tally) ? PF_EXIT_OK : PF_EXIT_FAILED;
}
