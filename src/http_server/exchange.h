/* The inside of a pf_exchange, and its steps. Private to this module. */
#ifndef PF_HTTP_SERVER_EXCHANGE_H
#define PF_HTTP_SERVER_EXCHANGE_H

#include "http_server/conn.h"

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

/* In the order that a protocol calls them. */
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
