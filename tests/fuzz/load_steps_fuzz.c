/* Whatever --steps is accepted, its pushes fall due in order and within the run. The first byte sets the ramp. */
#include "base/mem.h"
#include "fuzz.h"
#include "load/schedule.h"

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    if (size == 0) {
        return 0;
    }
    char *steps = pf_str_dup((pf_str){(const char *)data + 1, size - 1});
    pf_schedule_options options = {.steps = steps, .ramp_ms = data[0] / 2, .warmup_ms = data[0] % 2};
    pf_schedule schedule;

    if (!pf_schedule_init(&schedule, &options, NULL)) {
        int64_t previous_us = 0;
        for (uint64_t number = 0; number < schedule.total; number += schedule.total / 50 + 1) {
            int64_t due_us = pf_schedule_due_us(&schedule, number);
            if (due_us < previous_us || due_us >= schedule.end_us) {
                abort();
            }
            previous_us = due_us;
        }
    }
    free(steps);
    return 0;
}
