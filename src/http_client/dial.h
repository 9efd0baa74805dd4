/* From an origin to a socket that is ready for HTTP: policy, TCP, the proxy's tunnel and TLS, within the connect
 * timeout. */
#ifndef PF_HTTP_CLIENT_DIAL_H
#define PF_HTTP_CLIENT_DIAL_H

#include "http_client/network.h"
#include "net/socket.h"

typedef enum {
    PF_DIAL_PUSH,  /* offers the origin's client certificate */
    PF_DIAL_FETCH, /* does not */
    PF_DIAL_PROBE, /* does not, nor HTTP by ALPN */
} pf_dial_purpose;

typedef struct {
    pf_fault fault;
    const char *text;
    /* Without a fault. The callback must set the socket's events, or close it. */
    pf_socket *sock;
    pf_protocol protocol;
} pf_dial_result;

/* What the pointers lead to is borrowed until the dial ends. */
typedef struct {
    const pf_origin *origin;
    pf_dial_purpose purpose;
    bool any_host;                 /* allowed_hosts does not apply */
    const pf_route_state *route;   /* optional, in place of the origin's own */
    unsigned rotation;             /* see connector.h */
    const pf_tls_session *session; /* optional */
    pf_cert_check *cert_check;     /* optional */
    void *context;
    /* Never from inside a call. The dial is gone. */
    void (*on_done)(void *context, const pf_dial_result *result);
} pf_dial_options;

typedef struct pf_dial pf_dial;

pf_dial *pf_dial_start(pf_client *client, const pf_dial_options *options);
void pf_dial_cancel(pf_dial *dial);

/* What can be said against a dial before any look-up. No I/O. */
pf_fault pf_dial_screen(const pf_network *network, const pf_dial_options *options, pf_why *why);

#endif
