/* One sender's rows for one origin, from their arrival to their outcome: which may go now, and what each reply makes of
 * its row. No I/O, and time is passed in, so the tests can run it against a modelled service. One thread only. */
#ifndef PF_SENDER_ORIGIN_QUEUE_H
#define PF_SENDER_ORIGIN_QUEUE_H

#include "sender/origin_limits.h"
#include "sender/send_queue.h"

typedef struct pf_origin_queue {
    pf_origin_limits *limits;
    pf_outbox *outbox;
    pf_send_queue queue;
    size_t in_flight;
    size_t slices; /* that have not ended */
    pf_counters counters;

    pf_credit credit; /* of the origin's configured rate */
    pf_answers answers;
    int64_t last_sent_ns;
    int64_t review_due_us;
    unsigned confirmations; /* the limits', as of the last review */

    bool probe_claimed;
    const pf_delivery *probe; /* in flight */
    uint32_t probe_spot;

    /* A round ends when a request sent during it comes back unprocessed. */
    int64_t round_from_ns;
    unsigned rounds_unanswered;
} pf_origin_queue;

/* Borrows both. */
void pf_origin_queue_init(pf_origin_queue *queue, pf_origin_limits *limits, pf_outbox *outbox);
void pf_origin_queue_deinit(pf_origin_queue *queue); /* once it has no slices */

/* Takes a slice, and settles at once its rows that cannot be sent. With a NULL keyring, identities are not checked. */
void pf_origin_queue_add(pf_origin_queue *queue, pf_slice *slice, pf_keyring *keyring, int64_t now_us);

/* Hands back the waiting rows of recalled slices. */
void pf_origin_queue_check_recalls(pf_origin_queue *queue, int64_t now_us);

/* At most how many rows may go now, or would if there were room. If none, `*wake_us` is when to ask again, or INT64_MAX
 * if nothing waits. */
size_t pf_origin_queue_ready(pf_origin_queue *queue, bool has_room, int64_t now_us, int64_t *wake_us);

/* Moves the next row into flight, after pf_origin_queue_ready() allowed it. NULL if there is none after all. */
pf_delivery *pf_origin_queue_take(pf_origin_queue *queue, int64_t now_us);

/* Each of these four ends a row's flight. `code` is 0 if there was no reply. */
void pf_origin_queue_replied(pf_origin_queue *queue, pf_delivery *delivery, const pf_verdict *verdict, unsigned code,
                             int64_t now_us);

/* The service did not process it. It goes again for free, unless that has stopped leading anywhere. */
void pf_origin_queue_bounced(pf_origin_queue *queue, pf_delivery *delivery, const pf_verdict *verdict, int64_t now_us);

/* No request was made after all. A pending verdict costs the row an attempt. */
void pf_origin_queue_withdraw(pf_origin_queue *queue, pf_delivery *delivery, const pf_verdict *verdict, int64_t now_us);

/* We broke the request off. The row comes back unchanged. */
void pf_origin_queue_aborted(pf_origin_queue *queue, pf_delivery *delivery, int64_t now_us);

/* No connection could be made. A final verdict settles every waiting row. */
void pf_origin_queue_unreachable(pf_origin_queue *queue, const pf_verdict *verdict, int64_t now_us);

/* Tells the limits of the answers so far. Due before the outbox is handed on, since they point into slices. */
void pf_origin_queue_flush(pf_origin_queue *queue, int64_t now_us);

#endif
