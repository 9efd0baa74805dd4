/* One delivery as an HTTP request (RFC 8030 §5), and what its reply means. Pushes are reused. */
#ifndef PF_SENDER_PUSH_H
#define PF_SENDER_PUSH_H

#include "http_client/pool.h"
#include "sender/delivery.h"
#include "sender/settings.h"
#include "webpush/ece.h"
#include "webpush/keyring.h"
#include "webpush/verdict.h"

enum {
    PF_PUSH_HEADERS = 9 + PF_MAX_ORIGIN_HEADERS
};

typedef struct {
    pf_request request;
    pf_list link; /* in the sender's spares */
    pf_delivery *delivery;
    pf_token *token; /* NULL for an origin without VAPID */
    bool encrypted;

    pf_header headers[PF_PUSH_HEADERS];
    char ttl[PF_U64_DIGITS];
    pf_buf buffer; /* the body, then aesgcm's header values */
} pf_push;

typedef struct {
    uint32_t ttl_s;
    pf_service service;
    const pf_origin_settings *settings; /* or NULL */
} pf_push_plan;

pf_push *pf_push_new(void);
void pf_push_free(pf_push *push);

/* A push keeps its token from one use to the next, since all the workers share the count of references. */
void pf_push_use_token(pf_push *push, pf_token *token);

/* Builds the request around `push->delivery` and `push->token`. If `push->encrypted`, it also fills in `sealing`, and
 * the request is complete only after pf_ece_seal() and pf_push_sealed(). */
void pf_push_prepare(pf_push *push, const pf_push_plan *plan, pf_sealing *sealing);
void pf_push_sealed(pf_push *push, const pf_sealing *sealing);

void pf_push_judge(const pf_push *push, const pf_reply *reply, pf_service service, int64_t now_ms, pf_verdict *verdict);

/* `text` may be NULL. */
void pf_fault_judge(pf_fault fault, const char *text, pf_verdict *verdict);

#endif
