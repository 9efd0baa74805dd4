/* A connected socket, with or without TLS, as a stream of bytes. Clients and servers both build on it.
 *
 * Output is gathered: bytes added during a loop turn leave in full TLS records and as few writes as possible before
 * the loop next sleeps. Loop thread only. No callback runs from inside a call to the channel; any may close it. */
#ifndef PF_NET_SOCKET_H
#define PF_NET_SOCKET_H

#include <openssl/ssl.h>
#include <uv.h>

#include "base/buf.h"

typedef struct pf_channel pf_channel;

typedef struct {
    /* The TLS handshake is complete. */
    void (*on_secure)(void *context);
    /* `bytes` lasts for the call, and must all be taken. */
    void (*on_read)(void *context, pf_str bytes);
    /* Optional. Runs before the loop sleeps if pf_channel_want_write() was called, once the backlog is small:
     * the time to add output. */
    void (*on_writable)(void *context);
    /* The peer closed (`error` is NULL) or something failed. Called at most once; the owner must still close.
     * Everything received before is delivered first. After a NULL `error`, output can still be sent. */
    void (*on_end)(void *context, const char *error);
} pf_channel_events;

/* Takes over a connected socket and starts reading. NULL, with the socket closed, if libuv refuses it. */
pf_channel *pf_channel_new(uv_loop_t *loop, int fd, const pf_channel_events *events, void *context);

/* Hands the channel to a new owner, such as the protocol that ALPN chose. Bytes not yet delivered go to it. */
void pf_channel_set_events(pf_channel *channel, const pf_channel_events *events, void *context);

/* Takes over `ssl`, already in its connect or accept state, and shakes hands. Earlier output goes in the clear. */
void pf_channel_start_tls(pf_channel *channel, SSL *ssl);
SSL *pf_channel_ssl(const pf_channel *channel); /* or NULL */

/* Copies `bytes` to the output. */
void pf_channel_write(pf_channel *channel, pf_str bytes);
void pf_channel_want_write(pf_channel *channel);

/* Bytes written and not yet taken by the kernel. Owners bound their output by it. */
size_t pf_channel_backlog(const pf_channel *channel);

/* Bytes that the kernel has taken so far. While there is a backlog, this shows whether the peer is still reading. */
uint64_t pf_channel_sent(const pf_channel *channel);

/* Holds back on_read, and on_end too unless a write fails. */
void pf_channel_pause_reading(pf_channel *channel, bool paused);

/* Sends what has been written, then says goodbye. Later output is dropped; input and events go on. */
void pf_channel_end_output(pf_channel *channel);

/* Drops unsent output. No event follows, and the memory goes on a later loop turn. */
void pf_channel_close(pf_channel *channel);

/* Closes after one try at sending what has been written, and the goodbye. It waits for nothing. */
void pf_channel_close_politely(pf_channel *channel);

/* Closes with a TCP reset, which the peer cannot take for an orderly end. */
void pf_channel_reset(pf_channel *channel);

#endif
