#include "sender/quota.h"

#include "base/mem.h"
#include "sender/pace.h"

enum {
    TELLING_STREAK = 3,
    MANY_UNRESOLVED = 8,
    MAX_ACCEPT_GAP_US = 120000000,
    BACKOFFS_REMEMBERED = 30,
};

/* Evidence lasts until the rows that were refused have had several chances to show more, and for as long as they are
 * too many to be a few bad devices. */
static bool evidence_holds(const pf_quota *quota, const pf_retry_settings *retry, int64_t extra_ms, int64_t now_us)
{
    int64_t life_us = MAX(BACKOFFS_REMEMBERED * retry->base_delay_ms * 1000,
                          MAX(5 * quota->accept_gap_us, 3 * quota->retry_after_us));
    bool many =
        quota->unresolved >= MANY_UNRESOLVED && quota->unresolved * 4 >= quota->accepted - quota->accepted_before;

    return quota->evidence_us && (quota->silent || many || now_us - quota->evidence_us < life_us + extra_ms * 1000);
}

int64_t pf_quota_recount_us(const pf_quota *quota)
{
    return MIN(quota->accepted_us, quota->turned_away.cut_us);
}

void pf_quota_share_evidence(pf_quota *quota, const pf_retry_settings *retry, int64_t now_us)
{
    if (evidence_holds(quota, retry, retry->max_delay_ms, now_us)) {
        quota->evidence_us = now_us;
    }
}

void pf_quota_accepted(pf_quota *quota, const pf_retry_settings *retry, unsigned count, unsigned relented,
                       bool turned_away, int64_t sent_ns, int64_t now_us)
{
    if (quota->evidence_us) {
        /* A limit of one a minute must be given more than a minute to show itself again. */
        int64_t gap_us = MIN(now_us - MAX(quota->accepted_us, quota->all.cut_us), MAX_ACCEPT_GAP_US);
        quota->accept_gap_us = MAX(gap_us, quota->accept_gap_us - quota->accept_gap_us / 8);
    }
    if (relented > 0) {
        quota->relented_us = now_us;
        quota->unresolved -= MIN(quota->unresolved, relented);
    }
    if ((relented > 0 || quota->silent) &&
        evidence_holds(quota, retry, MAX(retry->outage_grace_ms, retry->max_delay_ms), now_us)) {
        quota->evidence_us = now_us;
    }
    quota->ever_accepted = true;
    quota->accepted += count;
    quota->streak += count;
    quota->accepted_us = now_us;
    quota->silent &= sent_ns / 1000 < quota->all.cut_us;
    pf_throttle_accepted(&quota->all, count, sent_ns, now_us);
    if (turned_away) {
        pf_throttle_accepted(&quota->turned_away, count, sent_ns, now_us);
    } else if (relented == 0) {
        quota->untried_accepted_us = now_us;
    }
}

static void weigh_first(pf_quota *quota, const pf_retry_settings *retry, const pf_refusal *refusal, int64_t now_us)
{
    if (evidence_holds(quota, retry, 0, now_us)) {
        quota->unresolved++;
    } else {
        quota->unresolved = quota->all.refused + 1;
        quota->accepted_before = quota->accepted;
    }
    switch (pf_throttle_refused(&quota->all, refusal->sent_ns, refusal->retry_after_ms, 0, now_us)) {
    case PF_THROTTLE_CUT:
        quota->evidence_us = now_us;
        quota->silent = true;
        quota->retry_after_us = MIN(refusal->retry_after_ms, PF_MAX_PAUSE_MS) * 1000;
        break;
    case PF_THROTTLE_FUTILE:
        quota->evidence_us = 0;
        quota->turned_away = (pf_throttle){0};
        break;
    case PF_THROTTLE_UNCHANGED:
        break;
    }
}

pf_refusal_cause pf_quota_refused(pf_quota *quota, const pf_retry_settings *retry, const pf_refusal *refusal,
                                  int64_t now_us)
{
    bool singled_out = refusal->repeat && quota->streak >= TELLING_STREAK;
    bool turned_away = refusal->kind == PF_REFUSAL_AGAIN || refusal->kind == PF_REFUSAL_SAME;

    quota->streak = 0;
    if (refusal->kind == PF_REFUSAL_FIRST) {
        weigh_first(quota, retry, refusal, now_us);
    }
    /* A row that was backing off could show nothing meanwhile. */
    int64_t extra_ms = MAX(turned_away ? retry->outage_grace_ms : 0, MIN(refusal->away_ms, retry->max_delay_ms));
    if (!evidence_holds(quota, retry, extra_ms, now_us)) {
        if (turned_away) {
            quota->turned_away = (pf_throttle){0};
        }
        return PF_LIMIT_UNKNOWN;
    }
    if (refusal->kind == PF_REFUSAL_AGAIN) {
        quota->turned_away.patient = true;
        pf_throttle_refused(&quota->turned_away, refusal->sent_ns, refusal->retry_after_ms, quota->all.rate, now_us);
    }
    return singled_out ? PF_LIMIT_DOUBTFUL : PF_LIMIT_ON_SENDER;
}

int64_t pf_quota_ready_at(pf_quota *quota, bool turned_away, int64_t now_us)
{
    int64_t own_us = turned_away ? pf_throttle_ready_at(&quota->turned_away, now_us) : 0;
    return MAX(own_us > now_us ? own_us : pf_throttle_ready_at(&quota->all, now_us), quota->heard_pause_us);
}

void pf_quota_send(pf_quota *quota, bool turned_away, int64_t now_us)
{
    pf_throttle_send(&quota->all, now_us);
    if (turned_away) {
        pf_throttle_send(&quota->turned_away, now_us);
    }
}

static void tighten(pf_limit *limit, pf_throttle *throttle, int64_t now_us)
{
    if (pf_throttle_active(throttle, now_us)) {
        limit->active = true;
        limit->rate = pf_lower_rate(limit->rate, throttle->rate);
        limit->throughput = pf_lower_rate(limit->throughput, pf_throttle_throughput(throttle, now_us));
        if (throttle->paused_until_us > now_us) {
            limit->paused_until_us = MAX(limit->paused_until_us, throttle->paused_until_us);
        }
    }
}

pf_limit pf_quota_limit(pf_quota *quota, bool turned_away, int64_t now_us)
{
    bool heard = quota->heard_pause_us > now_us;
    pf_limit limit = {.active = heard, .paused_until_us = heard ? quota->heard_pause_us : 0};

    tighten(&limit, &quota->all, now_us);
    if (turned_away) {
        tighten(&limit, &quota->turned_away, now_us);
    }
    return limit;
}

pf_limit pf_quota_shown_limit(pf_quota *quota, int64_t now_us)
{
    pf_throttle *again = &quota->turned_away;
    bool binding = now_us - MAX(again->held_us, again->paused_until_us) < PF_THROTTLE_MEMORY_US;
    return pf_quota_limit(quota, binding && quota->untried_accepted_us <= again->cut_us, now_us);
}

void pf_quota_lift(pf_quota *quota)
{
    quota->all = quota->turned_away = (pf_throttle){0};
    quota->heard_pause_us = 0;
}
