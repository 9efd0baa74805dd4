/* What the reader tells its user about an input as a whole, so that a misreading shows. Private to intake. */
#ifndef PF_INTAKE_NOTES_H
#define PF_INTAKE_NOTES_H

#include "intake/fields.h"

enum {
    PF_NOTED_PATHS = 3
};

/* Starts zeroed. */
typedef struct {
    struct pf_noted_field {
        uint32_t last; /* a hash of the last path */
        unsigned count;
        char paths[PF_NOTED_PATHS][PF_PATH_SIZE];
    } columns[PF_VALUE_COUNT];
    bool saw_keys;

    /* Counts of rows. */
    uint64_t own_payloads;
    uint64_t outer_payloads;        /* around whose list a payload was given, and not used */
    uint64_t subscription_payloads; /* whose "payload" was their subscription */
    uint64_t keyless;
    uint64_t repeats;
    uint64_t results; /* that were our own results */
    uint64_t not_utf8;
} pf_notes;

/* Notes where a good row's `wanted` fields lay. */
void pf_notes_add_columns(pf_notes *notes, const pf_doc *doc, const pf_fields *fields, uint32_t wanted);

/* As pf_reader_report describes them. */
void pf_notes_write(const pf_notes *notes, pf_buf *out);

#endif
