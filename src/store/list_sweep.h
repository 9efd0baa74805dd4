/* Erasing what lists no longer keep, in bounded steps. Each is for a task that is `alone`. */
#ifndef PF_STORE_LIST_SWEEP_H
#define PF_STORE_LIST_SWEEP_H

#include "store/lists.h"

/* What a step of the lists' upkeep did. */
typedef struct {
    bool worked;     /* and there may be more to do at once */
    int64_t wait_ms; /* otherwise, if not 0: until there will be */
    uint64_t pruned;
    uint64_t spared_origins;
} pf_upkeep_step;

/* The subscriptions of deleted lists. */
PF_MUST_USE pf_err pf_lists_empty_trash(pf_store *store, pf_upkeep_step *step, pf_why *why);

/* Subscriptions that have been gone for longer than the options' `keep_gone_ms`. */
PF_MUST_USE pf_err pf_lists_expire_gone(pf_store *store, pf_upkeep_step *step, pf_why *why);

#endif
