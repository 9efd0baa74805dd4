/* A client's connection. Private to this module. */
#ifndef PF_HTTP_SERVER_CONN_H
#define PF_HTTP_SERVER_CONN_H

#include "http_server/state.h"

typedef enum {
    PF_CONN_OPENING, /* the protocol is not known yet */
    PF_CONN_SERVING,
    PF_CONN_LINGERING, /* sending what remains and discarding input, as a reset could destroy an unread response */
} pf_server_conn_stage;

typedef struct {
    pf_server *server;
    pf_list link;
    pf_list due_link;
    struct pf_server_client *client; /* whose limit it counts against, or NULL */
    pf_list client_link;
    pf_socket *sock;
    pf_server_conn_stage stage;
    const struct pf_server_protocol *protocol;
    void *state; /* the protocol's */
    pf_list exchanges;
    pf_list due_exchanges;
    uint64_t request_count;
    size_t preface_len; /* how much of HTTP/2's preface has matched */
    bool admitted;      /* it has a place: see admission.h */
    uint64_t used_ms;   /* when it got that, or when a request last ended */
    bool retiring;
    bool peer_ended;
    bool end_with_reset; /* an orderly close would pass for the end of a response */
    bool must_end;
    pf_stall idle, unread;
    pf_certificate_identity *peer;
    struct sockaddr_storage address;                     /* the client's */
    void (*on_upgraded)(void *context, pf_socket *sock); /* takes the socket when the connection is freed */
    void *upgrade_context;
} pf_server_conn;

/* Running, ticking and ending may free the connection. */
void pf_server_conn_open(pf_server *server, int fd);
void pf_server_conn_run(pf_server_conn *conn);
void pf_server_conn_tick(pf_server_conn *conn);
void pf_server_conn_end(pf_server_conn *conn);
void pf_server_conn_free(pf_server_conn *conn);

#endif
