/* Marks as gone, in its list, what a finished job found to be gone. prune_policy.h says what is believed. */
#ifndef PF_STORE_PRUNE_H
#define PF_STORE_PRUNE_H

#include "store/list_sweep.h"

/* For a new job with an audience. Costs no round trip. */
void pf_pruning_expect(pf_store *store, const pf_job *job);

/* One step, for a task that is `alone`. */
PF_MUST_USE pf_err pf_lists_prune(pf_store *store, pf_upkeep_step *step, pf_why *why);

#endif
