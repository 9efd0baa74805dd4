#include "webpush/key_lines.h"

#include "base/mem.h"

static bool is_one_of(char c, const char *set)
{
    return c != '\0' && strchr(set, c);
}

/* The length of what precedes the first byte that is in `set`. */
static size_t span_until(pf_str text, const char *set)
{
    size_t len = 0;

    while (len < text.len && !is_one_of(text.ptr[len], set)) {
        len++;
    }
    return len;
}

pf_key_half pf_key_half_named(pf_str name)
{
    static const char *const private_words[] = {"private", "priv", "prv", "pvt"};

    while (name.len > 0 && is_one_of(name.ptr[name.len - 1], "\"'] \t")) {
        name.len--;
    }
    if (pf_str_iends(name, "key")) {
        name.len -= strlen("key");
        name.len -= name.len > 0 && is_one_of(name.ptr[name.len - 1], "_- .");
    }
    for (size_t i = 0; i < PF_COUNT(private_words); i++) {
        if (pf_str_iends(name, private_words[i])) {
            return PF_HALF_PRIVATE;
        }
    }
    return pf_str_iends(name, "public") || pf_str_iends(name, "pub") ? PF_HALF_PUBLIC : PF_HALF_NEITHER;
}

/* Takes a value off the rest of its line. Only a quoted one can leave some of the line. */
static pf_str take_value(pf_str *line)
{
    pf_str value = pf_str_trim(pf_str_istarts(*line, ">") ? pf_str_skip(*line, 1) : *line);

    if (value.len > 2 && is_one_of(value.ptr[0], "\"'") && !is_one_of(value.ptr[1], "{\"'")) {
        const char *end = memchr(value.ptr + 1, value.ptr[0], value.len - 1);
        if (end) {
            *line = pf_str_skip(value, (size_t)(end + 1 - value.ptr));
            return (pf_str){value.ptr, (size_t)(end + 1 - value.ptr)};
        }
    }
    const char *comment = memmem(line->ptr, line->len, " #", 2);
    if (comment) {
        value.len = comment > value.ptr ? (size_t)(comment - value.ptr) : 0;
    }
    *line = pf_str_skip(*line, line->len);
    return value;
}

static bool is_indirect(pf_str value)
{
    if (value.len == 0 || is_one_of(value.ptr[0], "{\"'")) {
        return pf_str_icontains(value, "${");
    }
    return value.ptr[0] == '!' || span_until(value, "([$") < value.len || pf_str_icontains(value, "env.");
}

pf_key_line pf_key_line_take(pf_str *rest)
{
    pf_str all = *rest;
    pf_str whole = pf_str_trim(pf_str_cut(rest, '\n'));
    pf_str line = whole;

    while (line.len > 0 && line.ptr[0] != '#' && !pf_str_istarts(line, "//")) {
        pf_str name = {line.ptr, span_until(line, ":=,{")};
        bool has_value = name.len < line.len && is_one_of(line.ptr[name.len], ":=");
        pf_key_half half = has_value ? pf_key_half_named(name) : PF_HALF_NEITHER;

        if (half != PF_HALF_NEITHER) {
            line = pf_str_skip(line, name.len + 1);
            pf_str value = take_value(&line);
            if (line.len > 0 && line.ptr[0] == ',') {
                *rest = pf_str_skip(all, (size_t)(line.ptr - all.ptr));
            }
            return (pf_key_line){half, pf_str_icontains(name, "vapid"), is_indirect(value), value};
        }
        size_t skipped = span_until(line, ",{#");
        line = pf_str_trim(pf_str_skip(line, skipped + (skipped < line.len && line.ptr[skipped] != '#')));
    }
    /* Node.js used to put a long value on a line of its own. */
    line = whole;
    return (pf_key_line){.value = pf_str_istarts(whole, "'") ? take_value(&line) : whole};
}
