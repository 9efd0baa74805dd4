#include "base/json_plain.h"

#include <endian.h>

_Static_assert(PF_JSON_PLAIN_EVENTS <= (int)PF_JSON_MAX_DEPTH, "a plain object is never nested too deeply");

typedef struct {
    pf_str text;
    size_t at;
    pf_json_event *events;
    size_t count;
} scan;

typedef int8_t bytes16 __attribute__((vector_size(16)));

size_t pf_json_plain_len(pf_str text)
{
    size_t len = 0;
    for (bytes16 bytes; text.len - len >= sizeof bytes; len += sizeof bytes) {
        memcpy(&bytes, text.ptr + len, sizeof bytes);
        bytes16 special = (bytes < ' ') | (bytes == '"') | (bytes == '\\'); /* beyond ASCII, they are negative */
        uint64_t halves[2];
        memcpy(halves, &special, sizeof halves);
        if (halves[0] | halves[1]) {
            size_t half = halves[0] == 0;
            return len + 8 * half + (size_t)__builtin_ctzll(le64toh(halves[half])) / 8;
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
