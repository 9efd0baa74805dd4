/* What can become of a push, and why. The store keeps these numbers: add at the end, and never renumber. */
#ifndef PF_WEBPUSH_OUTCOME_H
#define PF_WEBPUSH_OUTCOME_H

#include "base/str.h"

typedef enum {
    PF_PENDING,
    PF_ACCEPTED,
    PF_GONE,
    PF_INVALID,
    PF_REJECTED,
    PF_FAILED,
    PF_EXPIRED,
    PF_CANCELLED,
    PF_STATUS_COUNT,
} pf_status;

typedef enum {
    PF_REASON_NONE,
    /* gone */
    PF_REASON_UNSUBSCRIBED, /* 410 */
    PF_REASON_NOT_FOUND,    /* 404, or a token that the service never issued */
    PF_REASON_PLACEHOLDER,  /* a host under .invalid */
    /* invalid */
    PF_REASON_BAD_ROW,
    PF_REASON_BAD_ENDPOINT,
    PF_REASON_BAD_KEYS,
    PF_REASON_BAD_PAYLOAD,
    PF_REASON_UNKNOWN_IDENTITY,
    /* rejected */
    PF_REASON_KEY_MISMATCH,
    PF_REASON_AUTH,
    PF_REASON_TOO_LARGE,
    PF_REASON_BAD_REQUEST,
    PF_REASON_REDIRECT,
    PF_REASON_SENDER_BLOCKED,
    PF_REASON_PERMANENT_ERROR,
    PF_REASON_DROPPED,
    PF_REASON_BLOCKED_ADDRESS,
    PF_REASON_BLOCKED_HOST,
    PF_REASON_INSECURE_ENDPOINT,
    /* worth another attempt, and then failed or expired */
    PF_REASON_THROTTLED,
    PF_REASON_SERVER_ERROR,
    PF_REASON_DNS,
    PF_REASON_CONNECT,
    PF_REASON_PROXY,
    PF_REASON_TLS,
    PF_REASON_TIMEOUT,
    PF_REASON_CONNECTION_LOST,
    PF_REASON_PROTOCOL,
    PF_REASON_POSH_UNAVAILABLE,
    PF_REASON_POSH_INVALID,
    PF_REASON_POSH_MISMATCH,
    /* cancelled, and never meant to be sent */
    PF_REASON_OPTED_OUT,
    PF_REASON_DUPLICATE,
    /* rejected */
    PF_REASON_OLD_GCM,
    /* cancelled */
    PF_REASON_LEFT_AUDIENCE,
    PF_REASON_COUNT,
} pf_reason;

/* The detail of a row that expired without a request. */
#define PF_EXPIRED_UNSENT "its TTL ran out before it could be sent"

/* Names are the constants' in lower case: "accepted", "key_mismatch". PF_REASON_NONE has NULL. */
const char *pf_status_name(pf_status status);
bool pf_status_parse(pf_str name, pf_status *status);
const char *pf_reason_name(pf_reason reason);

/* One sentence on what to do about such results, or NULL if there is nothing to do. */
const char *pf_outcome_advice(pf_status status, pf_reason reason);

#endif
