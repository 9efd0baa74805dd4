/* A job as it is stored. */
#ifndef PF_STORE_RECORD_H
#define PF_STORE_RECORD_H

#include "store/db.h"
#include "store/store.h"

/* Pending rows are left out, as they have a column. */
void pf_tally_pack(const pf_tally *tally, pf_buf *out);
PF_MUST_USE bool pf_tally_unpack(pf_str packed, pf_tally *tally);

#define PF_JOB_COLUMNS \
    "seq, jobs.id, state, total, tally, created_ms, started_ms, finished_ms," \
    " (SELECT spec FROM job_specs WHERE job_specs.job = seq), jobs.pending, resolving"
#define PF_SELECT_JOBS "SELECT " PF_JOB_COLUMNS " FROM jobs"
enum {
    PF_JOB_STATE_COLUMN = 2,
    PF_JOB_SPEC_COLUMN = 8,
    PF_JOB_COLUMN_COUNT = 11,
};

/* Reads a row that starts with PF_JOB_COLUMNS. */
void pf_record_read(const pf_store *store, const pf_cursor *row, pf_job *job);

/* Runs a PF_SELECT_JOBS query, and returns how many jobs it found, up to `max`. */
size_t pf_records_query(pf_store *store, pf_job *jobs, size_t max, const char *sql, const pf_value *args);
bool pf_record_load(pf_store *store, int64_t seq, pf_job *job);

/* Jobs that a transaction expects to get. They are read together, when the first is wanted. */
typedef struct {
    pf_db_set unasked;
    pf_map by_id;
    int64_t unlimited; /* read with them: no origin has a limit in force, so none of them has a wait to explain */
} pf_expected_records;

void pf_expected_records_deinit(pf_expected_records *expected);

bool pf_record_find(pf_store *store, const char *id, pf_job *job);

/* New jobs, gathered for one write. */
typedef struct {
    pf_db_set jobs, specs;
} pf_new_records;

void pf_record_add(const pf_store *store, pf_new_records *records, const pf_job *job);
void pf_records_insert(pf_store *store, const pf_new_records *records);

/* The caller took pf_store_lock() before loading it. */
void pf_record_update(pf_store *store, const pf_job *job);

/* Removes those of the jobs that exist, and leaves their batches to the sweep. The set has their seqs. */
void pf_records_erase(pf_store *store, const pf_db_set *seqs);

#endif
