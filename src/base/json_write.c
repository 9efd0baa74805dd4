#include "base/json_write.h"

#include <math.h>

#include "base/clock.h"
#include "base/json_plain.h"

/* Adds the character that starts `text`, and returns how many bytes it took. */
static size_t add_special(pf_buf *out, pf_str text)
{
    static const char specials[] = "\"\\\b\f\n\r\t";
    const char *special = memchr(specials, text.ptr[0], sizeof specials - 1);
    size_t len = pf_utf8_char_len(text);

    if (special) {
        pf_buf_add(out, (char[]){'\\', "\"\\bfnrt"[special - specials]}, 2);
    } else if (len == 1) {
        pf_buf_printf(out, "\\u%04x", (unsigned)text.ptr[0]);
    } else {
        pf_buf_add_str(out, len ? (pf_str){text.ptr, len} : PF_STR("\xef\xbf\xbd"));
    }
    return len ? len : 1;
}

static void add_quoted(pf_buf *out, pf_str text)
{
    pf_buf_add_char(out, '"');
    while (text.len > 0) {
        size_t len = pf_json_plain_len(text);
        if (len > 0) {
            pf_buf_add(out, text.ptr, len);
        } else {
            len = add_special(out, text);
        }
        text = pf_str_skip(text, len);
    }
    pf_buf_add_char(out, '"');
}

static void separate(pf_buf *out)
{
    int last = out->len ? out->ptr[out->len - 1] : '\n';
    if (last != '{' && last != '[' && last != ':' && last != '\n' && last != ' ') {
        pf_buf_add_char(out, ',');
    }
}

void pf_json_name(pf_buf *out, pf_str name)
{
    separate(out);
    add_quoted(out, name);
    pf_buf_add_char(out, ':');
}

static void begin_value(pf_buf *out, const char *name)
{
    if (name) {
        pf_json_name(out, pf_str_of(name));
    } else {
        separate(out);
    }
}

void pf_json_raw(pf_buf *out, const char *name, pf_str json)
{
    begin_value(out, name);
    pf_buf_add_str(out, json);
}

void pf_json_open(pf_buf *out, const char *name, char bracket)
{
    pf_json_raw(out, name, (pf_str){&bracket, 1});
}

void pf_json_close(pf_buf *out, char bracket)
{
    pf_buf_add_char(out, bracket);
}

void pf_json_null(pf_buf *out, const char *name)
{
    pf_json_raw(out, name, PF_STR("null"));
}

void pf_json_bool(pf_buf *out, const char *name, bool value)
{
    pf_json_raw(out, name, value ? PF_STR("true") : PF_STR("false"));
}

void pf_json_str(pf_buf *out, const char *name, pf_str value)
{
    if (!value.ptr) {
        pf_json_null(out, name);
        return;
    }
    begin_value(out, name);
    add_quoted(out, value);
}

void pf_json_text(pf_buf *out, const char *name, const char *value)
{
    pf_json_str(out, name, pf_str_of(value));
}

void pf_json_uint(pf_buf *out, const char *name, uint64_t value)
{
    begin_value(out, name);
    pf_buf_add_u64(out, value);
}

void pf_json_int(pf_buf *out, const char *name, int64_t value)
{
    pf_json_raw(out, name, value < 0 ? PF_STR("-") : PF_STR(""));
    pf_buf_add_u64(out, value < 0 ? 0 - (uint64_t)value : (uint64_t)value);
}

void pf_json_double(pf_buf *out, const char *name, double value)
{
    if (!isfinite(value)) {
        pf_json_null(out, name);
        return;
    }
    begin_value(out, name);
    pf_buf_printf(out, "%.12g", value);
}

void pf_json_time(pf_buf *out, const char *name, int64_t wall_ms)
{
    char text[PF_TIME_TEXT_SIZE];
    pf_json_text(out, name, wall_ms ? pf_rfc3339_format(wall_ms, text) : NULL);
}
