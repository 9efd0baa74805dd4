#include "load/figures.h"

#include <math.h>
#include <stdarg.h>
#include <stdio.h>
#include <sys/ioctl.h>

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

static bool starts_with_unit(pf_str rest)
{
    pf_str word = pf_str_cut(&rest, ' ');

    word.len -= word.len > 0 && strchr(",.:)", word.ptr[word.len - 1]);
    return pf_str_is(word, "ms") || pf_str_is(word, "s");
}

/* Where the first line ends: at a space, or at the end of the text. */
static size_t find_break(pf_str text, size_t room)
{
    size_t after_clause = 0;
    size_t after_word = 0;
    size_t width = 0;

    for (size_t i = 0; i < text.len; i++) {
        if (i > 0 && text.ptr[i] == ' ' && !starts_with_unit(pf_str_skip(text, i + 1))) {
            after_word = i;
            after_clause = strchr(",:.", text.ptr[i - 1]) && width > room / 2 ? i : after_clause;
        }
        width += (text.ptr[i] & 0xc0) != 0x80;
        if (width > room && after_word > 0) {
            return after_clause ? after_clause : after_word;
        }
    }
    return text.len;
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
        size_t len = find_break(rest, room);
        pf_buf_printf(page->out, "%-*s%.*s\n", (int)indent, label, (int)len, rest.ptr);
        rest = pf_str_skip(rest, MIN(len + 1, rest.len));
        label = "";
    } while (rest.len > 0);
    pf_buf_deinit(&text);
}

size_t pf_terminal_columns(int fd)
{
    struct winsize size;
    return ioctl(fd, TIOCGWINSZ, &size) == 0 ? size.ws_col : 0;
}
