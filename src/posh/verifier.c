#include "posh/verifier.h"

#include "base/clock.h"
#include "base/log.h"
#include "http_client/network.h"

/* A guard that waits for another's fetch looks again this often. That is rare and brief, and it spares the cache a list
 * of waiters on loops that may be gone when the answer comes. */
enum {
    POLL_MS = 20
};

typedef enum {
    BEFORE_DIAL,
    AFTER_MISMATCH,
    CONNECTED,
} guard_stage;

struct pf_posh_guard {
    pf_client *client;
    pf_posh_cache *cache;
    pf_dial_options owner;
    void (*on_trust)(void *context, pf_trust trust);

    guard_stage stage;
    pf_posh_answer answer;
    pf_tls_judge judge;
    X509 *certificate; /* the last that the server showed */
    bool mismatched;
    pf_posh_retrieval *retrieval;
    pf_dial *dial;
    uv_timer_t timer;
};

static int64_t now_ms(void)
{
    return pf_monotonic_us() / 1000;
}

static bool accepts(pf_tls_judge *judge, X509 *certificate)
{
    pf_posh_guard *guard = PF_CONTAINER(judge, pf_posh_guard, judge);
    X509_up_ref(certificate);
    X509_free(guard->certificate);
    guard->certificate = certificate;
    guard->mismatched = pf_posh_match(&guard->answer.fingerprints, certificate) < 0;
    return !guard->mismatched;
}

static void explain_mismatch(const pf_posh_guard *guard, pf_why *why)
{
    char fingerprint[PF_POSH_FINGERPRINT_SIZE];
    pf_why_set(why, "the certificate of %s (sha-256 %s) is not in its POSH document", guard->owner.origin->text,
               pf_posh_fingerprint(guard->certificate, PF_POSH_SHA256, fingerprint));
}

static void report_mismatch(pf_posh_guard *guard)
{
    pf_why why;
    explain_mismatch(guard, &why);
    guard->owner.on_done(guard->owner.context, &(pf_dial_result){.fault = PF_FAULT_POSH_MISMATCH, .text = why.text});
}

static void consult(uv_timer_t *timer);

static void on_stale(uv_timer_t *timer)
{
    pf_posh_guard *guard = timer->data;
    uv_timer_start(timer, consult, 0, 0);
    guard->on_trust(guard->owner.context, PF_TRUST_SUSPENDED);
}

static void wait_until_stale(pf_posh_guard *guard)
{
    /* The loop's clock may lag by a millisecond or so, and the cache must agree that the time has come. */
    uv_update_time(guard->client->loop);
    uv_timer_start(&guard->timer, on_stale, (uint64_t)MAX(guard->answer.stale_ms - now_ms() + 1, 0), 0);
}

static void on_dialled(void *context, const pf_dial_result *result)
{
    pf_posh_guard *guard = context;
    guard->dial = NULL;

    if (guard->mismatched && guard->stage == BEFORE_DIAL) {
        guard->stage = AFTER_MISMATCH;
        uv_timer_start(&guard->timer, consult, 0, 0);
    } else if (guard->mismatched) {
        report_mismatch(guard);
    } else {
        if (result->fault == PF_FAULT_NONE) {
            guard->stage = CONNECTED;
            wait_until_stale(guard);
        }
        guard->owner.on_done(guard->owner.context, result);
    }
}

static void recheck(pf_posh_guard *guard)
{
    pf_posh_answer *answer = &guard->answer;
    if (answer->fault == PF_FAULT_NONE && pf_posh_match(&answer->fingerprints, guard->certificate) >= 0) {
        wait_until_stale(guard);
        guard->on_trust(guard->owner.context, PF_TRUST_HELD);
        return;
    }
    if (answer->fault == PF_FAULT_NONE) {
        explain_mismatch(guard, &answer->why);
    }
    pf_log_repeated(PF_LOG_WARN, "POSH trust lost", "closing a connection: %s", answer->why.text);
    guard->on_trust(guard->owner.context, PF_TRUST_LOST);
}

static void use_answer(pf_posh_guard *guard)
{
    const pf_posh_answer *answer = &guard->answer;
    if (guard->stage == CONNECTED) {
        recheck(guard);
    } else if (answer->fault != PF_FAULT_NONE) {
        guard->owner.on_done(guard->owner.context, &(pf_dial_result){.fault = answer->fault, .text = answer->why.text});
    } else if (guard->stage == AFTER_MISMATCH && pf_posh_match(&answer->fingerprints, guard->certificate) < 0) {
        report_mismatch(guard);
    } else {
        pf_dial_options options = guard->owner;
        options.judge = &guard->judge;
        options.context = guard;
        options.on_done = on_dialled;
        guard->mismatched = false;
        guard->dial = pf_dial_start(guard->client, &options);
    }
}

static void on_retrieved(void *context, const pf_posh_result *result)
{
    pf_posh_guard *guard = context;
    guard->retrieval = NULL;
    pf_posh_cache_store(guard->cache, result, now_ms());
    consult(&guard->timer);
}

static void consult(uv_timer_t *timer)
{
    pf_posh_guard *guard = timer->data;
    uint64_t doubted = guard->stage == AFTER_MISMATCH ? guard->answer.edition : 0;
    pf_posh_retrieval_options options = {
        .source = pf_posh_cache_source(guard->cache), .context = guard, .on_done = on_retrieved};

    switch (pf_posh_cache_ask(guard->cache, doubted, now_ms(), &guard->answer)) {
    case PF_POSH_ANSWERED:
        use_answer(guard);
        break;
    case PF_POSH_WAIT:
        uv_timer_start(timer, consult, POLL_MS, 0);
        break;
    case PF_POSH_FETCH:
        guard->retrieval = pf_posh_retrieval_start(guard->client, &options);
        break;
    }
}

pf_posh_guard *pf_posh_guard_new(pf_client *client, pf_posh_cache *cache, const pf_dial_options *dial,
                                 void (*on_trust)(void *context, pf_trust trust))
{
    pf_posh_guard *guard = PF_NEW(pf_posh_guard);
    guard->client = client;
    guard->cache = cache;
    guard->owner = *dial;
    guard->on_trust = on_trust;
    guard->judge.accepts = accepts;
    uv_timer_init(client->loop, &guard->timer);
    guard->timer.data = guard;
    uv_timer_start(&guard->timer, consult, 0, 0);
    return guard;
}

void pf_posh_guard_free(pf_posh_guard *guard)
{
    if (guard->retrieval) {
        pf_posh_retrieval_cancel(guard->retrieval);
        pf_posh_cache_store(guard->cache, NULL, now_ms());
    }
    if (guard->dial) {
        pf_dial_cancel(guard->dial);
    }
    X509_free(guard->certificate);
    uv_close((uv_handle_t *)&guard->timer, pf_free_handle_data);
}
