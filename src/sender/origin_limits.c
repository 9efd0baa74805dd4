#include "sender/origin_limits.h"

#include "base/log.h"

enum {
    PROBE_POLL_US = 20000, /* how often a sender looks to see whether another's probe has ended */
    MAX_IDLE_IDENTITIES = 64,
    /* This many subscriptions failing together is no coincidence, even for one that is known to fail by itself. */
    TELLING_FAULTS = 3,
    MAX_FREE_LEVEL = 3,
    MAX_REST_DOUBLINGS = 4,
    BACKOFFS_REMEMBERED = 30,
};

pf_origin_limits *pf_origin_limits_new(const pf_origin *origin, const pf_dispatch_settings *dispatch,
                                       const pf_origin_settings *settings, atomic_size_t *failure_entries,
                                       atomic_bool *any_unpublished)
{
    pf_origin_limits *limits = PF_NEW(pf_origin_limits);

    limits->origin = *origin;
    limits->dispatch = dispatch;
    limits->settings = settings;
    limits->nodes = 1;
    limits->any_unpublished = any_unpublished;
    pthread_mutex_init(&limits->lock, NULL);
    pf_failure_table_init(&limits->failures, failure_entries);
    pf_list_init(&limits->identities);
    pf_list_init(&limits->idle_link);
    return limits;
}

void pf_origin_limits_free(pf_origin_limits *limits)
{
    PF_LIST_EACH (link, &limits->identities) {
        free(PF_CONTAINER(link, pf_identity_limits, link));
    }
    pf_map_deinit(&limits->identities_by_name);
    pf_failure_table_clear(&limits->failures);
    pthread_mutex_destroy(&limits->lock);
    free(limits);
}

static pf_identity_limits *find_identity_locked(pf_origin_limits *origin, pf_str name)
{
    name.len = MIN(name.len, PF_IDENTITY_SIZE - 1);
    pf_identity_limits *identity = pf_map_get(&origin->identities_by_name, name);
    if (!identity) {
        identity = PF_NEW(pf_identity_limits);
        memcpy(identity->name, name.ptr, strnlen(name.ptr, name.len));
        identity->origin = origin;
        pf_list_append(&origin->identities, &identity->link);
        pf_map_put(&origin->identities_by_name, pf_str_of(identity->name), identity);
    }
    return identity;
}

pf_identity_limits *pf_identity_limits_take(pf_origin_limits *origin, pf_str name)
{
    pthread_mutex_lock(&origin->lock);
    pf_identity_limits *identity = find_identity_locked(origin, (pf_str){name.ptr, strnlen(name.ptr, name.len)});
    identity->refs++;
    pthread_mutex_unlock(&origin->lock);
    return identity;
}

/* Rows can name any identity, but only a configured one gets replies and so can be limited. */
void pf_identity_limits_drop(pf_identity_limits *identity)
{
    pf_origin_limits *origin = identity->origin;

    pthread_mutex_lock(&origin->lock);
    bool had_replies = identity->quota.ever_accepted || identity->quota.all.run_sent_ns || identity->requests > 0;
    if (--identity->refs == 0 && !identity->limited && !identity->published.active && !identity->quota.evidence_us &&
        (!had_replies || origin->identities_by_name.count > MAX_IDLE_IDENTITIES)) {
        pf_map_remove(&origin->identities_by_name, pf_str_of(identity->name));
        pf_list_remove(&identity->link);
        free(identity);
    }
    pthread_mutex_unlock(&origin->lock);
}

/* Before sending. */

double pf_origin_limits_configured_rate(const pf_origin_limits *limits)
{
    return limits->settings ? limits->settings->rate / limits->nodes : 0;
}

static bool refusal_confirmed_locked(const pf_identity_limits *identity)
{
    return identity->refusal.confirmed_us && !identity->quota.ever_accepted;
}

int64_t pf_identity_limits_ready_at(pf_identity_limits *identity, bool turned_away, int64_t now_us)
{
    if (!identity->limited) {
        return now_us;
    }
    pthread_mutex_lock(&identity->origin->lock);
    int64_t ready_us = pf_quota_ready_at(&identity->quota, turned_away, now_us);
    identity->limited = pf_quota_limit(&identity->quota, true, now_us).active;
    pthread_mutex_unlock(&identity->origin->lock);
    return ready_us;
}

