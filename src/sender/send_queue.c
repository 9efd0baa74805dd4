#include "sender/send_queue.h"

#include <assert.h>

#include "sender/origin_limits.h"

enum {
    TURN_ROWS = 8
};

typedef struct {
    pf_send_job *job;
    pf_identity_limits *identity;
    uintptr_t turned_away; /* as wide as the others, since the key is compared as bytes */
} flow_key;

typedef struct pf_send_flow {
    flow_key key;
    pf_list link;
    pf_list slices;
    pf_heap_node node;
    bool asleep;
    int64_t turn;
    unsigned turn_taken;
    pf_credit credit;
} pf_send_flow;

void pf_send_queue_init(pf_send_queue *queue)
{
    *queue = (pf_send_queue){0};
    pf_list_init(&queue->all_flows);
}

void pf_send_queue_deinit(pf_send_queue *queue)
{
    assert(queue->waiting == 0);
    pf_map_deinit(&queue->flows);
    pf_heap_deinit(&queue->asleep);
    for (size_t i = 0; i < PF_SEND_PRIORITIES; i++) {
        pf_heap_deinit(&queue->ready[i]);
    }
}

static pf_str bytes_of(const flow_key *key)
{
    return (pf_str){(const char *)key, sizeof *key};
}

static pf_heap *ready_heap(pf_send_queue *queue, const pf_send_flow *flow)
{
    return &queue->ready[flow->key.job->priority];
}

static void go_to_back(pf_send_queue *queue, pf_send_flow *flow)
{
    flow->turn = queue->next_turn++;
    flow->turn_taken = 0;
    pf_heap_set(ready_heap(queue, flow), &flow->node, flow->turn);
}

void pf_send_queue_add(pf_send_queue *queue, pf_slice *slice)
{
    assert(slice->waiting_count > 0 && !slice->flow);
    flow_key key = {slice->job, slice->identity, slice->turned_away};
    pf_send_flow *flow = pf_map_get(&queue->flows, bytes_of(&key));

    if (!flow) {
        flow = PF_NEW(pf_send_flow);
        flow->key = key;
        pf_list_init(&flow->slices);
        pf_list_append(&queue->all_flows, &flow->link);
        pf_map_put(&queue->flows, bytes_of(&flow->key), flow);
        go_to_back(queue, flow);
    }
    slice->flow = flow;
    pf_list_append(&flow->slices, &slice->link);
    queue->waiting += slice->waiting_count;
}

void pf_send_queue_put_back(pf_send_queue *queue, pf_delivery *delivery)
{
    pf_slice *slice = delivery->slice;

    pf_list_append(slice->waiting.next, &delivery->link);
    slice->waiting_count++;
    if (slice->flow) {
        queue->waiting++;
    } else {
        pf_send_queue_add(queue, slice);
    }
    pf_list_remove(&slice->link);
    pf_list_append(slice->flow->slices.next, &slice->link);
}

void pf_send_queue_remove(pf_send_queue *queue, pf_delivery *delivery)
{
    pf_slice *slice = delivery->slice;
    pf_send_flow *flow = slice->flow;

    pf_list_remove(&delivery->link);
    queue->waiting--;
    if (--slice->waiting_count > 0) {
        return;
    }
    slice->flow = NULL;
    pf_list_remove(&slice->link);
    if (pf_list_empty(&flow->slices)) {
        pf_pace_refund(&slice->job->pace, &flow->credit, slice->job->rate / slice->job->nodes);
        pf_heap_remove(flow->asleep ? &queue->asleep : ready_heap(queue, flow), &flow->node);
        pf_map_remove(&queue->flows, bytes_of(&flow->key));
        pf_list_remove(&flow->link);
        free(flow);
    }
}

static pf_slice *first_slice(const pf_send_flow *flow)
{
    return PF_CONTAINER(flow->slices.next, pf_slice, link);
}

