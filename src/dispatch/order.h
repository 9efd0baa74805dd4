/* The inside of pf_order, for the rest of this module. */
#ifndef PF_DISPATCH_ORDER_H
#define PF_DISPATCH_ORDER_H

#include "dispatch/courier.h"
#include "dispatch/pace.h"

struct pf_order {
    atomic_uint refs;
    pf_message message;
    char identity[PF_IDENTITY_SIZE];
    pf_priority priority;
    int64_t started_ms;

    double rate;       /* 0 for no limit */
    atomic_uint nodes; /* that are working on the job, and so share its rate */
    pf_pace pace;
    pf_pace charges; /* apart from `pace`, so that a dead origin does not use up the others' turns */
};

/* Whether this many unsent rows may lose an attempt to an outage now. A job with a rate may take hours, and a short
 * outage must not use up the attempts of rows whose turn is far off; so they pay no faster than they would be sent. */
bool pf_order_afford_charge(pf_order *order, size_t rows, int64_t now_us);

#endif
