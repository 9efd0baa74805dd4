#include "scheduler/turns.h"

#include "sender/context.h"
#include "store/origins.h"

enum {
    WINDOW_US = 100000, /* ample for a distant store to come up with more */
    MOVING_US = 1000000,
    SMALL_SLICE_ROWS = 32,
    /* Smaller slices are no reason to open connections on another worker. */
    SPREADING_ROWS = PF_BATCH_ROWS / 4,
    BUDGET_PER_FLOW = 8192,

    PACE_LEAD_US = 500000,
    PACE_SLICE_US = 1500000,
    PACE_POLL_US = 50000,
    LIMITED_HOLD_S = 4,
    MIN_LIMITED_ROWS = 2,
    MIN_POSTPONEMENT_US = 1000000,

    KEEP_LEASE_US = 100000, /* for a row that is due this soon */
    READMIT_US = 1000000,
    RESCAN_US = 250000,
};

size_t pf_flow_limit(const pf_working_set *set)
{
    return MAX(set->budget / BUDGET_PER_FLOW, 8);
}

static size_t queue_limit(const pf_working_set *set)
{
    return set->budget / 8;
}

static pf_pacer *pacer_of(const pf_flow *flow)
{
    const pf_origin_limits *origin = flow->id.queue->origin;
    pf_held_job *job = flow->job;
    return job->send && job->send->rate > 0 ? &job->pacers[origin && origin->down] : NULL;
}

static double rate_of(const pf_held_job *job)
{
    return job->send->rate / job->send->nodes;
}

static int64_t length_us(const pf_held_job *job, size_t rows)
{
    return (int64_t)MIN((double)rows * 1e6 / rate_of(job), 1e14);
}

static size_t paced_slice_rows(const pf_held_job *job)
{
    return (size_t)MIN(MAX(rate_of(job) * PACE_SLICE_US / 1e6 / (double)MAX(job->flow_count, 1), 1), PF_BATCH_ROWS);
}

/* Learnt limits. */

/* SIZE_MAX if the class is under no limit. */
static size_t allowance(const pf_working_set *set, const pf_row_class *class)
{
    pf_limit limit = pf_identity_limits_get(class->identity, class->turned_away, set->now_us);
    if (!limit.active) {
        return SIZE_MAX;
    }
    return limit.paused_until_us > set->now_us + PF_TENURE_US
               ? MIN_LIMITED_ROWS
               : MAX((size_t)(limit.rate * LIMITED_HOLD_S), MIN_LIMITED_ROWS);
}

size_t pf_row_class_room(const pf_working_set *set, const pf_flow *flow, const pf_row_class *class)
{
    size_t most = allowance(set, class);
    if (most == SIZE_MAX) {
        return most;
    }
    size_t slices = 0;
    PF_LIST_EACH (link, &flow->slices) {
        slices += PF_CONTAINER(link, pf_held_slice, flow_link)->class == class;
    }
    /* A flow with none of these rows waiting may go a little over, or those that have some would keep it out. */
    if (class->waiting_rows >= most) {
        return slices == 0 && class->waiting_rows < 2 * most;
    }
    if (pacer_of(flow) && class != flow->id.queue->usual && slices >= 2) {
        return 0;
    }
    return MIN(most - class->waiting_rows, MAX(most / MAX(flow->id.queue->flow_count, 2), 1));
}

int64_t pf_row_class_postpone(const pf_working_set *set, pf_row_class *class, size_t rows)
{
    pf_limit limit = pf_identity_limits_get(class->identity, class->turned_away, set->now_us);
    int64_t latest_us = set->now_us + PF_MAX_POSTPONEMENT_US;
    int64_t from_us = MAX(class->postponed_until_us, MAX(limit.paused_until_us, set->now_us + MIN_POSTPONEMENT_US));

    from_us = MIN(from_us, latest_us);
    class->postponed_until_us = from_us + (int64_t)((double)rows * 1e6 / MAX(limit.rate, PF_MIN_LEARNT_RATE));
    class->postponed_until_us = MIN(class->postponed_until_us, latest_us);
    /* Scattered, so that batches do not always come back in the same order. */
    class->spot += 0x9e3779b9;
    return from_us - (from_us - set->now_us) / 4 * (class->spot >> 24) / 256;
}

