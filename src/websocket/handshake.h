/* The opening handshake of RFC 6455 §4, for both sides. No I/O. */
#ifndef PF_WEBSOCKET_HANDSHAKE_H
#define PF_WEBSOCKET_HANDSHAKE_H

#include "base/buf.h"
#include "net/http.h"

enum {
    PF_WEBSOCKET_ACCEPT_SIZE = 29
};

/* The server's side. Gives the value of Sec-WebSocket-Accept, or PF_EINVAL if the headers do not ask for version 13. */
PF_MUST_USE pf_err pf_handshake_accept(const pf_header *headers, size_t count, char accept[PF_WEBSOCKET_ACCEPT_SIZE],
                                       pf_why *why);

/* Whether a header of this name lists `token`, in any case. */
bool pf_handshake_lists(const pf_header *headers, size_t count, const char *name, const char *token);

/* The client's side. */
typedef struct pf_handshake pf_handshake;

typedef struct {
    pf_str authority, target;
    const char *subprotocol; /* or NULL */
    const pf_header *headers;
    size_t header_count;
} pf_handshake_request;

/* Adds the request to `out`. */
pf_handshake *pf_handshake_new(const pf_handshake_request *request, pf_buf *out);
void pf_handshake_free(pf_handshake *handshake);

/* Takes the response off the front of `bytes`; once `*done` is set, what remains is frames. A refusal is an error that
 * quotes the start of its body, as far as that has arrived. After either, the handshake can only be freed. */
PF_MUST_USE pf_err pf_handshake_feed(pf_handshake *handshake, pf_str *bytes, bool *done, pf_why *why);

#endif
