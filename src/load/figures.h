/* Numbers for people, and lines of them that fit a terminal. */
#ifndef PF_LOAD_FIGURES_H
#define PF_LOAD_FIGURES_H

#include "base/buf.h"
#include "base/terminal.h"

enum {
    PF_FIGURE_SIZE = PF_COUNT_TEXT_SIZE,
    PF_LABEL_WIDTH = 10,
};

/* "1,234,567"; "0.42 ms" or "1.20 s"; "0.25%". A count or time of NaN gives "-". */
const char *pf_figure_count(double value, char out[PF_FIGURE_SIZE]);
const char *pf_figure_ms(double ms, char out[PF_FIGURE_SIZE]);
const char *pf_figure_share(double share, char out[PF_FIGURE_SIZE]);

/* The same, into space that lasts to the end of the enclosing block. */
#define PF_FIGURE(kind, value) pf_figure_##kind((double)(value), (char[PF_FIGURE_SIZE]){0})

/* Text on its way to a terminal of this width, or with a width of 0 to a file. */
typedef struct {
    pf_buf *out;
    size_t columns;
} pf_page;

/* Adds a line, with control characters made visible. One that is too long goes on under its start, and is broken after
 * a comma if it can be, and never inside a figure. With a NULL label, it starts at the margin. */
PF_PRINTF(3, 4) void pf_page_line(const pf_page *page, const char *label, const char *format, ...);

#endif
