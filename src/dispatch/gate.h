/* An origin's limits, which every courier obeys: its rate, its pause, and whether it is down. Any thread. */
#ifndef PF_DISPATCH_GATE_H
#define PF_DISPATCH_GATE_H

#include <pthread.h>

#include "dispatch/breaker.h"
#include "dispatch/pace.h"
#include "dispatch/settings.h"
#include "dispatch/stats.h"
#include "dispatch/throttle.h"

typedef struct {
    pf_origin origin;
    const pf_origin_settings *settings; /* NULL unless configured */
    int64_t base_delay_ms;
    pf_pace pace;
    atomic_uint nodes; /* that are sending here, and so share the configured rate */

    pthread_mutex_t lock;
    pf_throttle throttle;
    pf_breaker breaker;
    int64_t announced_until_us; /* how much of the pause the other nodes know about */

    /* Under the depot's lock. */
    unsigned refs;
    bool kept_for_pause;
} pf_gate;

/* What one courier has seen since it last reported. */
typedef struct {
    pf_throttle_sample replies;
    bool answered;
    double faults; /* since the last answer */
    bool probe_failed;
    bool probe_ended;
    pf_trouble trouble;
} pf_gate_news;

/* What a courier may do now. */
typedef struct {
    enum {
        PF_GATE_OPEN,
        PF_GATE_PROBE, /* send one request, and report `probe_ended` afterwards */
        PF_GATE_SHUT,
    } way;
    int64_t ask_again_us; /* if shut */
    double rate;          /* 0 for no limit */
    int64_t cut_us;       /* see pf_throttle */
    int64_t confirmed_ms; /* see pf_breaker; `trouble` is set unless this is 0 */
    pf_trouble trouble;
} pf_permit;

pf_gate *pf_gate_new(const pf_origin *origin, const pf_origin_settings *settings, int64_t base_delay_ms);
void pf_gate_free(pf_gate *gate);

/* Takes in the news, and clears it. */
void pf_gate_report(pf_gate *gate, pf_gate_news *news, int64_t now_us, int64_t now_ms);

/* Offers the probe only if `would_probe`. */
void pf_gate_ask(pf_gate *gate, bool would_probe, int64_t now_us, pf_permit *permit);

/* Another node's pause. */
void pf_gate_pause(pf_gate *gate, int64_t until_us);

/* When the pause ends. `*is_news` is true once for each pause that began here. */
int64_t pf_gate_paused_until(pf_gate *gate, bool *is_news);

/* Fills in the state, the rate limit, the pause and the last fault. */
void pf_gate_describe(pf_gate *gate, int64_t now_us, int64_t now_ms, pf_origin_stats *stats);

#endif
