/* What the store's thread does between transactions. */
#ifndef PF_STORE_UPKEEP_H
#define PF_STORE_UPKEEP_H

#include "store/store.h"

/* Whether a write as large as real ones gets all the way to disk. */
PF_MUST_USE pf_err pf_store_probe(pf_store *store, pf_why *why);

/* Whether the connection answers. */
PF_MUST_USE pf_err pf_store_ping(pf_store *store, pf_why *why);

/* Renews the node's session if nothing else has for a while, so that a node that is only taking uploads keeps them. */
PF_MUST_USE pf_err pf_store_stay_alive(pf_store *store, pf_why *why);

/* Adds other nodes' events to the store's. PF_ESTORE if the connection turns out to be lost. */
PF_MUST_USE pf_err pf_store_hear(pf_store *store, pf_why *why);

#endif
