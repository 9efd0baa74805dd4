/* The sink's routes: subscribing, minting and reading back. */
#ifndef PF_SINK_ROUTES_H
#define PF_SINK_ROUTES_H

#include "sink/request.h"

/* Sets the request's `handle` and `name`, or answers it and returns false. */
bool pf_sink_route(pf_sink_request *request);

#endif
