#include "base/buf.h"

#include <assert.h>
#include <stdarg.h>
#include <stdio.h>

#include "base/mem.h"

void pf_buf_deinit(pf_buf *buf)
{
    free(buf->ptr);
    *buf = (pf_buf){0};
}

void pf_buf_wipe(pf_buf *buf)
{
    if (buf->ptr) {
        explicit_bzero(buf->ptr, buf->capacity);
    }
    pf_buf_deinit(buf);
}

void pf_buf_grow(pf_buf *buf, size_t extra)
{
    assert(extra < SIZE_MAX / 2 - buf->len);
    size_t doubled = MAX(buf->capacity * 2, 64);
    buf->capacity = MAX(doubled, buf->len + extra);
    buf->ptr = pf_realloc(buf->ptr, buf->capacity, 1);
}

void pf_buf_add_u64(pf_buf *buf, uint64_t value)
{
    char room[PF_U64_DIGITS];
    pf_buf_add_str(buf, pf_str_from_u64(value, room));
}

void pf_buf_printf(pf_buf *buf, const char *format, ...)
{
    va_list args;
    va_start(args, format);
    int len = vsnprintf(NULL, 0, format, args);
    va_end(args);
    assert(len >= 0);

    va_start(args, format);
    vsnprintf(pf_buf_reserve(buf, (size_t)len + 1), (size_t)len + 1, format, args);
    va_end(args);
    buf->len += (size_t)len;
}

void pf_buf_add_printable(pf_buf *buf, pf_str text)
{
    while (text.len > 0) {
        size_t len = pf_utf8_char_len(text);
        uint8_t first = (uint8_t)text.ptr[0];
        bool c1_control = len == 2 && first == 0xc2 && (uint8_t)text.ptr[1] < 0xa0;

        if (len == 0 || first < 0x20 || first == 0x7f || c1_control) {
            pf_buf_printf(buf, "\\x%02x", first);
            len = 1;
        } else {
            pf_buf_add(buf, text.ptr, len);
        }
        text = pf_str_skip(text, len);
    }
}

void pf_buf_consume(pf_buf *buf, size_t len)
{
    assert(len <= buf->len);
    buf->len -= len;
    if (len > 0 && buf->len > 0) {
        memmove(buf->ptr, buf->ptr + len, buf->len);
    }
}

char *pf_buf_text(pf_buf *buf)
{
    *pf_buf_reserve(buf, 1) = '\0';
    return buf->ptr;
}
