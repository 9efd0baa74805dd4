/* One thread of a load test: a loop and a courier, sending every nth push of the schedule. */
#ifndef PF_LOAD_GENERATOR_H
#define PF_LOAD_GENERATOR_H

#include "dispatch/courier.h"
#include "load/meter.h"

typedef struct pf_generator pf_generator;

/* It is courier `number` of the depot's `count`. */
PF_MUST_USE pf_err pf_generator_new(const pf_load_plan *plan, pf_depot *depot, unsigned number, unsigned count,
                                    pf_generator **generator, pf_why *why);

/* The schedule counts from `start_us` on the monotonic clock. */
void pf_generator_start(pf_generator *generator, int64_t start_us);

/* Nothing due after this time in the run is sent, and the rest has a moment to end. */
void pf_generator_stop(pf_generator *generator, int64_t at_us);

void pf_generator_look(pf_generator *generator, pf_load_gauges *gauges);

/* Waits for the thread if it was started, adds what it measured to `result`, and frees it. */
void pf_generator_finish(pf_generator *generator, pf_load_result *result);

#endif
