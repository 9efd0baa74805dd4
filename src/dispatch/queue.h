/* Decides whose row gets an origin's next free stream. No I/O.
 *
 * The passes of one job form a flow, and go in order. Flows of one priority take turns. A higher priority goes first,
 * but every PF_OVERTAKES rows that overtake a waiting priority earn it one, so that none starves. */
#ifndef PF_DISPATCH_QUEUE_H
#define PF_DISPATCH_QUEUE_H

#include "dispatch/pass.h"

enum {
    PF_OVERTAKES = 16
};

typedef struct {
    pf_list flows[PF_PRIORITY_COUNT]; /* the first has the turn */
    unsigned overtaken[PF_PRIORITY_COUNT];
    size_t waiting; /* rows */
} pf_queue;

void pf_queue_init(pf_queue *queue);

/* The pass must have rows waiting. It leaves the queue by itself when it has none. */
void pf_queue_add(pf_queue *queue, pf_pass *pass);
void pf_queue_remove(pf_queue *queue, pf_pass *pass);

/* Returns a row that was in flight to the front of its flow. */
void pf_queue_put_back(pf_queue *queue, pf_pass *pass, uint32_t row);

/* Whether some job's rate lets a row go now. If not, lowers `*wake_us` to when one will. */
bool pf_queue_ready(pf_queue *queue, int64_t now_us, int64_t *wake_us);

/* Moves the next row into flight. NULL if none is ready. */
pf_pass *pf_queue_take(pf_queue *queue, int64_t now_us, uint32_t *row);

/* Calls `visit` for each pass. It may sift the pass's rows, or dispose of the pass if it leaves none. */
void pf_queue_each(pf_queue *queue, void (*visit)(void *context, pf_pass *pass), void *context);

/* pf_pass_sift() for a queued pass. */
void pf_queue_sift(pf_queue *queue, pf_pass *pass, bool (*settled)(void *context, pf_pass *pass, uint32_t row),
                   void *context);

#endif
