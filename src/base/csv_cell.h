/* CSV cells that a spreadsheet shows as text. */
#ifndef PF_BASE_CSV_CELL_H
#define PF_BASE_CSV_CELL_H

#include "base/buf.h"

/* Adds a cell with RFC 4180's quoting, and an apostrophe before whatever could be run as a formula. Broken UTF-8, and
 * control characters but tabs and line ends, become U+FFFD. */
void pf_csv_add_cell(pf_buf *out, pf_str text);

/* Takes those apostrophes out again, in place, from a cell without its quotes. Returns its new length. */
size_t pf_csv_unguard_cell(char *cell, size_t len);

#endif
