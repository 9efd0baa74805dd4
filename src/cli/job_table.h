/* Jobs as the server describes them, for people at a terminal. */
#ifndef PF_CLI_JOB_TABLE_H
#define PF_CLI_JOB_TABLE_H

#include "base/json.h"

/* A line for each job of an array, which may be NULL, fitted to the terminal. */
void pf_job_table_print(const pf_json *jobs, bool with_titles);

/* What stands above one job's summary. */
void pf_job_table_print_heading(const pf_json *job);

/* What stands below it: why it is waiting, and its warnings. */
void pf_job_table_print_notes(const pf_json *job);

#endif
