/* Notices that an origin is down, and decides when to probe it. No I/O, and no locking.
 *
 * An origin is down when it cannot be reached, or after a long run of faults with no answer between them. It then gets
 * one request at a time. Once a few such probes have failed, each further failure stands in for an attempt by every row
 * that was due by then. So rows use up their attempts on the usual schedule, while the origin sees next to nothing. */
#ifndef PF_DISPATCH_BREAKER_H
#define PF_DISPATCH_BREAKER_H

#include "webpush/verdict.h"

/* What the latest failed request or connection came to. */
typedef struct {
    pf_verdict verdict;
    unsigned code; /* the HTTP status, or 0 */
} pf_trouble;

/* Zeroed is ready. */
typedef struct {
    bool down;
    bool probing;
    int64_t next_probe_us;
    int64_t confirmed_ms; /* rows due by this wall time have lost an attempt to `trouble`; 0 for none */
    pf_trouble trouble;

    double streak;
    unsigned failed_probes;
} pf_breaker;

/* The origin gave an answer that was no fault. */
void pf_breaker_answered(pf_breaker *breaker);

/* Requests other than probes failed. `weight` is their number, with repeats counting for less. */
void pf_breaker_faulted(pf_breaker *breaker, double weight, const pf_trouble *trouble);

/* A probe failed, or no connection could be made. */
void pf_breaker_probe_failed(pf_breaker *breaker, const pf_trouble *trouble, int64_t base_delay_ms, int64_t now_us,
                             int64_t now_ms);

/* While down: whether the caller may send the probe. It clears `probing` when that has ended, however it ended. */
bool pf_breaker_claim_probe(pf_breaker *breaker, int64_t now_us);

#endif
