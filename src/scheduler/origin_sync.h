/* Keeps what this node knows of origins in step with the store, and through it with other nodes and later runs.
 * One thread only. */
#ifndef PF_SCHEDULER_ORIGIN_SYNC_H
#define PF_SCHEDULER_ORIGIN_SYNC_H

#include "scheduler/working_set.h"
#include "store/origins.h"

typedef struct {
    int64_t node;        /* tells this run's limits from others' */
    int64_t last_resume; /* the latest that has been obeyed */
    bool listen;         /* there may be news */
    int64_t quiet_until_us;
    pf_origin_exchange exchange;
    uint64_t hearings;     /* exchanges that listened */
    pf_origin_news *heard; /* in the last of them */
    size_t heard_count;
    bool exchanging;
} pf_origin_sync;

void pf_origin_sync_init(pf_origin_sync *sync);
void pf_origin_sync_deinit(pf_origin_sync *sync);

/* When it next wants a round; INT64_MAX for never. */
int64_t pf_origin_sync_due_us(const pf_origin_sync *sync, const pf_working_set *set);

/* Does nothing unless it is due. It takes the store-wide lock if it has anything to tell, so it goes late in a round.
 */
PF_MUST_USE pf_err pf_origin_sync_run(pf_origin_sync *sync, pf_working_set *set, pf_store *store, pf_why *why);

/* After the round, and before its rows are given out. */
void pf_origin_sync_finish(pf_origin_sync *sync, pf_working_set *set, bool committed);

#endif
