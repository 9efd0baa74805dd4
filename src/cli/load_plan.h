/* Reading the flags of `load`. Each returns false after reporting a mistake. */
#ifndef PF_CLI_LOAD_PLAN_H
#define PF_CLI_LOAD_PLAN_H

#include "cli/args.h"
#include "load/plan.h"

/* All that needs no configuration or file. `plan` is zeroed; its headers come to point into `header_text`. */
bool pf_read_load_plan(const pf_args *args, pf_load_plan *plan, pf_buf *header_text);

/* Sets those that were given. */
bool pf_read_load_thresholds(const pf_args *args, bool has_browsers, pf_thresholds *thresholds);

#endif
