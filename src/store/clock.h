/* The store's two clocks. No I/O: readings are passed in.
 *
 * Wall time is the database's, carried forward by our monotonic clock. The retry clock is wall time plus an offset,
 * which grows by each backward step, so that a step postpones no retry. The offset is stored, with the latest time on
 * the retry clock, and so a step is also found by a node that was not running then. */
#ifndef PF_STORE_CLOCK_H
#define PF_STORE_CLOCK_H

#include <stdint.h>

/* A zeroed clock has had no reading. */
typedef struct {
    int64_t wall_ms, at_us; /* one instant, by the database's clock and by ours */
    int64_t retry_offset_ms;
} pf_store_clock;

int64_t pf_store_clock_wall(const pf_store_clock *clock, int64_t now_us);

/* The database's clock showed `wall_ms` at some moment from `asked_us` to `now_us`. */
void pf_store_clock_observe(pf_store_clock *clock, int64_t wall_ms, int64_t asked_us, int64_t now_us);

/* After a reading: takes in the offset and the time that were stored. */
void pf_store_clock_catch_up(pf_store_clock *clock, int64_t offset_ms, int64_t seen_ms);

#endif
