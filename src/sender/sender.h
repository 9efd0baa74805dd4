/* Sends deliveries, on one loop: encrypts each when a stream is free for it, submits it to its origin's pool, and gives
 * it its outcome. It knows nothing of the store or of threads, so `load` drives it directly. Loop thread only. The
 * callback never runs from inside a call to the sender. */
#ifndef PF_SENDER_SENDER_H
#define PF_SENDER_SENDER_H

#include "sender/context.h"

typedef struct pf_sender pf_sender;

typedef struct {
    void *context;
    /* The callee empties the outbox. */
    void (*on_output)(void *context, pf_outbox *outbox);
} pf_sender_events;

PF_MUST_USE pf_err pf_sender_new(uv_loop_t *loop, pf_sender_context *context, unsigned number,
                                 const pf_sender_events *events, pf_sender **sender, pf_why *why);

/* Once every delivery has come back. The memory goes on a later loop turn. */
void pf_sender_close(pf_sender *sender);

/* The slice has at least one delivery. Slices of one job go out in the order given. */
void pf_sender_give(pf_sender *sender, pf_slice *slice);

/* Hands back, unchanged, the waiting rows of slices that are marked as recalled. */
void pf_sender_check_recalls(pf_sender *sender);

/* Breaks off every request in flight, without counting an attempt. Slices must have been recalled. */
void pf_sender_abort(pf_sender *sender);

/* Starts no request after this monotonic time, until it is moved. At first there is no such limit. */
void pf_sender_send_until(pf_sender *sender, int64_t deadline_us);

/* Fills in this sender's share. */
void pf_sender_stats(pf_sender *sender, pf_stats *stats);

#endif
