/* What a run measured, or several together. It stands alone, so that it can be read back from JSON; its texts are then
 * a stranger's. No I/O. Times count from the start of the run. */
#ifndef PF_LOAD_RESULT_H
#define PF_LOAD_RESULT_H

#include "base/url.h"
#include "load/capacity.h"
#include "load/latency.h"
#include "load/schedule.h"
#include "load/thresholds.h"
#include "webpush/verdict.h"

enum {
    PF_LOAD_CODES = 1000,
    PF_LOAD_POINTS = 256,
    PF_LOAD_MAX_RUNS = 1024,
    PF_LOAD_TEXT_SIZE = 400,
};

/* Why a push was not accepted: a pf_reason, or one of these. */
enum {
    PF_CAUSE_EXPIRED = PF_REASON_COUNT,
    PF_CAUSE_UNFINISHED, /* it was due, and the run ended before it did */
    PF_CAUSE_COUNT,
};

/* What the browsers saw. */
typedef struct {
    uint64_t received; /* distinct pushes, decrypted */
    uint64_t repeated; /* further copies */
    uint64_t undecryptable;
    uint64_t lost;      /* accepted, and never seen; known only at the end */
    pf_latency latency; /* from when each was due; without those that waited for an offline browser */
} pf_delivery_counts;

/* Each push ends up accepted or among the errors. It takes one request, or none, or with retries several. */
typedef struct {
    uint64_t sent; /* requests that have ended */
    uint64_t accepted, errors;
    pf_latency latency;
    pf_delivery_counts delivery;
} pf_load_counts;

/* One step, or all after the warm-up. */
typedef struct {
    pf_load_counts counts;
    uint64_t codes[PF_LOAD_CODES];
    uint64_t causes[PF_CAUSE_COUNT];
    int64_t last_sent_us, last_accepted_us, last_ended_us;

    /* Known once the run is over. */
    double set_rate;        /* NaN if flat out */
    int64_t from_us, to_us; /* the time over which its requests went out */
    int64_t accepted_to_us; /* later than `to_us` if the service fell behind with its answers */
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

/* What ended, or arrived, in one stretch of time. */
typedef struct {
    int64_t from_us, to_us;
    double set_rate; /* NaN if there was none; known once the run is over */
    pf_load_counts counts;
} pf_load_point;

/* The whole run in a bounded number of points: when they run out, neighbours merge. */
typedef struct {
    pf_load_point *points[PF_LOAD_POINTS];
    size_t count;
    int64_t interval_us;
} pf_load_timeline;

typedef struct {
    uint64_t count; /* 0 for a run without receivers */
    uint64_t offline;
    uint64_t disconnections;         /* that were not planned */
    char trouble[PF_LOAD_TEXT_SIZE]; /* the cause of one of them, or empty */
    double busy_share;               /* of the run, in which their busiest thread had no time to spare */
    pf_latency drain;                /* for pushes that waited for an offline browser, from its return */
} pf_load_browsers;

typedef struct {
    uint64_t ids[PF_LOAD_MAX_RUNS]; /* a random one for each run in it */
    size_t run_count;
    char target[PF_ORIGIN_SIZE]; /* the origin, never a path; or how many origins there are */
    char plan[PF_LOAD_TEXT_SIZE];
    char payloads[PF_LOAD_TEXT_SIZE];
    bool paced;
    pf_thresholds thresholds;

    int64_t started_ms; /* wall time */
    bool stopped_early, interrupted;
    uint64_t threads;
    char crypto[16];
    char protocol[16]; /* empty if it never became known */
    uint64_t peak_connections, connections_opened;

    pf_load_tally steps[PF_MAX_STEPS + 1]; /* the first is the warm-up, which may be empty */
    size_t step_count;
    pf_load_tally total;
    char details[PF_CAUSE_COUNT][PF_DETAIL_SIZE]; /* an example of each, or empty */
    int64_t limited_us[PF_LIMIT_COUNT];           /* after the warm-up, summed over the threads */
    pf_load_timeline timeline;
    pf_load_browsers browsers;
    pf_capacity search; /* with no trials, unless this run is the outcome of one */
} pf_load_result;

void pf_load_result_free(pf_load_result *result);

void pf_delivery_counts_merge(pf_delivery_counts *sum, const pf_delivery_counts *part);
void pf_load_counts_merge(pf_load_counts *sum, const pf_load_counts *part);

/* Of what is known during the run. */
void pf_load_tally_merge(pf_load_tally *sum, const pf_load_tally *part);

/* Takes what has ended since the last call. */
void pf_load_timeline_add(pf_load_timeline *timeline, const pf_load_counts *counts, int64_t now_us);

/* Fills in what follows from the schedule, once the run is over. `stopped_us` is PF_NEVER_US unless it was cut short.
 */
void pf_load_result_close(pf_load_result *result, const pf_schedule *schedule, int64_t stopped_us);

bool pf_load_has_warmup(const pf_load_result *result);
double pf_load_seconds(const pf_load_tally *tally);
double pf_load_sent_rate(const pf_load_tally *tally);
double pf_load_accepted_rate(const pf_load_tally *tally);
double pf_load_error_rate(const pf_load_counts *counts);

/* A count of `counts->delivery`, as a share of the pushes accepted. */
double pf_load_delivery_share(const pf_load_counts *counts, uint64_t count);

const char *pf_load_cause_name(size_t cause);
const char *pf_load_limit_name(pf_load_limit limit);

#endif
