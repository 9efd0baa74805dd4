/* What the routes that make a job have in common: its Idempotency-Key, the checks on it, and the answer. */
#ifndef PF_API_NEW_JOB_H
#define PF_API_NEW_JOB_H

#include "api/request.h"

enum {
    PF_MAX_IDEMPOTENCY_KEY_LEN = 255
};

typedef struct {
    pf_job_spec spec;
    bool webhooks_enabled;
    pf_idempotency idempotency; /* its key is NULL if none was sent; its digest is the caller's to fill in */
    char key[PF_API_KEY_NAME_SIZE + PF_MAX_IDEMPOTENCY_KEY_LEN + 1];
} pf_new_job;

/* Sets the defaults and reads the Idempotency-Key. False if it has refused that. */
bool pf_new_job_init(pf_new_job *self, pf_api_request *request);

/* On the store thread. Checks the spec against the API key and the configuration, and makes the request's `job`. */
PF_MUST_USE pf_err pf_new_job_create(pf_new_job *self, pf_api_request *request, pf_store *store, const pf_upload *rows,
                                     pf_why *why);

/* After the commit: answers 202, at once or when the query's `wait` is over. */
void pf_new_job_accept(const pf_new_job *self, pf_api_request *request);

#endif
