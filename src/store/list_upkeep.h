/* Runs the lists' background work, a step at a time among the store's other tasks. Every step is a transaction that
 * records its own progress, so any node carries on where another stopped. For one loop's thread. */
#ifndef PF_STORE_LIST_UPKEEP_H
#define PF_STORE_LIST_UPKEEP_H

#include "store/thread.h"

typedef struct pf_list_upkeep pf_list_upkeep;

pf_list_upkeep *pf_list_upkeep_new(uv_loop_t *loop, pf_store_thread *store_thread, pf_mailbox *mailbox);

/* Lets the steps under way end. Waking it does nothing from then on. */
void pf_list_upkeep_stop(pf_list_upkeep *upkeep, void (*on_stopped)(void *context), void *context);

/* After on_stopped. Takes NULL. */
void pf_list_upkeep_free(pf_list_upkeep *upkeep);

typedef enum {
    PF_CHORE_RESOLVE,
    PF_CHORE_PRUNE,
    PF_CHORE_EXPIRE,
    PF_CHORE_EMPTY_TRASH,
    PF_CHORE_COUNT,
} pf_list_chore;

/* Has it look for such work soon. It also looks every so often, which finds what other nodes have left. */
void pf_list_upkeep_wake(pf_list_upkeep *upkeep, pf_list_chore which);

typedef struct {
    uint64_t pruned;
    uint64_t spared_origins; /* once for each job */
} pf_list_upkeep_counts;

/* What this node has done since it started. */
pf_list_upkeep_counts pf_list_upkeep_counted(const pf_list_upkeep *upkeep);

#endif
