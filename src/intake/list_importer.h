/* Takes a stream of subscriptions into a list, with bounded memory. The list is not touched until all of the input has
 * been read, so one that is unreadable or breaks off changes nothing. It is then changed in many short transactions;
 * if those fail, it has some of the rows, and the same import again completes it. Loop thread only. */
#ifndef PF_INTAKE_LIST_IMPORTER_H
#define PF_INTAKE_LIST_IMPORTER_H

#include "intake/reader.h"
#include "store/list_writer.h"

enum {
    PF_MAX_IMPORT_ERRORS = 20
};

typedef struct {
    uint64_t index;
    pf_reason reason;
    char *id; /* or NULL */
    char *detail;
} pf_import_error;

typedef struct {
    uint64_t created, updated, invalid;
    uint64_t gone;                                /* of the created and updated, those that are not active */
    pf_import_error errors[PF_MAX_IMPORT_ERRORS]; /* the first of the invalid */
    pf_reader_report report;
} pf_import_result;

typedef struct {
    uv_loop_t *loop;
    pf_mailbox *mailbox;
    pf_list_writer *writer;
    const char *list;
    pf_upsert_kind kind;
    pf_upsert_kind kind_of_one; /* for an input of exactly one row */
    bool from_browser;          /* as in pf_reader_options */
    uint64_t max_bytes;
    const char *charset;
    const char *map;
    char *const *allowed_identities; /* as in pf_reader_options */
    size_t allowed_identity_count;
    const char *spool_folder; /* see spool.h */
    void *context;

    /* On the store thread, with the list's identity. If not, the list is not found. */
    bool (*may_use)(void *context, const char *identity);
    /* Asked between steps, once the input is complete. Giving up is PF_EIO. */
    bool (*should_give_up)(void *context);
    /* Feeding may go on. */
    void (*on_resume)(void *context);
    /* Exactly once, on a later loop turn, and then the importer is gone. */
    void (*on_done)(void *context, pf_err err, const pf_why *why, const pf_import_result *result);
} pf_list_importer_options;

typedef struct pf_list_importer pf_list_importer;

/* The options' strings must outlast it. */
pf_list_importer *pf_list_importer_new(const pf_list_importer_options *options);

/* Takes all of `chunk`. False asks the caller to pause until on_resume or on_done. */
bool pf_list_importer_feed(pf_list_importer *importer, pf_str chunk);

/* The input is complete. */
void pf_list_importer_finish(pf_list_importer *importer);

/* The input broke off: on_done follows with PF_EIO. */
void pf_list_importer_abort(pf_list_importer *importer);

#endif
