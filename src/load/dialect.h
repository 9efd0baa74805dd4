/* What a browser says and hears on its WebSocket, for each kind of push service. No I/O. */
#ifndef PF_LOAD_DIALECT_H
#define PF_LOAD_DIALECT_H

#include "base/base64.h"
#include "base/json.h"
#include "base/url.h"
#include "webpush/ece.h"

typedef struct {
    const struct pf_dialect *dialect;
    pf_origin origin;
    char target[PF_MAX_URL_LEN + 2];                   /* starts with "/" */
    char vapid_key[PF_BASE64_SIZE(PF_P256_POINT_LEN)]; /* to restrict subscriptions to, or empty */
} pf_receiver_service;

/* Takes ws://, wss://, ntfy+http:// and ntfy+https://. Leaves `vapid_key` empty. */
PF_MUST_USE pf_err pf_receiver_service_parse(pf_receiver_service *service, pf_str url, pf_why *why);

/* What a browser remembers from one connection to the next. Zeroed, it has not registered. */
typedef struct {
    char name[40];   /* its channel or topic */
    char resume[72]; /* its uaid, or the id of the last message */
    char *endpoint;  /* to free() */
} pf_registration;

/* What a message from the service meant. */
typedef struct {
    enum {
        PF_HEARD_NOTHING,
        PF_HEARD_READY, /* registered, and listening */
        PF_HEARD_PUSH,
    } kind;
    pf_str body; /* in `base64`, or as it is */
    bool base64;
    pf_encoding encoding;
    pf_str salt, sender_key; /* for aesgcm, in base64url */
} pf_heard;

/* What these add to `out` is sent, unless it is nothing. */
typedef struct pf_dialect {
    const char *subprotocol; /* or NULL */
    const char *advice;      /* for when the service does not accept the WebSocket, or NULL */
    bool relays_headers;     /* which aesgcm needs */
    void (*add_target)(const pf_receiver_service *service, pf_registration *registration, pf_buf *out);
    void (*add_greeting)(const pf_registration *registration, pf_buf *out); /* optional */
    /* `heard` is zeroed, and comes to point into `message`. An error ends the connection. */
    pf_err (*hear)(const pf_receiver_service *service, pf_registration *registration, const pf_json *message,
                   pf_heard *heard, pf_buf *out, pf_why *why);
    void (*add_acknowledgement)(const pf_json *message, bool decrypted, pf_buf *out); /* optional */
} pf_dialect;

#endif
