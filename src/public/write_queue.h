/* Lets browsers' writes reach the store in rounds. Where the store has one writer, which the sending needs too, each
 * round is followed by a rest, as long as cpu_share.h says. For one loop's thread. */
#ifndef PF_PUBLIC_WRITE_QUEUE_H
#define PF_PUBLIC_WRITE_QUEUE_H

#include "public/cpu_share.h"
#include "store/list_writer.h"

typedef struct pf_write_queue pf_write_queue;

typedef struct pf_queued_write {
    pf_list_write write; /* but for its `done` */
    pf_str user;         /* or empty. A round takes one write for a user, since the store finds only saved devices */
    bool leaves;         /* it unsubscribes, and may use places that a flood of registrations cannot fill */
    void (*done)(struct pf_queued_write *write);

    pf_write_queue *queue;
    pf_list link;
} pf_queued_write;

pf_write_queue *pf_write_queue_new(uv_loop_t *loop, pf_store_thread *store_thread, pf_mailbox *mailbox,
                                   const pf_cpu_share *share);

/* Once every write is done. It is freed on a later turn of the loop. */
void pf_write_queue_close(pf_write_queue *queue);

/* False if the queue is full, or has too many writes for its user. Otherwise `done` runs once, on a later turn of the
 * loop. */
PF_MUST_USE bool pf_write_queue_post(pf_write_queue *queue, pf_queued_write *write);

#endif
