/* The store's small formats: a job's spec, its tally, and events between nodes. */
#include "api/render.h"
#include "fuzz.h"
#include "store/events.h"
#include "store/record.h"
#include "store/spec.h"

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    pf_str input = {(const char *)data, size};
    pf_job job = {0};
    if (!pf_spec_unpack(input, &job.spec)) {
        pf_job_spec_init(&job.spec);
    }
    if (!pf_tally_unpack(input, &job.tally)) {
        job.tally = (pf_tally){0};
    }
    pf_buf out = {0};
    pf_render_job(&out, &job);
    pf_buf_deinit(&out);

    pf_buf events = {0};
    pf_events_parse(&events, 1, input);
    pf_buf_deinit(&events);
    return 0;
}
