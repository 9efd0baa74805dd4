/* One HTTP client connection: its calls, its deadlines and its life cycle. The protocols plug in below.
 * A connection and its protocol call each other: requests and bytes go down, and replies and limits come up.
 *
 * A connection runs none of its owner's logic. Finished calls report from the defer queue, and on_change may only take
 * notes, so nothing closes a connection from inside its parser. */
#ifndef PF_HTTP_CLIENT_CONN_H
#define PF_HTTP_CLIENT_CONN_H

#include "http_client/call.h"
#include "net/socket.h"

typedef enum {
    PF_CONN_STARTING, /* waiting for the peer's first SETTINGS */
    PF_CONN_OPEN,
    PF_CONN_DRAINING, /* takes no more calls, and closes after its last */
    PF_CONN_CLOSED,
} pf_conn_state;

typedef struct {
    const pf_origin *origin; /* borrowed */
    size_t max_streams;
    bool untimed; /* the owner keeps its own deadline for each call */
    void *context;
    /* Its state or room may have changed. Must not call the connection. */
    void (*on_change)(void *context);
} pf_conn_options;

/* Owners may read the members. */
typedef struct pf_conn {
    const struct pf_conn_protocol *protocol;
    pf_client *client;
    pf_conn_options options;
    pf_socket *sock; /* NULL once closed */
    pf_conn_state state;
    size_t limit; /* on calls at once */
    size_t in_flight;
    pf_list calls; /* oldest first, and so in the order of their deadlines */
    uint64_t replies;
    unsigned timeouts; /* since the last reply */
    bool opened;       /* it got past PF_CONN_STARTING */
    pf_fault fault;    /* why it ended; none if that was our choice */
    pf_why why;

    uv_timer_t timer;
    unsigned ticks;        /* of the connect timeout, while starting */
    uint64_t timer_due_ms; /* 0 when stopped */
    uint64_t heard_ms;     /* when bytes last came */
    uint64_t unused_ms;    /* since when it has had no call */
} pf_conn;

/* Takes over `sock`. */
pf_conn *pf_conn_new(pf_client *client, pf_socket *sock, pf_protocol protocol, const pf_conn_options *options);

/* Calls in flight end with PF_FAULT_ABORTED. on_change is not called again. */
void pf_conn_free(pf_conn *conn);

static inline size_t pf_conn_room(const pf_conn *conn)
{
    return conn->state == PF_CONN_OPEN && conn->limit > conn->in_flight ? conn->limit - conn->in_flight : 0;
}

/* Needs room, and uses exactly one. `transfer` is optional. Does not call on_change. */
void pf_conn_submit(pf_conn *conn, pf_request *request, pf_transfer *transfer);

/* Takes no more calls, and closes when it has none: perhaps before returning. */
void pf_conn_retire(pf_conn *conn);

/* What follows is for the protocols. */

typedef struct pf_conn_protocol {
    size_t size; /* of the protocol's struct, which starts with a pf_conn */
    void (*init)(pf_conn *conn);
    void (*deinit)(pf_conn *conn);
    void (*submit)(pf_conn *conn, pf_call *call);
    /* Lets go of a call whose reply we will not wait for. */
    void (*abandon)(pf_conn *conn, pf_call *call);
    void (*on_read)(pf_conn *conn, pf_str bytes);
    void (*on_writable)(pf_conn *conn);
    /* Optional. Writes its last words, as we are about to close a connection that has no call. */
    void (*say_goodbye)(pf_conn *conn);
    /* Optional. The socket has ended, and the calls that remain after this will fail. */
    void (*on_end)(pf_conn *conn, const char *error);
} pf_conn_protocol;

extern const pf_conn_protocol pf_http1_client, pf_http2_client;

enum {
    PF_CONN_MAX_BACKLOG = 256 * 1024
};

static inline pf_call *pf_conn_oldest_call(const pf_conn *conn)
{
    return pf_list_empty(&conn->calls) ? NULL : PF_CONTAINER(conn->calls.next, pf_call, report.link);
}

/* These three are safe inside a parser. The first also opens a connection that is starting. */
void pf_conn_set_limit(pf_conn *conn, size_t limit);
void pf_conn_drain(pf_conn *conn, pf_fault fault, const char *text);
void pf_conn_end_call(pf_conn *conn, pf_call *call);

/* Not inside a parser. Calls that were written fail with `fault`, and the others as unprocessed. */
void pf_conn_close(pf_conn *conn, pf_fault fault, const char *text);

#endif