/* Reviews. */

bool pf_lease_is_over(const pf_working_set *set, const pf_lease *lease)
{
    return lease->out_count == lease->result_count && !lease->requested &&
           (lease->lost || lease->flow->leaving || lease->due_us > set->now_us + KEEP_LEASE_US);
}

void pf_lease_review(pf_working_set *set, pf_lease *lease)
{
    if ((lease->result_count > lease->saving_count || pf_lease_is_over(set, lease)) && !lease->releasing &&
        pf_list_empty(&lease->dirty_link)) {
        pf_list_append(&set->dirty, &lease->dirty_link);
    }
}

static pf_memory_part part_for(const pf_working_set *set, const pf_held_queue *queue)
{
    return queue->drained_us && set->now_us - queue->drained_us < MOVING_US ? PF_MEMORY_MOVING : PF_MEMORY_UNPROVEN;
}

static bool may_be_served(const pf_working_set *set, const pf_held_queue *queue)
{
    return !pf_list_empty(&queue->wanting) && queue->waiting_bytes + queue->promised_bytes < queue_limit(set) &&
           (!queue->usual || queue->usual->waiting_rows + queue->promised_rows < allowance(set, queue->usual));
}

static void list_for_turn(pf_working_set *set, pf_held_queue *queue)
{
    if (!may_be_served(set, queue)) {
        pf_list_remove(&queue->turn_link);
    } else if (pf_list_empty(&queue->turn_link)) {
        pf_list_append(&set->turns[queue->key.priority][part_for(set, queue)], &queue->turn_link);
    }
}

void pf_held_queue_review(pf_working_set *set, pf_held_queue *queue)
{
    bool unexplored = queue->walking || queue->stale;

    if (queue->flow_count == 0 && !unexplored && !queue->paging) {
        pf_held_queue_free(set, queue);
        return;
    }
    list_for_turn(set, queue);
    /* As many newcomers are let in as there are residents, so that neither kind gets most of the turns. */
    if (!unexplored || queue->paging || queue->flow_count >= pf_flow_limit(set) ||
        queue->newcomers > MAX(queue->page_size / 2, queue->residents)) {
        pf_list_remove(&queue->walk_link);
    } else if (pf_list_empty(&queue->walk_link)) {
        pf_list_append(&set->walks, &queue->walk_link);
    }
}

static bool is_readable(const pf_lease *lease)
{
    return !lease->lost && !lease->releasing && !lease->requested;
}

/* The lease whose rows are due first, or NULL. */
static pf_lease *earliest_lease(const pf_flow *flow)
{
    pf_lease *earliest = NULL;

    PF_LIST_EACH (link, &flow->leases) {
        pf_lease *lease = PF_CONTAINER(link, pf_lease, flow_link);
        if (is_readable(lease) && lease->due_us < (earliest ? earliest->due_us : INT64_MAX)) {
            earliest = lease;
        }
    }
    return earliest;
}

/* A job that may pause itself sends an origin no more than it takes to judge. */
static size_t rows_before_verdict(const pf_flow *flow)
{
    if (!flow->job->pause_on_trouble || !flow->first_replies.open) {
        return SIZE_MAX;
    }
    return PF_TROUBLE_REPLIES - MIN(flow->first_replies.count + flow->rows_out, PF_TROUBLE_REPLIES);
}

static bool is_plentiful(const pf_working_set *set, const pf_held_queue *queue, pf_memory_part part)
{
    return pf_memory_used(set, part) < pf_memory_limit(set, part) / 2 && queue->waiting_bytes < queue_limit(set) / 2;
}

