#include "posh/cache.h"

#include <pthread.h>

#include "base/mem.h"

struct pf_posh_cache {
    pf_posh_source source;
    pthread_mutex_t lock;
    bool fetching;
    bool refetching;       /* the fetch under way was prompted by a mismatch */
    pf_posh_answer latest; /* the last good fingerprints, and the last failure */
    int64_t next_fetch_ms; /* after a failure */
    int64_t next_refetch_ms;
};

pf_posh_cache *pf_posh_cache_new(const pf_posh_source *source)
{
    pf_posh_cache *cache = PF_NEW(pf_posh_cache);
    cache->source = *source;
    pthread_mutex_init(&cache->lock, NULL);
    return cache;
}

void pf_posh_cache_free(pf_posh_cache *cache)
{
    if (cache) {
        pthread_mutex_destroy(&cache->lock);
        free(cache);
    }
}

const pf_posh_source *pf_posh_cache_source(const pf_posh_cache *cache)
{
    return &cache->source;
}

pf_posh_advice pf_posh_cache_ask(pf_posh_cache *cache, uint64_t doubted, int64_t now_ms, pf_posh_answer *answer)
{
    pf_posh_advice advice = PF_POSH_ANSWERED;
    pthread_mutex_lock(&cache->lock);

    bool fresh = now_ms < cache->latest.stale_ms;
    if (fresh && (cache->latest.edition != doubted || now_ms < cache->next_refetch_ms)) {
        *answer = cache->latest;
        answer->fault = PF_FAULT_NONE;
    } else if (cache->fetching) {
        advice = PF_POSH_WAIT;
    } else if (!fresh && now_ms < cache->next_fetch_ms) {
        *answer = (pf_posh_answer){.fault = cache->latest.fault, .why = cache->latest.why};
    } else {
        cache->fetching = true;
        cache->refetching = fresh;
        advice = PF_POSH_FETCH;
    }
    pthread_mutex_unlock(&cache->lock);
    return advice;
}

void pf_posh_cache_store(pf_posh_cache *cache, const pf_posh_result *result, int64_t now_ms)
{
    pthread_mutex_lock(&cache->lock);
    cache->fetching = false;
    if (result && cache->refetching) {
        cache->next_refetch_ms = now_ms + PF_POSH_REFETCH_PAUSE_MS;
    }
    if (result && result->fault == PF_FAULT_NONE) {
        cache->latest.fingerprints = *result->fingerprints;
        cache->latest.stale_ms = now_ms + (int64_t)result->lifetime_s * 1000;
        cache->latest.edition++;
    } else if (result) {
        cache->latest.fault = result->fault;
        pf_why_set(&cache->latest.why, "%s", result->text);
        cache->next_fetch_ms = now_ms + PF_POSH_FAILURE_PAUSE_MS;
    }
    pthread_mutex_unlock(&cache->lock);
}
