/* When to try again. No I/O: time and randomness are passed in. */
#ifndef PF_SENDER_RETRY_H
#define PF_SENDER_RETRY_H

#include "sender/settings.h"
#include "webpush/outcome.h"

typedef struct {
    unsigned attempts; /* made so far */
    int64_t retry_after_ms;
    double jitter; /* in [0, 1). Setbacks that share it, and are close in time, fall due at the same instant */
    uint32_t ttl_s;
    int64_t started_ms; /* when the TTL began to run */
    unsigned level;     /* for a setback that cost no attempt, whose backoff to use, from 1; otherwise 0 */
} pf_setback;

/* PF_PENDING with `*due_ms` set, or the final status: PF_FAILED or PF_EXPIRED. */
pf_status pf_retry_plan(const pf_retry_settings *retry, const pf_setback *setback, int64_t now_ms, int64_t *due_ms);

#endif
