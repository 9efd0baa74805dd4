#include "dispatch/breaker.h"

#include "base/mem.h"

enum {
    STREAK_LIMIT = 64,
    /* One reset connection is a long run of faults, and one unlucky probe must not cost every row an attempt. */
    PROBES_TO_CONFIRM = 3,
    MIN_PROBE_GAP_MS = 25,
    MAX_PROBE_GAP_MS = 5000,
};

void pf_breaker_answered(pf_breaker *breaker)
{
    breaker->down = false;
    breaker->streak = 0;
    breaker->failed_probes = 0;
    breaker->next_probe_us = 0;
    breaker->confirmed_ms = 0;
}

void pf_breaker_faulted(pf_breaker *breaker, double weight, const pf_trouble *trouble)
{
    if (!breaker->down) {
        breaker->trouble = *trouble;
        breaker->streak += weight;
        breaker->down = breaker->streak >= STREAK_LIMIT;
    }
}

void pf_breaker_probe_failed(pf_breaker *breaker, const pf_trouble *trouble, int64_t base_delay_ms, int64_t now_us,
                             int64_t now_ms)
{
    /* Several workers may report the same outage at once; that is one failure. */
    if (breaker->down && now_us < breaker->next_probe_us) {
        return;
    }
    breaker->down = true;
    breaker->trouble = *trouble;

    int64_t gap_ms = base_delay_ms / 16 << MIN(breaker->failed_probes, 4);
    breaker->next_probe_us = now_us + MIN(MAX(gap_ms, MIN_PROBE_GAP_MS), MAX_PROBE_GAP_MS) * 1000;
    if (++breaker->failed_probes >= PROBES_TO_CONFIRM) {
        breaker->confirmed_ms = now_ms;
    }
}

bool pf_breaker_claim_probe(pf_breaker *breaker, int64_t now_us)
{
    if (breaker->probing || now_us < breaker->next_probe_us) {
        return false;
    }
    breaker->probing = true;
    return true;
}
