/* A node's heartbeat: squares what it holds with what the store says, and trades news with the other nodes. */
#ifndef PF_DISPATCH_RENEWAL_H
#define PF_DISPATCH_RENEWAL_H

#include "dispatch/stock.h"

/* Renews the stock's leases, and recalls those that are lost or cancelled. On a shared store it also divides rates
 * among the nodes, and exchanges origins' pauses. */
PF_MUST_USE pf_err pf_renew_leases(pf_stock *stock, pf_store *store, pf_why *why);

#endif