void pf_identity_limits_send(pf_identity_limits *identity, bool turned_away, int64_t now_us)
{
    if (identity->limited) {
        pthread_mutex_lock(&identity->origin->lock);
        pf_quota_send(&identity->quota, turned_away, now_us);
        pthread_mutex_unlock(&identity->origin->lock);
    }
}

pf_limit pf_identity_limits_get(pf_identity_limits *identity, bool turned_away, int64_t now_us)
{
    pf_limit limit = {0};

    if (identity->limited) {
        pthread_mutex_lock(&identity->origin->lock);
        if (!refusal_confirmed_locked(identity)) {
            limit = pf_quota_limit(&identity->quota, turned_away, now_us);
        }
        pthread_mutex_unlock(&identity->origin->lock);
    }
    return limit;
}

int64_t pf_origin_limits_hold(pf_origin_limits *limits, pf_str endpoint, bool turned_away, int64_t now_us)
{
    if (now_us >= limits->holds_until_us) {
        return 0;
    }
    uint64_t subscription = pf_hash(endpoint);

    pthread_mutex_lock(&limits->lock);
    const pf_failure_entry *entry = pf_failure_table_find(&limits->failures, subscription);
    int64_t until_us = entry ? MAX(entry->hold_until_us, turned_away ? entry->rest_until_us : 0) : 0;
    pthread_mutex_unlock(&limits->lock);
    return until_us;
}

bool pf_origin_limits_claim_probe(pf_origin_limits *limits, int64_t now_us, int64_t *again_us)
{
    pthread_mutex_lock(&limits->lock);
    bool claimed = pf_breaker_claim_probe(&limits->breaker, now_us);
    *again_us = MAX(limits->breaker.next_probe_us, now_us + PROBE_POLL_US);
    pthread_mutex_unlock(&limits->lock);
    return claimed;
}

void pf_origin_limits_end_probe(pf_origin_limits *limits)
{
    pthread_mutex_lock(&limits->lock);
    limits->breaker.probing = false;
    pthread_mutex_unlock(&limits->lock);
}

/* Until the store has said whether the origin ever worked, it gets the benefit of the doubt. */
static bool is_patient_locked(const pf_origin_limits *limits, const pf_slice *slice, int64_t now_us)
{
    return slice->job->ttl_s > 0 && (limits->breaker.worked || !limits->history_known) &&
           pf_breaker_in_grace(&limits->breaker, limits->dispatch->retry.outage_grace_ms, slice->started_us, now_us);
}

bool pf_origin_limits_charges(const pf_slice *slice, int64_t now_us, pf_fault_record *fault)
{
    pf_identity_limits *identity = slice->identity;
    pf_origin_limits *limits = identity->origin;

    if (!limits->down && !identity->limited) {
        return false;
    }
    pthread_mutex_lock(&limits->lock);
    fault->confirmed_us = 0;
    if (limits->breaker.fault.confirmed_us && !is_patient_locked(limits, slice, now_us)) {
        *fault = limits->breaker.fault;
    } else if (refusal_confirmed_locked(identity)) {
        *fault = identity->refusal;
    }
    pthread_mutex_unlock(&limits->lock);
    return fault->confirmed_us && slice->started_us <= fault->confirmed_us;
}

/* After sending. */

static void mark_unpublished(pf_origin_limits *limits)
{
    if (!limits->unpublished) {
        limits->unpublished = true;
        *limits->any_unpublished = true;
    }
}

