/* A histogram of latencies in the manner of HdrHistogram: a fixed size, and every value kept to within 1%. */
#ifndef PF_LOAD_LATENCY_H
#define PF_LOAD_LATENCY_H

#include <stddef.h>
#include <stdint.h>

enum {
    PF_LATENCY_SLOT_BITS = 7,   /* each doubling is cut into 128 slots */
    PF_LATENCY_RANGE_BITS = 37, /* 38 hours in microseconds; anything longer counts as that */
    PF_LATENCY_SLOTS = (PF_LATENCY_RANGE_BITS - PF_LATENCY_SLOT_BITS + 1) << PF_LATENCY_SLOT_BITS,
};

/* Zeroed is empty. */
typedef struct {
    uint64_t count;
    double sum_us;
    int64_t min_us, max_us;
    uint64_t slots[PF_LATENCY_SLOTS];
} pf_latency;

/* Those that results show. */
enum {
    PF_PERCENTILES = 5
};

extern const struct pf_percentile {
    const char *name, *label;
    double share;
} pf_percentiles[PF_PERCENTILES];

void pf_latency_add(pf_latency *latency, int64_t us, uint64_t times);
void pf_latency_merge(pf_latency *sum, const pf_latency *part);

/* The highest value that a slot holds. */
int64_t pf_latency_slot_top_us(size_t slot);

/* What this share (0 to 1) of the values did not exceed, erring upwards. NaN if there are none. */
double pf_latency_quantile_ms(const pf_latency *latency, double share);

#endif
