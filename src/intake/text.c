#include "intake/text.h"

#include <errno.h>
#include <iconv.h>

#include "base/mem.h"

enum {
    SAMPLE_LEN = 64 /* the encoding is judged on this much, however the input is cut */
};

struct pf_text {
    bool decided;
    bool converting;
    iconv_t converter;
    size_t unit; /* bytes to skip when the input cannot be decoded */
    pf_buf held; /* the sample so far, or the start of a character */
    pf_buf out;
};

static const struct wide_form {
    const char *name;
    char mark[5];
    size_t unit;
    size_t low_byte; /* where in a unit an ASCII character lies */
} wide_forms[] = {
    {"UTF-32LE", "\xff\xfe\0\0", 4, 0},
    {"UTF-32BE", "\0\0\xfe\xff", 4, 3},
    {"UTF-16LE", "\xff\xfe", 2, 0},
    {"UTF-16BE", "\xfe\xff", 2, 1},
};

static bool starts_with(pf_str text, const char *prefix, size_t len)
{
    return text.len >= len && memcmp(text.ptr, prefix, len) == 0;
}

static void stop_converting(pf_text *text)
{
    if (text->converting) {
        iconv_close(text->converter);
        text->converting = false;
    }
}

static bool convert_from(pf_text *text, const char *charset, size_t unit)
{
    stop_converting(text);
    text->converter = iconv_open("UTF-8", charset);
    text->converting = (intptr_t)text->converter != -1;
    text->unit = unit;
    return text->converting;
}

/* The name can come from an HTTP header, so iconv's options and its exotic converters stay out of reach. */
static bool is_common_charset(pf_str name)
{
    static const char *const families[] = {"utf-16",    "utf-32",   "windows-", "cp",    "ibm",
                                           "iso-8859-", "iso8859-", "latin",    "koi8-", "mac",
                                           "shift",     "sjis",     "euc",      "gb",    "big5"};
    for (size_t i = 0; i < PF_COUNT(families); i++) {
        if (pf_str_istarts(name, families[i])) {
            return !strpbrk(name.ptr, "/,");
        }
    }
    return false;
}

pf_err pf_text_new(const char *charset, pf_text **text, pf_why *why)
{
    pf_str name = pf_str_of(charset);
    bool plain = name.len == 0 || pf_str_iis(name, "utf-8") || pf_str_iis(name, "utf8") || pf_str_iends(name, "ascii");

    *text = PF_NEW(pf_text);
    if (!plain && !(is_common_charset(name) && convert_from(*text, charset, 1))) {
        free(*text);
        *text = NULL;
        return pf_fail(why, PF_EINVAL, "charset is not known; it takes names such as windows-1252 and shift_jis");
    }
    return PF_OK;
}

void pf_text_free(pf_text *text)
{
    if (text) {
        stop_converting(text);
        pf_buf_wipe(&text->held);
        pf_buf_wipe(&text->out);
        free(text);
    }
}

/* Whether a third of the sample reads as ASCII in this form. No byte-wide text has that many zeros. */
static bool looks_like(pf_str sample, const struct wide_form *form)
{
    size_t ascii = 0;
    size_t units = sample.len / form->unit;

    for (const char *unit = sample.ptr; unit < sample.ptr + units * form->unit; unit += form->unit) {
        bool fits = true;
        for (size_t i = 0; i < form->unit; i++) {
            fits &= (unit[i] != 0) == (i == form->low_byte);
        }
        ascii += fits;
    }
    return ascii * 3 > units;
}

/* Picks the converter, and returns the length of the byte-order mark. */
static size_t decide(pf_text *text, pf_str sample)
{
    text->decided = true;
    if (starts_with(sample, "\xef\xbb\xbf", 3)) {
        stop_converting(text);
        return 3;
    }
    for (const struct wide_form *form = wide_forms; form < wide_forms + PF_COUNT(wide_forms); form++) {
        if (starts_with(sample, form->mark, form->unit) && convert_from(text, form->name, form->unit)) {
            return form->unit;
        }
    }
    if (sample.len > 0 && memchr(sample.ptr, 0, sample.len)) {
        for (const struct wide_form *form = wide_forms; form < wide_forms + PF_COUNT(wide_forms); form++) {
            if (looks_like(sample, form) && convert_from(text, form->name, form->unit)) {
                break;
            }
        }
    }
    return 0;
}

/* Moves `held` to `out`, all but an unfinished character. */
static void convert(pf_text *text, bool last)
{
    char *in = text->held.ptr;
    size_t left = text->held.len;

    while (left > 0) {
        size_t room = 2 * left + 16;
        char *out = pf_buf_reserve(&text->out, room);
        int error = iconv(text->converter, &in, &left, &out, &room) == (size_t)-1 ? errno : 0;
        text->out.len = (size_t)(out - text->out.ptr);
        if (error == EINVAL && !last) {
            break;
        }
        if (error != 0 && error != E2BIG) {
            size_t skipped = MIN(text->unit, left);
            /* The only whole unit that UTF-16 cannot decode is half of a surrogate pair. */
            pf_buf_add_text(&text->out, text->unit == 2 && skipped == 2 ? "\xef\xbf\xbd" : "\xff");
            in += skipped;
            left -= skipped;
        }
    }
    pf_buf_consume(&text->held, text->held.len - left);
    if (last) {
        /* Some converters hold back a letter, in case an accent follows. */
        size_t room = 16;
        char *out = pf_buf_reserve(&text->out, room);
        iconv(text->converter, NULL, NULL, &out, &room);
        text->out.len = (size_t)(out - text->out.ptr);
    }
}

pf_str pf_text_feed(pf_text *text, pf_str bytes, bool last)
{
    if (text->decided && !text->converting) {
        return bytes;
    }
    text->out.len = 0;
    pf_buf_add_str(&text->held, bytes);
    if (!text->decided) {
        if (text->held.len < SAMPLE_LEN && !last) {
            return PF_STR("");
        }
        pf_buf_consume(&text->held, decide(text, (pf_str){text->held.ptr, MIN(text->held.len, SAMPLE_LEN)}));
        if (!text->converting) {
            return pf_buf_str(&text->held);
        }
    }
    convert(text, last);
    return pf_buf_str(&text->out);
}

pf_err pf_text_decode(pf_str bytes, const char *charset, pf_buf *out, pf_why *why)
{
    pf_text *text;
    pf_err err = pf_text_new(charset, &text, why);

    if (err == PF_OK) {
        pf_buf_add_str(out, pf_text_feed(text, bytes, true));
        pf_text_free(text);
    }
    return err;
}

pf_str pf_text_trim_slowly(pf_str text)
{
    static const char *const spaces[] = {"\xc2\xa0", "\xe2\x80\x8b", "\xe2\x80\xaf", "\xe3\x80\x80", "\xef\xbb\xbf"};

    for (size_t before = 0; text.len > 0 && text.len != before;) {
        before = text.len;
        text = pf_str_trim(text);
        if (text.len == 0 || ((int8_t)text.ptr[0] >= 0 && (int8_t)text.ptr[text.len - 1] >= 0)) {
            break;
        }
        for (size_t i = 0; i < PF_COUNT(spaces); i++) {
            size_t len = strlen(spaces[i]);
            if (starts_with(text, spaces[i], len)) {
                text = pf_str_skip(text, len);
            }
            if (text.len >= len && memcmp(text.ptr + text.len - len, spaces[i], len) == 0) {
                text.len -= len;
            }
        }
    }
    return text;
}
