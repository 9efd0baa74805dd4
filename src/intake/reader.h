/* The one streaming reader of subscriptions. It tells formats, compression and text encodings apart by content, and
 * its memory does not follow the input's size. No I/O: the caller feeds it. */
#ifndef PF_INTAKE_READER_H
#define PF_INTAKE_READER_H

#include "store/batch.h"
#include "store/job.h"

enum {
    PF_MAX_ROW_LEN = 256 * 1024, /* as text, unknown fields included */
    PF_MAX_ID_LEN = 256,
    PF_MAX_USER_LEN = 256,
    PF_MAX_TAGS_LEN = 4096, /* joined */
    PF_MAX_LANG_LEN = 35,
    PF_MAX_TZ_LEN = 64,
};

/* What becomes of a row whose endpoint an earlier one had. Looking for those may block, on a temporary file. */
typedef enum {
    PF_REPEATS_IGNORE,
    PF_REPEATS_COUNT, /* in the notes */
    PF_REPEATS_CANCEL,
} pf_repeats;

/* Starts zeroed. */
typedef struct {
    /* What the user should know, one sentence to a line: which columns were used, and how many rows were read in a way
     * that may surprise. The caller's to release. */
    pf_buf notes;
    bool only_results; /* the input is an earlier job's results: see PF_RESULTS_AS_INPUT */
} pf_reader_report;

/* Why such an input fails, where keys are needed. */
#define PF_RESULTS_AS_INPUT \
    "these are the results of an earlier job, which have no keys, and their subscribers may be fine; pick the rows " \
    "by id from the original file, or on a server use pushfan jobs retry"

typedef struct {
    /* If set, the input is a JSON job: its "subscriptions" are the rows, and the rest is checked into `spec`, which the
     * caller has initialised. It is complete only after pf_reader_finish(). */
    pf_job_spec *spec;
    uint64_t max_bytes;  /* after decompression; 0 for no limit */
    const char *charset; /* the code page of text that does not mark its own encoding, or NULL; see text.h */
    /* The rows go to a list: they get every field of pf_row, and one that has opted out is PF_ROW_GONE, not settled. */
    bool for_list;
    /* The input is one registration, in which a browser chose the endpoint and keys, or all of a member "subscription".
     * So nothing else is taken from within those: no label, and no further subscription. */
    bool from_browser;
    /* If there are any, a row that names another identity of its own is invalid. Borrowed. */
    char *const *allowed_identities;
    size_t allowed_identity_count;
    const char *map;        /* FIELD=COLUMN pairs with commas between them, or NULL. No COLUMN leaves the field out */
    bool include_opted_out; /* marks are ignored */
    bool needs_keys;        /* the job is known to have a payload, which lets some mistakes be named better */
    pf_repeats repeats;
    pf_reader_report *report; /* or NULL; pf_reader_finish() fills it in */
    /* Each row, good or bad, in order. `origin` is pf_origin's text, or "" for a bad row. Both last for the call. */
    void (*on_row)(void *context, const pf_row *row, const char *origin);
    void *context;
} pf_reader_options;

/* Makes `row` invalid if it names an identity that is not among these, of which there may be none for any. */
void pf_row_limit_identity(pf_row *row, char *const *allowed, size_t count);

typedef struct pf_reader pf_reader;

pf_reader *pf_reader_new(const pf_reader_options *options);
void pf_reader_free(pf_reader *reader);

/* A bad row is no failure. PF_EINVAL and PF_ETOOBIG mean that the input as a whole cannot be read; `why` names the
 * cause and the line, and the reader can then only be freed.
 * Compressed input can swell a thousandfold, so a call takes from `*input` only what yields about 256 KiB of text.
 * Call again, when ready for more rows, until `*input` is empty. */
PF_MUST_USE pf_err pf_reader_feed(pf_reader *reader, pf_str *input, pf_why *why);
PF_MUST_USE pf_err pf_reader_finish(pf_reader *reader, pf_why *why);

#endif
