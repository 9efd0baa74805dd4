/* Turns a job's audience into its rows. They are chosen from the job's start on, a step at a time, and the job sends
 * those it has meanwhile. */
#ifndef PF_STORE_AUDIENCE_H
#define PF_STORE_AUDIENCE_H

#include "store/list_sweep.h"

enum {
    PF_LEAD_ROWS = 20000 /* a job's steps slow down once it has about this many pending */
};

/* As pf_store_job_create(), for a spec with an audience in this list. Unless the job has to wait, it gets the rows of
 * the first step at once, which are all of an alert's.
 *
 * Unless `identities` is empty, it names, each with a NUL, the only ones besides the job's own that its rows may have.
 * Subscriptions that have another by the time that they are reached are not chosen. */
PF_MUST_USE pf_err pf_audience_create_job(pf_store *store, const pf_job_spec *spec, const pf_list_info *list,
                                          pf_str identities, pf_idempotency *idempotency, pf_job *job, pf_why *why);

/* For a draft that has just been started. */
PF_MUST_USE pf_err pf_audience_wake(pf_store *store, const pf_job *job, pf_why *why);

/* One step for the job that has waited longest for one. */
PF_MUST_USE pf_err pf_audiences_resolve(pf_store *store, pf_upkeep_step *step, pf_why *why);

#endif
