/* Learns how fast an origin will take messages, from its 429s. No I/O, and no locking.
 *
 * Replies are judged in short windows. A lone 429 concerns one subscription and changes nothing here. When a large
 * share is throttled the rate is cut, and if nearly all are, the origin is paused for its Retry-After. Every clean
 * window then raises the limit, until it no longer binds. It is lifted once the origin has taken more than it refused,
 * or the cut is long past; a lull proves nothing, and is often followed by a wave of retries. */
#ifndef PF_DISPATCH_THROTTLE_H
#define PF_DISPATCH_THROTTLE_H

#include <stdbool.h>
#include <stdint.h>

typedef struct {
    double answered;        /* replies that were not throttled */
    double throttled;       /* see PF_REPEAT_WEIGHT */
    int64_t retry_after_ms; /* the shortest among the throttled */
} pf_throttle_sample;

/* A retry that goes wrong again says more about its subscription than about the origin, so it counts for less. */
#define PF_REPEAT_WEIGHT 0.125

/* Zeroed is ready. */
typedef struct {
    double limit; /* messages a second; 0 for none */
    int64_t paused_until_us;
    int64_t cut_us; /* replies to requests sent before this say nothing about the present limit */

    double refused_rate; /* what the last cut came down from */
    int64_t window_from_us;
    pf_throttle_sample window;
    unsigned futile_cuts;
    double tolerated_share;
} pf_throttle;

void pf_throttle_sample_add(pf_throttle_sample *sum, const pf_throttle_sample *part);

/* Whether a cut made at `cut_us` is recent enough to go by. */
bool pf_throttle_remembers(int64_t cut_us, int64_t now_us);

/* Returns true if the limit was cut. */
bool pf_throttle_observe(pf_throttle *throttle, const pf_throttle_sample *sample, int64_t now_us);

#endif
