/* What a run measured, and what follows from it. No I/O. Times count from the start of the run. */
#ifndef PF_LOAD_RESULT_H
#define PF_LOAD_RESULT_H

#include "load/latency.h"
#include "load/load.h"
#include "webpush/verdict.h"

enum {
    PF_LOAD_CODES = 1000,
    PF_LOAD_POINTS = 256,
    PF_LOAD_CHECKS = 4,
    PF_FIGURE_SIZE = PF_COUNT_TEXT_SIZE,
};

/* Why a push was not accepted: a pf_reason, or one of these. */
enum {
    PF_CAUSE_EXPIRED = PF_REASON_COUNT,
    PF_CAUSE_UNFINISHED, /* it was due, and the run ended before it did */
    PF_CAUSE_COUNT,
};

/* Each push ends up accepted or among the errors. It takes one request, or none, or with retries several. */
typedef struct {
    uint64_t sent; /* requests that have ended */
    uint64_t accepted, errors;
    pf_latency latency;
} pf_load_counts;

typedef struct {
    pf_load_counts counts;
    uint64_t codes[PF_LOAD_CODES];
    uint64_t causes[PF_CAUSE_COUNT];
    int64_t last_sent_us, last_ended_us;
} pf_load_tally;

/* What can hold a generator back while pushes are waiting. */
typedef enum {
    PF_LIMIT_NONE,
    PF_LIMIT_CPU,
    PF_LIMIT_CONNECTING,
    PF_LIMIT_CONNECTIONS,
    PF_LIMIT_CONFIGURED_RATE,
    PF_LIMIT_UNFINISHED,
    PF_LIMIT_COUNT,
} pf_load_limit;

/* What ended in one stretch of time. */
typedef struct {
    int64_t from_us, to_us;
    pf_load_counts counts;
} pf_load_point;

/* The whole run in a bounded number of points: when they run out, neighbours merge. */
typedef struct {
    pf_load_point *points[PF_LOAD_POINTS];
    size_t count;
    int64_t interval_us;
} pf_load_timeline;

struct pf_load_result {
    const pf_load_plan *plan;
    int64_t started_ms; /* wall time */
    int64_t stopped_us; /* when it was cut short, or PF_NEVER_US */
    bool interrupted;
    unsigned threads;
    pf_crypto crypto;
    pf_protocol protocol;
    size_t peak_connections;
    uint64_t connections_opened;
    pf_load_tally steps[PF_MAX_STEPS + 1];
    pf_load_tally total;                          /* without the warm-up */
    char details[PF_CAUSE_COUNT][PF_DETAIL_SIZE]; /* an example of each, or empty */
    int64_t limited_us[PF_LIMIT_COUNT];           /* after the warm-up, summed over the threads */
    pf_load_timeline timeline;
};

void pf_load_counts_merge(pf_load_counts *sum, const pf_load_counts *part);
void pf_load_tally_merge(pf_load_tally *sum, const pf_load_tally *part);

/* Takes what has ended since the last call. */
void pf_load_timeline_add(pf_load_timeline *timeline, const pf_load_counts *counts, int64_t now_us);

/* The time over which a step's requests went out, or with PF_ALL_STEPS all those after the warm-up; and their rate. */
#define PF_ALL_STEPS SIZE_MAX
double pf_load_seconds(const pf_load_result *result, size_t step);
double pf_load_rate(const pf_load_result *result, size_t step);

double pf_load_error_rate(const pf_load_counts *counts);
const char *pf_load_cause_name(size_t cause);
const char *pf_load_protocol_name(pf_protocol protocol); /* NULL if it never became known */

typedef struct {
    const char *name; /* such as "cpu"; NULL if the generator kept up */
    char text[320];
} pf_load_bottleneck;

pf_load_bottleneck pf_load_find_bottleneck(const pf_load_result *result);

typedef struct {
    const char *name;
    bool passed;
    char text[160];
} pf_load_check;

/* Judges each threshold that was set. Returns how many there are. */
size_t pf_load_checks(const pf_load_result *result, pf_load_check checks[PF_LOAD_CHECKS]);

/* For people: "1,234,567"; "0.42 ms" or "1.20 s"; "0.25%". NaN gives "-". */
const char *pf_figure_count(double value, char out[PF_FIGURE_SIZE]);
const char *pf_figure_ms(double ms, char out[PF_FIGURE_SIZE]);
const char *pf_figure_share(double share, char out[PF_FIGURE_SIZE]);

/* The same, into space that lasts to the end of the enclosing block. */
#define PF_FIGURE(kind, value) pf_figure_##kind((double)(value), (char[PF_FIGURE_SIZE]){0})

/* The origin, never a path; or how many origins there are. */
void pf_load_add_target(const pf_load_plan *plan, pf_buf *out);

/* "1,000 a second for 30.0s, after 5.0s of warm-up". */
void pf_load_add_plan(const pf_load_plan *plan, pf_buf *out);

#endif
