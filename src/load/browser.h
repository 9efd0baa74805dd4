/* One played browser: it connects, registers, and then decrypts and acknowledges what comes. When to connect, and how
 * long to wait, are its owner's business. Loop thread only. */
#ifndef PF_LOAD_BROWSER_H
#define PF_LOAD_BROWSER_H

#include "http_client/dial.h"
#include "load/arrivals.h"
#include "load/plan.h"
#include "websocket/websocket.h"

typedef struct pf_browser pf_browser;

/* What the browsers of one thread share. No callback runs from inside a call to a browser. */
typedef struct {
    const pf_load_plan *plan;
    pf_client *client;
    pf_arrivals *arrivals;
    pf_ece *ece;
    void (*on_ready)(pf_browser *browser);
    void (*on_disconnected)(pf_browser *browser, const char *cause);
    pf_buf out, body, payload; /* scratch */
} pf_browser_shared;

struct pf_browser {
    pf_browser_shared *shared;
    uint8_t private_key[PF_P256_SECRET_LEN], public_key[PF_P256_POINT_LEN], auth[PF_AUTH_LEN];
    pf_registration registration;
    pf_absence absence; /* its owner's to set */
    pf_dial *dial;
    pf_websocket *websocket;
    bool shaking_hands;
};

/* `browser` is zeroed. It gets keys of its own, so a push that reaches the wrong browser does not decrypt. */
void pf_browser_init(pf_browser *browser, pf_browser_shared *shared);
void pf_browser_deinit(pf_browser *browser);

/* `rotation` chooses among the service's addresses. */
void pf_browser_connect(pf_browser *browser, unsigned rotation);

/* Safe at any stage. No callback follows. */
void pf_browser_disconnect(pf_browser *browser);

#endif
