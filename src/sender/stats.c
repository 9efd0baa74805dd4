#include "sender/stats.h"

#include "base/mem.h"

const double pf_latency_bounds_s[PF_LATENCY_BUCKETS - 1] = {0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1,
                                                            0.25,  0.5,    1,     2.5,  5,     10};

void pf_stats_deinit(pf_stats *stats)
{
    free(stats->origins);
    *stats = (pf_stats){0};
}

const char *pf_origin_state_name(pf_origin_state state)
{
    static const char *const names[] = {"up", "throttled", "paused", "down"};
    return names[state];
}

void pf_histogram_add(pf_histogram *histogram, double seconds)
{
    size_t bucket = 0;
    while (bucket < PF_LATENCY_BUCKETS - 1 && seconds > pf_latency_bounds_s[bucket]) {
        bucket++;
    }
    histogram->buckets[bucket]++;
    histogram->sum_s += seconds;
}

void pf_counters_add(pf_counters *sum, const pf_counters *part)
{
    for (size_t i = 0; i < PF_STATUS_COUNT; i++) {
        sum->results[i] += part->results[i];
    }
    sum->requests += part->requests;
    sum->retries += part->retries;
    sum->connections_opened += part->connections_opened;
    for (size_t i = 0; i < PF_LATENCY_BUCKETS; i++) {
        sum->request_latency.buckets[i] += part->request_latency.buckets[i];
    }
    sum->request_latency.sum_s += part->request_latency.sum_s;
}

void pf_stats_add(pf_stats *sum, const pf_stats *part)
{
    sum->threads += part->threads;
    sum->crypto = part->crypto;
    pf_counters_add(&sum->counters, &part->counters);
    sum->origins = pf_realloc(sum->origins, sum->origin_count + part->origin_count, sizeof *sum->origins);
    for (size_t i = 0; i < part->origin_count; i++) {
        sum->origins[sum->origin_count++] = part->origins[i];
    }
}

static int by_name(const void *a, const void *b)
{
    return strcmp(((const pf_origin_stats *)a)->origin, ((const pf_origin_stats *)b)->origin);
}

static int by_business(const void *a, const void *b)
{
    const pf_origin_stats *x = a, *y = b;
    uint64_t x_load = x->counters.requests + x->in_flight + x->queued;
    uint64_t y_load = y->counters.requests + y->in_flight + y->queued;
    return x_load == y_load ? by_name(a, b) : x_load > y_load ? -1 : 1;
}

/* What comes from the origin's limits is the same for every sender. */
static void merge_origin(pf_origin_stats *sum, const pf_origin_stats *part)
{
    sum->protocol = sum->protocol ? sum->protocol : part->protocol;
    sum->connections += part->connections;
    sum->in_flight += part->in_flight;
    sum->queued += part->queued;
    sum->token_expires_ms = MAX(sum->token_expires_ms, part->token_expires_ms);
    pf_counters_add(&sum->counters, &part->counters);
}

void pf_stats_merge_origins(pf_stats *stats)
{
    pf_origin_stats *origins = stats->origins;
    size_t count = 0;

    qsort(origins, stats->origin_count, sizeof *origins, by_name);
    for (size_t i = 0; i < stats->origin_count; i++) {
        if (count > 0 && by_name(&origins[count - 1], &origins[i]) == 0) {
            merge_origin(&origins[count - 1], &origins[i]);
        } else {
            origins[count++] = origins[i];
        }
    }
    stats->origin_count = count;
    qsort(origins, count, sizeof *origins, by_business);
}
