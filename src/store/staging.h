/* New jobs and batches, held in memory until the transaction settles and then written as sets.
 *
 * An upload that begins and ends in one transaction, as that of nearly every small job does, is thus written once, in
 * its final place. */
#ifndef PF_STORE_STAGING_H
#define PF_STORE_STAGING_H

#include "base/list.h"
#include "store/record.h"

/* Ids are drawn ahead, so that nothing waits to hear what an INSERT chose. Those left over are never used. */
typedef struct {
    pf_buf ids; /* on PostgreSQL */
    size_t asked, taken;
    int64_t last; /* on SQLite */
} pf_id_supply;

/* What this transaction has added to an upload. */
typedef struct {
    pf_list link;
    int64_t id;
    bool has_row; /* in `uploads`, with earlier batches */
    uint64_t rows;
    pf_tally tally;
    pf_buf batches;
} pf_staged_upload;

typedef struct {
    bool unwritten;
    size_t expected_jobs;
    pf_id_supply job_seqs, batch_ids;
    pf_list uploads;
    pf_new_records records;
    pf_db_set keys, batches, packed, queue;
} pf_staging;

void pf_staging_init(pf_staging *staging);
void pf_staging_deinit(pf_staging *staging);

/* Asks for the first ids, without waiting. */
void pf_staging_start(pf_store *store);

/* NULL if there is none. */
pf_staged_upload *pf_staging_find(pf_store *store, int64_t upload_id);
pf_staged_upload *pf_staging_open(pf_store *store, int64_t upload_id, bool has_row);

/* PF_EINVAL if rows that have no origin are damaged. */
PF_MUST_USE pf_err pf_staging_add_rows(pf_store *store, pf_staged_upload *upload, const pf_rows *rows, pf_why *why);

int64_t pf_staging_next_seq(pf_store *store);
void pf_staging_add_job(pf_store *store, const pf_job *job);

/* Gives a job all of an upload that has no row, and queues the batches unless it is a draft. Frees `upload`.
 * Not for a job with `send_at_local`. */
void pf_staging_adopt(pf_store *store, pf_staged_upload *upload, const pf_job *job, uint64_t first_index);

void pf_staging_write(pf_store *store);

#endif
