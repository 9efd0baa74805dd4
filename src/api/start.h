/* Starting a draft. With `dedupe`, its repeated endpoints are cancelled first: only now are all of its rows known,
 * whichever uploads and nodes they came through. That goes a few batches at a time, so it holds up no other job. */
#ifndef PF_API_START_H
#define PF_API_START_H

#include "api/request.h"

/* Starts the job `request->job_id`. Then runs `on_started`, with the outcome in `task` and the job in `job`. Until then
 * it holds the request, and does not touch its `state`. A failure leaves a draft, which can be started again. */
void pf_api_start_job(pf_api_request *request, pf_api_request_step on_started);

#endif
