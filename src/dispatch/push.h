/* One row as an HTTP request (RFC 8030 §5). Pushes are reused, so that sending allocates nothing. */
#ifndef PF_DISPATCH_PUSH_H
#define PF_DISPATCH_PUSH_H

#include "dispatch/pass.h"
#include "http_client/pool.h"

enum {
    PF_PUSH_HEADERS = 9 + PF_MAX_ORIGIN_HEADERS
};

typedef struct {
    pf_request request;
    pf_list link; /* in the courier's spares */
    pf_pass *pass;
    uint32_t row;
    pf_str endpoint;
    pf_token *token; /* NULL for an origin without VAPID */
    bool encrypted;
    bool probe;
    unsigned round; /* see pf_lane */
    int64_t sent_us;

    pf_header headers[PF_PUSH_HEADERS];
    char ttl[PF_U64_DIGITS];
    pf_buf buffer; /* the body, then aesgcm's header values */
} pf_push;

typedef struct {
    const pf_row *row;
    const pf_message *message;
    uint32_t ttl_s;
    pf_service service;
    const pf_origin_settings *settings; /* or NULL */
} pf_push_plan;

pf_push *pf_push_new(void);
void pf_push_free(pf_push *push);

/* Builds the request around `push->token`. If `push->encrypted`, it also fills in `sealing`, and the request is
 * complete only after pf_ece_seal() and pf_push_sealed(). */
void pf_push_prepare(pf_push *push, const pf_push_plan *plan, pf_sealing *sealing);
void pf_push_sealed(pf_push *push, const pf_sealing *sealing);

#endif
