/* Notices that an origin is down, and decides when to probe it and how long to be patient. No I/O, and no locking.
 *
 * An origin is down when it cannot be reached, or after a long run of faults with no answer between them. It then gets
 * one request at a time. If it was working before, rows wait for it at no cost. Otherwise, once a few such probes have
 * failed, each further failure stands in for an attempt by every row that was due by then. So those rows use up their
 * attempts on the usual schedule, while the origin sees next to nothing. */
#ifndef PF_SENDER_BREAKER_H
#define PF_SENDER_BREAKER_H

#include "webpush/verdict.h"

/* What the latest failed request or connection came to. */
typedef struct {
    pf_verdict verdict;
    unsigned code;        /* the HTTP status, or 0 */
    int64_t confirmed_us; /* rows due by this time may lose an attempt to it; 0 for none */
} pf_fault_record;

/* Zeroed is ready. */
typedef struct {
    bool down;
    bool probing;
    int64_t next_probe_us;
    pf_fault_record fault;

    bool worked;  /* it has given a final answer, to this process or an earlier one */
    bool failing; /* a fault has come since its last answer */
    int64_t failing_since_us, failed_us;
    unsigned streak; /* distinct subscriptions that failed since then */
    unsigned failed_probes;
} pf_breaker;

/* The origin gave an answer that was no fault. */
void pf_breaker_answered(pf_breaker *breaker);

/* A request other than a probe failed. It is `distinct` if it says something new about the origin. */
void pf_breaker_faulted(pf_breaker *breaker, bool distinct, const pf_fault_record *fault, int64_t now_us);

/* A probe failed, or no connection could be made. */
void pf_breaker_probe_failed(pf_breaker *breaker, const pf_fault_record *fault, int64_t base_delay_ms, int64_t now_us);

/* While down: whether the caller may send the probe. It clears `probing` when that has ended, however it ended. */
bool pf_breaker_claim_probe(pf_breaker *breaker, int64_t now_us);

/* Whether a job that started at `started_us` still has grace left for the present trouble. One that starts during an
 * outage gets the whole grace, unless the origin had used it up by then. */
bool pf_breaker_in_grace(const pf_breaker *breaker, int64_t grace_ms, int64_t started_us, int64_t now_us);

#endif
