/* A load test: real pushes, sent by the dispatcher's own code on a schedule, and measured.
 *
 *   load.c       connects the browsers, waits for the start, and makes one run or a search of many
 *   run.c        one run: starts the generators, and keeps the timeline
 *   generator.c  a thread that sends               receivers.c  threads that play browsers
 *   meter.c      what a generator measures         arrivals.c   what became of each push
 *   result.c     the sum of it all, which the reports show and merge.c pools */
#ifndef PF_LOAD_LOAD_H
#define PF_LOAD_LOAD_H

#include "load/plan.h"
#include "load/result.h"

/* Blocks until the test is over. SIGINT and SIGTERM end it early, and once it has started it still has a result. */
PF_MUST_USE pf_err pf_load_test(const pf_load_plan *plan, pf_load_result **result, pf_why *why);

#endif
