#include "load/figures.h"

#include <math.h>
#include <stdarg.h>
#include <stdio.h>

#include "base/mem.h"

const char *pf_figure_count(double value, char out[PF_FIGURE_SIZE])
{
    if (isnan(value)) {
        return "-";
    }
    if (value >= 100) {
        return pf_count_text((uint64_t)round(fmin(value, 1e19)), out);
    }
    snprintf(out, PF_FIGURE_SIZE, "%.3g", value);
    return out;
}

const char *pf_figure_ms(double ms, char out[PF_FIGURE_SIZE])
{
    if (isnan(ms)) {
        return "-";
    }
    bool seconds = ms >= 999.5;
    double value = seconds ? ms / 1000 : ms;
    snprintf(out, PF_FIGURE_SIZE, "%.*f %s", value < 10 ? 2 : value < 100 ? 1 : 0, value, seconds ? "s" : "ms");
    return out;
}

const char *pf_figure_share(double share, char out[PF_FIGURE_SIZE])
{
    snprintf(out, PF_FIGURE_SIZE, share > 0 && share < 1e-6 ? "%.8f%%" : "%.3g%%", share * 100);
    return out;
}

void pf_page_line(const pf_page *page, const char *label, const char *format, ...)
{
    char raw[1024];
    va_list args;
    va_start(args, format);
    vsnprintf(raw, sizeof raw, format, args);
    va_end(args);

    size_t indent = label ? PF_LABEL_WIDTH : 0;
    /* Terminals differ in what follows a character in the last column. */
    size_t room = page->columns ? MAX(page->columns, indent + 2) - indent - 1 : SIZE_MAX;
    pf_buf text = {0};
    pf_buf_add_printable(&text, pf_str_of(raw));
    pf_str rest = pf_buf_str(&text);
    label = label ? label : "";
    do {
        size_t len = pf_line_break(rest, room);
        pf_buf_printf(page->out, "%-*s%.*s\n", (int)indent, label, (int)len, rest.ptr);
        rest = pf_str_skip(rest, MIN(len + 1, rest.len));
        label = "";
    } while (rest.len > 0);
    pf_buf_deinit(&text);
}