/* Ends a change: refreshes the hints, and says so if the origin has gone down or come back. */
static void unlock_after_change(pf_origin_limits *limits, bool was_confirmed, int64_t now_us)
{
    const pf_breaker *breaker = &limits->breaker;
    bool confirmed = breaker->fault.confirmed_us != 0;

    if (limits->down != breaker->down) {
        limits->down = breaker->down;
    }
    if (limits->published.worked != breaker->worked || limits->published.failing != breaker->failing ||
        limits->published.down != breaker->down || now_us - limits->published.at_us > PF_REPUBLISH_US) {
        mark_unpublished(limits);
    }
    if (confirmed && !was_confirmed) {
        pf_log_repeated(PF_LOG_WARN, "down", "%s is down (%s): %s", limits->origin.text,
                        pf_reason_name(breaker->fault.verdict.reason), breaker->fault.verdict.detail);
    } else if (was_confirmed && !confirmed) {
        pf_log_repeated(PF_LOG_INFO, "up", "%s is answering again", limits->origin.text);
    }
    pthread_mutex_unlock(&limits->lock);
}

static bool lock_for_change(pf_origin_limits *limits)
{
    pthread_mutex_lock(&limits->lock);
    return limits->breaker.fault.confirmed_us != 0;
}

/* `identity` is NULL for a refusal. */
static void note_answer_locked(pf_origin_limits *limits, const pf_identity_limits *identity, int64_t sent_ns,
                               int64_t now_us)
{
    pf_breaker_answered(&limits->breaker);
    limits->answers++;
    limits->answered_sent_ns = MAX(limits->answered_sent_ns, sent_ns);
    pf_failure_table_answered(&limits->failures, identity, sent_ns, now_us);
}

static void note_quota_locked(pf_identity_limits *identity, int64_t now_us)
{
    bool limited = pf_quota_limit(&identity->quota, true, now_us).active;

    if (limited || identity->limited || identity->published.active) {
        identity->limited = limited;
        mark_unpublished(identity->origin);
    }
}

void pf_origin_limits_answered(const pf_answers *answers, int64_t now_us)
{
    pf_identity_limits *identity = answers->identity;
    pf_origin_limits *limits = identity->origin;
    bool was_confirmed = lock_for_change(limits);

    limits->breaker.worked = limits->history_known = true;
    if (answers->recovered.ptr) {
        /* Another row for the same device may have been told to stay away since this one was sent. */
        uint64_t subscription = pf_hash(answers->recovered);
        const pf_failure_entry *entry = pf_failure_table_find(&limits->failures, subscription);
        if (entry && entry->hold_until_us <= now_us) {
            pf_failure_table_forget(&limits->failures, subscription);
        }
    }
    note_answer_locked(limits, identity, answers->sent_ns, now_us);
    pf_quota_accepted(&identity->quota, &limits->dispatch->retry, answers->count, answers->relented,
                      answers->turned_away, answers->sent_ns, now_us);
    bool shared = identity->limited || answers->relented;
    for (pf_list *link = limits->identities.next; shared && link != &limits->identities; link = link->next) {
        if (link != &identity->link) {
            pf_quota_share_evidence(&PF_CONTAINER(link, pf_identity_limits, link)->quota, &limits->dispatch->retry,
                                    now_us);
        }
    }
    note_quota_locked(identity, now_us);
    unlock_after_change(limits, was_confirmed, now_us);
}

/* One failure, and what was known of its subscription before it. */
typedef struct {
    pf_delivery *delivery;
    const pf_fault_record *fault;
    uint64_t subscription;
    bool repeat; /* the row's last request failed in the same way */
    bool paid;   /* and so did an attempt of its */
    pf_failure_entry *known;
} failure;

static pf_failure_entry *remember_locked(pf_origin_limits *limits, const failure *f, bool own, uint64_t run,
                                         int64_t now_us)
{
    pf_failure_entry *entry =
        pf_failure_table_add(&limits->failures, f->subscription, own, f->delivery->sent_ns, now_us);

    entry->identity = f->fault->verdict.reason == PF_REASON_THROTTLED ? f->delivery->slice->identity : NULL;
    entry->run = run;
    entry->since_us = f->repeat ? entry->since_us : now_us;
    entry->repeats = f->repeat ? entry->repeats + 1 : 0;
    if (f->fault->verdict.retry_after_ms > 0) {
        entry->hold_until_us = MAX(entry->hold_until_us, now_us + f->fault->verdict.retry_after_ms * 1000);
        limits->holds_until_us = MAX(limits->holds_until_us, entry->hold_until_us);
    }
    return entry;
}

