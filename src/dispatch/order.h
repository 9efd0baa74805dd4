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
};

#endif
