#include "dispatch/retry.h"

#include "base/mem.h"

enum {
    MIN_GATHER_MS = 10,
    MAX_GATHER_MS = 5000
};

static int64_t backoff_ms(const pf_retry_settings *retry, unsigned attempts)
{
    int64_t delay_ms = retry->base_delay_ms;
    for (unsigned i = 1; i < attempts && delay_ms < retry->max_delay_ms; i++) {
        delay_ms *= 2;
    }
    return MIN(delay_ms, retry->max_delay_ms);
}

pf_status pf_retry_plan(const pf_retry_settings *retry, const pf_setback *setback, int64_t now_ms, int64_t *due_ms)
{
    if (setback->attempts >= retry->max_attempts || setback->ttl_s == 0) {
        return PF_FAILED;
    }
    /* Half the backoff is certain and half is jitter. Coming back before Retry-After only earns another 429; the extra
     * millisecond covers the fraction that `now_ms` dropped. */
    int64_t half_ms = backoff_ms(retry, setback->attempts) / 2;
    int64_t earliest_ms = now_ms + MAX(setback->retry_after_ms + 1, half_ms);
    int64_t spare_ms = setback->started_ms + (int64_t)setback->ttl_s * 1000 - earliest_ms;
    if (spare_ms <= 0) {
        return PF_EXPIRED;
    }
    *due_ms = earliest_ms + (int64_t)(setback->jitter * (double)MIN(half_ms, spare_ms / 2));
    return PF_PENDING;
}

bool pf_ttl_left(uint32_t ttl_s, int64_t started_ms, int64_t now_ms, uint32_t *left_s)
{
    int64_t waited_s = MAX(now_ms - started_ms, 0) / 1000;
    *left_s = waited_s < ttl_s ? ttl_s - (uint32_t)waited_s : 0;
    return ttl_s == 0 || *left_s > 0;
}

int64_t pf_retry_batch_due(const pf_outcome *outcomes, size_t count, int64_t now_ms)
{
    int64_t first_ms = INT64_MAX;
    for (size_t i = 0; i < count; i++) {
        if (outcomes[i].status == PF_PENDING) {
            first_ms = MIN(first_ms, outcomes[i].due_ms);
        }
    }
    if (first_ms == INT64_MAX) {
        return 0;
    }
    first_ms = MAX(first_ms, now_ms);

    int64_t limit_ms = first_ms + MIN(MIN_GATHER_MS + (first_ms - now_ms) / 4, MAX_GATHER_MS);
    int64_t due_ms = first_ms;
    for (size_t i = 0; i < count; i++) {
        if (outcomes[i].status == PF_PENDING && outcomes[i].due_ms <= limit_ms) {
            due_ms = MAX(due_ms, outcomes[i].due_ms);
        }
    }
    return due_ms;
}
