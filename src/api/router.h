/* From an exchange to its handler: finds the route, and checks the token, the scope, the path and the query. */
#ifndef PF_API_ROUTER_H
#define PF_API_ROUTER_H

#include "http_server/server.h"

/* The HTTP server's on_request. `context` is the pf_api. */
void pf_router_on_request(void *context, pf_exchange *exchange);

#endif
