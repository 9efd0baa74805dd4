#include "base/json_plain.h"

#include <endian.h>

_Static_assert(PF_JSON_PLAIN_EVENTS <= (int)PF_JSON_MAX_DEPTH, "a plain object is never nested too deeply");

typedef struct {
    pf_str text;
    size_t at;
    pf_json_event *events;
    size_t count;
} scan;

/* Eight bytes, first in the lowest place, with the top bit set in the first that is a control character, a quote, a
 * backslash or beyond ASCII, and in none before it. */
static uint64_t mark_special(const char *bytes)
{
    const uint64_t ones = 0x0101010101010101;
    uint64_t word;
    memcpy(&word, bytes, sizeof word);
    word = le64toh(word);
    uint64_t borrowed = (word - ones * ' ') | ((word ^ ones * '"') - ones) | ((word ^ ones * '\\') - ones);
    return (borrowed | word) & ones * 0x80;
}

size_t pf_json_plain_len(pf_str text)
{
    size_t len = 0;
    for (; text.len - len >= 8; len += 8) {
        uint64_t marks = mark_special(text.ptr + len);
        if (marks) {
            return len + (size_t)__builtin_ctzll(marks) / 8;
        }
    }
    for (; len < text.len; len++) {
        uint8_t c = (uint8_t)text.ptr[len];
        if (c < ' ' || c >= 0x80 || c == '"' || c == '\\') {
            break;
        }
    }
    return len;
}

/* Skips spaces, and gives the next character without taking it; NUL at the end. */
static inline char peek(scan *s)
{
    for (; s->at < s->text.len; s->at++) {
        if (s->text.ptr[s->at] != ' ') {
            return s->text.ptr[s->at];
        }
    }
    return '\0';
}

static inline bool skip(scan *s, char wanted)
{
    bool found = peek(s) == wanted;
    s->at += found;
    return found;
}

/* Takes a token of `len` bytes and `closing` more. */
static inline bool take(scan *s, pf_json_type type, size_t len, size_t closing)
{
    if (s->count == PF_JSON_PLAIN_EVENTS) {
        return false;
    }
    s->events[s->count++] = (pf_json_event){type, {s->text.ptr + s->at, len}, s->at + len + closing};
    s->at += len + closing;
    return true;
}

static inline bool take_string(scan *s, pf_json_type type)
{
    if (!skip(s, '"')) {
        return false;
    }
    pf_str rest = pf_str_skip(s->text, s->at);
    size_t len = pf_json_plain_len(rest);
    return len < rest.len && rest.ptr[len] == '"' && take(s, type, len, 1);
}

static bool take_word(scan *s, pf_json_type type, pf_str word)
{
    return s->text.len - s->at >= word.len && memcmp(s->text.ptr + s->at, word.ptr, word.len) == 0 &&
           take(s, type, word.len, 0);
}

static bool take_number(scan *s)
{
    pf_str rest = pf_str_skip(s->text, s->at);
    size_t len = 0;

    while (len < rest.len && rest.ptr[len] >= '0' && rest.ptr[len] <= '9') {
        len++;
    }
    return (len == 1 || (len > 1 && rest.ptr[0] != '0')) && take(s, PF_JSON_NUMBER, len, 0);
}

static bool take_scalar(scan *s)
{
    switch (peek(s)) {
    case '"':
        return take_string(s, PF_JSON_STRING);
    case 'n':
        return take_word(s, PF_JSON_NULL, PF_STR("null"));
    case 't':
        return take_word(s, PF_JSON_BOOL, PF_STR("true"));
    case 'f':
        return take_word(s, PF_JSON_BOOL, PF_STR("false"));
    default:
        return take_number(s);
    }
}

static bool take_object(scan *s)
{
    if (peek(s) != '{' || !take(s, PF_JSON_OBJECT, 1, 0)) {
        return false;
    }
    do {
        if (!take_string(s, PF_JSON_NAME) || !skip(s, ':') || !(peek(s) == '{' ? take_object(s) : take_scalar(s))) {
            return false;
        }
    } while (skip(s, ','));
    return peek(s) == '}' && take(s, PF_JSON_OBJECT_END, 1, 0);
}

size_t pf_json_plain_events(pf_str text, pf_json_event events[PF_JSON_PLAIN_EVENTS])
{
    scan s = {.text = text, .events = events};
    return take_object(&s) ? s.count : 0;
}
