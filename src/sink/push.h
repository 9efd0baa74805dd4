/* Judging a push, delivering it and answering it. */
#ifndef PF_SINK_PUSH_H
#define PF_SINK_PUSH_H

#include "sink/request.h"

/* Hands the request to the sink's `delay`, which has it answered. */
void pf_sink_take_push(pf_sink_request *request);

/* `delayed` is that of a request. */
void pf_sink_answer_push(pf_delayed *delayed);

#endif
