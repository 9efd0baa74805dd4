/* An HTTP/1.1 and HTTP/2 server on one loop, with bodies streamed under back-pressure in both directions.
 * HTTP/2 comes by ALPN, or in the clear by prior knowledge. No callback runs from inside a call to the server. */
#ifndef PF_HTTP_SERVER_SERVER_H
#define PF_HTTP_SERVER_SERVER_H

#include <uv.h>

#include "base/buf.h"
#include "net/certificate.h"
#include "net/http.h"
#include "net/socket.h"

/* The defaults of pf_server_options. */
enum {
    PF_SERVER_MAX_CONNECTIONS = 1024,
    PF_SERVER_MAX_HEADER_BYTES = 32 * 1024, /* names and values, and 32 more for each field */
    PF_SERVER_MAX_STREAMS = 128,
    PF_SERVER_CLIENT_TIMEOUT_MS = 30000,
    PF_SERVER_IDLE_TIMEOUT_MS = 120000,
};

typedef struct pf_server pf_server;

/* One request and its response. It is valid, with all its strings, until its on_close returns. */
typedef struct pf_exchange {
    pf_str method;
    pf_str target; /* as sent */
    pf_str path;
    pf_str query;     /* without "?", or absent */
    pf_str authority; /* :authority or Host */
    const pf_header *headers;
    size_t header_count;
    int64_t content_length; /* -1 if not announced */
    bool http2;
    bool tls;

    /* Set by on_request; each is optional. A body with no on_body, or that follows the response, is discarded. */
    void *context;
    void (*on_body)(struct pf_exchange *exchange, pf_str chunk);
    void (*on_body_end)(struct pf_exchange *exchange); /* the request arrived whole, with or without a body */
    void (*on_drain)(struct pf_exchange *exchange);    /* the client has taken most of what was written */
    void (*on_close)(struct pf_exchange *exchange);    /* always last: the response is out, or the client has left */
} pf_exchange;

/* The server's thread writes these, and any may read them. */
typedef struct {
    _Atomic uint64_t connections;
    _Atomic uint64_t refused_by_client; /* connections over max_client_connections */
    _Atomic uint64_t refused_when_full; /* requests over max_connections */
} pf_server_counters;

typedef struct {
    const char *listen;               /* "host:port"; port 0 picks a free one */
    const char *cert_file, *key_file; /* both NULL for no TLS */
    pf_str cert_pem, key_pem;         /* in place of the files */
    bool ask_client_cert;             /* any certificate is taken, and so is none */
    bool http1_only;
    /* Limits; 0 gives a default. */
    size_t max_connections;
    size_t max_header_bytes;
    unsigned max_streams;
    int64_t client_timeout_ms; /* for a handshake, a request's headers, and any stall that is the client's doing */
    int64_t idle_timeout_ms;
    const char *const *always_served; /* optional and borrowed: paths, then NULL, that max_connections never refuses */
    pf_server_counters *counters;     /* optional and borrowed */
    /* 0 for no limit. Connections are one client's if `name_client` adds the same bytes to `name` for their IP
     * addresses. If it adds none, they are not limited. */
    size_t max_client_connections;
    void (*name_client)(void *context, const char *address, pf_buf *name);
    void *context;
    void (*on_request)(void *context, pf_exchange *exchange); /* the headers have arrived */
} pf_server_options;

PF_MUST_USE pf_err pf_server_new(uv_loop_t *loop, const pf_server_options *options, pf_server **server, pf_why *why);

/* The address bound, as "127.0.0.1:8030" or "[::1]:8030". */
const char *pf_server_address(const pf_server *server);

/* How many connections it has accepted. */
uint64_t pf_server_connections_opened(const pf_server *server);

/* Whether a server would take this certificate and key. */
PF_MUST_USE pf_err pf_server_check_tls(const char *cert_file, const char *key_file, pf_why *why);

/* For new connections. On failure the old certificate stays. */
PF_MUST_USE pf_err pf_server_reload_tls(pf_server *server, const char *cert_file, const char *key_file, pf_why *why);

/* Stops listening, and gives open exchanges `grace_ms` to end. `on_closed` follows the last on_close. */
void pf_server_close(pf_server *server, int64_t grace_ms, void (*on_closed)(void *context));

/* Holds back on_body and on_body_end, and through flow control the client. */
void pf_exchange_pause(pf_exchange *exchange, bool paused);

/* A whole response. These calls copy what they are given, and do nothing once the client has left or the server has
 * answered for itself (400, 408). The server adds Date and the framing headers, and drops a header with a line break.
 */
void pf_exchange_respond(pf_exchange *exchange, unsigned code, const pf_header *headers, size_t count, pf_str body);

/* A whole RFC 9457 problem document. */
void pf_exchange_respond_problem(pf_exchange *exchange, unsigned code, const char *detail);

/* A streamed response. Writing returns false when the caller should wait for on_drain; the bytes are kept anyway.
 * If no more is wanted, as after a HEAD, it returns false and on_close comes instead. */
void pf_exchange_begin(pf_exchange *exchange, unsigned code, const pf_header *headers, size_t count);
bool pf_exchange_write(pf_exchange *exchange, pf_str bytes);
void pf_exchange_end(pf_exchange *exchange);

/* Answers an HTTP/1.1 request with 101 and these headers, and gives its connection away. Whatever the client sent
 * early is dropped. Unless this returns false, `on_upgraded` follows on_close, with a socket whose events it must set,
 * or with NULL if the client has left. */
bool pf_exchange_upgrade(pf_exchange *exchange, const pf_header *headers, size_t count,
                         void (*on_upgraded)(void *context, pf_socket *sock), void *context);

/* Breaks off, so that the client cannot mistake part of a response for all of it. */
void pf_exchange_abort(pf_exchange *exchange);

/* Like aborting, but tells an HTTP/2 client that the request was not processed (REFUSED_STREAM). */
void pf_exchange_refuse(pf_exchange *exchange);

/* The connection takes no new request (GOAWAY, or "Connection: close"), and ends when those it has are answered. */
void pf_exchange_retire_connection(pf_exchange *exchange);

/* A TCP reset, for every exchange on the connection. */
void pf_exchange_reset_connection(pf_exchange *exchange);

/* Which request of its connection this is, from 1. */
uint64_t pf_exchange_ordinal(const pf_exchange *exchange);

/* What the client's certificate says, or NULL. The client has proved that it holds the key, and nothing more. */
const pf_certificate_identity *pf_exchange_peer(const pf_exchange *exchange);

/* The IP address at the other end of its connection, for people to read. */
const char *pf_exchange_client_address(const pf_exchange *exchange, char out[INET6_ADDRSTRLEN]);

/* Adds a query parameter's decoded value to `value`. False if there is none. */
bool pf_exchange_param(const pf_exchange *exchange, const char *name, pf_buf *value);

/* A status's reason phrase. */
const char *pf_server_status_text(unsigned code);

/* Adds the body that pf_exchange_respond_problem() sends. */
void pf_problem_write(pf_buf *out, unsigned code, const char *detail);

#endif
