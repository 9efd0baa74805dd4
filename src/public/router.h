#ifndef PF_PUBLIC_ROUTER_H
#define PF_PUBLIC_ROUTER_H

#include "public/request.h"

/* Takes a request whose headers have arrived. */
void pf_public_route(pf_public_context *context, pf_exchange *exchange);

#endif
