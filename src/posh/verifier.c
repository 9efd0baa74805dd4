#include "posh/verifier.h"

#include "base/clock.h"
#include "base/log.h"
#include "http_client/network.h"
#include "http_client/trust.h"
#include "posh/cache.h"

/* A verifier that waits for another's fetch looks again this often. That is rare and brief, and it spares the cache a
 * list of waiters on loops that may be gone when the answer comes. */
enum {
    POLL_MS = 20
};

typedef enum {
    BEFORE_DIAL,
    AFTER_MISMATCH,
    CONNECTED,
} verifier_stage;

typedef struct {
    pf_trust_source public;
    pf_posh_cache *cache;
} posh_source;

typedef struct {
    pf_verifier public;
    pf_client *client;
    pf_posh_cache *cache;
    pf_dial_options owner;
    void (*on_trust)(void *context, pf_trust trust);

    verifier_stage stage;
    pf_posh_answer answer;
    pf_cert_check cert_check;
    X509 *certificate; /* the last that the server showed */
    bool mismatched;
    pf_posh_retrieval *retrieval;
    pf_dial *dial;
    uv_timer_t timer;
} posh_verifier;

static int64_t now_ms(void)
{
    return pf_monotonic_us() / 1000;
}

static bool accepts(pf_cert_check *cert_check, X509 *certificate)
{
    posh_verifier *verifier = PF_CONTAINER(cert_check, posh_verifier, cert_check);
    X509_up_ref(certificate);
    X509_free(verifier->certificate);
    verifier->certificate = certificate;
    verifier->mismatched = pf_posh_match(&verifier->answer.fingerprints, certificate) < 0;
    return !verifier->mismatched;
}

static void explain_mismatch(const posh_verifier *verifier, pf_why *why)
{
    char fingerprint[PF_POSH_FINGERPRINT_SIZE];
    pf_why_set(why, "the certificate of %s (sha-256 %s) is not in its POSH document", verifier->owner.origin->text,
               pf_posh_fingerprint(verifier->certificate, PF_POSH_SHA256, fingerprint));
}

static void report_mismatch(posh_verifier *verifier)
{
    pf_why why;
    explain_mismatch(verifier, &why);
    verifier->owner.on_done(verifier->owner.context,
                            &(pf_dial_result){.fault = PF_FAULT_POSH_MISMATCH, .text = why.text});
}

static void consult(uv_timer_t *timer);

static void on_stale(uv_timer_t *timer)
{
    posh_verifier *verifier = timer->data;
    uv_timer_start(timer, consult, 0, 0);
    verifier->on_trust(verifier->owner.context, PF_TRUST_SUSPENDED);
}

static void wait_until_stale(posh_verifier *verifier)
{
    /* The loop's clock may lag by a millisecond or so, and the cache must agree that the time has come. */
    uv_update_time(verifier->client->loop);
    uv_timer_start(&verifier->timer, on_stale, (uint64_t)MAX(verifier->answer.stale_ms - now_ms() + 1, 0), 0);
}

static void on_dialled(void *context, const pf_dial_result *result)
{
    posh_verifier *verifier = context;
    verifier->dial = NULL;

    if (verifier->mismatched && verifier->stage == BEFORE_DIAL) {
        verifier->stage = AFTER_MISMATCH;
        uv_timer_start(&verifier->timer, consult, 0, 0);
    } else if (verifier->mismatched) {
        report_mismatch(verifier);
    } else {
        if (result->fault == PF_FAULT_NONE) {
            verifier->stage = CONNECTED;
            wait_until_stale(verifier);
        }
        verifier->owner.on_done(verifier->owner.context, result);
    }
}

static void recheck(posh_verifier *verifier)
{
    pf_posh_answer *answer = &verifier->answer;
    if (answer->fault == PF_FAULT_NONE && pf_posh_match(&answer->fingerprints, verifier->certificate) >= 0) {
        wait_until_stale(verifier);
        verifier->on_trust(verifier->owner.context, PF_TRUST_HELD);
        return;
    }
    if (answer->fault == PF_FAULT_NONE) {
        explain_mismatch(verifier, &answer->why);
    }
    pf_log_repeated(PF_LOG_WARN, "POSH trust lost", "closing a connection: %s", answer->why.text);
    verifier->on_trust(verifier->owner.context, PF_TRUST_LOST);
}

