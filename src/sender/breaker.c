#include "sender/breaker.h"

#include "base/mem.h"

enum {
    STREAK_LIMIT = 64,
    OUTAGE_GAP_MS = 3600000, /* faults this far apart are not one outage */
    /* One reset connection is a long run of faults, and one unlucky probe must not cost every row an attempt. */
    PROBES_TO_CONFIRM = 3,
    MIN_PROBE_GAP_MS = 25,
    MAX_PROBE_GAP_MS = 5000,
    MAX_ASKED_GAP_MS = 120000, /* Mozilla's Retry-After when it is overloaded */
};

void pf_breaker_answered(pf_breaker *breaker)
{
    breaker->down = breaker->failing = false;
    breaker->streak = 0;
    breaker->failed_probes = 0;
    breaker->next_probe_us = 0;
    breaker->fault.confirmed_us = 0;
}

static void note_fault(pf_breaker *breaker, const pf_fault_record *fault, int64_t now_us)
{
    breaker->fault.verdict = fault->verdict;
    breaker->fault.code = fault->code;
    if (!breaker->failing || (now_us - breaker->failed_us) / 1000 > OUTAGE_GAP_MS) {
        breaker->failing = true;
        breaker->failing_since_us = now_us;
    }
    breaker->failed_us = now_us;
}

void pf_breaker_faulted(pf_breaker *breaker, bool distinct, const pf_fault_record *fault, int64_t now_us)
{
    if (!breaker->down) {
        note_fault(breaker, fault, now_us);
        breaker->streak += distinct;
        breaker->down = breaker->streak >= STREAK_LIMIT;
    }
}

void pf_breaker_probe_failed(pf_breaker *breaker, const pf_fault_record *fault, int64_t base_delay_ms, int64_t now_us)
{
    /* Several workers may report the same outage at once; that is one failure. */
    if (breaker->down && now_us < breaker->next_probe_us) {
        return;
    }
    breaker->down = true;
    note_fault(breaker, fault, now_us);

    int64_t gap_ms = MIN(MAX(base_delay_ms / 16 << MIN(breaker->failed_probes, 4), MIN_PROBE_GAP_MS), MAX_PROBE_GAP_MS);
    if (++breaker->failed_probes >= PROBES_TO_CONFIRM) {
        breaker->fault.confirmed_us = now_us;
        gap_ms = MAX(gap_ms, MIN(fault->verdict.retry_after_ms, MAX_ASKED_GAP_MS));
    }
    breaker->next_probe_us = now_us + gap_ms * 1000;
}

bool pf_breaker_claim_probe(pf_breaker *breaker, int64_t now_us)
{
    if (breaker->probing || now_us < breaker->next_probe_us) {
        return false;
    }
    breaker->probing = true;
    return true;
}

bool pf_breaker_in_grace(const pf_breaker *breaker, int64_t grace_ms, int64_t started_us, int64_t now_us)
{
    int64_t since_us = breaker->failing ? breaker->failing_since_us : now_us;
    return started_us - since_us < grace_ms * 1000 && now_us - MAX(since_us, started_us) < grace_ms * 1000;
}
