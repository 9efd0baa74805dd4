/* A result as JSON, which holds all that merging needs. */
#ifndef PF_LOAD_DOCUMENT_H
#define PF_LOAD_DOCUMENT_H

#include "load/result.h"

enum {
    PF_LOAD_DOCUMENT_FORMAT = 1,
    PF_MAX_LOAD_DOCUMENT_LEN = 64 << 20,
};

void pf_load_write_json(const pf_load_result *result, pf_buf *out);

/* Refuses the result of a search. Its numbers are bounded, so that PF_LOAD_MAX_RUNS results can be added up. */
PF_MUST_USE pf_err pf_load_read_json(pf_str text, pf_load_result **result, pf_why *why);

#endif
