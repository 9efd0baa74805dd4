/* Which pushes of a tracked job were shown and clicked. Each row has a bit for either, so a report that comes twice, or
 * to two nodes, counts once. The totals come with pf_store_explain_jobs(). */
#ifndef PF_STORE_ENGAGEMENT_H
#define PF_STORE_ENGAGEMENT_H

#include "base/map.h"
#include "store/store.h"

/* Reports on their way to the store. A zeroed one is empty and ready. */
typedef struct {
    pf_map words; /* each has the bits of 64 neighbouring rows */
    struct pf_engagement_word *oldest, *newest;
} pf_engagement;

void pf_engagement_deinit(pf_engagement *reports); /* leaves it empty and ready */

/* What was clicked was also shown. */
void pf_engagement_add(pf_engagement *reports, const char *job_id, uint64_t index, bool clicked);

/* Moves the oldest words, up to `max`, to one that is empty. */
void pf_engagement_move(pf_engagement *to, pf_engagement *from, size_t max);

/* In a transaction of its own. It may be repeated. Reports on jobs that have been erased are dropped. */
PF_MUST_USE pf_err pf_engagement_save(pf_store *store, pf_engagement *reports, pf_why *why);

#endif
