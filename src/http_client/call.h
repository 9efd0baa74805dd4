/* One request on its way, and what has arrived of its reply, in either protocol. The limits on replies live here.
 * Calls are recycled with their buffers, so in the steady state a request allocates nothing. */
#ifndef PF_HTTP_CLIENT_CALL_H
#define PF_HTTP_CLIENT_CALL_H

#include "http_client/pool.h"
#include "net/defer.h"

enum {
    PF_MAX_REPLY_HEAD_LEN = 64 * 1024, /* all header bytes of one reply, interim ones included */
    PF_MAX_REPLY_DRAIN_LEN = 64 * 1024 /* of a body that is not wanted, read only to keep the connection */
};

/* What a fetch adds to a request: every header is kept, and a 2xx body must arrive whole, if it is wanted. See fetch.h.
 */
typedef struct pf_transfer {
    bool head_only;
    size_t max_body_len;
    ssize_t (*read_body)(struct pf_transfer *transfer, char *out, size_t size); /* optional */
    bool (*on_body)(struct pf_transfer *transfer, pf_str chunk);                /* optional */
} pf_transfer;

typedef struct {
    pf_deferred report; /* its link also serves the connection's list, and the list of spares */
    pf_client *client;
    pf_request *request;
    pf_transfer *transfer; /* NULL for a push */
    uint64_t sent_ms;
    int32_t stream_id;
    bool written;     /* some of it may have reached the peer */
    bool reply_ended; /* by END_STREAM. To nghttp2, a reset with NO_ERROR looks the same */
    size_t body_sent;
    char length_text[PF_U64_DIGITS];

    pf_fault fault;
    unsigned code; /* 0 until a final status arrives */
    size_t head_len, body_len;
    pf_buf headers; /* name, NUL, value, NUL, … */
    size_t header_count;
    pf_buf body; /* or the fault's text */
} pf_call;

pf_call *pf_call_new(pf_client *client, pf_request *request, pf_transfer *transfer);
void pf_call_free_spares(pf_client *client);

static inline bool pf_call_streams_body(const pf_call *call)
{
    return call->transfer && call->transfer->read_body;
}

/* Whether the reply is complete, for our purposes, once its final headers are. */
static inline bool pf_call_ends_with_head(const pf_call *call)
{
    return call->transfer && call->transfer->head_only && call->code != 0;
}

/* The User-Agent to add. Absent if the request has its own. */
pf_str pf_call_user_agent(const pf_call *call);

/* The value for Content-Length, kept in the call. Absent for a streamed body, and for a GET or the like without one. */
pf_str pf_call_content_length(pf_call *call);

/* Each returns false when no more of this reply should be read, having noted any fault. `name` is in lower case. */
bool pf_call_add_header(pf_call *call, pf_str name, pf_str value);
bool pf_call_add_body(pf_call *call, pf_str chunk);

/* Notes why the exchange broke off. The first fault counts, and none does if the status is all that matters and has
 * arrived: the service has then taken or refused the message, and sending it again would be wrong. */
void pf_call_fail(pf_call *call, pf_fault fault, const char *text);

/* Takes the call out of its list. The request's on_done runs from the defer queue, and the call is then recycled. */
void pf_call_end(pf_call *call);

#endif
