/* Whatever is taken as a job can be written back, and then reads the same. */
#include <assert.h>

#include "fuzz.h"
#include "intake/job_document.h"
#include "intake/reader.h"

static void on_row(void *context, const pf_row *row, const char *origin)
{
    (void)context;
    assert((row->defect == PF_REASON_NONE) == (origin[0] != '\0'));
}

/* Reads a job and writes it as a draft, which needs no subscriptions. */
static bool rewrite(pf_str input, pf_buf *out)
{
    pf_job_spec spec;
    pf_err err = PF_OK;

    pf_job_spec_init(&spec);
    pf_reader *reader = pf_reader_new(&(pf_reader_options){.spec = &spec, .max_bytes = 1 << 20, .on_row = on_row});
    while (err == PF_OK && input.len > 0) {
        err = pf_reader_feed(reader, &input, NULL);
    }
    bool taken = err == PF_OK && pf_reader_finish(reader, NULL) == PF_OK;
    pf_reader_free(reader);
    if (taken) {
        spec.draft = true;
        pf_job_document_write(out, &spec);
    }
    return taken;
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    pf_buf once = {0};
    pf_buf twice = {0};

    if (rewrite((pf_str){(const char *)data, size}, &once)) {
        bool taken = rewrite(pf_buf_str(&once), &twice);
        assert(taken && pf_str_eq(pf_buf_str(&once), pf_buf_str(&twice)));
    }
    pf_buf_deinit(&once);
    pf_buf_deinit(&twice);
    return 0;
}
