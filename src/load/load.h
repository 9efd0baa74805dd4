/* A load test: real pushes, sent by the dispatcher's couriers on a schedule, and measured. */
#ifndef PF_LOAD_LOAD_H
#define PF_LOAD_LOAD_H

#include "dispatch/settings.h"
#include "load/audience.h"
#include "load/schedule.h"
#include "store/job.h"

typedef struct {
    pf_schedule schedule;
    const pf_audience *audience;
    const pf_dispatch_settings *settings;
    pf_keyring *keyring;
    pf_job_spec spec;
    int64_t drain_ms; /* how long after the schedule's end an overdue push may still be sent */

    /* For every origin of the audience, over what the settings say. Zero leaves that alone. */
    unsigned connections, streams;
    pf_protocol protocol;

    /* Thresholds. A negative one is not checked. */
    double max_p99_ms, max_error_rate, min_rate;

    bool live; /* draw on stderr, which is a terminal */
} pf_load_plan;

typedef struct pf_load_result pf_load_result;

/* Blocks until the run is over. SIGINT and SIGTERM end it early, and it still has a result, which borrows `plan`. */
PF_MUST_USE pf_err pf_load_run(const pf_load_plan *plan, pf_load_result **result, pf_why *why);
void pf_load_result_free(pf_load_result *result);

/* Whether the service answered at all, and every threshold held. */
bool pf_load_passed(const pf_load_result *result);

void pf_load_write_text(const pf_load_result *result, pf_buf *out);
void pf_load_write_json(const pf_load_result *result, pf_buf *out);
void pf_load_write_html(const pf_load_result *result, pf_buf *out);

#endif
