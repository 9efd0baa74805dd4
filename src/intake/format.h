/* The parsers of the formats that subscriptions come in. Private to intake. */
#ifndef PF_INTAKE_FORMAT_H
#define PF_INTAKE_FORMAT_H

#include "intake/record.h"

/* A parser takes text in pieces, none of which goes past a line's end, and reports rows through its record.
 * After a failure, which names no line, it can only be freed. */
typedef struct pf_format {
    pf_err (*feed)(struct pf_format *format, pf_str piece, uint64_t line, bool ends_line, pf_why *why);
    pf_err (*finish)(struct pf_format *format, pf_why *why);
    void (*free)(struct pf_format *format);
} pf_format;

/* With `spec` the input is a job, as in pf_reader_options. */
pf_format *pf_json_format_new(pf_record *record, pf_job_spec *spec);

/* Looks for a table's header in the start of the input, whose lines end in `line_end`. NULL if there is none.
 * With `guarded`, any cell may have the apostrophes of pf_csv_add_cell(). */
pf_format *pf_table_format_new(pf_record *record, pf_str head, char line_end, bool guarded);

#endif
