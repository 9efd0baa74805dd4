/* Holds things back for a latency and a jitter. Each queue has one fixed delay, so it is in order of time by itself,
 * and one timer serves any number of them. */
#ifndef PF_SINK_DELAY_H
#define PF_SINK_DELAY_H

#include <uv.h>

#include "base/list.h"
#include "base/random.h"

enum {
    PF_DELAY_QUEUES = 32
};

/* Removing `link` from its list cancels the wait. */
typedef struct {
    pf_list link;
    int64_t due_us;
} pf_delayed;

/* Its owner closes `timer`. */
typedef struct {
    uv_timer_t timer;
    int64_t latency_ms, jitter_ms;
    void (*on_due)(pf_delayed *item);
    int64_t wake_us;
    pf_list queues[PF_DELAY_QUEUES];
} pf_delay;

void pf_delay_init(pf_delay *delay, uv_loop_t *loop, int64_t latency_ms, int64_t jitter_ms,
                   void (*on_due)(pf_delayed *item));

/* Without latency or jitter, `on_due` runs inside this call. */
void pf_delay_hold(pf_delay *delay, pf_delayed *item, pf_prng *prng);

#endif
