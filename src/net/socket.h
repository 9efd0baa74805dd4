/* A connected socket, with or without TLS, as a stream of bytes. Clients and servers both build on it.
 *
 * Output is gathered: bytes added during a loop turn leave in full TLS records and as few writes as possible before
 * the loop next sleeps. Loop thread only. No callback runs from inside a call to the socket; any may close it. */
#ifndef PF_NET_SOCKET_H
#define PF_NET_SOCKET_H

#include <openssl/ssl.h>
#include <uv.h>

#include "base/buf.h"

typedef struct pf_socket pf_socket;

typedef struct {
    /* The TLS handshake is complete. */
    void (*on_secure)(void *context);
    /* `bytes` lasts for the call, and must all be taken. */
    void (*on_read)(void *context, pf_str bytes);
    /* Optional. Runs before the loop sleeps if pf_socket_want_write() was called, once the backlog is small:
     * the time to add output. */
    void (*on_writable)(void *context);
    /* The peer closed (`error` is NULL) or something failed. Called at most once; the owner must still close.
     * Everything received before is delivered first. After a NULL `error`, output can still be sent. */
    void (*on_end)(void *context, const char *error);
} pf_socket_events;

/* Takes over a connected descriptor and starts reading. NULL, with it closed, if libuv refuses it. */
pf_socket *pf_socket_new(uv_loop_t *loop, int fd, const pf_socket_events *events, void *context);

/* Hands the socket to a new owner, such as the protocol that ALPN chose. Bytes not yet delivered go to it. */
void pf_socket_set_events(pf_socket *sock, const pf_socket_events *events, void *context);

/* Takes over `ssl`, already in its connect or accept state, and shakes hands. Earlier output goes in the clear. */
void pf_socket_start_tls(pf_socket *sock, SSL *ssl);
SSL *pf_socket_ssl(const pf_socket *sock); /* or NULL */

/* Copies `bytes` to the output. */
void pf_socket_write(pf_socket *sock, pf_str bytes);

/* For output in many pieces: the buffer to add them to, until the next call to the socket. The output must be open. */
pf_buf *pf_socket_output(pf_socket *sock);

void pf_socket_want_write(pf_socket *sock);

/* Bytes written and not yet taken by the kernel. Owners bound their output by it. */
size_t pf_socket_backlog(const pf_socket *sock);

/* Bytes that the kernel has taken so far. While there is a backlog, this shows whether the peer is still reading. */
uint64_t pf_socket_sent(const pf_socket *sock);

/* Holds back on_read, and on_end too unless a write fails. */
void pf_socket_pause_reading(pf_socket *sock, bool paused);

/* Sends what has been written, then says goodbye. Later output is dropped; input and events go on. */
void pf_socket_end_output(pf_socket *sock);

/* Drops unsent output. No event follows, and the memory goes on a later loop turn. */
void pf_socket_close(pf_socket *sock);

/* Closes after one try at sending what has been written, and the goodbye. It waits for nothing. */
void pf_socket_close_politely(pf_socket *sock);

/* Closes with a TCP reset, which the peer cannot take for an orderly end. */
void pf_socket_reset(pf_socket *sock);

#endif
