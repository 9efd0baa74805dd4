/* Nodes and what they hold.
 *
 * Leases and uploads belong to a node's session, so one write renews them all. A session lasts until another node finds
 * it past its time and removes it; whatever belongs to no session is then freed. A node that finds its session gone
 * starts another, under the same checks as a new node. On a store that is not shared, there is one session for each run
 * of the process, and it never runs out. */
#ifndef PF_STORE_NODES_H
#define PF_STORE_NODES_H

#include "store/db.h"
#include "store/session.h"

/* Ends this node's session and frees what it holds. */
void pf_session_leave(pf_store *store);

/* Asks, without waiting, whether any node has lapsed; and frees what such nodes hold. */
void pf_nodes_ask_lapsed(pf_store *store, int64_t *found);
void pf_nodes_reap(pf_store *store);

/* Ends the leases that a query locks and gives as batch and job, and queues the batches that have pending rows. Returns
 * how many there were. */
size_t pf_leases_take_back(pf_store *store, const char *sql, const pf_value *args);

#endif
