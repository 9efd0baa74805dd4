/* Delivers batches, on one loop: chooses what goes next, encrypts it, sends it through the origin's pool, and writes
 * each row's outcome into its batch. It knows nothing of the store or of threads, so `load` drives it directly.
 * Loop thread only. No callback runs from inside a call to the courier. */
#ifndef PF_DISPATCH_COURIER_H
#define PF_DISPATCH_COURIER_H

#include "dispatch/cores.h"
#include "dispatch/settings.h"
#include "dispatch/stats.h"
#include "store/batch.h"
#include "store/job.h"

/* What all couriers of a process share: the network, the keyring and each origin's limits. Any thread. */
typedef struct pf_depot pf_depot;

/* Borrows `settings` and `keyring`. Its couriers, numbered from 0, divide connection caps and sockets among them. */
PF_MUST_USE pf_err pf_depot_new(const pf_dispatch_settings *settings, pf_keyring *keyring, unsigned courier_count,
                                pf_depot **depot, pf_why *why);
void pf_depot_free(pf_depot *depot);

/* What the batches of one job have in common. Reference counted; any thread. */
typedef struct pf_order pf_order;

/* The TTL runs from `started_ms`. `spec` is copied. */
pf_order *pf_order_new(const pf_job_spec *spec, int64_t started_ms);
void pf_order_unref(pf_order *order);

/* One pass over a batch: each pending row that is due gets an attempt. */
typedef struct {
    pf_batch *batch;
    pf_order *order;
    bool changed;          /* set when an outcome changes, for the owner to clear */
    struct pf_pass *state; /* the courier's */
} pf_parcel;

typedef struct {
    void *context;
    /* Optional. An attempt has ended, and its outcome is in the batch. `sent_us` is on the monotonic clock, and 0 if
     * the row was settled without a request. */
    void (*on_outcome)(void *context, pf_parcel *parcel, uint32_t row, int64_t sent_us);
    /* Optional, at most once. The parcel is going out, so its successor will soon be needed. */
    void (*on_underway)(void *context, pf_parcel *parcel);
    /* The pass is over and the parcel is its owner's again. Rows still pending are due again at `due_ms`. */
    void (*on_returned)(void *context, pf_parcel *parcel, int64_t due_ms);
} pf_courier_events;

typedef struct pf_courier pf_courier;

PF_MUST_USE pf_err pf_courier_new(uv_loop_t *loop, pf_depot *depot, unsigned number, const pf_courier_events *events,
                                  pf_courier **courier, pf_why *why);

/* Once every parcel has been returned. The memory goes on a later loop turn. */
void pf_courier_close(pf_courier *courier);

/* How many couriers may send to this origin, and the number of the `nth` of them. A cap of one connection leaves one.
 */
unsigned pf_depot_width(const pf_depot *depot, const char *origin);
unsigned pf_depot_courier(const pf_depot *depot, const char *origin, unsigned nth);

/* The parcel, its batch and its order are lent until on_returned. Parcels of one order go out in the order given. */
void pf_courier_give(pf_courier *courier, pf_parcel *parcel);

/* Sends no more of this parcel. It is returned when its requests in flight have ended. */
void pf_courier_recall(pf_courier *courier, pf_parcel *parcel);

/* Breaks off every request in flight, without counting an attempt. Parcels must have been recalled. */
void pf_courier_abort(pf_courier *courier);

/* Starts no request after this monotonic time, until it is moved. At first there is no such limit. */
void pf_courier_send_until(pf_courier *courier, int64_t deadline_us);

/* Fills in this courier's share. */
void pf_courier_stats(pf_courier *courier, pf_stats *stats);

#endif
