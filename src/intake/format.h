/* The parsers of the formats that subscriptions come in. Private to intake. */
#ifndef PF_INTAKE_FORMAT_H
#define PF_INTAKE_FORMAT_H

#include "intake/record.h"

#define PF_ROW_TOO_LONG "the row is longer than 256 KiB"
_Static_assert(PF_MAX_ROW_LEN == 256 * 1024, "PF_ROW_TOO_LONG states the limit");

/* A parser takes text in pieces, none of which goes past a line's end, and reports rows through its record.
 * After a failure, which names no line, it can only be freed. */
typedef struct pf_format {
    pf_err (*feed)(struct pf_format *format, pf_str piece, uint64_t line, bool ends_line, pf_why *why);
    pf_err (*finish)(struct pf_format *format, pf_why *why);
    void (*free)(struct pf_format *format);
} pf_format;

/* With `spec` the input is a job, as in pf_reader_options. */
pf_format *pf_json_format_new(pf_record *record, pf_job_spec *spec);

/* Looks for a table's header in the start of the input, whose lines end in `line_end`. NULL if there is none. */
pf_format *pf_table_format_new(pf_record *record, pf_str head, char line_end);

#endif
