#include "load/latency.h"

#include <math.h>

#include "base/mem.h"

enum {
    PER_DOUBLING = 1 << PF_LATENCY_SLOT_BITS
};

const struct pf_percentile pf_percentiles[PF_PERCENTILES] = {
    {"p50", "p50", 0.5}, {"p90", "p90", 0.9}, {"p99", "p99", 0.99}, {"p999", "p99.9", 0.999}, {"max", "max", 1},
};

/* A value is cut to its top eight bits, and the number of bits dropped picks the row of slots. */
static size_t slot_of(uint64_t us)
{
    unsigned dropped = 63 - PF_LATENCY_SLOT_BITS - (unsigned)__builtin_clzll(us | PER_DOUBLING);
    return (size_t)dropped * PER_DOUBLING + (us >> dropped);
}

int64_t pf_latency_slot_top_us(size_t slot)
{
    size_t dropped = MAX(slot / PER_DOUBLING, 1) - 1;
    return (int64_t)((slot - dropped * PER_DOUBLING + 1) << dropped) - 1;
}

void pf_latency_add(pf_latency *latency, int64_t us, uint64_t times)
{
    us = MIN(MAX(us, 0), (INT64_C(1) << PF_LATENCY_RANGE_BITS) - 1);
    latency->min_us = latency->count ? MIN(latency->min_us, us) : us;
    latency->max_us = MAX(latency->max_us, us);
    latency->count += times;
    latency->sum_us += (double)us * (double)times;
    latency->slots[slot_of((uint64_t)us)] += times;
}

void pf_latency_merge(pf_latency *sum, const pf_latency *part)
{
    if (part->count == 0) {
        return;
    }
    sum->min_us = sum->count ? MIN(sum->min_us, part->min_us) : part->min_us;
    sum->max_us = MAX(sum->max_us, part->max_us);
    sum->count += part->count;
    sum->sum_us += part->sum_us;
    for (size_t i = 0; i < PF_LATENCY_SLOTS; i++) {
        sum->slots[i] += part->slots[i];
    }
}

double pf_latency_quantile_ms(const pf_latency *latency, double share)
{
    /* The allowance keeps 0.07 × 100 from rounding up to 8. */
    double rank = fmax(ceil(share * (double)latency->count - 1e-6), 1);
    uint64_t seen = 0;

    for (size_t i = 0; i < PF_LATENCY_SLOTS; i++) {
        seen += latency->slots[i];
        if ((double)seen >= rank) {
            return (double)MIN(pf_latency_slot_top_us(i), latency->max_us) / 1000;
        }
    }
    return NAN;
}
