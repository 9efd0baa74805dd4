/* A client and a server on one loop, in the clear on loopback. */
#ifndef PF_TESTS_CLIENT_RIG_H
#define PF_TESTS_CLIENT_RIG_H

#include "http_client/client.h"
#include "http_server/server.h"

typedef struct {
    uv_loop_t loop;
    pf_network_settings settings; /* allows loopback and plain HTTP; no timeout falls within a test */
    pf_route route;
    pf_network *network;
    pf_client *client;
    pf_server *server;
} client_rig;

/* Turns the loop until `condition` holds. */
#define RIG_RUN_UNTIL(rig, condition) \
    while (!(condition)) { \
        uv_run(&(rig)->loop, UV_RUN_ONCE); \
    }

/* `protocol` is for origin 0; the others speak HTTP/1.1. */
void client_rig_init(client_rig *rig, pf_protocol protocol, size_t max_sockets,
                     void (*on_request)(void *context, pf_exchange *exchange));

/* Fails the test if anything is left on the loop. */
void client_rig_deinit(client_rig *rig);

/* Distinct origins, which all lead to the server. */
pf_origin client_rig_origin(const client_rig *rig, unsigned number);

#endif
