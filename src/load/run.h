/* One run of a schedule. The calling thread starts the generators, keeps the timeline, and takes signals. */
#ifndef PF_LOAD_RUN_H
#define PF_LOAD_RUN_H

#include <signal.h>

#include "load/receivers.h"

typedef struct {
    const pf_load_plan *plan; /* with its audience */
    const sigset_t *signals;  /* blocked; any of them ends the run early */
    pf_receivers *receivers;  /* with `arrivals`, or NULL; all its browsers are connected */
    pf_arrivals *arrivals;
} pf_run_options;

/* Blocks until the run is over. It fails only before the start. */
PF_MUST_USE pf_err pf_run(const pf_run_options *options, pf_load_result **result, pf_why *why);

/* Sleeps, and returns whether one of `signals` came. */
bool pf_run_sleep(const sigset_t *signals, int64_t us);

#endif
