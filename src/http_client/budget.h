/* Shares a limited number of sockets among one loop's pools.
 *
 * Every connection holds a permit. A pool with no connection of any use queues for one, first come first served. While
 * anyone queues, idle connections are closed, least recently used first. Then busy ones that have had their turn are
 * asked to finish, starting with those longest without a reply. The liveliest are spared, up to half the budget, so
 * that a crowd of dead origins cannot send a working one to the back of the queue.
 *
 * Further connections of a pool never queue, and leave a quarter of the budget to first ones. */
#ifndef PF_HTTP_CLIENT_BUDGET_H
#define PF_HTTP_CLIENT_BUDGET_H

#include "net/defer.h"

typedef enum {
    PF_SOCKET_PASSING, /* being dialled or wound up, and so not to be disturbed */
    PF_SOCKET_BUSY,
    PF_SOCKET_IDLE,
} pf_socket_use;

typedef struct pf_socket_permit {
    pf_list link;
    pf_socket_use use;
    uint64_t since_ms; /* when it was first usable; 0 before */
    /* Asks the holder to take no more requests, and to release the permit when it has none. An idle one does so before
     * returning. */
    void (*give_way)(struct pf_socket_permit *permit);
} pf_socket_permit;

typedef struct pf_claim {
    pf_list link;
    void (*on_granted)(struct pf_claim *claim); /* it has left the queue, and must call pf_budget_take() now */
} pf_claim;

typedef struct {
    size_t max_sockets, sockets, busy_count;
    pf_list claims, idle, busy;
    pf_defer_queue *deferred;
    pf_deferred review;
    uv_timer_t timer;
} pf_budget;

void pf_budget_init(pf_budget *budget, uv_loop_t *loop, pf_defer_queue *deferred, size_t max_sockets);

/* Its memory must last until the defer queue has closed. */
void pf_budget_deinit(pf_budget *budget);

/* Whether a pool may take its first permit now. If not, `claim`, whose link is initialised, is queued. */
bool pf_budget_claim(pf_budget *budget, pf_claim *claim);
void pf_budget_withdraw(pf_claim *claim);

/* Whether a further permit may be taken now. May close an idle connection to make it so. */
bool pf_budget_spare(pf_budget *budget);

void pf_budget_take(pf_budget *budget, pf_socket_permit *permit);
void pf_budget_release(pf_budget *budget, pf_socket_permit *permit);

/* Makes the permit the last of its kind to be asked to give way. */
void pf_budget_mark(pf_budget *budget, pf_socket_permit *permit, pf_socket_use use);

#endif
