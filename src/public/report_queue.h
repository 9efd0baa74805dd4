/* Reports of shown and clicked pushes wait here, so that no browser waits for the store. For one loop's thread. */
#ifndef PF_PUBLIC_REPORT_QUEUE_H
#define PF_PUBLIC_REPORT_QUEUE_H

#include "store/thread.h"
#include "tracking/link.h"

typedef struct pf_report_queue pf_report_queue;

pf_report_queue *pf_report_queue_new(pf_store_thread *store_thread, pf_mailbox *mailbox);
bool pf_report_queue_idle(const pf_report_queue *queue);
void pf_report_queue_free(pf_report_queue *queue); /* once it is idle */

/* False if it is full. */
bool pf_report_queue_add(pf_report_queue *queue, const pf_receipt *receipt, bool clicked);

/* Starts saving, unless it is at that already. What fails is tried again by the next flush, unless `closing`. */
void pf_report_queue_flush(pf_report_queue *queue, bool closing);

#endif
