/* A thread with a sender. It takes slices by mail, and reports what has come back.
 *
 * A worker has at most one report outstanding, and stops sending while the receipt for it is overdue. Its owner gives
 * the receipt once the outcomes are stored. That is what bounds the sends that a crash can repeat, and what stops
 * sending when the disk is full. */
#ifndef PF_SENDER_WORKER_H
#define PF_SENDER_WORKER_H

#include "base/mailbox.h"
#include "sender/sender.h"

typedef struct pf_worker pf_worker;

typedef struct {
    pf_mailbox *mailbox;
    void *context;
    /* On the mailbox's loop. The callee empties the outbox, and later gives a receipt. */
    void (*on_report)(void *context, unsigned number, pf_outbox *outbox);
} pf_worker_events;

PF_MUST_USE pf_err pf_worker_start(pf_sender_context *context, unsigned number, const pf_worker_events *events,
                                   pf_worker **worker, pf_why *why);

/* Once every delivery has been reported. Waits for the thread. */
void pf_worker_free(pf_worker *worker);

/* The rest may be called from any thread. */

void pf_worker_give(pf_worker *worker, pf_slice *slice);
void pf_worker_receipt(pf_worker *worker);

/* After marking some of its slices as recalled. */
void pf_worker_check_recalls(pf_worker *worker);

/* Starts no request after this monotonic time. Recalls made before this call take effect before it does. */
void pf_worker_send_until(pf_worker *worker, int64_t deadline_us);

/* With every slice recalled: breaks off the requests in flight. */
void pf_worker_abort(pf_worker *worker);

void pf_worker_add_stats(pf_worker *worker, pf_stats *sum);
void pf_worker_add_counters(pf_worker *worker, pf_counters *sum);

#endif
