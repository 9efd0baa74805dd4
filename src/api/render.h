/* Jobs, results and figures as users see them. */
#ifndef PF_API_RENDER_H
#define PF_API_RENDER_H

#include "sender/stats.h"
#include "store/batch.h"
#include "store/job.h"

/* Adds the job as one JSON value. Never its webhook_url, which may hold a secret. */
void pf_render_job(pf_buf *out, const pf_job *job);

/* The same, with the reader's notes on the subscriptions that were just added. */
void pf_render_upload(pf_buf *out, const pf_job *job, pf_str notes);

/* These add members to an open object. The first leaves out the connections, which all identities share. */
void pf_render_traffic(pf_buf *json, const pf_counters *counters);
void pf_render_counters(pf_buf *json, const pf_counters *counters);

/* For the log: "job ID", and its name if it has one. */
void pf_render_job_title(pf_buf *out, const pf_job *job);

/* Adds the result of row `i` as one line of NDJSON. Only a list's rows have a user. */
void pf_render_result(pf_buf *out, const pf_batch *batch, uint32_t i, bool with_user);

/* The same as CSV, which a spreadsheet opens without taking any cell for a formula. */
void pf_render_csv_header(pf_buf *out, bool with_user);
void pf_render_csv_result(pf_buf *out, const pf_batch *batch, uint32_t i, bool with_user);

#endif