/* Slices under a learnt limit do not count, unless they are a paced job's usual kind: their class bounds them, and the
 * flow may have other rows. */
static bool is_running_low(const pf_working_set *set, const pf_flow *flow)
{
    const pf_held_queue *queue = flow->id.queue;
    size_t slices = flow->requests;
    bool paced = pacer_of(flow) != NULL;

    if (rows_before_verdict(flow) == 0) {
        return false;
    }
    if (queue->waiting_rows + queue->promised_rows < queue->window && flow->proven &&
        part_for(set, queue) == PF_MEMORY_MOVING) {
        return true;
    }
    PF_LIST_EACH (link, &flow->slices) {
        const pf_row_class *class = PF_CONTAINER(link, pf_held_slice, flow_link)->class;
        slices += (paced && class == queue->usual) || allowance(set, class) == SIZE_MAX;
    }
    return slices < (flow->proven || paced || is_plentiful(set, queue, PF_MEMORY_UNPROVEN) ? 2 * flow->spread : 1);
}

static void leave(pf_working_set *set, pf_flow *flow)
{
    pf_held_queue *queue = flow->id.queue;

    flow->leaving = true;
    queue->residents -= flow->resident;
    queue->newcomers -= flow->newcomer;
    flow->resident = flow->newcomer = flow->has_turn = false;
    pf_list_remove(&flow->turn_link);
    pf_heap_remove(&set->flow_timers, &flow->timer);
    set->rescan_us = MIN(set->rescan_us, set->now_us + RESCAN_US);
    PF_LIST_EACH (link, &flow->leases) {
        pf_lease_review(set, PF_CONTAINER(link, pf_lease, flow_link));
    }
}

void pf_flow_withdraw(pf_working_set *set, pf_flow *flow)
{
    leave(set, flow);
    PF_LIST_EACH (link, &flow->leases) {
        PF_LIST_EACH (member, &PF_CONTAINER(link, pf_lease, flow_link)->slices) {
            pf_held_slice_recall(set, PF_CONTAINER(member, pf_held_slice, lease_link));
        }
    }
}

/* A flow that has had a turn stays for another only while there is room. Otherwise the walk brings it back in turn. */
static void ask_for_turn(pf_working_set *set, pf_flow *flow)
{
    pf_held_queue *queue = flow->id.queue;

    if (flow->served && (queue->residents >= pf_flow_limit(set) / 4 ||
                         (!flow->resident && !pf_memory_has_room(set, PF_MEMORY_RECORDS, queue->key.priority, 0)))) {
        leave(set, flow);
        return;
    }
    queue->residents += flow->served && !flow->resident;
    flow->resident |= flow->served;
    pf_list_append(&queue->wanting, &flow->turn_link);
}

static void set_timer(pf_working_set *set, pf_flow *flow, const pf_lease *earliest)
{
    if (!earliest) {
        pf_heap_remove(&set->flow_timers, &flow->timer);
    } else if (flow->leaving && !flow->timer.place) {
        /* Its lease can last as long as a stalled request, and the rest of that batch must not. */
        pf_heap_set(&set->flow_timers, &flow->timer, MAX(earliest->due_us, set->now_us + READMIT_US));
    } else if (!flow->leaving && earliest->due_us > set->now_us) {
        pf_heap_set(&set->flow_timers, &flow->timer, earliest->due_us);
    }
}

void pf_flow_review(pf_working_set *set, pf_flow *flow)
{
    pf_held_queue *queue = flow->id.queue;

    if (flow->requests > 0) {
        return;
    }
    const pf_lease *earliest = earliest_lease(flow);
    bool has_rows = !flow->leaving && (!flow->dry || (earliest && earliest->due_us <= set->now_us));
    if (!has_rows) {
        pf_list_remove(&flow->turn_link);
    } else if (pf_list_empty(&flow->turn_link) && is_running_low(set, flow)) {
        ask_for_turn(set, flow);
    }
    set_timer(set, flow, earliest);
    if ((flow->leaving || flow->dry) && pf_list_empty(&flow->leases) && pf_list_empty(&flow->judged_link)) {
        pf_flow_free(set, flow);
    }
    pf_held_queue_review(set, queue);
}

