#include "cli/job_table.h"

#include <unistd.h>

#include "base/clock.h"
#include "base/mem.h"
#include "base/terminal.h"
#include "cli/remote.h"

enum {
    ID,
    STATE,
    AGE,
    PENDING,
    ACCEPTED,
    GONE,
    OTHER,
    COLUMNS,
};

enum {
    CELL_SIZE = 40,
    MIN_NAME_WIDTH = 24, /* with less room, names go on lines of their own */
    INDENT = 2,
};

typedef struct {
    char cells[COLUMNS][CELL_SIZE];
    pf_str name;
} table_line;

static const table_line titles = {{"ID", "STATE", "AGE", "PENDING", "ACCEPTED", "GONE", "OTHER"}, {"NAME", 4}};

static void copy_member(const pf_json *json, const char *name, char cell[CELL_SIZE])
{
    pf_buf text = {0};

    pf_buf_add_printable(&text, pf_json_get_str(json, name));
    pf_str_copy(cell, CELL_SIZE, pf_buf_str(&text));
    pf_buf_deinit(&text);
}

static table_line line_of(const pf_json *json)
{
    table_line line = {.name = pf_json_get_str(json, "name")};
    uint64_t counts[COLUMNS] = {0};
    int64_t created_ms;
    pf_remote_job job;

    copy_member(json, "id", line.cells[ID]);
    copy_member(json, "state", line.cells[STATE]);
    if (pf_rfc3339_parse(pf_json_get_str(json, "created_at"), &created_ms)) {
        pf_duration_format(MAX(pf_wall_ms() - created_ms, 0), line.cells[AGE]);
    }
    pf_remote_job_read(json, &job);
    for (pf_status status = PF_PENDING; status < PF_STATUS_COUNT; status++) {
        counts[MIN(PENDING + status, OTHER)] += pf_tally_count(&job.tally, status);
    }
    for (size_t column = PENDING; column < COLUMNS; column++) {
        char text[PF_COUNT_TEXT_SIZE];
        pf_str_copy(line.cells[column], CELL_SIZE, pf_str_of(pf_count_text(counts[column], text)));
    }
    return line;
}

/* Cells that do not fit go on to a further line, at the same place for every job. */
static void print_line(const table_line *line, const size_t widths[COLUMNS], size_t room)
{
    size_t used = 0;

    for (size_t column = 0; column < COLUMNS; column++) {
        if (column > 0 && used + 1 + widths[column] >= room) {
            used = (size_t)printf("\n%*s", INDENT - 1, "") - 1;
        }
        used += (size_t)printf(column < AGE ? "%s%-*s" : "%s%*s", column > 0 ? " " : "", (int)widths[column],
                               line->cells[column]);
    }
    bool beside = used + INDENT + MIN_NAME_WIDTH < room;
    if (line->name.len == 0 || (!beside && line == &titles)) {
        putchar('\n');
        return;
    }
    pf_buf name = {0};
    pf_buf_add_printable(&name, line->name);
    printf("%s%*s", beside ? "" : "\n", INDENT, "");
    used = beside ? used + INDENT : INDENT;
    pf_print_wrapped(stdout, used, used, pf_buf_str(&name));
    pf_buf_deinit(&name);
}

static void widen(size_t widths[COLUMNS], const table_line *line)
{
    for (size_t column = 0; column < COLUMNS; column++) {
        widths[column] = MAX(widths[column], strlen(line->cells[column]));
    }
}

void pf_job_table_print(const pf_json *jobs, bool with_titles)
{
    const pf_json *first = jobs ? jobs->first : NULL;
    size_t columns = pf_terminal_columns(STDOUT_FILENO);
    size_t room = columns > 0 ? columns : SIZE_MAX;
    size_t widths[COLUMNS] = {0};

    widen(widths, &titles);
    for (const pf_json *job = first; job; job = job->next) {
        table_line line = line_of(job);
        widen(widths, &line);
    }
    if (with_titles) {
        print_line(&titles, widths, room);
    }
    for (const pf_json *job = first; job; job = job->next) {
        table_line line = line_of(job);
        print_line(&line, widths, room);
    }
}

void pf_job_table_print_heading(const pf_json *job)
{
    static const char *const members[] = {"id", "state", "created_at", "name"};
    pf_buf text = {0};

    for (size_t i = 0; i < PF_COUNT(members); i++) {
        pf_str value = pf_json_get_str(job, members[i]);
        pf_buf_add_text(&text, i > 0 && value.len > 0 ? ", " : "");
        pf_buf_add_printable(&text, value);
    }
    pf_print_wrapped(stdout, 0, INDENT, pf_buf_str(&text));
    pf_buf_deinit(&text);
}

static void describe_wait(pf_buf *text, const pf_json *wait)
{
    pf_str cause = pf_json_get_str(wait, "cause");
    const pf_json *rate = pf_json_get(wait, "rate_limit");

    pf_buf_add_text(text, "Waiting: ");
    pf_buf_add_printable(text, pf_json_get_str(wait, "origin"));
    if (pf_str_is(cause, "down")) {
        pf_buf_add_text(text, " is down");
    } else if (pf_str_is(cause, "paused")) {
        pf_buf_add_text(text, " has asked for a pause until ");
        pf_buf_add_printable(text, pf_json_get_str(wait, "paused_until"));
    } else if (rate) {
        char number[32] = "";
        pf_str_copy(number, sizeof number, rate->text);
        pf_buf_printf(text, " is %s %.0f pushes a minute",
                      pf_str_is(cause, "throttled") ? "taking about" : "configured for", strtod(number, NULL) * 60);
    }
}

void pf_job_table_print_notes(const pf_json *job)
{
    const pf_json *waits = pf_json_get(job, "waiting");
    const pf_json *warnings = pf_json_get(job, "warnings");
    pf_buf text = {0};

    for (const pf_json *wait = waits ? waits->first : NULL; wait; wait = wait->next, text.len = 0) {
        describe_wait(&text, wait);
        pf_print_wrapped(stdout, 0, INDENT, pf_buf_str(&text));
    }
    for (const pf_json *warning = warnings ? warnings->first : NULL; warning; warning = warning->next, text.len = 0) {
        pf_buf_add_text(&text, "Warning: ");
        pf_buf_add_printable(&text, warning->text);
        pf_print_wrapped(stdout, 0, INDENT, pf_buf_str(&text));
    }
    pf_buf_deinit(&text);
}
