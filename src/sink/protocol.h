/* The service's side of Mozilla's push protocol: JSON objects told apart by `messageType`, as Firefox and autopush
 * exchange them. No I/O. */
#ifndef PF_SINK_PROTOCOL_H
#define PF_SINK_PROTOCOL_H

#include "sink/mint.h"
#include "sink/relay.h"

typedef struct {
    pf_relay *relay;
    pf_relay_session *session;
    pf_mint *mint;
    const char *origin; /* that this browser's endpoints start with */
    int64_t now_ms;
} pf_conversation;

/* Acts on what a browser said, and adds any reply to an empty buffer. The caller sends that, and then calls
 * pf_relay_resume(). After an error it ends the session instead. */
PF_MUST_USE pf_err pf_protocol_hear(const pf_conversation *with, pf_str text, pf_buf *reply, pf_why *why);

typedef struct {
    const char *channel;
    uint64_t id;
    pf_str body;
    pf_str encoding, encryption, crypto_key; /* the headers that the browser decrypts with; each may be absent */
} pf_notification;

void pf_protocol_write_notification(const pf_notification *notification, pf_buf *out);

#endif
