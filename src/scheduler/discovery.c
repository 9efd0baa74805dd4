#include "scheduler/discovery.h"

#include "scheduler/turns.h"

enum {
    FIRST_PAGE_FLOWS = 16,
    EVICTION_PERIOD_US = 250000,
    FIRST_TENURE_US = 60000000,
    /* Roughly, for sizing pages. */
    QUEUE_BYTES = 5000,
    FLOW_BYTES = 600,
};

void pf_discovery_note_work(pf_discovery *discovery, int64_t job_seq)
{
    discovery->newest_job = MAX(discovery->newest_job, job_seq);
    for (size_t i = 0; i < PF_PRIORITY_COUNT; i++) {
        discovery->scans[i].again = true;
    }
}

static bool has_room(const pf_working_set *set, pf_priority priority, size_t promised)
{
    return pf_memory_has_room(set, PF_MEMORY_RECORDS, priority, promised);
}

static bool only_awaits_replies(const pf_held_queue *queue)
{
    if (queue->waiting_rows > 0) {
        return false;
    }
    PF_LIST_EACH (link, &queue->flows) {
        const pf_flow *flow = PF_CONTAINER(link, pf_flow, queue_link);
        if (!flow->dry && !flow->leaving) {
            return false;
        }
    }
    return true;
}

/* A queue that has sent all that it holds may always look for more, or stalled requests would keep other jobs out. The
 * limit on requests in flight bounds what that takes. */
static bool may_page(const pf_working_set *set, const pf_held_queue *queue, size_t promised)
{
    return has_room(set, queue->key.priority, promised) || only_awaits_replies(queue);
}

/* Whether there is looking to do that memory allows, or with `blocked`, that it does not. */
static bool wants_look(const pf_discovery *discovery, const pf_working_set *set, bool blocked)
{
    for (pf_priority priority = 0; priority < PF_PRIORITY_COUNT; priority++) {
        const pf_scan *scan = &discovery->scans[priority];
        if ((scan->active || scan->again) && has_room(set, priority, 0) != blocked) {
            return true;
        }
    }
    PF_LIST_EACH (link, &set->walks) {
        if (may_page(set, PF_CONTAINER(link, pf_held_queue, walk_link), 0) != blocked) {
            return true;
        }
    }
    return false;
}

bool pf_discovery_has_work(const pf_discovery *discovery, const pf_working_set *set)
{
    return wants_look(discovery, set, false);
}

static void plan_scan(pf_discovery *discovery, const pf_working_set *set, pf_priority priority, pf_queue_page *page)
{
    pf_scan *scan = &discovery->scans[priority];

    *page = (pf_queue_page){.queues = discovery->queues[priority]};
    if ((scan->active || scan->again) && has_room(set, priority, 0)) {
        if (!scan->active) {
            *scan = (pf_scan){.cursor.priority = priority, .active = true, .scatter = scan->evicted};
        }
        page->count = MIN(MAX(pf_memory_limit(set, PF_MEMORY_RECORDS) / 8 / QUEUE_BYTES, 2), PF_QUEUES_PER_PAGE);
    }
    page->after = scan->cursor;
    page->after.priority = priority;
    discovery->queues_asked[priority] = page->count;
}

/* A walk ends at the jobs that are newer than itself, so that a stream of them cannot keep it from the older ones. */
static void begin_walk(const pf_discovery *discovery, pf_held_queue *queue, int64_t after_job)
{
    queue->walking = true;
    queue->stale = after_job > 0;
    queue->cursor = after_job;
    queue->walk_end = discovery->newest_job;
}

void pf_discovery_plan(pf_discovery *discovery, pf_working_set *set, pf_survey *survey)
{
    size_t flows = 0;

    for (pf_priority priority = 0; priority < PF_PRIORITY_COUNT; priority++) {
        plan_scan(discovery, set, priority, &survey->queue_pages[priority]);
    }
    survey->flow_pages = discovery->pages;
    survey->flow_page_count = 0;
    PF_LIST_EACH (link, &set->walks) {
        pf_held_queue *queue = PF_CONTAINER(link, pf_held_queue, walk_link);
        size_t most = has_room(set, queue->key.priority, flows * FLOW_BYTES) ? pf_flow_limit(set) / 4 : 1;
        queue->page_size = MIN(MAX(queue->page_size, FIRST_PAGE_FLOWS), most);
        if (survey->flow_page_count == PF_FLOW_PAGES_PER_ROUND || flows + queue->page_size > PF_FLOWS_PER_ROUND) {
            break;
        }
        if (!may_page(set, queue, flows * FLOW_BYTES)) {
            continue;
        }
        if (!queue->walking) {
            begin_walk(discovery, queue, 0);
        }
        queue->paging = true;
        pf_list_remove(link);
        discovery->paged[survey->flow_page_count] = queue;
        discovery->pages[survey->flow_page_count++] =
            (pf_flow_page){&queue->key, queue->cursor, &discovery->jobs[flows], queue->page_size};
        flows += queue->page_size;
    }
}

/* The queue is `paging`, so the flow's review cannot free it. */
static void admit(pf_discovery *discovery, pf_working_set *set, pf_held_queue *queue, int64_t job_seq)
{
    pf_flow *flow = pf_flow_find(set, queue, job_seq);

    discovery->newest_job = MAX(discovery->newest_job, job_seq);
    if (!flow || flow->leaving) {
        flow = flow ? flow : pf_flow_new(set, queue, job_seq);
        flow->leaving = flow->served = false;
        flow->newcomer = pf_list_empty(&flow->slices);
        queue->newcomers += flow->newcomer;
    }
    flow->dry = false;
    pf_flow_review(set, flow);
}

