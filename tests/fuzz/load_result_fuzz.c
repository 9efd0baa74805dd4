/* The files that `load merge` reads. Whatever is taken must merge and show, and read back as it was written. */
#include <assert.h>
#include <stdlib.h>

#include "fuzz.h"
#include "load/document.h"
#include "load/merge.h"
#include "load/report.h"
#include "load/summary.h"

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    pf_load_result *parts[2];
    pf_buf out = {0};

    if (pf_load_read_json((pf_str){(const char *)data, size}, &parts[0], NULL) != PF_OK) {
        return 0;
    }
    pf_load_write_json(parts[0], &out);
    if (pf_load_read_json(pf_buf_str(&out), &parts[1], NULL) != PF_OK) {
        abort();
    }
    for (size_t i = 0; i < parts[1]->run_count; i++) {
        parts[1]->ids[i] ^= UINT64_C(1) << 63;
    }
    parts[1]->started_ms += 130;
    if (pf_load_check_mergeable(parts, 1, parts[1], NULL) == PF_OK) {
        pf_load_result *sum = pf_load_merge(parts, 2);
        assert(sum->total.counts.latency.count == 2 * parts[0]->total.counts.latency.count);
        pf_load_write_text(sum, &(pf_page){&out, size % 100});
        pf_load_write_html(sum, &out);
        pf_load_result_free(sum);
    }
    pf_load_result_free(parts[0]);
    pf_load_result_free(parts[1]);
    pf_buf_deinit(&out);
    return 0;
}
