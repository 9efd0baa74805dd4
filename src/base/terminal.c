#include "base/terminal.h"

#include <sys/ioctl.h>

#include "base/mem.h"

size_t pf_terminal_columns(int fd)
{
    struct winsize size;
    return ioctl(fd, TIOCGWINSZ, &size) == 0 ? size.ws_col : 0;
}

static bool starts_with_unit(pf_str rest)
{
    pf_str word = pf_str_cut(&rest, ' ');

    word.len -= word.len > 0 && strchr(",.:)", word.ptr[word.len - 1]);
    return pf_str_is(word, "ms") || pf_str_is(word, "s");
}

size_t pf_line_break(pf_str text, size_t room)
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

void pf_print_wrapped(FILE *out, size_t used, size_t indent, pf_str text)
{
    size_t columns = pf_terminal_columns(fileno(out));

    for (;; used = indent) {
        /* Terminals differ in what follows a character in the last column. */
        size_t len = pf_line_break(text, columns ? MAX(columns, used + 2) - used - 1 : SIZE_MAX);
        fprintf(out, "%.*s\n", (int)len, text.len ? text.ptr : "");
        if (len == text.len) {
            return;
        }
        text = pf_str_skip(text, len + 1);
        fprintf(out, "%*s", (int)indent, "");
    }
}
