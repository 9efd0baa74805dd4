#include "dispatch/gate.h"

#include "base/log.h"
#include "base/mem.h"

/* How often a courier looks to see whether another's probe has ended. */
enum {
    PROBE_POLL_US = 20000
};

pf_gate *pf_gate_new(const pf_origin *origin, const pf_origin_settings *settings, int64_t base_delay_ms)
{
    pf_gate *gate = PF_NEW(pf_gate);
    gate->origin = *origin;
    gate->settings = settings;
    gate->base_delay_ms = base_delay_ms;
    gate->nodes = 1;
    pthread_mutex_init(&gate->lock, NULL);
    return gate;
}

void pf_gate_free(pf_gate *gate)
{
    pthread_mutex_destroy(&gate->lock);
    free(gate);
}

void pf_gate_report(pf_gate *gate, pf_gate_news *news, int64_t now_us, int64_t now_ms)
{
    pf_breaker *breaker = &gate->breaker;

    pthread_mutex_lock(&gate->lock);
    bool was_confirmed = breaker->confirmed_ms != 0;
    bool cut = pf_throttle_observe(&gate->throttle, &news->replies, now_us);
    if (news->answered) {
        pf_breaker_answered(breaker);
    }
    if (news->probe_failed) {
        pf_breaker_probe_failed(breaker, &news->trouble, gate->base_delay_ms, now_us, now_ms);
    } else if (news->faults > 0) {
        pf_breaker_faulted(breaker, news->faults, &news->trouble);
    }
    breaker->probing &= !news->probe_ended;
    bool confirmed = breaker->confirmed_ms != 0;
    double limit = gate->throttle.limit;
    pthread_mutex_unlock(&gate->lock);

    const char *origin = gate->origin.text;
    if (cut) {
        pf_log_repeated(PF_LOG_WARN, "throttled", "%s is throttling us; slowing to %.0f a second", origin, limit);
    }
    if (confirmed && !was_confirmed) {
        pf_log_repeated(PF_LOG_WARN, "down", "%s is down (%s): %s", origin,
                        pf_reason_name(news->trouble.verdict.reason), news->trouble.verdict.detail);
    } else if (was_confirmed && !confirmed) {
        pf_log_repeated(PF_LOG_INFO, "up", "%s is answering again", origin);
    }
    *news = (pf_gate_news){0};
}

static double rate_locked(const pf_gate *gate)
{
    double configured = gate->settings ? gate->settings->rate / gate->nodes : 0;
    double learnt = gate->throttle.limit;
    return configured > 0 && learnt > 0 ? MIN(configured, learnt) : MAX(configured, learnt);
}

void pf_gate_ask(pf_gate *gate, bool would_probe, int64_t now_us, pf_permit *permit)
{
    pf_breaker *breaker = &gate->breaker;

    pthread_mutex_lock(&gate->lock);
    permit->rate = rate_locked(gate);
    permit->cut_us = gate->throttle.cut_us;
    permit->confirmed_ms = breaker->confirmed_ms;
    if (permit->confirmed_ms) {
        permit->trouble = breaker->trouble;
    }
    if (now_us < gate->throttle.paused_until_us) {
        permit->way = PF_GATE_SHUT;
        permit->ask_again_us = gate->throttle.paused_until_us;
    } else if (!breaker->down) {
        permit->way = PF_GATE_OPEN;
    } else if (would_probe && pf_breaker_claim_probe(breaker, now_us)) {
        permit->way = PF_GATE_PROBE;
    } else {
        permit->way = PF_GATE_SHUT;
        permit->ask_again_us = MAX(breaker->next_probe_us, now_us + PROBE_POLL_US);
    }
    pthread_mutex_unlock(&gate->lock);
}

void pf_gate_pause(pf_gate *gate, int64_t until_us)
{
    pthread_mutex_lock(&gate->lock);
    gate->throttle.paused_until_us = MAX(gate->throttle.paused_until_us, until_us);
    gate->announced_until_us = MAX(gate->announced_until_us, until_us);
    pthread_mutex_unlock(&gate->lock);
}

int64_t pf_gate_paused_until(pf_gate *gate, bool *is_news)
{
    pthread_mutex_lock(&gate->lock);
    int64_t until_us = gate->throttle.paused_until_us;
    *is_news = until_us > gate->announced_until_us;
    gate->announced_until_us = until_us;
    pthread_mutex_unlock(&gate->lock);
    return until_us;
}

void pf_gate_describe(pf_gate *gate, int64_t now_us, int64_t now_ms, pf_origin_stats *stats)
{
    pthread_mutex_lock(&gate->lock);
    int64_t pause_us = gate->throttle.paused_until_us - now_us;
    stats->state = gate->breaker.down         ? PF_ORIGIN_DOWN
                   : pause_us > 0             ? PF_ORIGIN_PAUSED
                   : gate->throttle.limit > 0 ? PF_ORIGIN_THROTTLED
                                              : PF_ORIGIN_UP;
    stats->paused_until_ms = pause_us > 0 ? now_ms + pause_us / 1000 : 0;
    stats->rate_limit = rate_locked(gate);
    stats->last_fault = gate->breaker.trouble.verdict.reason;
    pthread_mutex_unlock(&gate->lock);
}
