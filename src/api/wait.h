/* Holds requests until their jobs finish. However many wait on one job, it is read once for all of them. */
#ifndef PF_API_WAIT_H
#define PF_API_WAIT_H

#include "api/request.h"

/* Runs `on_waited` when the job `request->job_id` has finished, the query's `wait` is up or the API is closing. The
 * outcome of the last read is then in `task`, and unless that failed the job is in `job`. Uses the request's timer. */
void pf_wait_for_job(pf_api_request *request, pf_api_request_step on_waited);

/* The job has finished; or, with 0, any may have. */
void pf_wait_wake(pf_api *api, int64_t job_seq);

#endif
