/* How much CPU the listener's thread may take: what the rest of the node leaves idle, and always a tenth of the cores.
 * No I/O.
 *
 * The thread pays by sleeping between turns of its loop, when it holds no lock. At a lower priority it could instead be
 * preempted while posting to the store, and hold up all who post. */
#ifndef PF_PUBLIC_CPU_SHARE_H
#define PF_PUBLIC_CPU_SHARE_H

#include <stdbool.h>
#include <stdint.h>

typedef struct {
    int64_t wall_us;
    int64_t thread_us, process_us; /* CPU time */
} pf_cpu_clocks;

/* Set `cores` and `last`, and zero the rest. */
typedef struct {
    unsigned cores;
    pf_cpu_clocks last;
    double others; /* the cores that the other threads have been using lately */
    double debt_us;
} pf_cpu_share;

/* Returns how long the thread should now sleep. */
int64_t pf_cpu_share_update(pf_cpu_share *share, pf_cpu_clocks now);

/* How long to stay off a store that has one writer, after using it for `took_us`. */
uint64_t pf_cpu_share_rest_ms(const pf_cpu_share *share, int64_t took_us);

#endif
