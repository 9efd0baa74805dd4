/* The endpoints that a job has had so far, for finding repeats. It keeps a 128-bit fingerprint of each, keyed so that
 * strangers cannot aim at one: in memory up to a limit, and beyond that in a temporary file. Calls may block on it. */
#ifndef PF_INTAKE_ENDPOINT_SET_H
#define PF_INTAKE_ENDPOINT_SET_H

#include "base/buf.h"

enum {
    PF_ENDPOINT_SET_MEMORY = 16 << 20 /* which holds about half a million */
};

typedef struct pf_endpoint_set pf_endpoint_set;

/* `folder` is the first choice for the file, or NULL; it must outlast the set. */
pf_endpoint_set *pf_endpoint_set_new(size_t max_memory, const char *folder);
void pf_endpoint_set_free(pf_endpoint_set *set);

/* PF_EIO if the file fails, after which the set can only be freed. */
PF_MUST_USE pf_err pf_endpoint_set_add(pf_endpoint_set *set, pf_str endpoint, bool *repeated, pf_why *why);

#endif
