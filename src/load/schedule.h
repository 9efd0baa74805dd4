/* When each push of a run is due. That is a function of the push's number alone, so nothing a service does can slow the
 * schedule, and a backlog of any length is just two numbers. No I/O. Times count from the start of the run. */
#ifndef PF_LOAD_SCHEDULE_H
#define PF_LOAD_SCHEDULE_H

#include "base/buf.h"

enum {
    PF_MAX_STEPS = 32
};

#define PF_MIN_LOAD_RATE 0.01
#define PF_MAX_LOAD_RATE 1e8

/* What the user asked for. Zero or NULL means not given. */
typedef struct {
    double rate;
    const char *steps; /* "100,200" or "100:10s,200:1m" */
    int64_t duration_ms, warmup_ms, ramp_ms;
    uint64_t requests;
} pf_schedule_options;

/* The rate moves evenly from `from_rate` to `rate` during `ramp_us`, and then holds. */
typedef struct {
    int64_t from_us, to_us, ramp_us;
    double from_rate, rate;
    uint64_t first; /* the number of its first push */
} pf_step;

typedef struct {
    bool paced;                      /* if not, pushes go flat out, and steps have only their times */
    pf_step steps[PF_MAX_STEPS + 1]; /* the first is the warm-up, which may be empty */
    size_t step_count;
    uint64_t requests; /* the most to send after the warm-up */
    uint64_t total;    /* if paced: all pushes, the warm-up's included */
    int64_t end_us;    /* PF_NEVER_US if only a count ends the run */
} pf_schedule;

#define PF_NEVER_US (INT64_C(1) << 60)

/* `why` speaks of the command's flags. */
PF_MUST_USE pf_err pf_schedule_init(pf_schedule *schedule, const pf_schedule_options *options, pf_why *why);

/* These three are for paced schedules. */
int64_t pf_schedule_due_us(const pf_schedule *schedule, uint64_t number);
uint64_t pf_schedule_count_due(const pf_schedule *schedule, int64_t before_us);
double pf_schedule_rate_at(const pf_schedule *schedule, int64_t at_us);

size_t pf_schedule_step_at(const pf_schedule *schedule, int64_t at_us);

/* "1,000 a second for 30.0s, after 5.0s of warm-up". */
void pf_schedule_describe(const pf_schedule *schedule, pf_buf *out);

#endif
