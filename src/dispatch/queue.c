#include "dispatch/queue.h"

#include <assert.h>

enum {
    TURN_ROWS = 8
};

typedef struct pf_flow {
    pf_list link;
    pf_order *order;
    pf_list passes;
    unsigned turn_taken;
    pf_credit credit;
} pf_flow;

void pf_queue_init(pf_queue *queue)
{
    *queue = (pf_queue){0};
    for (size_t i = 0; i < PF_PRIORITY_COUNT; i++) {
        pf_list_init(&queue->flows[i]);
    }
}

static pf_flow *find_or_add_flow(pf_queue *queue, pf_order *order)
{
    PF_LIST_EACH (link, &queue->flows[order->priority]) {
        pf_flow *flow = PF_CONTAINER(link, pf_flow, link);
        if (flow->order == order) {
            return flow;
        }
    }
    pf_flow *flow = PF_NEW(pf_flow);
    flow->order = order;
    pf_list_init(&flow->passes);
    pf_list_append(&queue->flows[order->priority], &flow->link);
    return flow;
}

void pf_queue_add(pf_queue *queue, pf_pass *pass)
{
    assert(pass->waiting > 0 && !pass->flow);
    pass->flow = find_or_add_flow(queue, pass->parcel->order);
    pf_list_append(&pass->flow->passes, &pass->link);
    queue->waiting += pass->waiting;
}

void pf_queue_remove(pf_queue *queue, pf_pass *pass)
{
    pf_flow *flow = pass->flow;

    queue->waiting -= pass->waiting;
    pass->flow = NULL;
    pf_list_remove(&pass->link);
    if (pf_list_empty(&flow->passes)) {
        pf_list_remove(&flow->link);
        free(flow);
    }
}

void pf_queue_put_back(pf_queue *queue, pf_pass *pass, uint32_t row)
{
    pass->rows[pass->waiting++] = (uint16_t)row;
    if (pass->flow) {
        queue->waiting++;
    } else {
        pf_queue_add(queue, pass);
    }
    pf_list_remove(&pass->link);
    pf_list_append(pass->flow->passes.next, &pass->link);
}

static pf_pass *first_pass(const pf_flow *flow)
{
    return PF_CONTAINER(flow->passes.next, pf_pass, link);
}

/* The first flow of this priority that its job's rate does not hold back. */
static pf_flow *first_ready(pf_queue *queue, size_t priority, int64_t now_us, int64_t *wake_us)
{
    PF_LIST_EACH (link, &queue->flows[priority]) {
        pf_flow *flow = PF_CONTAINER(link, pf_flow, link);
        pf_order *order = flow->order;

        if (order->rate == 0 ||
            pf_pace_allow(&order->pace, &flow->credit, order->rate / order->nodes, first_pass(flow)->waiting, now_us)) {
            return flow;
        }
        *wake_us = MIN(*wake_us, flow->credit.from_us);
    }
    return NULL;
}

bool pf_queue_ready(pf_queue *queue, int64_t now_us, int64_t *wake_us)
{
    for (size_t priority = 0; priority < PF_PRIORITY_COUNT; priority++) {
        if (first_ready(queue, priority, now_us, wake_us)) {
            return true;
        }
    }
    return false;
}

static pf_flow *choose_flow(pf_queue *queue, int64_t now_us)
{
    pf_flow *chosen = NULL;
    int64_t unused_us = 0;

    for (size_t priority = 0; priority < PF_PRIORITY_COUNT; priority++) {
        pf_flow *flow = first_ready(queue, priority, now_us, &unused_us);
        if (!flow) {
            queue->overtaken[priority] = 0;
        } else if (!chosen) {
            chosen = flow;
        } else if (queue->overtaken[priority]++ >= PF_OVERTAKES) {
            queue->overtaken[priority] = 0;
            return flow;
        }
    }
    return chosen;
}

pf_pass *pf_queue_take(pf_queue *queue, int64_t now_us, uint32_t *row)
{
    pf_flow *flow = choose_flow(queue, now_us);
    if (!flow) {
        return NULL;
    }
    flow->credit.messages -= flow->order->rate > 0;
    if (++flow->turn_taken == TURN_ROWS) {
        flow->turn_taken = 0;
        pf_list_remove(&flow->link);
        pf_list_append(&queue->flows[flow->order->priority], &flow->link);
    }

    pf_pass *pass = first_pass(flow);
    *row = pf_pass_take(pass, now_us);
    queue->waiting--;
    if (pass->waiting == 0) {
        pf_queue_remove(queue, pass);
    }
    return pass;
}

void pf_queue_each(pf_queue *queue, void (*visit)(void *context, pf_pass *pass), void *context)
{
    for (size_t priority = 0; priority < PF_PRIORITY_COUNT; priority++) {
        PF_LIST_EACH (link, &queue->flows[priority]) {
            /* The flow is freed with its last pass, so its head is not looked at after that visit. */
            pf_list *head = &PF_CONTAINER(link, pf_flow, link)->passes;
            for (pf_list *member = head->next; member;) {
                pf_list *next = member->next == head ? NULL : member->next;
                visit(context, PF_CONTAINER(member, pf_pass, link));
                member = next;
            }
        }
    }
}

void pf_queue_sift(pf_queue *queue, pf_pass *pass, bool (*settled)(void *context, pf_pass *pass, uint32_t row),
                   void *context)
{
    queue->waiting -= pass->waiting;
    pf_pass_sift(pass, settled, context);
    queue->waiting += pass->waiting;
    if (pass->waiting == 0) {
        pf_queue_remove(queue, pass);
    }
}
