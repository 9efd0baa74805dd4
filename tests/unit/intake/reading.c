#include "intake/reading.h"

#define ZLIB_CONST
#include <zlib.h>

#include "base/base64.h"
#include "base/mem.h"

typedef struct {
    pf_buf *out;
    uint64_t rows;
} listing;

static void add_named(pf_buf *out, const char *name, pf_str value)
{
    if (value.ptr) {
        pf_buf_printf(out, " %s=", name);
        pf_buf_add_printable(out, value);
    }
}

static void add_number(pf_buf *out, const char *name, int64_t value)
{
    if (value) {
        pf_buf_printf(out, " %s=%lld", name, (long long)value);
    }
}

static void on_row(void *context, const pf_row *row, const char *origin)
{
    listing *list = context;
    pf_buf *out = list->out;

    if (row->index != list->rows++ || (origin[0] == '\0') != (row->defect != PF_REASON_NONE)) {
        ck_abort_msg("row %zu has the wrong index or origin", (size_t)row->index);
    }
    pf_buf_add_printable(out, row->id.ptr ? row->id : PF_STR("-"));
    if (row->defect != PF_REASON_NONE) {
        pf_buf_printf(out, " !%s %.*s\n", pf_reason_name(row->defect), PF_STR_ARG(row->defect_text));
        return;
    }
    pf_buf_printf(out, " %.*s", PF_STR_ARG(row->endpoint));
    if (row->p256dh) {
        pf_buf_add_char(out, ' ');
        pf_buf_add_base64url(out, row->p256dh, PF_P256_POINT_LEN);
        pf_buf_add_char(out, ' ');
        pf_buf_add_base64url(out, row->auth, PF_AUTH_LEN);
    }
    add_named(out, "payload", row->payload);
    add_named(out, "identity", row->identity);
    add_named(out, "encoding", pf_str_of(row->encoding == PF_ENCODING_AESGCM ? "aesgcm" : NULL));
    add_named(out, "lang", row->lang);
    add_named(out, "tz", row->tz);
    add_named(out, "user", row->user);
    add_named(out, "tags", row->tags);
    add_named(out, "state", pf_str_of((const char *[]){NULL, "active", "gone"}[row->state]));
    add_number(out, "created", row->created_ms);
    add_number(out, "seen", row->seen_ms);
    add_number(out, "cleared", row->cleared);
    pf_buf_add_char(out, '\n');
}

static const char *read_in_chunks(pf_str input, pf_reader_options options, size_t chunk_len, pf_buf *out)
{
    listing list = {.out = out};
    pf_err err = PF_OK;
    pf_why why;

    out->len = 0;
    options.on_row = on_row;
    options.context = &list;
    if (options.spec) {
        pf_job_spec_init(options.spec);
    }
    pf_reader *reader = pf_reader_new(&options);
    for (size_t at = 0; at < input.len && err == PF_OK; at += chunk_len) {
        pf_str chunk = {input.ptr + at, MIN(chunk_len, input.len - at)};
        while (chunk.len > 0 && err == PF_OK) {
            err = pf_reader_feed(reader, &chunk, &why);
        }
    }
    if (err != PF_OK || pf_reader_finish(reader, &why) != PF_OK) {
        pf_buf_printf(out, "error: %s", why.text);
    }
    pf_reader_free(reader);
    return pf_buf_text(out);
}

const char *read_bytes(pf_str input, pf_reader_options options)
{
    static pf_buf whole;
    static pf_buf cut;
    size_t smallest = input.len < 100000 ? 1 : 4099;

    read_in_chunks(input, options, input.len + 1, &whole);
    for (size_t chunk_len = smallest; chunk_len < 100 * smallest; chunk_len = 7 * chunk_len + 2) {
        ck_assert_str_eq(read_in_chunks(input, options, chunk_len, &cut), whole.ptr);
    }
    return whole.ptr;
}

const char *read_text(const char *input)
{
    return read_bytes(pf_str_of(input), (pf_reader_options){0});
}

void add_gzip(pf_buf *out, pf_str text)
{
    z_stream zip = {.next_in = (const Bytef *)text.ptr, .avail_in = text.len};

    ck_assert_int_eq(deflateInit2(&zip, 6, Z_DEFLATED, 16 + MAX_WBITS, 8, Z_DEFAULT_STRATEGY), Z_OK);
    zip.avail_out = deflateBound(&zip, text.len);
    zip.next_out = (Bytef *)pf_buf_reserve(out, zip.avail_out);
    ck_assert_int_eq(deflate(&zip, Z_FINISH), Z_STREAM_END);
    out->len += zip.total_out;
    deflateEnd(&zip);
}

void add_repeated(pf_buf *out, const char *text, size_t times)
{
    for (size_t i = 0; i < times; i++) {
        pf_buf_add_text(out, text);
    }
}
