/* A job as the JSON document that the API takes, apart from its subscriptions. */
#ifndef PF_INTAKE_JOB_DOCUMENT_H
#define PF_INTAKE_JOB_DOCUMENT_H

#include "intake/audience_document.h"

/* Adds `spec` as one JSON object, which reads back the same. It has no "subscriptions". */
void pf_job_document_write(pf_buf *out, const pf_job_spec *spec);

/* Adds its member "message" alone. */
void pf_job_document_write_message(pf_buf *out, const pf_job_spec *spec);

/* Checks a document's events into a spec. Start with everything but `spec` zeroed. */
typedef struct {
    pf_job_spec *spec;
    unsigned depth;
    unsigned member; /* the one whose value comes next */
    uint32_t named;  /* a bit for each member */
    uint32_t given;  /* those of them that were not null */
    pf_buf payload;  /* an object, as it is copied */
    pf_buf translations;
    pf_audience_document audience;
} pf_job_document;

/* Takes every event except those between the brackets of "subscriptions". `why` names the member at fault. */
PF_MUST_USE pf_err pf_job_document_event(pf_job_document *document, pf_json_type type, pf_str text, pf_why *why);

/* Whether the last event opened "subscriptions". */
bool pf_job_document_at_rows(const pf_job_document *document);

void pf_job_document_deinit(pf_job_document *document);

#endif
