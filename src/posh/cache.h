/* One origin's POSH fingerprints, shared by all loops, and the rules for when to fetch them. No I/O: it tells one
 * caller to fetch and the others to wait. Any thread. Times are on one monotonic clock. */
#ifndef PF_POSH_CACHE_H
#define PF_POSH_CACHE_H

#include "posh/retrieval.h"

enum {
    PF_POSH_REFETCH_PAUSE_MS = 5000, /* between fetches that a mismatch prompts */
    PF_POSH_FAILURE_PAUSE_MS = 1000, /* a failure is the answer for this long */
};

typedef struct pf_posh_cache pf_posh_cache;

pf_posh_cache *pf_posh_cache_new(const pf_posh_source *source);
void pf_posh_cache_free(pf_posh_cache *cache);

const pf_posh_source *pf_posh_cache_source(const pf_posh_cache *cache);

typedef struct {
    pf_fault fault;
    pf_why why;
    /* Without a fault: */
    pf_posh_fingerprints fingerprints;
    int64_t stale_ms;
    uint64_t edition; /* counts successful fetches from 1 */
} pf_posh_answer;

typedef enum {
    PF_POSH_ANSWERED,
    PF_POSH_WAIT,  /* another caller is fetching */
    PF_POSH_FETCH, /* then call pf_posh_cache_store(), and ask again */
} pf_posh_advice;

/* `doubted` is an edition that a certificate did not match, or 0. It is given again if it is too soon to refetch, or if
 * the refetch failed. Stale fingerprints are never given. */
pf_posh_advice pf_posh_cache_ask(pf_posh_cache *cache, uint64_t doubted, int64_t now_ms, pf_posh_answer *answer);

/* A NULL `result` gives up the fetch, so that another caller may take it on. */
void pf_posh_cache_store(pf_posh_cache *cache, const pf_posh_result *result, int64_t now_ms);

#endif
