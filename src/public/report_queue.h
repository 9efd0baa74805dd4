/* Reports of shown and clicked pushes wait here, so that no browser waits for the store. They are saved in short
 * transactions, with rests between them as in write_queue.h. For one loop's thread. */
#ifndef PF_PUBLIC_REPORT_QUEUE_H
#define PF_PUBLIC_REPORT_QUEUE_H

#include "public/cpu_share.h"
#include "store/thread.h"
#include "tracking/link.h"

typedef struct pf_report_queue pf_report_queue;

pf_report_queue *pf_report_queue_new(uv_loop_t *loop, pf_store_thread *store_thread, pf_mailbox *mailbox,
                                     const pf_cpu_share *share);
bool pf_report_queue_idle(const pf_report_queue *queue);

/* Once it is idle. It is freed on a later turn of the loop. */
void pf_report_queue_close(pf_report_queue *queue);

/* False if it is full. */
bool pf_report_queue_add(pf_report_queue *queue, const pf_receipt *receipt, bool clicked);

/* Starts saving, unless it is at that already. What fails is tried again by the next flush, unless `closing`. */
void pf_report_queue_flush(pf_report_queue *queue, bool closing);

#endif