/* A row that waits for free backs off as it would have, up to `most`. */
static unsigned level_for(const pf_retry_settings *retry, int64_t waited_us, unsigned most)
{
    unsigned level = 1;
    while (level < most && waited_us >> level > retry->base_delay_ms * 1000) {
        level++;
    }
    return level;
}

/* A failure that may be the origin's. The first is paid for like any other, unless that would be the row's end. */
static unsigned judge_doubt_locked(pf_origin_limits *limits, const failure *f, const pf_failure_entry *entry,
                                   int64_t now_us)
{
    const pf_retry_settings *retry = &limits->dispatch->retry;
    int64_t waited_us = now_us - entry->since_us;
    bool first = f->delivery->attempts == 0 && retry->max_attempts > 1 && !limits->breaker.down;

    return !first && waited_us < retry->outage_grace_ms * 1000 && is_patient_locked(limits, f->delivery->slice, now_us)
               ? level_for(retry, waited_us, MAX_FREE_LEVEL)
               : 0;
}

static unsigned judge_fault_locked(pf_origin_limits *limits, const failure *f, bool probe, int64_t now_us)
{
    pf_breaker *breaker = &limits->breaker;
    bool overtaken = f->delivery->sent_ns < limits->answered_sent_ns;
    bool own = overtaken || (f->paid && (f->known ? f->known->own : !breaker->failing && limits->answers > 0));
    bool distinct = !f->repeat && !(f->known && f->known->run == limits->answers);

    if (probe) {
        pf_breaker_probe_failed(breaker, f->fault, limits->dispatch->retry.base_delay_ms, now_us);
        limits->confirmations++;
    } else if (!own) {
        pf_breaker_faulted(breaker, distinct, f->fault, now_us);
    }
    pf_failure_entry *entry = remember_locked(limits, f, own, limits->answers, now_us);
    if (breaker->down || breaker->streak >= TELLING_FAULTS) {
        entry->since_us = MAX(entry->since_us, MAX(breaker->failing_since_us, f->delivery->slice->started_us));
    } else if (own && !(overtaken && f->delivery->attempts + 1U >= limits->dispatch->retry.max_attempts && !f->paid)) {
        return 0;
    }
    return judge_doubt_locked(limits, f, entry, now_us);
}

static pf_refusal_cause weigh_refusal_locked(pf_identity_limits *identity, const failure *f, int64_t now_us)
{
    pf_origin_limits *limits = identity->origin;
    pf_quota *quota = &identity->quota;
    pf_failure_entry *known = f->known && f->known->identity ? f->known : NULL;
    pf_refusal refusal = {PF_REFUSAL_FIRST, f->repeat, known && f->repeat ? (now_us - known->failed_us) / 1000 : 0,
                          f->delivery->sent_ns, f->fault->verdict.retry_after_ms};

    /* Rows that were charged unsent have paid for a refusal that was not theirs. */
    bool paid = f->paid && (known || !identity->refusal.confirmed_us);
    if (!paid && known && f->repeat) {
        bool counted = known->counted_us && known->counted_us >= pf_quota_recount_us(quota);
        refusal.kind = counted ? PF_REFUSAL_SAME : PF_REFUSAL_AGAIN;
        known->counted_us = counted ? known->counted_us : now_us;
    } else if (paid || (known &&
                        (known->own || now_us - MAX(known->failed_us, known->hold_until_us) < PF_THROTTLE_MEMORY_US))) {
        refusal.kind = PF_REFUSAL_SUSPECT;
    }
    double before = pf_quota_limit(quota, true, now_us).rate;
    pf_refusal_cause cause = pf_quota_refused(quota, &limits->dispatch->retry, &refusal, now_us);
    double after = pf_quota_limit(quota, true, now_us).rate;
    if (after > 0 && (before == 0 || after < before)) {
        pf_log_repeated(PF_LOG_WARN, "throttled", "%s is throttling us as \"%s\"; slowing to %.3g a second",
                        limits->origin.text, identity->name, after);
    }
    note_quota_locked(identity, now_us);
    return cause;
}

