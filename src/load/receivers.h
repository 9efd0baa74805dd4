/* Threads that play a plan's browsers, and keep them connected. These calls are for one other thread. */
#ifndef PF_LOAD_RECEIVERS_H
#define PF_LOAD_RECEIVERS_H

#include "load/arrivals.h"
#include "load/plan.h"

typedef struct pf_receivers pf_receivers;

/* Borrows `plan` and `arrivals`. The browsers start to connect at once. */
PF_MUST_USE pf_err pf_receivers_start(const pf_load_plan *plan, pf_arrivals *arrivals, unsigned threads,
                                      pf_receivers **receivers, pf_why *why);

/* Disconnects the browsers, waits for the threads, and frees it. */
void pf_receivers_stop(pf_receivers *receivers);

typedef struct {
    size_t connected;
    bool refused; /* a browser could not register, and does not try again */
    /* Since the counts were reset. */
    uint64_t disconnections;
    char trouble[PF_LOAD_TEXT_SIZE];
    double busy_share;
} pf_receivers_state;

void pf_receivers_look(pf_receivers *receivers, pf_receivers_state *state);
void pf_receivers_reset_counts(pf_receivers *receivers);

/* Once every browser has connected: their subscriptions. */
PF_MUST_USE pf_err pf_receivers_audience(const pf_receivers *receivers, pf_audience **audience, pf_why *why);

/* Has the plan's offline browsers leave, or come back. */
void pf_receivers_set_offline(pf_receivers *receivers, bool offline);

#endif
