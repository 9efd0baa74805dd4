/* What HTTP/1.1 and HTTP/2 each do for a connection and its exchanges. Private to this module. */
#ifndef PF_HTTP_SERVER_PROTOCOL_H
#define PF_HTTP_SERVER_PROTOCOL_H

#include "http_server/exchange.h"

typedef struct {
    unsigned code;
    const pf_header *headers;
    size_t header_count;
    bool streamed; /* otherwise `body` is all of it */
    pf_str body;
} pf_response_head;

typedef struct pf_server_protocol {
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

#endif
