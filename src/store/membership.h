/* Cancels the rows of people who have left a job's audience since it was made, as their batches are read for sending.
 *
 * It costs one round trip while nobody has left the list. Otherwise it costs another, in which only the buckets that
 * somebody has left are read. */
#ifndef PF_STORE_MEMBERSHIP_H
#define PF_STORE_MEMBERSHIP_H

#include "store/queue.h"

/* Batches to be checked. Start from zero. */
typedef struct {
    pf_buf checks; /* pointers */
} pf_membership;

/* Notes a request that has its batch, if its job's packed spec has an audience. Runs no statement. */
void pf_membership_add(pf_membership *membership, const pf_lease_request *request, pf_str packed_spec);

/* Changes the batches, in memory and in the store, and forgets them. */
void pf_membership_check(pf_membership *membership, pf_store *store);

#endif