/* Jobs with a rate. */

static bool is_paced_out(const pf_working_set *set, const pf_flow *flow)
{
    const pf_pacer *pacer = pacer_of(flow);
    return pacer && !flow->has_turn &&
           (pacer->read_until_us > set->now_us + PACE_LEAD_US || !pf_list_empty(&pacer->waiting));
}

static void wait_for_pacer(pf_working_set *set, pf_flow *flow)
{
    pf_pacer *pacer = pacer_of(flow);

    pf_list_append(&pacer->waiting, &flow->turn_link);
    if (!pacer->timer.place) {
        pf_heap_set(&set->pacer_timers, &pacer->timer, pacer->read_until_us - PACE_LEAD_US);
    }
}

/* Gives out as many turns as the rate affords. A flow may be slow to use its turn, so the pacer soon looks again. */
static void on_pacer_timer(pf_working_set *set, pf_pacer *pacer)
{
    int64_t until_us = MAX(pacer->read_until_us, set->now_us);
    int64_t step_us = MIN(length_us(pacer->job, paced_slice_rows(pacer->job)), PACE_SLICE_US);

    for (pf_list *link; until_us <= set->now_us + PACE_LEAD_US && (link = pf_list_pop(&pacer->waiting));
         until_us += step_us) {
        pf_flow *flow = PF_CONTAINER(link, pf_flow, turn_link);
        flow->has_turn = true;
        pf_list_append(flow->id.queue->wanting.next, link);
        list_for_turn(set, flow->id.queue);
    }
    if (!pf_list_empty(&pacer->waiting)) {
        pf_heap_set(&set->pacer_timers, &pacer->timer,
                    MAX(pacer->read_until_us - PACE_LEAD_US, set->now_us + PACE_POLL_US));
    }
}

/* Turns. */

static size_t slice_rows(const pf_working_set *set, const pf_flow *flow, pf_memory_part part)
{
    const pf_held_queue *queue = flow->id.queue;
    size_t rows = is_plentiful(set, queue, part) ? PF_BATCH_ROWS
                                                 : MAX(part == PF_MEMORY_MOVING ? queue->window : 0, SMALL_SLICE_ROWS);

    rows = MIN(MIN(rows, PF_BATCH_ROWS), MAX(queue_limit(set) / 2 / queue->row_bytes, 1));
    rows = MIN(rows, rows_before_verdict(flow));
    return pacer_of(flow) ? MIN(rows, paced_slice_rows(flow->job)) : rows;
}

size_t pf_turn_rows(const pf_working_set *set, const pf_turn *turn)
{
    const pf_flow *flow = turn->flow;
    return flow->leaving || is_paced_out(set, flow) ? 0 : slice_rows(set, flow, turn->part);
}

void pf_turn_took(const pf_working_set *set, const pf_turn *turn, size_t rows)
{
    pf_pacer *pacer = pacer_of(turn->flow);

    turn->flow->has_turn = false;
    turn->flow->served |= rows > 0;
    if (pacer) {
        pacer->read_until_us = MAX(pacer->read_until_us, set->now_us) + length_us(pacer->job, rows);
    }
}

static void refund_pacer(pf_working_set *set, const pf_flow *flow, size_t rows)
{
    pf_pacer *pacer = pacer_of(flow);

    if (pacer) {
        pacer->read_until_us -= length_us(pacer->job, rows);
        pf_heap_set(&set->pacer_timers, &pacer->timer, pacer->read_until_us - PACE_LEAD_US);
    }
}

