/* Decides whose row gets an origin's next free stream. No I/O.
 *
 * The slices of one job that are bound by the same limits form a flow, and go in order. Flows of one priority take
 * turns. A higher priority goes first, but every PF_OVERTAKES rows that overtake a waiting priority earn it one, so
 * that none starves. A flow that its job's rate or its identity's limit holds back sleeps, and keeps its place. */
#ifndef PF_SENDER_SEND_QUEUE_H
#define PF_SENDER_SEND_QUEUE_H

#include "base/heap.h"
#include "base/map.h"
#include "sender/delivery.h"

enum {
    PF_OVERTAKES = 16,
    PF_LONGEST_SLEEP_US = 1000000, /* limits can change meanwhile */
};

typedef struct {
    pf_map flows;
    pf_heap ready[PF_SEND_PRIORITIES]; /* by turn */
    pf_heap asleep;                    /* by time */
    int64_t next_turn;
    unsigned overtaken[PF_SEND_PRIORITIES];
    pf_list all_flows;
    size_t waiting; /* rows */
} pf_send_queue;

void pf_send_queue_init(pf_send_queue *queue);
void pf_send_queue_deinit(pf_send_queue *queue); /* once it is empty */

/* The slice must have rows waiting. It leaves the queue by itself when it has none. */
void pf_send_queue_add(pf_send_queue *queue, pf_slice *slice);

/* Returns a row that was in flight to the front of its flow. */
void pf_send_queue_put_back(pf_send_queue *queue, pf_delivery *delivery);

/* Takes a waiting row out of the queue, at no cost in turns or rates. */
void pf_send_queue_remove(pf_send_queue *queue, pf_delivery *delivery);

/* Whether a row may go now. If not, lowers `*wake_us` to when one may. Unless it may `book` their turns, jobs'
 * rates are not looked at. */
bool pf_send_queue_ready(pf_send_queue *queue, bool book, int64_t now_us, int64_t *wake_us);

/* The slice whose turn it is, or NULL. One of its rows must then be taken or removed. */
pf_slice *pf_send_queue_next(pf_send_queue *queue, int64_t now_us);

/* Moves a row of that slice into flight. With `end_turn`, the next row is another flow's if there is one. */
void pf_send_queue_take(pf_send_queue *queue, pf_delivery *delivery, bool end_turn, int64_t now_us);

/* Calls `visit` for each slice. It may remove any of that slice's rows. */
void pf_send_queue_each(pf_send_queue *queue, void (*visit)(void *context, pf_slice *slice), void *context);

#endif