static void use_answer(posh_verifier *verifier)
{
    const pf_posh_answer *answer = &verifier->answer;
    if (verifier->stage == CONNECTED) {
        recheck(verifier);
    } else if (answer->fault != PF_FAULT_NONE) {
        verifier->owner.on_done(verifier->owner.context,
                                &(pf_dial_result){.fault = answer->fault, .text = answer->why.text});
    } else if (verifier->stage == AFTER_MISMATCH && pf_posh_match(&answer->fingerprints, verifier->certificate) < 0) {
        report_mismatch(verifier);
    } else {
        pf_dial_options options = verifier->owner;
        options.cert_check = &verifier->cert_check;
        options.context = verifier;
        options.on_done = on_dialled;
        verifier->mismatched = false;
        verifier->dial = pf_dial_start(verifier->client, &options);
    }
}

static void on_retrieved(void *context, const pf_posh_result *result)
{
    posh_verifier *verifier = context;
    verifier->retrieval = NULL;
    pf_posh_cache_store(verifier->cache, result, now_ms());
    consult(&verifier->timer);
}

static void consult(uv_timer_t *timer)
{
    posh_verifier *verifier = timer->data;
    uint64_t doubted = verifier->stage == AFTER_MISMATCH ? verifier->answer.edition : 0;
    pf_posh_retrieval_options options = {
        .source = pf_posh_cache_source(verifier->cache), .context = verifier, .on_done = on_retrieved};

    switch (pf_posh_cache_ask(verifier->cache, doubted, now_ms(), &verifier->answer)) {
    case PF_POSH_ANSWERED:
        use_answer(verifier);
        break;
    case PF_POSH_WAIT:
        uv_timer_start(timer, consult, POLL_MS, 0);
        break;
    case PF_POSH_FETCH:
        verifier->retrieval = pf_posh_retrieval_start(verifier->client, &options);
        break;
    }
}

static void free_verifier(pf_verifier *public)
{
    posh_verifier *verifier = PF_CONTAINER(public, posh_verifier, public);

    if (verifier->retrieval) {
        pf_posh_retrieval_cancel(verifier->retrieval);
        pf_posh_cache_store(verifier->cache, NULL, now_ms());
    }
    if (verifier->dial) {
        pf_dial_cancel(verifier->dial);
    }
    X509_free(verifier->certificate);
    uv_close((uv_handle_t *)&verifier->timer, pf_free_handle_data);
}

static pf_verifier *start_verifier(pf_trust_source *source, pf_client *client, const pf_dial_options *dial,
                                   void (*on_trust)(void *context, pf_trust trust))
{
    posh_verifier *verifier = PF_NEW(posh_verifier);
    verifier->client = client;
    verifier->public.free = free_verifier;
    verifier->cache = PF_CONTAINER(source, posh_source, public)->cache;
    verifier->owner = *dial;
    verifier->on_trust = on_trust;
    verifier->cert_check.accepts = accepts;
    uv_timer_init(client->loop, &verifier->timer);
    verifier->timer.data = verifier;
    uv_timer_start(&verifier->timer, consult, 0, 0);
    return &verifier->public;
}

static void free_source(pf_trust_source *public)
{
    posh_source *source = PF_CONTAINER(public, posh_source, public);
    pf_posh_cache_free(source->cache);
    free(source);
}

static pf_err open_source(const pf_origin *origin, const void *untyped, pf_trust_source **opened, pf_why *why)
{
    const pf_posh_settings *settings = untyped;
    pf_posh_source located = {.allow_sha1 = settings->allow_sha1};

    if (pf_posh_locate(origin->host, settings->source, settings->service, &located, why) != PF_OK) {
        pf_why_prefix(why, "posh");
        return PF_EINVAL;
    }
    posh_source *source = PF_NEW(posh_source);
    *source = (posh_source){{start_verifier, free_source}, pf_posh_cache_new(&located)};
    *opened = &source->public;
    return PF_OK;
}

pf_trust_settings pf_posh_trust(const pf_posh_settings *settings)
{
    return (pf_trust_settings){settings->enabled ? open_source : NULL, settings};
}

const pf_posh_settings *pf_posh_settings_of(const pf_route *route)
{
    return route->trust.open == open_source ? route->trust.settings : NULL;
}
