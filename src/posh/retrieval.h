/* Gets a domain's POSH fingerprints over HTTPS: at the RFC's path or else the draft's, through redirects and at most
 * one reference, all within the request timeout. Every hop is an ordinary fetch, so it is verified and passes the
 * address policy. */
#ifndef PF_POSH_RETRIEVAL_H
#define PF_POSH_RETRIEVAL_H

#include "http_client/client.h"
#include "posh/document.h"

typedef struct {
    pf_fault fault;
    const char *text;
    /* Without a fault: */
    const pf_posh_fingerprints *fingerprints;
    uint32_t lifetime_s; /* the lowest of each "expires" and our ceiling */
} pf_posh_result;

typedef struct {
    const pf_posh_source *source; /* borrowed */
    void *context;
    void (*on_step)(void *context, const char *text); /* optional: a line for people */
    /* Never from inside a call. The retrieval is gone. */
    void (*on_done)(void *context, const pf_posh_result *result);
} pf_posh_retrieval_options;

typedef struct pf_posh_retrieval pf_posh_retrieval;

pf_posh_retrieval *pf_posh_retrieval_start(pf_client *client, const pf_posh_retrieval_options *options);

/* No callback follows. */
void pf_posh_retrieval_cancel(pf_posh_retrieval *retrieval);

#endif
