/* What the files of the HTTP server share.
 *
 *   server.c    listens, admits, keeps the clock, shuts down
 *   conn.c      a connection from accept to close, whatever its protocol
 *   http1.c     \ turn bytes into the steps of an exchange, and a response into bytes
 *   http2.c     /
 *   exchange.c  what handlers see
 *
 * A handler's calls only record what is to happen and wake the connection. Handlers are called, and connections and
 * exchanges freed, only on the way down from a socket event, the server's wake-up pass or its clock.
 *
 * Time limits count ticks of that clock, and only those at which the next move is the client's. So neither a slow
 * handler nor a busy loop is held against a client. */
#ifndef PF_HTTP_SERVER_PARTS_H
#define PF_HTTP_SERVER_PARTS_H

#include "base/clock.h"
#include "base/list.h"
#include "http_server/server.h"
#include "net/socket.h"

enum {
    PF_SERVER_HIGH_WATER = 128 * 1024, /* output beyond this makes its writer wait */
    PF_SERVER_MIN_PROGRESS = 1024,     /* a body must move this much in each client timeout */
    PF_SERVER_MAX_RESPONSE_HEADERS = 48,
};

typedef struct pf_server_conn pf_server_conn;

/* How long a client has gone without making enough progress. */
typedef struct {
    int64_t waited_ms;
    uint64_t mark;
} pf_stall;

typedef enum {
    PF_REQUEST_HEAD,
    PF_REQUEST_BODY,
    PF_REQUEST_RECEIVED,
    PF_REQUEST_DELIVERED,
} pf_request_stage;

typedef enum {
    PF_RESPONSE_NONE,
    PF_RESPONSE_STREAMING,
    PF_RESPONSE_ENDED,
    PF_RESPONSE_DROPPED, /* aborted, or the handler's part is over */
} pf_response_stage;

typedef struct {
    pf_exchange public;
    pf_server_conn *conn;
    pf_list link; /* in the connection's list, or among the server's spares */
    pf_list due_link;
    uint64_t ordinal;
    pf_request_stage request;
    pf_response_stage response;
    bool paused;
    bool expects_continue;
    bool wants_drain;
    bool drained;
    size_t head_size; /* as the limit counts it */
    uint64_t bytes_received, bytes_sent;
    pf_stall reading, writing;
    int32_t stream_id;
    size_t output_offset;

    /* These keep their memory from one use to the next. */
    struct pf_exchange_buffers {
        pf_buf head;   /* names and values, end to end */
        pf_buf fields; /* of pf_header; only the lengths are right until the head is complete */
        pf_buf held;   /* body that arrived while paused */
        pf_buf output; /* HTTP/2 response body that waits for flow control */
    } buffers;
} pf_server_exchange;

typedef struct {
    unsigned code;
    const pf_header *headers;
    size_t header_count;
    bool streamed; /* otherwise `body` is all of it */
    pf_str body;
} pf_response_head;

typedef struct {
    void (*start)(pf_server_conn *conn);
    void (*stop)(pf_server_conn *conn);
    /* These three may call handlers. They return false when the connection has nothing more to do. */
    bool (*on_read)(pf_server_conn *conn, pf_str bytes);
    bool (*on_writable)(pf_server_conn *conn);
    bool (*on_wake)(pf_server_conn *conn);
    /* Optional. */
    void (*on_tick)(pf_server_conn *conn);

    /* These run inside a handler's call. */
    void (*retire)(pf_server_conn *conn);
    void (*body_taken)(pf_server_exchange *exchange, size_t len);
    void (*send_continue)(pf_server_exchange *exchange);
    void (*send_head)(pf_server_exchange *exchange, const pf_response_head *head);
    size_t (*send_body)(pf_server_exchange *exchange, pf_str bytes); /* returns how much is waiting to go */
    void (*send_end)(pf_server_exchange *exchange);
    void (*abort)(pf_server_exchange *exchange, bool unprocessed);
    void (*time_out)(pf_server_exchange *exchange); /* the request is overdue */
} pf_server_protocol;

extern const pf_server_protocol pf_server_http1, pf_server_http2;

typedef enum {
    PF_CONN_OPENING, /* the protocol is not known yet */
    PF_CONN_SERVING,
    PF_CONN_LINGERING, /* sending what remains and discarding input, as a reset could destroy an unread response */
} pf_server_conn_stage;

