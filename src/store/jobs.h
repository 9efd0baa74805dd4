/* A job's life, as its caller directs it. The calls for callers are in store.h. */
#ifndef PF_STORE_JOBS_H
#define PF_STORE_JOBS_H

#include "store/store.h"

/* The caller took pf_store_lock() before loading it. The job's batches are left to the sweep. */
void pf_job_erase(pf_store *store, const pf_job *job);

#endif
