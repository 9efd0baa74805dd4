#include "store/clock.h"

#include "base/mem.h"

/* Less than this is put down to drift and to the delays of readings. */
enum {
    MIN_STEP_MS = 1000
};

int64_t pf_store_clock_wall(const pf_store_clock *clock, int64_t now_us)
{
    return clock->wall_ms + (now_us - clock->at_us) / 1000;
}

void pf_store_clock_observe(pf_store_clock *clock, int64_t wall_ms, int64_t asked_us, int64_t now_us)
{
    int64_t expected_ms = clock->wall_ms ? pf_store_clock_wall(clock, now_us) : wall_ms;
    int64_t latest_ms = wall_ms + (now_us - asked_us) / 1000;
    if (expected_ms - latest_ms >= MIN_STEP_MS) {
        clock->retry_offset_ms += expected_ms - latest_ms;
    }
    /* A slow answer says little, so what we expected stands as far as the reading allows. */
    clock->wall_ms = MIN(MAX(expected_ms, wall_ms), latest_ms);
    clock->at_us = now_us;
}

void pf_store_clock_catch_up(pf_store_clock *clock, int64_t offset_ms, int64_t seen_ms)
{
    clock->retry_offset_ms = MAX(clock->retry_offset_ms, offset_ms);
    if (seen_ms - (clock->wall_ms + clock->retry_offset_ms) >= MIN_STEP_MS) {
        clock->retry_offset_ms = seen_ms - clock->wall_ms;
    }
}
