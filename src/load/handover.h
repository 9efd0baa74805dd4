/* A load test's pushes while they are with one thread's sender, or waiting for a retry. One thread only. */
#ifndef PF_LOAD_HANDOVER_H
#define PF_LOAD_HANDOVER_H

#include "load/plan.h"
#include "sender/sender.h"

enum {
    PF_HANDOVER_GROUP = PF_P256_BATCH
};

typedef struct pf_handover pf_handover;

/* One push. Its time is the caller's to choose and to change. */
typedef struct {
    const pf_delivery *delivery;
    size_t step;
    int64_t *since_us;
} pf_held_push;

typedef struct {
    void *context;
    /* An attempt has ended, and its outcome is in the delivery. */
    void (*on_outcome)(void *context, const pf_held_push *push);
    /* The push was recalled before it had a final outcome. */
    void (*on_dropped)(void *context, const pf_held_push *push);
} pf_handover_events;

PF_MUST_USE pf_err pf_handover_new(const pf_load_plan *plan, uv_loop_t *loop, pf_sender_context *context,
                                   unsigned number, const pf_handover_events *events, pf_handover **handover,
                                   pf_why *why);

/* Once it holds nothing. */
void pf_handover_close(pf_handover *self);

pf_sender *pf_handover_sender(const pf_handover *self);

/* Copies the row. It goes to the sender when its group is full, or at the next flush. */
void pf_handover_add(pf_handover *self, size_t origin, const pf_row *row, size_t step, int64_t since_us);
void pf_handover_flush(pf_handover *self);

/* Gives the sender the retries that are due. */
void pf_handover_retry(pf_handover *self);

/* Sends no more of what it holds now. Requests in flight still get their outcome. */
void pf_handover_recall(pf_handover *self);

size_t pf_handover_waiting(const pf_handover *self); /* in groups that have untried pushes left */
size_t pf_handover_held(const pf_handover *self);    /* with those in flight and those to be retried */

#endif
