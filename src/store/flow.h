/* A flow is stored as one string: the priority's digit, the origin, a space, the identity, a space, and the job's seq
 * in sixteen hexadecimal digits. One step through one index then finds a flow's next batch, a queue's next job, or the
 * next queue, however much is queued. */
#ifndef PF_STORE_FLOW_H
#define PF_STORE_FLOW_H

#include "store/queue.h"

enum {
    PF_FLOW_SEQ_LEN = 16,
    PF_FLOW_SIZE = 1 + PF_ORIGIN_SIZE + PF_IDENTITY_SIZE + PF_FLOW_SEQ_LEN + 1,
};

/* A seq of INT64_MAX gives a string that sorts after every flow of the queue. */
const char *pf_flow_format(pf_priority priority, const char *origin, const char *identity, int64_t job_seq,
                           char flow[PF_FLOW_SIZE]);

/* Returns the job's seq. `key` may be NULL. */
int64_t pf_flow_parse(pf_str flow, pf_queue_key *key);

/* The same last string, in SQL, for the queue of a flow. */
#define PF_SQL_QUEUE_END(flow) "substr(" flow ", 1, length(" flow ") - 16) || '7fffffffffffffff'"

#endif