/* Takes the queue's next flow, and reckons what it will bring. False if that flow had to wait for its pacer. */
static bool choose_flow(pf_working_set *set, pf_held_queue *queue, pf_turn *turn, size_t *promised)
{
    pf_flow *flow = PF_CONTAINER(pf_list_pop(&queue->wanting), pf_flow, turn_link);
    pf_lease *lease = earliest_lease(flow);

    queue->newcomers -= flow->newcomer;
    flow->newcomer = false;
    /* It waits with a lease, even if it must take one now for no rows: that is how nodes know to share the rate. */
    turn->lease = lease && lease->due_us <= set->now_us ? lease : NULL;
    if (turn->lease && is_paced_out(set, flow)) {
        wait_for_pacer(set, flow);
        return false;
    }
    turn->flow = flow;
    if (turn->lease) {
        turn->lease->requested = true;
    }
    size_t rows = flow->job->send ? (size_t)MIN(slice_rows(set, flow, turn->part), MAX(flow->job->total, 1)) : 1;
    rows = queue->usual ? MAX(MIN(rows, pf_row_class_room(set, flow, queue->usual)), 1) : rows;
    queue->promised_rows += rows;
    queue->promised_bytes += rows * queue->row_bytes;
    *promised += rows * queue->row_bytes;
    flow->requests++;
    if (rows == PF_BATCH_ROWS && flow->resident && !flow->dry && rows_before_verdict(flow) == SIZE_MAX &&
        !pacer_of(flow) && is_running_low(set, flow)) {
        pf_list_append(&queue->wanting, &flow->turn_link);
    }
    return true;
}

bool pf_turns_waiting(const pf_working_set *set)
{
    for (pf_priority priority = 0; priority < PF_PRIORITY_COUNT; priority++) {
        for (pf_memory_part part = 0; part <= PF_MEMORY_MOVING; part++) {
            if (!pf_list_empty(&set->turns[priority][part]) && pf_memory_has_room(set, part, priority, 0)) {
                return true;
            }
        }
    }
    return false;
}

size_t pf_turns_choose(pf_working_set *set, pf_turn *turns, size_t max)
{
    size_t promised[PF_PRIORITY_COUNT][2] = {0};
    size_t count = 0;

    for (bool progress = true; progress;) {
        progress = false;
        for (size_t line = 0; line < 2 * (size_t)PF_PRIORITY_COUNT && count < max; line++) {
            pf_priority priority = (pf_priority)(line / 2);
            pf_memory_part part = (pf_memory_part)(line % 2);
            pf_list *link;
            if (!pf_memory_has_room(set, part, priority, promised[priority][part]) ||
                !(link = pf_list_pop(&set->turns[priority][part]))) {
                continue;
            }
            pf_held_queue *queue = PF_CONTAINER(link, pf_held_queue, turn_link);
            turns[count].part = part;
            count += may_be_served(set, queue) && choose_flow(set, queue, &turns[count], &promised[priority][part]);
            pf_held_queue_review(set, queue);
            progress = true;
        }
    }
    return count;
}

void pf_turn_end(const pf_turn *turn, bool taken)
{
    pf_flow *flow = turn->flow;
    pf_held_queue *queue = flow->id.queue;

    flow->requests--;
    queue->promised_rows = queue->promised_bytes = 0;
    if (turn->lease) {
        turn->lease->requested = false;
    }
    pf_list_remove(&flow->turn_link);
    if (!taken && !flow->leaving) {
        pf_list_append(queue->wanting.next, &flow->turn_link);
    }
}

