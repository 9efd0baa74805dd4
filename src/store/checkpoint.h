/* Changing batches' outcomes. The stored ones are asked for without waiting, and merged as they arrive; the writes are
 * gathered, and go with the next round trip. */
#ifndef PF_STORE_CHECKPOINT_H
#define PF_STORE_CHECKPOINT_H

#include "store/db.h"
#include "store/queue.h"

typedef struct {
    bool unwritten;
    pf_checkpoint *asked; /* of the latest call, until it is known what became of them */
    size_t asked_count;
    size_t expired; /* batches, in this transaction */
    pf_db_set outcomes, requeued, released, deferrals;
} pf_checkpoints;

/* If the transaction failed, that says nothing about the leases. */
void pf_checkpoints_deinit(pf_checkpoints *checkpoints, bool committed);

/* Takes from the queue up to `max` batches whose TTL has run out, and ends their pending rows. Does not wait. */
void pf_checkpoints_expire(pf_store *store, int64_t now_ms, size_t max);

void pf_checkpoints_write(pf_store *store);

/* Makes pending rows of an open batch final, in it and in the store, on the store's own account. The batch is as this
 * transaction read it, and is either leased to this node or a draft's, under pf_store_lock(). */
void pf_batch_finish_rows(pf_store *store, int64_t job_seq, pf_batch *batch, const pf_row_result *results,
                          size_t count);

/* When the rows of a batch `b` were last all made due. If that is after its `woken_ms`, its rows' due times are void.
 */
#define PF_SQL_WAKE "(SELECT at_ms FROM wakes WHERE wakes.origin = b.origin)"

#endif
