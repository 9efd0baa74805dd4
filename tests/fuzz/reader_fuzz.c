/* Any input gives the same rows whether it comes whole or in chunks, and a good row is fit to send. */
#include <assert.h>

#include "base/mem.h"
#include "base/url.h"
#include "fuzz.h"
#include "intake/reader.h"

enum {
    PADDING_LEN = 32 * 1024 /* what the reader holds back to tell the format by */
};

/* Chunks reach a format's parser only beyond the start, so most inputs follow a row with a long unused value. */
static void add_start(pf_buf *start, const char *before, size_t len, const char *after)
{
    pf_buf_add_text(start, before);
    memset(pf_buf_reserve(start, len), 'x', len);
    start->len += len;
    pf_buf_add_text(start, after);
}

static void on_row(void *context, const pf_row *row, const char *origin)
{
    assert(row->id.len <= PF_MAX_ID_LEN && row->endpoint.len <= PF_MAX_URL_LEN);
    if (row->defect == PF_REASON_NONE) {
        pf_origin parsed;
        assert(pf_url_parse(row->endpoint, &parsed, NULL, NULL) == PF_OK && strcmp(parsed.text, origin) == 0);
        assert(row->p256dh ? pf_p256_point_valid(row->p256dh) : !row->payload.ptr);
        assert(pf_utf8_valid(row->id) && row->payload.len <= PF_MAX_PAYLOAD_LEN);
    } else {
        assert(origin[0] == '\0' && (row->defect == PF_REASON_DUPLICATE || pf_str_istarts(row->defect_text, "line ")));
    }
    const pf_str parts[] = {row->id,   row->endpoint, row->payload, row->identity, row->defect_text,
                            row->lang, row->tz,       row->user,    row->tags};
    for (size_t i = 0; i < PF_COUNT(parts); i++) {
        pf_buf_add_str(context, parts[i]);
        pf_buf_add_char(context, '\n');
    }
}

static pf_err list_rows(pf_str start, pf_str input, size_t chunk_len, pf_buf *rows)
{
    pf_reader_report report = {0};
    pf_reader *reader = pf_reader_new(&(pf_reader_options){
        .max_bytes = 1 << 20,
        .for_list = input.len % 3 == 0,
        .map = input.len % 11 == 0   ? "auth=a.secret,id=user,payload="
               : input.len % 13 == 0 ? "subscription=data"
                                     : NULL,
        .repeats = input.len % 5 == 0 ? PF_REPEATS_CANCEL : PF_REPEATS_IGNORE,
        .report = &report,
        .on_row = on_row,
        .context = rows,
    });
    pf_err err = PF_OK;

    while (err == PF_OK && start.len > 0) {
        err = pf_reader_feed(reader, &start, NULL);
    }
    while (err == PF_OK && input.len > 0) {
        pf_str chunk = {input.ptr, MIN(input.len, chunk_len)};
        err = pf_reader_feed(reader, &chunk, NULL);
        input = (pf_str){chunk.ptr, input.len - (size_t)(chunk.ptr - input.ptr)};
    }
    err = err == PF_OK ? pf_reader_finish(reader, NULL) : err;
    pf_reader_free(reader);
    pf_buf_add_str(rows, pf_buf_str(&report.notes));
    pf_buf_deinit(&report.notes);
    return err;
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    pf_str input = {(const char *)data, size};
    pf_buf start = {0};
    pf_buf whole = {0};
    pf_buf cut = {0};

    if (size % 4 == 0) {
        add_start(&start, "id,endpoint,p256dh,auth,payload,subscription,note\n,https://a.example/1,,,,,", PADDING_LEN,
                  "\n");
    } else if (size % 16 == 1) {
        /* A list that is pruned somewhere within the input. */
        add_start(&start, "{\"id\":1,\"items\":[\"", PF_MAX_ROW_LEN - size / 2, "\",");
    } else if (size % 2 == 1) {
        add_start(&start, "[{\"note\":\"", PADDING_LEN, "\"}]\n");
    }
    pf_err whole_err = list_rows(pf_buf_str(&start), input, size, &whole);
    pf_err cut_err = list_rows(pf_buf_str(&start), input, 1 + size % 7, &cut);
    assert((whole_err == PF_OK) == (cut_err == PF_OK));
    assert(whole_err != PF_OK || pf_str_eq(pf_buf_str(&whole), pf_buf_str(&cut)));

    pf_buf_deinit(&start);
    pf_buf_deinit(&whole);
    pf_buf_deinit(&cut);
    return 0;
}