/* The queue's rate is what it sent during this slice's wait, as BBR measures a path. */
void pf_turns_slice_drained(pf_working_set *set, pf_held_slice *slice)
{
    pf_lease *lease = slice->lease;
    pf_flow *flow = lease->flow;
    pf_held_queue *queue = flow->id.queue;

    pf_held_slice_drained(set, slice);
    if (lease->blocked) {
        lease->due_us = MIN(lease->due_us, set->now_us);
    }
    if (slice->slice.recalled) {
        refund_pacer(set, flow, slice->rows);
        return;
    }
    queue->drained_rows += slice->rows;
    set->first_drain_us = queue->drained_us ? set->first_drain_us : set->now_us;
    queue->drained_us = set->now_us;
    queue->window = (size_t)((queue->drained_rows - slice->drained_before) * WINDOW_US /
                             (uint64_t)MAX(set->now_us - slice->given_us, WINDOW_US / 8));
    flow->proven = true;
    if (slice->rows >= SPREADING_ROWS) {
        flow->spread = pf_origin_sender_count(queue->origin, set->worker_count);
    }
}

/* Timers. */

static bool is_crowded(const pf_working_set *set, pf_memory_part part)
{
    for (pf_priority priority = 0; priority < PF_PRIORITY_COUNT; priority++) {
        if (!pf_list_empty(&set->turns[priority][part]) && !pf_memory_has_room(set, part, priority, 0)) {
            return true;
        }
    }
    return false;
}

/* Rows of an audience are read again because their subscribers may have left it. */
static void check_slice(pf_working_set *set, pf_held_slice *slice)
{
    pf_flow *flow = slice->lease->flow;
    size_t most = pf_list_empty(&slice->flow_link) ? SIZE_MAX : allowance(set, slice->class);
    bool old = set->now_us - slice->given_us >= PF_TENURE_US;
    const pf_held_queue *queue = flow->id.queue;
    bool in_the_way =
        is_crowded(set, slice->part) ||
        (slice->rows > SMALL_SLICE_ROWS && !pf_list_empty(&queue->wanting) && queue->waiting_bytes >= queue_limit(set));

    if ((old && (flow->job->has_audience || in_the_way)) ||
        (most != SIZE_MAX && slice->class->waiting_rows > 2 * most)) {
        pf_held_slice_recall(set, slice);
    }
    slice->check_us = set->now_us + PF_SLICE_CHECK_US;
    pf_list_remove(&slice->check_link);
    pf_list_append(&set->checks, &slice->check_link);
    pf_flow_review(set, flow);
}

static void on_expiry(pf_working_set *set, pf_held_job *job)
{
    /* The job can be freed with its last flow, so its head is not looked at after that. */
    pf_list *link = job->flows.next;
    for (size_t left = job->flow_count; left > 0; left--) {
        pf_flow *flow = PF_CONTAINER(link, pf_flow, job_link);
        link = link->next;
        pf_flow_withdraw(set, flow);
        pf_flow_review(set, flow);
    }
}

static void on_flow_timer(pf_working_set *set, pf_flow *flow)
{
    if (flow->leaving) {
        flow->leaving = flow->served = false;
    }
    pf_flow_review(set, flow);
}

int64_t pf_turns_tick(pf_working_set *set)
{
    for (pf_heap_node *node; (node = pf_heap_pop(&set->expiries, set->now_us));) {
        on_expiry(set, PF_CONTAINER(node, pf_held_job, expiry));
    }
    for (pf_heap_node *node; (node = pf_heap_pop(&set->flow_timers, set->now_us));) {
        on_flow_timer(set, PF_CONTAINER(node, pf_flow, timer));
    }
    for (pf_heap_node *node; (node = pf_heap_pop(&set->pacer_timers, set->now_us));) {
        on_pacer_timer(set, PF_CONTAINER(node, pf_pacer, timer));
    }
    int64_t check_us = INT64_MAX;
    while (!pf_list_empty(&set->checks) && check_us == INT64_MAX) {
        pf_held_slice *slice = PF_CONTAINER(set->checks.next, pf_held_slice, check_link);
        if (slice->check_us <= set->now_us) {
            check_slice(set, slice);
        } else {
            check_us = slice->check_us;
        }
    }
    return MIN(MIN(check_us, pf_heap_least(&set->expiries)),
               MIN(pf_heap_least(&set->flow_timers), pf_heap_least(&set->pacer_timers)));
}
