/* What a server's connections share. Private to this module, whose files call only those below them here:
 *
 *   server.c           listens, keeps the clock, shuts down
 *   conn.c             a connection from accept to close, whatever its protocol
 *   http1.c, http2.c   turn bytes into the steps of an exchange, and a response into bytes
 *   exchange.c         what handlers see. It reaches its protocol through protocol.h
 *   admission.c        gives connections their places
 *   wake.c             notes that a connection has something to do
 *
 * A handler's calls only record what is to happen and wake the connection. Handlers are called, and connections and
 * exchanges freed, only on the way down from a socket event, the server's wake-up pass or its clock.
 *
 * Time limits count ticks of that clock, and only those at which the next move is the client's. So neither a slow
 * handler nor a busy loop is held against a client. */
#ifndef PF_HTTP_SERVER_STATE_H
#define PF_HTTP_SERVER_STATE_H

#include "base/clock.h"
#include "base/list.h"
#include "base/map.h"
#include "http_server/server.h"
#include "net/socket.h"

enum {
    PF_SERVER_HIGH_WATER = 128 * 1024, /* output beyond this makes its writer wait */
    PF_SERVER_MIN_PROGRESS = 1024,     /* a body must move this much in each client timeout */
    PF_SERVER_MAX_RESPONSE_HEADERS = 48,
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
    uv_idle_cb run_due; /* for `waker` */
    void (*on_conn_freed)(pf_server *server);

    pf_list admitted; /* connections, least recently used first */
    pf_list others;   /* those over the limit or lingering, oldest first */
    size_t admitted_count, conn_count;
    pf_map clients; /* by name */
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

/* How long a client has gone without making enough progress. */
typedef struct {
    int64_t waited_ms;
    uint64_t mark;
} pf_stall;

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

#endif
