/* Takes a stream of subscriptions into the store, as an upload that a job can then adopt: reads it, groups the rows
 * into batches by origin and start, and writes those through the store thread, with bounded memory. Loop thread only.
 */
#ifndef PF_INTAKE_IMPORTER_H
#define PF_INTAKE_IMPORTER_H

#include "intake/reader.h"
#include "store/thread.h"

typedef struct {
    pf_store_thread *store_thread;
    pf_mailbox *mailbox; /* of the calling loop */
    pf_job_spec *spec;   /* as in pf_reader_options */
    /* Optional: the job's `send_at_local`, or 0. If it is part of `spec`, it may be read only after the rows. */
    const int64_t *local_ms;
    uint64_t max_bytes;
    const char *charset;
    bool for_list;
    const char *map;
    bool include_opted_out;
    bool needs_keys;
    pf_repeats repeats;
    pf_reader_report *report; /* complete when `adopt` runs */
    char *const *allowed_identities;
    size_t allowed_identity_count;
    bool rows_given;             /* the input is not text, but comes through pf_importer_add() */
    const char *idempotency_key; /* of the job that `adopt` will create, if it has one */
    void *context;

    /* Feeding may go on. */
    void (*on_resume)(void *context);
    /* On the store thread, in the durable transaction that adds the last rows: makes a job adopt the upload. */
    pf_err (*adopt)(void *context, pf_store *store, const pf_upload *upload, pf_why *why);
    /* Exactly once, on a later loop turn, and then the importer is gone. It comes before the input's end if the input
     * or the store fails. Unless `err` is PF_OK, the upload is abandoned. */
    void (*on_done)(void *context, pf_err err, const pf_why *why);
} pf_importer_options;

typedef struct pf_importer pf_importer;

pf_importer *pf_importer_new(const pf_importer_options *options);

/* Takes all of `chunk`. False asks the caller to pause until on_resume or on_done. */
bool pf_importer_feed(pf_importer *importer, pf_str chunk);

/* With `rows_given`: takes a row that has been checked before, and numbers it. After some, feeding nothing tells
 * whether to pause. */
void pf_importer_add(pf_importer *importer, pf_row row, const char *origin);

/* The input is complete. */
void pf_importer_finish(pf_importer *importer);

/* The input broke off: on_done follows with PF_EIO, unless `adopt` was already on its way. */
void pf_importer_abort(pf_importer *importer);

uint64_t pf_importer_rows(const pf_importer *importer);

#endif
