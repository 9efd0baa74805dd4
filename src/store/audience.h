/* Turns a job's audience into its rows. They are chosen from the job's start on, a step at a time, and the job sends
 * those it has meanwhile. */
#ifndef PF_STORE_AUDIENCE_H
#define PF_STORE_AUDIENCE_H

#include "store/list_sweep.h"

/* As pf_store_job_create(), for a spec with an audience in this list. Unless the job has to wait, it gets the rows of
 * the first step at once, which are all of an alert's. */
PF_MUST_USE pf_err pf_audience_create_job(pf_store *store, const pf_job_spec *spec, const pf_list_info *list,
                                          pf_idempotency *idempotency, pf_job *job, pf_why *why);

/* For a draft that has just been started. */
PF_MUST_USE pf_err pf_audience_wake(pf_store *store, const pf_job *job, pf_why *why);

/* One step for the job that has waited longest for one. */
PF_MUST_USE pf_err pf_audiences_resolve(pf_store *store, pf_upkeep_step *step, pf_why *why);

#endif
