#include "http_client/budget.h"

enum {
    TURN_MS = 1000, /* long enough that a handshake is a small part of a connection's life */
    REVIEW_MS = 100,
};

static void ask_to_give_way(pf_budget *budget, pf_socket_permit *permit)
{
    pf_budget_mark(budget, permit, PF_SOCKET_PASSING);
    permit->give_way(permit);
}

static bool close_oldest_idle(pf_budget *budget)
{
    if (pf_list_empty(&budget->idle)) {
        return false;
    }
    ask_to_give_way(budget, PF_CONTAINER(budget->idle.next, pf_socket_permit, link));
    return true;
}

/* Asks one holder for each claim. Those asked may be slow to finish, so each tick asks others. */
static void on_timer(uv_timer_t *timer)
{
    pf_budget *budget = timer->data;
    const pf_list *claim = budget->claims.next;
    size_t candidates = budget->busy_count - MIN(budget->busy_count, budget->max_sockets / 2);

    PF_LIST_EACH (link, &budget->busy) {
        pf_socket_permit *permit = PF_CONTAINER(link, pf_socket_permit, link);
        if (claim == &budget->claims || candidates-- == 0) {
            break;
        }
        if (uv_now(timer->loop) - permit->since_ms >= TURN_MS) {
            ask_to_give_way(budget, permit);
            claim = claim->next;
        }
    }
    pf_defer(budget->deferred, &budget->review);
}

static void review(pf_deferred *task)
{
    pf_budget *budget = PF_CONTAINER(task, pf_budget, review);

    while (!pf_list_empty(&budget->claims)) {
        if (budget->sockets < budget->max_sockets) {
            pf_claim *claim = PF_CONTAINER(pf_list_pop(&budget->claims), pf_claim, link);
            claim->on_granted(claim);
        } else if (!close_oldest_idle(budget)) {
            if (!uv_is_active((uv_handle_t *)&budget->timer)) {
                uv_timer_start(&budget->timer, on_timer, REVIEW_MS, 0);
            }
            return;
        }
    }
}

static void review_if_claimed(pf_budget *budget)
{
    if (!pf_list_empty(&budget->claims)) {
        pf_defer(budget->deferred, &budget->review);
    }
}

void pf_budget_init(pf_budget *budget, uv_loop_t *loop, pf_defer_queue *deferred, size_t max_sockets)
{
    *budget = (pf_budget){.max_sockets = MAX(max_sockets, 1), .deferred = deferred};
    pf_list_init(&budget->claims);
    pf_list_init(&budget->idle);
    pf_list_init(&budget->busy);
    pf_deferred_init(&budget->review, review);
    uv_timer_init(loop, &budget->timer);
    budget->timer.data = budget;
}

void pf_budget_deinit(pf_budget *budget)
{
    pf_deferred_cancel(&budget->review);
    uv_close((uv_handle_t *)&budget->timer, NULL);
}

bool pf_budget_claim(pf_budget *budget, pf_claim *claim)
{
    if (pf_list_empty(&budget->claims) && budget->sockets < budget->max_sockets) {
        return true;
    }
    if (pf_list_empty(&claim->link)) {
        pf_list_append(&budget->claims, &claim->link);
        review_if_claimed(budget);
    }
    return false;
}

void pf_budget_withdraw(pf_claim *claim)
{
    pf_list_remove(&claim->link);
}

bool pf_budget_spare(pf_budget *budget)
{
    if (!pf_list_empty(&budget->claims)) {
        return false;
    }
    while (budget->sockets >= budget->max_sockets - budget->max_sockets / 4) {
        if (!close_oldest_idle(budget)) {
            return false;
        }
    }
    return true;
}

void pf_budget_take(pf_budget *budget, pf_socket_permit *permit)
{
    pf_list_init(&permit->link);
    permit->use = PF_SOCKET_PASSING;
    permit->since_ms = 0;
    budget->sockets++;
}

void pf_budget_release(pf_budget *budget, pf_socket_permit *permit)
{
    pf_budget_mark(budget, permit, PF_SOCKET_PASSING);
    budget->sockets--;
    review_if_claimed(budget);
}

void pf_budget_mark(pf_budget *budget, pf_socket_permit *permit, pf_socket_use use)
{
    if (permit->since_ms == 0) {
        permit->since_ms = uv_now(budget->timer.loop);
    }
    budget->busy_count -= permit->use == PF_SOCKET_BUSY;
    permit->use = use;
    pf_list_remove(&permit->link);
    if (use == PF_SOCKET_BUSY) {
        budget->busy_count++;
        pf_list_append(&budget->busy, &permit->link);
    } else if (use == PF_SOCKET_IDLE) {
        pf_list_append(&budget->idle, &permit->link);
        review_if_claimed(budget);
    }
}
