/* A growable byte buffer. A zeroed pf_buf is empty and ready. Bounding it is its owner's job. */
#ifndef PF_BASE_BUF_H
#define PF_BASE_BUF_H

#include "base/err.h"
#include "base/str.h"

typedef struct {
    char *ptr;
    size_t len;
    size_t capacity;
} pf_buf;

void pf_buf_deinit(pf_buf *buf);

/* Overwrites the contents, then releases them. Growth can leave copies behind, so reserve before adding secrets. */
void pf_buf_wipe(pf_buf *buf);

void pf_buf_grow(pf_buf *buf, size_t extra);

/* Makes room for `extra` more bytes and returns where they go. The caller then advances `len`. */
static inline char *pf_buf_reserve(pf_buf *buf, size_t extra)
{
    if (!buf->ptr || buf->capacity - buf->len < extra) {
        pf_buf_grow(buf, extra);
    }
    return buf->ptr + buf->len;
}

static inline void pf_buf_add(pf_buf *buf, const void *bytes, size_t len)
{
    if (len > 0) {
        memcpy(pf_buf_reserve(buf, len), bytes, len);
        buf->len += len;
    }
}

static inline void pf_buf_add_str(pf_buf *buf, pf_str str)
{
    pf_buf_add(buf, str.ptr, str.len);
}

static inline void pf_buf_add_text(pf_buf *buf, const char *text)
{
    pf_buf_add(buf, text, strlen(text));
}

static inline void pf_buf_add_char(pf_buf *buf, char c)
{
    pf_buf_add(buf, &c, 1);
}

/* The contents, never absent. Valid until the buffer changes. */
static inline pf_str pf_buf_str(const pf_buf *buf)
{
    return (pf_str){buf->ptr ? buf->ptr : "", buf->len};
}

void pf_buf_add_u64(pf_buf *buf, uint64_t value);
PF_PRINTF(2, 3) void pf_buf_printf(pf_buf *buf, const char *format, ...);

/* Adds a stranger's text for a terminal: control characters and broken UTF-8 are shown as \xNN. */
void pf_buf_add_printable(pf_buf *buf, pf_str text);

/* Drops the first `len` bytes. */
void pf_buf_consume(pf_buf *buf, size_t len);

/* The contents followed by a NUL, which `len` does not count. */
char *pf_buf_text(pf_buf *buf);

#endif
