/* Fitting text to a terminal. */
#ifndef PF_BASE_TERMINAL_H
#define PF_BASE_TERMINAL_H

#include <stdio.h>

#include "base/str.h"

/* The width of the terminal that `fd` is, or 0. */
size_t pf_terminal_columns(int fd);

/* Where the first line of `text` ends if it has `room` columns: at a space, or at the end of the text. It is after a
 * comma if it can be, and never between a figure and its unit. */
size_t pf_line_break(pf_str text, size_t room);

/* Prints `text` and a newline, on a line of which `used` columns are taken. On a terminal it breaks between words, and
 * goes on at `indent`; anywhere else it stays one line, for grep. */
void pf_print_wrapped(FILE *out, size_t used, size_t indent, pf_str text);

#endif
