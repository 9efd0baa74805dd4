/* What a load test is to do. It borrows all that it points to. */
#ifndef PF_LOAD_PLAN_H
#define PF_LOAD_PLAN_H

#include "load/audience.h"
#include "load/dialect.h"
#include "load/schedule.h"
#include "load/sizes.h"
#include "load/thresholds.h"
#include "sender/settings.h"
#include "store/job.h"

typedef struct {
    pf_receiver_service service;
    size_t count; /* 0 for a run without receivers */
    size_t offline;
    int64_t offline_ms; /* 0 for until the last push has been sent */
} pf_browser_plan;

typedef struct {
    pf_schedule schedule; /* for a search, that of its first trial */
    bool find_capacity;
    int64_t start_at_ms; /* wall time, or 0 for now */
    int64_t drain_ms;    /* how long overdue pushes may still be sent; and then how long they have to arrive */

    const pf_audience *audience; /* NULL until the browsers, if any, have registered */
    pf_browser_plan browsers;
    bool allow_public_services;

    const pf_dispatch_settings *settings;
    pf_keyring *keyring;
    pf_job_spec spec; /* without a payload */
    pf_sizes sizes;

    /* For every origin of the audience, over what the settings say. Zero leaves that alone. */
    unsigned connections, streams;
    pf_protocol protocol;
    pf_header headers[PF_MAX_ORIGIN_HEADERS]; /* browsers send these too */
    size_t header_count;

    pf_thresholds thresholds;
    bool live; /* draw on stderr, which is a terminal */
} pf_load_plan;

#endif
