/* Brings the tables up to date with what a transaction has gathered, and keeps jobs and totals in step with their
 * batches.
 *
 * This is also where races are decided. Whoever finds a queued batch that does not fit its job's state, because it was
 * being handed back while the job was paused, cancelled or deleted, asks for a review of the job (changes.h). */
#ifndef PF_STORE_SETTLE_H
#define PF_STORE_SETTLE_H

#include "store/store.h"

/* Before reading jobs or batches. It takes pf_store_lock() if the transaction has finished any rows. */
void pf_store_settle(pf_store *store);

/* Just before the commit. It waits for nothing, unless a job needs a review. */
void pf_store_settle_last(pf_store *store);

#endif