static void rest_locked(pf_origin_limits *limits, pf_failure_entry *entry, int64_t now_us)
{
    const pf_retry_settings *retry = &limits->dispatch->retry;

    if (now_us >= entry->rest_until_us) {
        int64_t rest_ms = MIN(retry->base_delay_ms << MIN(entry->rests, MAX_REST_DOUBLINGS), retry->max_delay_ms) / 2;
        entry->rests++;
        entry->rest_until_us = now_us + rest_ms * 1000;
        limits->holds_until_us = MAX(limits->holds_until_us, entry->rest_until_us);
    }
}

static unsigned judge_refusal_locked(pf_origin_limits *limits, const failure *f, int64_t now_us)
{
    const pf_retry_settings *retry = &limits->dispatch->retry;
    pf_identity_limits *identity = f->delivery->slice->identity;
    const pf_quota *quota = &identity->quota;
    bool own = f->known ? f->known->own && f->known->identity : f->paid && quota->ever_accepted;
    bool last = f->delivery->attempts + 1U >= retry->max_attempts;

    note_answer_locked(limits, NULL, f->delivery->sent_ns, now_us);
    pf_refusal_cause cause = weigh_refusal_locked(identity, f, now_us);
    pf_failure_entry *entry = remember_locked(limits, f, own, UINT64_MAX, now_us);

    if (retry->attempts_chosen && !quota->ever_accepted && cause != PF_LIMIT_UNKNOWN) {
        identity->refusal = (pf_fault_record){f->fault->verdict, f->fault->code, now_us};
        limits->confirmations++;
        return 0;
    }
    if (cause == PF_LIMIT_ON_SENDER && f->delivery->slice->turned_away) {
        rest_locked(limits, entry, now_us);
    } else if (cause == PF_LIMIT_ON_SENDER && f->paid && f->delivery->attempts == 1 && entry->repeats == 1 && !own) {
        f->delivery->attempts = 0;
    }
    if (cause == PF_LIMIT_ON_SENDER || (cause == PF_LIMIT_DOUBTFUL && last)) {
        /* A row that is refused again and again backs off, and leaves the few turns to others. The repeats are those of
         * all its device's rows, so they count only as far as time bears them out. */
        return MAX(f->delivery->attempts + 1U, level_for(retry, 2 * (now_us - entry->since_us), entry->repeats));
    }
    /* Where refused rows are getting through, this one may yet. */
    bool hopeful =
        last && quota->relented_us && now_us - quota->relented_us < BACKOFFS_REMEMBERED * retry->base_delay_ms * 1000;
    if (cause == PF_LIMIT_DOUBTFUL || (own && !hopeful) || (!limits->breaker.worked && limits->history_known)) {
        return 0;
    }
    return judge_doubt_locked(limits, f, entry, now_us);
}

unsigned pf_origin_limits_failed(pf_delivery *delivery, const pf_fault_record *fault, bool probe, int64_t now_us)
{
    pf_origin_limits *limits = delivery->slice->identity->origin;
    failure f = {.delivery = delivery, .fault = fault, .subscription = pf_hash(delivery->to.endpoint)};

    f.repeat = delivery->reason == fault->verdict.reason && delivery->code == fault->code;
    f.paid = f.repeat && delivery->attempts > 0;

    bool was_confirmed = lock_for_change(limits);
    f.known = pf_failure_table_find(&limits->failures, f.subscription);
    unsigned level = fault->verdict.reason == PF_REASON_THROTTLED ? judge_refusal_locked(limits, &f, now_us)
                                                                  : judge_fault_locked(limits, &f, probe, now_us);
    if (!limits->history_known) {
        mark_unpublished(limits);
    }
    unlock_after_change(limits, was_confirmed, now_us);
    return level;
}

void pf_origin_limits_unreachable(pf_origin_limits *limits, const pf_fault_record *fault, int64_t now_us)
{
    bool was_confirmed = lock_for_change(limits);

    pf_breaker_probe_failed(&limits->breaker, fault, limits->dispatch->retry.base_delay_ms, now_us);
    limits->confirmations++;
    unlock_after_change(limits, was_confirmed, now_us);
}

