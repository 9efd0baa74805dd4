/* The last step of reading: makes a row of an object's fields and those it inherits, checks it, and hands it to the
 * reader's owner. Private to intake. */
#ifndef PF_INTAKE_ROWS_OUT_H
#define PF_INTAKE_ROWS_OUT_H

#include "intake/endpoint_set.h"
#include "intake/fields.h"
#include "intake/notes.h"
#include "intake/row_check.h"

typedef struct {
    const pf_reader_options *options;
    int64_t now_ms;
    uint64_t index; /* of the next row */
    pf_err err;     /* of the input as a whole */
    pf_why why;
    pf_notes notes;
    pf_endpoint_set *endpoints; /* NULL unless repeats are looked for */

    /* The current record. */
    pf_doc doc;
    uint64_t line;
    bool in_table;
    bool listed; /* its "subscriptions" has had rows, though they may have been pruned since */
    pf_str key;  /* see pf_record_set_key() */

    pf_row_space space;
    pf_buf payload, tags; /* those that came as objects or arrays, as JSON text */
} pf_rows_out;

/* A container on the way from a record's root down to a row. */
typedef struct pf_scope {
    const struct pf_scope *outer;
    pf_fields fields;
    uint32_t mark; /* of opting out, here or further out */

    /* Of the member or element that is being visited: */
    bool many;                  /* it is one of a list or a map, and no part of the same row */
    uint32_t key;               /* it, if its name is an id */
    const struct pf_scope *row; /* the nearest that is itself a row, or NULL */
    bool unsent;                /* it lies within `row`, where a subscription is not expected */
} pf_scope;

void pf_rows_out_init(pf_rows_out *out, const pf_reader_options *options);
void pf_rows_out_deinit(pf_rows_out *out);
void pf_rows_out_finish(pf_rows_out *out);

/* Finds the fields of `object` by name, and its marks. */
void pf_scope_init(pf_scope *scope, pf_rows_out *out, uint32_t object, const pf_scope *outer);

/* Reports the row only if names have given it a sound subscription. The tree need not have been surveyed. */
bool pf_rows_out_try(pf_rows_out *out, const pf_scope *scope);

/* Each reports the row, unless it only repeats the row that it lies in. */
void pf_rows_out_add(pf_rows_out *out, const pf_scope *scope);
void pf_rows_out_refuse(pf_rows_out *out, const pf_scope *scope, pf_reason defect, const char *cause);

/* Fails the input at the current record. */
void pf_rows_out_fail(pf_rows_out *out, const char *cause);

#endif
