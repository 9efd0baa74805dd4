/* One thread of a load test: a loop and a sender, sending every nth push of the schedule. */
#ifndef PF_LOAD_GENERATOR_H
#define PF_LOAD_GENERATOR_H

#include "load/arrivals.h"
#include "load/meter.h"
#include "load/plan.h"

typedef struct pf_generator pf_generator;

/* Makes all the generators of a run, which borrow what they are given. `arrivals` is NULL without receivers. */
PF_MUST_USE pf_err pf_generators_new(const pf_load_plan *plan, const pf_dispatch_settings *settings,
                                     pf_arrivals *arrivals, pf_generator **generators, unsigned count, pf_why *why);

/* Waits for the threads that were started, adds what they measured to `result`, and frees them all. */
void pf_generators_finish(pf_generator **generators, unsigned count, pf_load_result *result);

/* How many there should be. Every thread sends to every origin, so each needs a connection to it. */
unsigned pf_generators_count(const pf_dispatch_settings *settings);

/* The schedule counts from `start_us` on the monotonic clock. */
void pf_generator_start(pf_generator *generator, int64_t start_us);

/* Nothing due after this time in the run is sent, and the rest has a moment to end. */
void pf_generator_stop(pf_generator *generator, int64_t at_us);

void pf_generator_look(pf_generator *generator, pf_load_gauges *gauges);

#endif