/* From outside. */

void pf_origin_limits_lift(pf_origin_limits *limits)
{
    pthread_mutex_lock(&limits->lock);
    PF_LIST_EACH (link, &limits->identities) {
        pf_identity_limits *identity = PF_CONTAINER(link, pf_identity_limits, link);
        pf_quota_lift(&identity->quota);
        identity->refusal.confirmed_us = 0;
        identity->limited = false;
    }
    pf_failure_table_clear(&limits->failures);
    limits->holds_until_us = 0;
    pf_breaker_answered(&limits->breaker);
    limits->down = false;
    mark_unpublished(limits);
    pthread_mutex_unlock(&limits->lock);
}

void pf_origin_limits_adopt_pause(pf_origin_limits *limits, pf_str name, int64_t until_us, uint64_t hearing)
{
    pthread_mutex_lock(&limits->lock);
    pf_identity_limits *identity = find_identity_locked(limits, name);
    pf_quota *quota = &identity->quota;
    if (hearing != identity->hearing || until_us > quota->heard_pause_us) {
        quota->heard_pause_us = until_us;
        identity->hearing = hearing;
        identity->limited = true;
    }
    if (quota->heard_pause_us == 0) {
        mark_unpublished(limits);
    }
    pthread_mutex_unlock(&limits->lock);
}

void pf_origin_limits_adopt_history(pf_origin_limits *limits, bool worked, int64_t failing_since_us)
{
    pthread_mutex_lock(&limits->lock);
    if (!limits->history_known) {
        limits->history_known = true;
        limits->breaker.worked = limits->published.worked = worked;
        limits->breaker.failing_since_us = MIN(limits->breaker.failing_since_us, failing_since_us);
        limits->confirmations++;
    }
    pthread_mutex_unlock(&limits->lock);
}

static int64_t wall_ms_of(int64_t until_us, int64_t now_us, int64_t now_ms)
{
    return until_us ? now_ms + (until_us - now_us) / 1000 : 0;
}

/* The origin as a whole is limited only as far as every identity that sends there is. */
void pf_origin_limits_describe(pf_origin_limits *limits, int64_t now_us, int64_t now_ms, pf_origin_stats *stats)
{
    bool all_slowed = true;
    double learnt = 0;
    int64_t paused_until_us = INT64_MAX;

    stats->limit_count = 0;
    pthread_mutex_lock(&limits->lock);
    PF_LIST_EACH (link, &limits->identities) {
        pf_identity_limits *identity = PF_CONTAINER(link, pf_identity_limits, link);
        pf_limit limit = pf_quota_shown_limit(&identity->quota, now_us);
        if (!limit.active && identity->refs == 0) {
            continue;
        }
        all_slowed &= limit.rate > 0;
        learnt += limit.rate;
        paused_until_us = MIN(paused_until_us, limit.paused_until_us);
        if (limit.active && stats->limit_count < PF_MAX_LISTED_LIMITS) {
            pf_identity_stats *listed = &stats->limits[stats->limit_count++];
            memcpy(listed->identity, identity->name, sizeof listed->identity);
            listed->rate_limit = limit.rate;
            listed->paused_until_ms = wall_ms_of(limit.paused_until_us, now_us, now_ms);
        }
    }
    stats->paused_until_ms = stats->limit_count > 0 ? wall_ms_of(paused_until_us, now_us, now_ms) : 0;
    stats->state = limits->breaker.down     ? PF_ORIGIN_DOWN
                   : stats->paused_until_ms ? PF_ORIGIN_PAUSED
                   : stats->limit_count > 0 ? PF_ORIGIN_THROTTLED
                                            : PF_ORIGIN_UP;
    stats->last_fault = limits->breaker.fault.verdict.reason;
    pthread_mutex_unlock(&limits->lock);

    stats->rate_limit = pf_lower_rate(pf_origin_limits_configured_rate(limits), all_slowed ? learnt : 0);
}
