/* The input is a row count, the length of the outcomes, the outcomes, and then the rows. */
#include <assert.h>

#include "api/render.h"
#include "fuzz.h"

static pf_batch *open_batch(uint32_t count, pf_str packed, pf_str outcomes)
{
    pf_rows *rows = pf_rows_new("https://push.example");
    rows->count = count;
    pf_buf_add_str(&rows->packed, packed);
    pf_batch *batch;
    return pf_batch_open(rows, outcomes, 0, &batch, NULL) == PF_OK ? batch : NULL;
}

static void render_all(const pf_batch *batch, pf_buf *out)
{
    for (uint32_t i = 0; i < batch->count; i++) {
        pf_render_result(out, batch, i, true);
        pf_render_csv_result(out, batch, i, true);
    }
    assert(pf_utf8_valid(pf_buf_str(out)));
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    if (size < 2 || data[1] > size - 2) {
        return 0;
    }
    pf_str outcomes = {(const char *)data + 2, data[1]};
    pf_str rows = {outcomes.ptr + outcomes.len, size - 2 - outcomes.len};
    pf_batch *batch = open_batch(data[0], rows, outcomes);
    if (!batch) {
        return 0;
    }
    /* Packing it again must change no result. */
    pf_buf packed = {0};
    pf_buf before = {0};
    pf_buf after = {0};
    pf_batch_pack_outcomes(batch, &packed);
    pf_batch *copy = open_batch(data[0], rows, pf_buf_str(&packed));
    assert(copy);
    render_all(batch, &before);
    render_all(copy, &after);
    assert(pf_str_eq(pf_buf_str(&before), pf_buf_str(&after)));

    pf_buf_deinit(&packed);
    pf_buf_deinit(&before);
    pf_buf_deinit(&after);
    pf_batch_free(batch);
    pf_batch_free(copy);
    return 0;
}
