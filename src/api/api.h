/* The HTTP API: a listener, its routes, and the requests in progress. Loop thread only. */
#ifndef PF_API_API_H
#define PF_API_API_H

#include "api/services.h"

typedef struct pf_api pf_api;

/* Starts to listen. Borrows `services`, which must be complete by the time the loop runs. */
PF_MUST_USE pf_err pf_api_new(const pf_services *services, pf_api **api, pf_why *why);

/* After on_closed. Takes NULL. */
void pf_api_free(pf_api *api);

const char *pf_api_address(const pf_api *api);

/* Adopts the tokens, the allowed hosts and the certificate, or on failure none of them. */
PF_MUST_USE pf_err pf_api_reload(pf_api *api, const pf_api_settings *settings, pf_why *why);

/* Wakes those who wait on this job, or with 0 on any. */
void pf_api_job_finished(pf_api *api, int64_t job_seq);

/* From now on it is not ready, and takes no new subscriptions. */
void pf_api_drain(pf_api *api);

/* Stops listening, answers those who wait, and gives other requests `grace_ms` to end. */
void pf_api_close(pf_api *api, int64_t grace_ms, void (*on_closed)(void *context), void *context);

/* Cuts that grace short. */
void pf_api_end_grace(pf_api *api);

#endif
