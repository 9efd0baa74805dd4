/* Finds the work in the store, a page at a time, however much there is. One thread only.
 *
 * For each priority a scan goes through the queues that have a batch ready, and for each queue a walk goes through its
 * jobs. Either waits where it is when memory is short, so everything is reached in turn; and if it has to wait, queues
 * that have not moved for a while are dropped to make room. */
#ifndef PF_SCHEDULER_DISCOVERY_H
#define PF_SCHEDULER_DISCOVERY_H

#include "scheduler/working_set.h"

enum {
    PF_QUEUES_PER_PAGE = 128,
    PF_MAX_FLOWS_PER_PAGE = 256,
    PF_FLOW_PAGES_PER_ROUND = 64,
    PF_FLOWS_PER_ROUND = 1024,
};

typedef struct {
    pf_queue_key cursor;
    bool active;
    bool again;   /* work may have appeared behind the cursor */
    bool evicted; /* a queue was dropped in the middle of its walk, since the scan before this one began */
    bool scatter;
} pf_scan;

/* Zeroed is ready. */
typedef struct {
    pf_scan scans[PF_PRIORITY_COUNT];
    int64_t newest_job;
    uint32_t spot;
    int64_t eviction_us;

    /* This round's. */
    pf_ready_queue queues[PF_PRIORITY_COUNT][PF_QUEUES_PER_PAGE];
    size_t queues_asked[PF_PRIORITY_COUNT];
    pf_flow_page pages[PF_FLOW_PAGES_PER_ROUND];
    pf_held_queue *paged[PF_FLOW_PAGES_PER_ROUND];
    int64_t jobs[PF_FLOWS_PER_ROUND];
} pf_discovery;

/* Batches may have become ready. `job_seq` may be 0. */
void pf_discovery_note_work(pf_discovery *discovery, int64_t job_seq);

bool pf_discovery_has_work(const pf_discovery *discovery, const pf_working_set *set);

/* Fills in the survey's pages, and afterwards takes in what was found, or that the survey failed. */
void pf_discovery_plan(pf_discovery *discovery, pf_working_set *set, pf_survey *survey);
void pf_discovery_apply(pf_discovery *discovery, pf_working_set *set, const pf_survey *survey, bool ok);

/* Makes room if that is needed. Returns when to be called again. */
int64_t pf_discovery_tick(pf_discovery *discovery, pf_working_set *set);

#endif
