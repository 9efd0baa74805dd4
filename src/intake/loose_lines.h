/* The lines among JSON rows that start no object: a subscription that was encoded twice, the name that redis-cli prints
 * above each value of a hash, or else an invalid row. Private to intake. */
#ifndef PF_INTAKE_LOOSE_LINES_H
#define PF_INTAKE_LOOSE_LINES_H

#include "intake/record.h"

/* Starts zeroed, but for `record`. */
typedef struct {
    pf_record *record;
    pf_buf line;
    pf_buf name;        /* the last line, if that was a name */
    uint64_t name_line; /* or 0 */
    bool unnamed;       /* a row has come without a name, so the input is not of names and values */
} pf_loose_lines;

void pf_loose_lines_deinit(pf_loose_lines *lines);

void pf_loose_lines_add(pf_loose_lines *lines, pf_str piece);
void pf_loose_lines_end_line(pf_loose_lines *lines, uint64_t line);

/* In place of pf_record_begin(): the record takes the name above it. */
void pf_loose_lines_begin_record(pf_loose_lines *lines, uint64_t line);

void pf_loose_lines_finish(pf_loose_lines *lines);

#endif