static void apply_flow_page(pf_discovery *discovery, pf_working_set *set, pf_held_queue *queue,
                            const pf_flow_page *page)
{
    for (size_t i = 0; i < page->count; i++) {
        admit(discovery, set, queue, page->jobs[i]);
        queue->cursor = page->jobs[i];
    }
    if (page->count < queue->page_size) {
        queue->walking = false;
        return;
    }
    queue->page_size = MIN(queue->page_size * 2, PF_MAX_FLOWS_PER_PAGE);
    if (queue->cursor > queue->walk_end) {
        queue->walking = false;
        queue->stale = true;
    }
}

/* A queue that is dropped forgets its place. While that is happening, walks begin at points spread over the jobs by
 * steps of the golden ratio, or the oldest jobs would get every turn. */
static void apply_queue(pf_discovery *discovery, pf_working_set *set, const pf_ready_queue *found, bool scatter)
{
    pf_held_queue *queue = pf_held_queue_find(set, &found->key);
    bool known = queue != NULL;
    bool paging = known && queue->paging;

    queue = known ? queue : pf_held_queue_new(set, &found->key);
    queue->paging = true;
    if (!known && scatter && found->more_jobs) {
        double share = (discovery->spot += 0x9e3779b9) / 4294967296.0;
        int64_t span = MAX(discovery->newest_job - found->first_job, 0) + 1;
        begin_walk(discovery, queue, found->first_job - 1 + (int64_t)(share * (double)span));
    } else {
        if (!queue->walking && (!found->more_jobs || !known)) {
            admit(discovery, set, queue, found->first_job);
        }
        queue->stale |= found->more_jobs || queue->walking;
    }
    queue->paging = paging;
    pf_held_queue_review(set, queue);
}

void pf_discovery_apply(pf_discovery *discovery, pf_working_set *set, const pf_survey *survey, bool ok)
{
    for (size_t i = 0; i < survey->flow_page_count; i++) {
        pf_held_queue *queue = discovery->paged[i];
        if (ok) {
            apply_flow_page(discovery, set, queue, &survey->flow_pages[i]);
        }
        queue->paging = false;
        pf_held_queue_review(set, queue);
    }
    for (size_t priority = 0; ok && priority < PF_PRIORITY_COUNT; priority++) {
        const pf_queue_page *page = &survey->queue_pages[priority];
        pf_scan *scan = &discovery->scans[priority];
        for (size_t i = 0; i < page->count; i++) {
            apply_queue(discovery, set, &page->queues[i], scan->scatter);
            scan->cursor = page->queues[i].key;
        }
        scan->active &= page->count == discovery->queues_asked[priority];
    }
}

static void evict(pf_discovery *discovery, pf_working_set *set, pf_held_queue *queue)
{
    discovery->scans[queue->key.priority].evicted |= queue->flow_count > 1 || queue->walking;
    queue->walking = queue->stale = false;
    queue->since_us = set->now_us;
    pf_list_remove(&queue->link);
    pf_list_append(&set->queues, &queue->link);

    queue->paging = true;
    PF_LIST_EACH (link, &queue->flows) {
        pf_flow *flow = PF_CONTAINER(link, pf_flow, queue_link);
        pf_flow_withdraw(set, flow);
        pf_flow_review(set, flow);
    }
    queue->paging = false;
    set->rescan_us = MIN(set->rescan_us, set->now_us);
    pf_held_queue_review(set, queue);
}

/* With more origins than sockets, a first connection can take longer than the tenure. Were every queue to give way
 * before it had one, nothing would be sent. So they stay while that line is moving. */
static bool awaits_first_turn(const pf_working_set *set, const pf_held_queue *queue)
{
    return !queue->drained_us && set->first_drain_us && set->now_us - set->first_drain_us < PF_TENURE_US / 3 &&
           set->now_us - queue->since_us < FIRST_TENURE_US;
}

int64_t pf_discovery_tick(pf_discovery *discovery, pf_working_set *set)
{
    if (set->now_us >= set->rescan_us) {
        set->rescan_us = INT64_MAX;
        pf_discovery_note_work(discovery, 0);
    }
    if (!wants_look(discovery, set, true)) {
        return set->rescan_us;
    }
    if (set->now_us >= discovery->eviction_us) {
        discovery->eviction_us = set->now_us + EVICTION_PERIOD_US;
        size_t bytes = 0;
        /* Each queue visited either ends the loop or is left for good, so those moved to the end are not met again. */
        for (pf_list *link = set->queues.next;
             link != &set->queues && bytes < pf_memory_limit(set, PF_MEMORY_RECORDS) / 8;) {
            pf_held_queue *queue = PF_CONTAINER(link, pf_held_queue, link);
            link = link->next;
            if (set->now_us - queue->since_us < PF_TENURE_US) {
                break;
            }
            if (!queue->paging && !awaits_first_turn(set, queue) &&
                (set->now_us - queue->drained_us >= PF_TENURE_US || queue->window < PF_BATCH_ROWS / 8)) {
                bytes += QUEUE_BYTES + queue->flow_count * FLOW_BYTES;
                evict(discovery, set, queue);
            }
        }
    }
    return MIN(set->rescan_us, discovery->eviction_us);
}
