/* A job's spec, packed for the store. */
#ifndef PF_STORE_SPEC_H
#define PF_STORE_SPEC_H

#include "store/job.h"

void pf_spec_pack(const pf_job_spec *spec, pf_buf *out);

/* False if it is damaged, or has a format or a field from a later version. */
PF_MUST_USE bool pf_spec_unpack(pf_str packed, pf_job_spec *spec);

#endif