struct pf_server_conn {
    pf_server *server;
    pf_list link;
    pf_list due_link;
    pf_socket *sock;
    pf_server_conn_stage stage;
    const pf_server_protocol *protocol;
    void *state; /* the protocol's */
    pf_list exchanges;
    pf_list due_exchanges;
    uint64_t request_count;
    size_t preface_len; /* how much of HTTP/2's preface has matched */
    bool admitted;      /* otherwise it is over the limit, and gets a 503 */
    bool retiring;
    bool peer_ended;
    bool end_with_reset; /* an orderly close would pass for the end of a response */
    bool must_end;
    pf_stall idle, unread;
    pf_certificate_identity *peer;
    void (*on_upgraded)(void *context, pf_socket *sock); /* takes the socket when the connection is freed */
    void *upgrade_context;
};

struct pf_server {
    uv_loop_t *loop;
    pf_server_options options;
    SSL_CTX *tls;
    char address[64];
    int fd;
    unsigned open_handles;
    uv_poll_t listener;
    uv_timer_t clock;
    uv_idle_t waker;
    int64_t tick_ms;

    pf_list admitted, others; /* connections; the others are over the limit or lingering, oldest first */
    size_t admitted_count, conn_count;
    uint64_t connections_opened;
    pf_list due;
    pf_list spare_exchanges;
    size_t spare_count;

    uint64_t date_checked_ms;
    int64_t date_s;
    char date[PF_TIME_TEXT_SIZE];

    bool closing;
    uint64_t grace_ends_ms;
    void (*on_closed)(void *context);
};

/* Adds one tick to a stall, unless the client is not being waited for or `progress` has grown by `enough`. */
static inline int64_t pf_stall_tick(pf_stall *stall, const pf_server *server, bool waiting, uint64_t progress,
                                    uint64_t enough)
{
    if (!waiting || progress - stall->mark >= enough) {
        *stall = (pf_stall){.mark = progress};
    } else {
        stall->waited_ms += server->tick_ms;
    }
    return stall->waited_ms;
}

/* server.c */
void pf_server_wake(pf_server_conn *conn);
void pf_server_conn_gone(pf_server *server);
pf_str pf_server_date(pf_server *server);

/* tls.c. The PEM in `options` is used if `cert_file` is NULL. */
PF_MUST_USE pf_err pf_server_tls_new(const pf_server_options *options, const char *cert_file, const char *key_file,
                                     SSL_CTX **tls, pf_why *why);

/* conn.c. Running, ticking and ending may free the connection. */
void pf_server_conn_open(pf_server *server, int fd);
void pf_server_conn_run(pf_server_conn *conn);
void pf_server_conn_tick(pf_server_conn *conn);
void pf_server_conn_retire(pf_server_conn *conn);
void pf_server_conn_end(pf_server_conn *conn);
void pf_server_conn_free(pf_server_conn *conn);

/* exchange.c, in the order that a protocol calls them. */
pf_server_exchange *pf_server_exchange_open(pf_server_conn *conn);
/* Each is false once the head is over its limit. Text extends the name or the value of the last field. */
bool pf_server_exchange_add_field(pf_server_exchange *exchange, pf_str name, pf_str value);
bool pf_server_exchange_add_text(pf_server_exchange *exchange, bool to_value, pf_str text);
void pf_server_exchange_trim_value(pf_server_exchange *exchange); /* of white space at its end */
/* Sets `headers`, which then has every field. The protocol takes out its own, and sets the request line. */
void pf_server_exchange_seal(pf_server_exchange *exchange);
void pf_server_exchange_announce(pf_server_exchange *exchange);
void pf_server_exchange_take_body(pf_server_exchange *exchange, pf_str chunk);
void pf_server_exchange_take_end(pf_server_exchange *exchange);
void pf_server_exchange_drained(pf_server_exchange *exchange);
/* Releasing ends the handler's part, and closing does that too. */
void pf_server_exchange_release(pf_server_exchange *exchange);
void pf_server_exchange_close(pf_server_exchange *exchange);

/* Makes the calls to the handler that are owed. */
void pf_server_exchange_run(pf_server_exchange *exchange);
/* Answers with a problem, or aborts if it is too late for that. */
void pf_server_exchange_fail(pf_server_exchange *exchange, unsigned code, const char *detail);
void pf_server_free_spares(pf_server *server);

#endif
