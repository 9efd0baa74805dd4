/* Verifies a live TLS service against its domain's POSH document, and explains each step. */
#ifndef PF_POSH_CHECK_H
#define PF_POSH_CHECK_H

#include "http_client/client.h"
#include "posh/document.h"

typedef struct {
    pf_origin service;      /* its host is the domain, and is sent as the server name */
    const char *connect_to; /* "host:port" where the service runs, or NULL for the usual way to the origin */
    pf_posh_source source;
    void (*on_step)(const char *text);
} pf_posh_check_options;

/* Blocks. PF_OK if the service is verified, PF_EMISMATCH if it is not, and otherwise the check could not start. */
PF_MUST_USE pf_err pf_posh_check(pf_network *network, const pf_posh_check_options *options, pf_why *why);

#endif
