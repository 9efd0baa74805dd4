/* Keeps the workers supplied with leases, and keeps those leases alive. It lives on the store thread.
 *
 * The feeder finds work by scanning the flows that have a batch ready, for each priority apart. A scan that runs out of
 * memory waits where it is, so every flow gets its turn; if it waits long, the oldest leases are recalled to make room.
 * A flow that is being sent needs no scan: its worker says when it is running low. */
#ifndef PF_DISPATCH_FEEDER_H
#define PF_DISPATCH_FEEDER_H

#include "dispatch/worker.h"

typedef struct pf_feeder pf_feeder;

pf_feeder *pf_feeder_new(pf_store_thread *store_thread, pf_depot *depot);

/* What the workers must be started with. */
pf_worker_events pf_feeder_worker_events(pf_feeder *feeder);

/* Borrows the array, which has a worker for each of the depot's couriers. */
void pf_feeder_start(pf_feeder *feeder, pf_worker **workers);

/* As pf_engine_stop(). Always from the same thread. */
void pf_feeder_stop(pf_feeder *feeder, int64_t grace_ms, pf_mailbox *reply_to, void (*on_stopped)(void *context),
                    void *context);

/* After on_stopped, or if it was never started. */
void pf_feeder_free(pf_feeder *feeder);

#endif
