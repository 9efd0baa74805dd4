/* When to try again, and how long a message has left. No I/O: time and randomness are passed in. */
#ifndef PF_DISPATCH_RETRY_H
#define PF_DISPATCH_RETRY_H

#include "dispatch/settings.h"
#include "store/batch.h"

typedef struct {
    unsigned attempts; /* made so far, at least 1 */
    int64_t retry_after_ms;
    double jitter; /* in [0, 1) */
    uint32_t ttl_s;
    int64_t started_ms; /* when the TTL began to run */
} pf_setback;

/* PF_PENDING with `*due_ms` set, or the final status: PF_FAILED or PF_EXPIRED. */
pf_status pf_retry_plan(const pf_retry_settings *retry, const pf_setback *setback, int64_t now_ms, int64_t *due_ms);

/* The TTL to send, less the time spent waiting here. False if it has run out, which a TTL of 0 never does. */
bool pf_ttl_left(uint32_t ttl_s, int64_t started_ms, int64_t now_ms, uint32_t *left_s);

/* When a batch is next worth leasing; 0 if no row is pending. It waits a little for rows due soon after the first,
 * since every pass reads the whole batch. */
int64_t pf_retry_batch_due(const pf_outcome *outcomes, size_t count, int64_t now_ms);

#endif
