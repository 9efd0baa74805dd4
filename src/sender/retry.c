#include "sender/retry.h"

#include "base/mem.h"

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
    if ((!setback->level && setback->attempts >= retry->max_attempts) || setback->ttl_s == 0) {
        return PF_FAILED;
    }
    /* Half the backoff is certain and half is jitter. Coming back before Retry-After only earns another 429; the extra
     * millisecond covers the fraction that `now_ms` dropped. */
    int64_t half_ms = backoff_ms(retry, setback->level ? setback->level : setback->attempts) / 2;
    int64_t earliest_ms = now_ms + MAX(setback->retry_after_ms + 1, half_ms);
    int64_t spare_ms = setback->started_ms + (int64_t)setback->ttl_s * 1000 - earliest_ms;
    if (spare_ms <= 0) {
        return PF_EXPIRED;
    }
    /* The jitter is the phase of a grid. So the rows of a batch are read back together, and none waits for another. */
    int64_t period_ms = MAX(MIN(half_ms, spare_ms / 2), 1);
    int64_t phase_ms = (int64_t)(setback->jitter * (double)period_ms);
    *due_ms = earliest_ms + (phase_ms + period_ms - earliest_ms % period_ms) % period_ms;
    return PF_PENDING;
}
