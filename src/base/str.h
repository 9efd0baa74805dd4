/* Borrowed text or bytes with a length. */
#ifndef PF_BASE_STR_H
#define PF_BASE_STR_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>
#include <string.h>

/* Not NUL-terminated. A NULL `ptr` means absent, which is not the same as empty. */
typedef struct {
    const char *ptr;
    size_t len;
} pf_str;

#define PF_STR(literal) ((pf_str){"" literal, sizeof(literal) - 1})
#define PF_STR_ARG(str) (int)(str).len, (str).ptr ? (str).ptr : "" /* for "%.*s" */

static inline pf_str pf_str_of(const char *text)
{
    return (pf_str){text, text ? strlen(text) : 0};
}

static inline bool pf_str_eq(pf_str a, pf_str b)
{
    return a.len == b.len && (a.len == 0 || memcmp(a.ptr, b.ptr, a.len) == 0);
}

static inline bool pf_str_is(pf_str str, const char *text)
{
    return pf_str_eq(str, pf_str_of(text));
}

/* What follows the first `len` bytes, which it must have. */
static inline pf_str pf_str_skip(pf_str str, size_t len)
{
    return (pf_str){str.ptr + len, str.len - len};
}

/* The `i` functions ignore ASCII case. */
bool pf_str_iis(pf_str str, const char *text);
bool pf_str_istarts(pf_str str, const char *prefix);
bool pf_str_iends(pf_str str, const char *suffix);
bool pf_str_icontains(pf_str str, const char *part);

/* Without leading and trailing ASCII white space. */
pf_str pf_str_trim(pf_str str);

/* A space, or one of \t, \n, \v, \f and \r, whatever the locale. */
static inline bool pf_is_space(char c)
{
    return c == ' ' || (c >= '\t' && c <= '\r');
}

/* Takes what precedes the first `separator`, or everything, off `rest`. `rest` is absent after the last piece. */
pf_str pf_str_cut(pf_str *rest, char separator);

/* Decimal digits only. False if there are none, or on overflow. */
bool pf_str_to_u64(pf_str str, uint64_t *value);

enum {
    PF_U64_DIGITS = 20,
    PF_COUNT_TEXT_SIZE = 32,
};

/* In decimal, written at the end of `room`. */
pf_str pf_str_from_u64(uint64_t value, char room[PF_U64_DIGITS]);

/* With thousands separated: "1,000,000". */
const char *pf_count_text(uint64_t count, char out[PF_COUNT_TEXT_SIZE]);

/* A NUL-terminated copy to free(); NULL if absent. */
char *pf_str_dup(pf_str str);

/* Copies into an array with a NUL, cutting short if need be. Returns whether it all fitted. */
bool pf_str_copy(char *out, size_t size, pf_str str);

/* The length of the well-formed UTF-8 character that starts `str`, or 0. */
size_t pf_utf8_char_len(pf_str str);
bool pf_utf8_valid(pf_str str);

/* Edit distance ignoring case, for "did you mean". Looks at the first 64 bytes of each. */
size_t pf_str_distance(pf_str a, pf_str b);

#endif
