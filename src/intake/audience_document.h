/* A job's "audience", as JSON. */
#ifndef PF_INTAKE_AUDIENCE_DOCUMENT_H
#define PF_INTAKE_AUDIENCE_DOCUMENT_H

#include "base/json.h"
#include "store/job.h"

/* Gathers the object's events. Start from zero. */
typedef struct {
    pf_buf text;
    unsigned depth; /* 0 before and after the object */
} pf_audience_document;

/* Takes every event from its "{" to its "}", and with the last checks it into `audience`, whose `users` must be set. */
PF_MUST_USE pf_err pf_audience_document_event(pf_audience_document *document, pf_json_type type, pf_str text,
                                              pf_job_audience *audience, pf_why *why);
void pf_audience_document_deinit(pf_audience_document *document);

/* Sets one of "list", "tags" and "seen_within", or adds one of "users". */
PF_MUST_USE pf_err pf_audience_set(pf_job_audience *audience, const char *member, pf_str value, pf_why *why);

/* Adds the member "audience", which reads back the same. */
void pf_audience_document_write(pf_buf *out, const pf_job_audience *audience);

#endif
