#include "intake/loose_lines.h"

#include "base/mem.h"
#include "base/url.h"
#include "intake/text.h"

void pf_loose_lines_deinit(pf_loose_lines *lines)
{
    pf_buf_deinit(&lines->line);
    pf_buf_deinit(&lines->name);
}

void pf_loose_lines_add(pf_loose_lines *lines, pf_str piece)
{
    pf_buf_add(&lines->line, piece.ptr, MIN(piece.len, PF_MAX_ROW_LEN + 1 - lines->line.len));
}

static void refuse(pf_loose_lines *lines, uint64_t line, const char *cause)
{
    lines->unnamed = true;
    pf_record_begin(lines->record, line);
    pf_record_refuse(lines->record, cause);
}

void pf_loose_lines_finish(pf_loose_lines *lines)
{
    if (lines->name_line) {
        refuse(lines, lines->name_line, PF_NOT_AN_OBJECT);
        lines->name_line = 0;
    }
}

void pf_loose_lines_begin_record(pf_loose_lines *lines, uint64_t line)
{
    pf_record_begin(lines->record, line);
    if (lines->name_line) {
        pf_record_set_key(lines->record, pf_buf_str(&lines->name));
    }
    lines->unnamed |= !lines->name_line;
    lines->name_line = 0;
}

/* At a terminal, redis-cli numbers its lines: 1) "name". */
static pf_str without_number(pf_str text)
{
    pf_str rest = text;
    uint64_t number;

    return pf_str_to_u64(pf_str_cut(&rest, ')'), &number) && pf_str_istarts(rest, " \"") ? pf_text_trim(rest) : text;
}

/* One word, which is neither a stray value of JSON nor the end of a line whose start was lost. */
static bool is_name(pf_str text)
{
    for (size_t i = 0; i < text.len; i++) {
        if ((unsigned char)text.ptr[i] <= ' ' || strchr("\"{}[],", text.ptr[i])) {
            return false;
        }
    }
    bool fits = text.len <= (pf_str_istarts(text, "http") ? PF_MAX_URL_LEN : PF_MAX_ID_LEN);
    return text.len > 0 && fits && pf_utf8_valid(text) && !pf_str_is(text, "null");
}

void pf_loose_lines_end_line(pf_loose_lines *lines, uint64_t line)
{
    bool oversized = lines->line.len > PF_MAX_ROW_LEN;
    pf_str text = without_number(pf_text_trim(pf_buf_str(&lines->line)));
    pf_json *string = NULL;

    if (pf_str_istarts(text, "\"") &&
        pf_json_parse((pf_str){text.ptr, text.len - pf_str_iends(text, ",")}, &string, NULL) == PF_OK) {
        text = string->text;
    }
    if (string && !is_name(text)) {
        pf_loose_lines_begin_record(lines, line);
        pf_record_event(lines->record, line, PF_JSON_STRING, text);
        pf_record_end(lines->record, false);
    } else {
        pf_loose_lines_finish(lines);
        if (!lines->unnamed && is_name(text)) {
            lines->name.len = 0;
            pf_buf_add_str(&lines->name, text);
            lines->name_line = line;
        } else {
            refuse(lines, line, oversized ? PF_ROW_TOO_LONG : PF_NOT_AN_OBJECT);
        }
    }
    pf_json_free(string);
    lines->line.len = 0;
}
