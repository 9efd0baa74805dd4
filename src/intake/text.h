/* Turns text, as editors and spreadsheets save it, into UTF-8.
 *
 * A byte-order mark decides, and is dropped. Without one, UTF-16 and UTF-32 are known by their zero bytes. Otherwise
 * `charset` decides, and with none the bytes pass unchanged, because code pages cannot be told apart. Half of a
 * surrogate pair in UTF-16 becomes U+FFFD, and anything else that cannot be decoded the byte 0xff. So the output need
 * not be valid UTF-8: check the values that are used, with pf_utf8_valid(), and a stray byte in a comment or an unused
 * column does no harm. */
#ifndef PF_INTAKE_TEXT_H
#define PF_INTAKE_TEXT_H

#include "base/buf.h"

typedef struct pf_text pf_text;

/* `charset` is a name such as "windows-1252", or NULL. PF_EINVAL if it is not known. */
PF_MUST_USE pf_err pf_text_new(const char *charset, pf_text **text, pf_why *why);
void pf_text_free(pf_text *text);

/* Takes all of `bytes`; `last` marks the end of the input. The result lasts until the next call, and as long as
 * `bytes` does. */
pf_str pf_text_feed(pf_text *text, pf_str bytes, bool last);

/* Appends the decoding of a whole file to `out`. Fails only as pf_text_new() does. */
PF_MUST_USE pf_err pf_text_decode(pf_str bytes, const char *charset, pf_buf *out, pf_why *why);

pf_str pf_text_trim_slowly(pf_str text);

/* Without the white space at either end, no-break and zero-width spaces and byte-order marks included. */
static inline pf_str pf_text_trim(pf_str text)
{
    bool bare = text.len == 0 || ((int8_t)text.ptr[0] > ' ' && (int8_t)text.ptr[text.len - 1] > ' ');
    return bare ? text : pf_text_trim_slowly(text);
}

/* Whether it is how a table writes a missing value. */
static inline bool pf_text_means_null(pf_str text)
{
    return (text.len == 4 && pf_str_iis(text, "NULL")) || pf_str_is(text, "\\N");
}

#endif
