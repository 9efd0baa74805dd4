/* A thread with a courier. It takes leases from the feeder, and records their outcomes in the store as they come.
 *
 * A worker has at most one report on its way to the store, and stops sending while that is overdue or has failed. That
 * is what bounds the sends that a crash can repeat, and what stops it sending when the disk is full. */
#ifndef PF_DISPATCH_WORKER_H
#define PF_DISPATCH_WORKER_H

#include <stdatomic.h>

#include "dispatch/courier.h"
#include "store/thread.h"

typedef struct pf_worker pf_worker;

/* Made by the feeder; freed by the worker after the feeder has heard of its release. */
typedef struct {
    pf_parcel parcel;
    int64_t fence;
    pf_worker *worker;
    atomic_bool recalled;
    pf_mail mail;

    struct {
        pf_list link;
        struct pf_supply *supply;
        unsigned nth; /* which of its origin's workers has it */
        bool fresh;   /* not yet under way */
        size_t bytes;
        int64_t since_us;
    } feeder;

    struct {
        pf_list link;
        bool underway;
        bool returned;
        int64_t due_ms;
    } held;
} pf_lease;

/* On the store thread. */
typedef struct {
    void *context;
    void (*on_underway)(void *context, pf_lease *lease);
    /* The lease is over, and is freed once this returns. */
    void (*on_released)(void *context, pf_lease *lease);
} pf_worker_events;

PF_MUST_USE pf_err pf_worker_start(pf_depot *depot, unsigned number, pf_store_thread *store_thread,
                                   const pf_worker_events *events, pf_worker **worker, pf_why *why);

/* Once all its leases are released. Waits for the thread. */
void pf_worker_free(pf_worker *worker);

/* The rest may be called from any thread. */

void pf_worker_give(pf_worker *worker, pf_lease *lease);
void pf_worker_recall(pf_lease *lease);

/* Starts no request after this monotonic time. Recalls made before this call take effect before it does. */
void pf_worker_send_until(pf_worker *worker, int64_t deadline_us);

/* With every lease recalled: breaks off requests in flight, and releases leases even if the store cannot be told. */
void pf_worker_abort(pf_worker *worker);

void pf_worker_add_stats(pf_worker *worker, pf_stats *sum);

#endif