/* The identity is asked first, so that a flow which it holds back books none of its job's rate. */
static int64_t ready_at(pf_send_flow *flow, bool book, int64_t now_us)
{
    pf_send_job *job = flow->key.job;
    int64_t at_us = pf_identity_limits_ready_at(flow->key.identity, flow->key.turned_away, now_us);

    if (at_us <= now_us && job->rate > 0 && book &&
        !pf_pace_allow(&job->pace, &flow->credit, job->rate / job->nodes, first_slice(flow)->waiting_count, now_us)) {
        at_us = flow->credit.from_us;
    }
    return at_us;
}

static pf_send_flow *first_ready(pf_send_queue *queue, size_t priority, bool book, int64_t now_us)
{
    for (pf_heap_node *node; (node = pf_heap_first(&queue->ready[priority]));) {
        pf_send_flow *flow = PF_CONTAINER(node, pf_send_flow, node);
        int64_t at_us = ready_at(flow, book, now_us);
        if (at_us <= now_us) {
            return flow;
        }
        pf_heap_remove(&queue->ready[priority], node);
        pf_heap_set(&queue->asleep, node, MIN(at_us, now_us + PF_LONGEST_SLEEP_US));
        flow->asleep = true;
    }
    return NULL;
}

static void wake_flows(pf_send_queue *queue, int64_t now_us)
{
    while (pf_heap_least(&queue->asleep) <= now_us) {
        pf_send_flow *flow = PF_CONTAINER(pf_heap_pop(&queue->asleep, now_us), pf_send_flow, node);
        flow->asleep = false;
        pf_heap_set(ready_heap(queue, flow), &flow->node, flow->turn);
    }
}

bool pf_send_queue_ready(pf_send_queue *queue, bool book, int64_t now_us, int64_t *wake_us)
{
    wake_flows(queue, now_us);
    for (size_t priority = 0; priority < PF_SEND_PRIORITIES; priority++) {
        if (first_ready(queue, priority, book, now_us)) {
            return true;
        }
    }
    *wake_us = MIN(*wake_us, pf_heap_least(&queue->asleep));
    return false;
}

pf_slice *pf_send_queue_next(pf_send_queue *queue, int64_t now_us)
{
    pf_send_flow *chosen = NULL;

    wake_flows(queue, now_us);
    for (size_t priority = 0; priority < PF_SEND_PRIORITIES; priority++) {
        pf_send_flow *flow = first_ready(queue, priority, true, now_us);
        if (!chosen) {
            chosen = flow;
        } else if (flow && queue->overtaken[priority]++ >= PF_OVERTAKES) {
            queue->overtaken[priority] = 0;
            return first_slice(flow);
        }
    }
    return chosen ? first_slice(chosen) : NULL;
}

void pf_send_queue_take(pf_send_queue *queue, pf_delivery *delivery, bool end_turn, int64_t now_us)
{
    pf_send_flow *flow = delivery->slice->flow;

    flow->credit.messages -= flow->key.job->rate > 0;
    pf_identity_limits_send(flow->key.identity, flow->key.turned_away, now_us);
    /* Under a limit, eight rows could take minutes. */
    if (++flow->turn_taken == TURN_ROWS || end_turn || flow->key.identity->limited) {
        go_to_back(queue, flow);
    }
    pf_send_queue_remove(queue, delivery);
}

void pf_send_queue_each(pf_send_queue *queue, void (*visit)(void *context, pf_slice *slice), void *context)
{
    PF_LIST_EACH (link, &queue->all_flows) {
        /* The flow is freed with its last slice, so its head is not looked at after that visit. */
        pf_list *head = &PF_CONTAINER(link, pf_send_flow, link)->slices;
        for (pf_list *member = head->next; member;) {
            pf_list *next = member->next == head ? NULL : member->next;
            visit(context, PF_CONTAINER(member, pf_slice, link));
            member = next;
        }
    }
}
