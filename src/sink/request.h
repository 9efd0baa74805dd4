/* One HTTP request to the sink, from its headers to its answer. Requests are reused. */
#ifndef PF_SINK_REQUEST_H
#define PF_SINK_REQUEST_H

#include "sink/state.h"

typedef struct pf_sink_request {
    pf_sink *sink;
    pf_exchange *exchange;
    pf_delayed delayed; /* its link also serves among the spares */
    void (*handle)(struct pf_sink_request *request);
    pf_str name; /* the path after its route's prefix */
    pf_buf body; /* cut short once it is over the profile's limit */
    pf_buf text; /* the answer's location or detail; a listing's origin */

    /* For a push. */
    pf_mishap mishap;
    pf_answer answer;

    /* For a listing. */
    void (*add_line)(struct pf_sink_request *request, uint64_t number, pf_buf *out);
    uint64_t next, end;
    pf_mint_id id;
    size_t endpoint_len;
} pf_sink_request;

#endif
