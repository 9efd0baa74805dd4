/* Watches a simulation from the services' side, and fails it when a promise of docs/delivery.md is broken. It shares no
 * logic with the code that it judges. */
#ifndef PF_TESTS_JUDGE_H
#define PF_TESTS_JUDGE_H

#include "scheduler/world.h"

typedef struct judge judge;

judge *judge_new(world *w, bool trace);
void judge_free(judge *j);

void judge_request(judge *j, unsigned number, const reply *coming);
void judge_reply(judge *j, unsigned number, const reply *came);

typedef enum {
    DELAYED,   /* the node or its store was away */
    RESTARTED, /* it keeps each row's Retry-After, but not the subscription's or its place in a rate */
    CRASHED,   /* it may also have lost its last outcomes */
} interruption;

void judge_interruption(judge *j, interruption kind);

/* Every few seconds. `full` says of each origin whether some worker has no stream free for it. */
void judge_waits(judge *j, const bool *full);

/* `job_rows` is how many rows of each job are waiting in the workers. */
void judge_memory(judge *j, size_t counted_bytes, size_t waiting_bytes, const unsigned *job_rows);

void judge_result(judge *j, unsigned number, const pf_outcome *outcome);
void judge_end(judge *j);

#endif
