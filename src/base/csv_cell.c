#include "base/csv_cell.h"

/* Where a spreadsheet may begin a cell. In many locales it splits at semicolons, and then overlooks our quotes. */
static bool splits_cells(char c)
{
    return c == ';' || c == '\t' || c == '\r' || c == '\n';
}

/* Text that already looks guarded is guarded again, so that the guard can be undone. */
static bool needs_guard(pf_str text, bool starts_cell)
{
    size_t at = 0;
    while (at < text.len && text.ptr[at] == '\'') {
        at++;
    }
    if (starts_cell && at < text.len && (text.ptr[at] == '\t' || text.ptr[at] == '\r')) {
        return true;
    }
    while (at < text.len && (text.ptr[at] == ' ' || text.ptr[at] == '"')) {
        at++;
    }
    return at < text.len && text.ptr[at] != '\0' && strchr("=+-@", text.ptr[at]);
}

static bool is_plain(pf_str text)
{
    bool plain = true;
    for (size_t i = 0; i < text.len; i++) {
        uint8_t c = (uint8_t)text.ptr[i];
        plain &= c >= ' ' && c < 0x7f && c != '"' && c != ',' && c != ';';
    }
    return plain && !needs_guard(text, true) && pf_str_trim(text).len == text.len;
}

void pf_csv_add_cell(pf_buf *out, pf_str text)
{
    if (text.len == 0 || is_plain(text)) {
        pf_buf_add_str(out, text);
        return;
    }
    pf_buf_add_char(out, '"');
    bool guard = needs_guard(text, true);
    while (text.len > 0) {
        char c = text.ptr[0];
        if (guard) {
            pf_buf_add_char(out, '\'');
        }
        if (c == '"') {
            pf_buf_add_char(out, '"');
        }
        /* Spreadsheets drop control characters, which could bare a formula behind one. */
        size_t len = (uint8_t)c < ' ' && !splits_cells(c) ? 0 : pf_utf8_char_len(text);
        pf_buf_add_str(out, len ? (pf_str){text.ptr, len} : PF_STR("\xef\xbf\xbd"));
        text = pf_str_skip(text, len ? len : 1);
        guard = splits_cells(c) && needs_guard(text, false);
    }
    pf_buf_add_char(out, '"');
}

size_t pf_csv_unguard_cell(char *cell, size_t len)
{
    if (len == 0 || !memchr(cell, '\'', len)) {
        return len;
    }
    size_t kept = 0;
    bool may_be_guard = true;
    for (size_t at = 0; at < len; at++) {
        char c = cell[at];
        if (!(may_be_guard && c == '\'' && needs_guard((pf_str){cell + at, len - at}, at == 0))) {
            cell[kept++] = c;
        }
        may_be_guard = splits_cells(c);
    }
    return kept;
}
