/* Text messages over a WebSocket (RFC 6455), as client or server. wslay does the framing, and answers pings.
 * Loop thread only. No callback runs from inside a call to the WebSocket; any may close it. It has no time limits. */
#ifndef PF_WEBSOCKET_WEBSOCKET_H
#define PF_WEBSOCKET_WEBSOCKET_H

#include "net/socket.h"
#include "websocket/handshake.h"

enum {
    PF_WEBSOCKET_MAX_MESSAGE_LEN = 32 * 1024,
    PF_WEBSOCKET_MAX_BACKLOG = 1024 * 1024, /* with this much output unsent, nothing is read and nothing added */
};

/* RFC 6455 §7.4.1 */
typedef enum {
    PF_CLOSE_NORMAL = 1000,
    PF_CLOSE_GOING_AWAY = 1001,
    PF_CLOSE_POLICY = 1008,
} pf_close_code;

typedef struct {
    /* For a client: the server has accepted. */
    void (*on_open)(void *context);
    /* `text` is valid UTF-8, and lasts for the call. */
    void (*on_message)(void *context, pf_str text);
    /* The peer left or broke the rules. Called at most once; the owner must still close. */
    void (*on_end)(void *context, const char *cause);
} pf_websocket_events;

typedef struct pf_websocket pf_websocket;

/* Each takes over `sock` and borrows `events`. The server has written its 101 already. */
pf_websocket *pf_websocket_serve(pf_socket *sock, const pf_websocket_events *events, void *context);
pf_websocket *pf_websocket_connect(pf_socket *sock, const pf_handshake_request *request,
                                   const pf_websocket_events *events, void *context);

/* Copies `text`, or drops it if the peer has stopped reading. */
void pf_websocket_send(pf_websocket *websocket, pf_str text);
void pf_websocket_ping(pf_websocket *websocket);

/* Whether anything, even a pong, has arrived since the last call. */
bool pf_websocket_heard(pf_websocket *websocket);

/* Says goodbye without waiting for the peer's, and frees it. No event follows. */
void pf_websocket_close(pf_websocket *websocket, pf_close_code code, const char *reason);

#endif
