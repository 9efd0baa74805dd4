#include "public/cpu_share.h"

#include "base/mem.h"

enum {
    MEMORY_US = 100000, /* of the average of the others' use */
    BURST_US = 10000,   /* of CPU time, which ordinary traffic never exceeds */
    MAX_SLEEP_US = 250000,
    MAX_REST_MS = 500,
};

static const double least_part = 0.1;
/* Threads that are short of CPU use less than they would like. So the cores count as full a little early. */
static const double margin_part = 0.25;

static double spare_cores(const pf_cpu_share *share)
{
    return share->cores * (1 - margin_part) - share->others;
}

int64_t pf_cpu_share_update(pf_cpu_share *share, pf_cpu_clocks now)
{
    double wall_us = (double)MAX(now.wall_us - share->last.wall_us, 1);
    double own_us = (double)(now.thread_us - share->last.thread_us);
    double others_us = (double)(now.process_us - share->last.process_us) - own_us;

    share->last = now;
    share->others += (others_us - share->others * wall_us) / MAX(wall_us, MEMORY_US);
    double allowed = MAX(spare_cores(share), share->cores * least_part);
    share->debt_us = MAX(share->debt_us + own_us - allowed * wall_us, 0);
    share->debt_us = MIN(share->debt_us, BURST_US + allowed * MAX_SLEEP_US);
    return (int64_t)(MAX(share->debt_us - BURST_US, 0) / allowed);
}

/* A third of the writer's time, or a tenth while the node needs its CPU. */
uint64_t pf_cpu_share_rest_ms(const pf_cpu_share *share, int64_t took_us)
{
    int64_t times = spare_cores(share) < share->cores * least_part ? 9 : 2;
    return (uint64_t)MIN(times * took_us / 1000 + 1, MAX_REST_MS);
}
