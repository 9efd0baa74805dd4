/* Tunnels through an HTTP proxy: its URL, NO_PROXY, and the CONNECT exchange. No I/O. */
#ifndef PF_HTTP_CLIENT_PROXY_H
#define PF_HTTP_CLIENT_PROXY_H

#include <llhttp.h>

#include "base/url.h"

typedef struct {
    pf_origin origin;
    pf_buf credentials; /* in base64, or empty */
} pf_proxy;

/* "[http://][user:password@]host[:port]". `why` never quotes the credentials. */
PF_MUST_USE pf_err pf_proxy_init(pf_proxy *proxy, pf_str url, pf_why *why);
void pf_proxy_deinit(pf_proxy *proxy);

/* Whether a NO_PROXY list covers this host: "*", a name or a domain above it, an address or a CIDR range, each with
 * an optional ":port". */
bool pf_proxy_bypassed(const char *no_proxy, const char *host, uint16_t port);

void pf_proxy_add_request(const pf_proxy *proxy, const char *host, uint16_t port, pf_buf *out);

/* Reads the proxy's reply. */
typedef struct {
    llhttp_t parser;
    size_t len;
    bool open; /* the proxy has agreed */
} pf_tunnel;

void pf_tunnel_init(pf_tunnel *tunnel);

/* Takes the reply's bytes off `input`. Once the tunnel is open, what remains comes from the far end. */
PF_MUST_USE pf_err pf_tunnel_feed(pf_tunnel *tunnel, pf_str *input, pf_why *why);

#endif
