/* Work put off until the end of a loop turn. It is how the client keeps its promise that no callback runs from inside
 * a call, and how many events in one turn lead to one decision. */
#ifndef PF_NET_DEFER_H
#define PF_NET_DEFER_H

#include <uv.h>

#include "base/list.h"

typedef struct pf_deferred {
    pf_list link;
    void (*run)(struct pf_deferred *task);
} pf_deferred;

typedef struct {
    uv_check_t check;
    uv_idle_t idle; /* keeps the loop from sleeping while tasks wait */
    pf_list tasks;
    pf_list costly_tasks;
    pf_deferred *last;
} pf_defer_queue;

void pf_defer_queue_init(pf_defer_queue *deferred, uv_loop_t *loop);

/* Once no task is left, closes the handles and runs `last`, which may free the defer queue. */
void pf_defer_queue_close(pf_defer_queue *deferred, pf_deferred *last);

/* Tasks run in the order added. One added by a task runs in the next turn; one that is already waiting keeps its
 * place. */
void pf_defer(pf_defer_queue *deferred, pf_deferred *task);

/* For a task that takes a millisecond or so. Only a few run in each turn, so that a thousand hold up no other work. */
void pf_defer_costly(pf_defer_queue *deferred, pf_deferred *task);

static inline void pf_deferred_init(pf_deferred *task, void (*run)(pf_deferred *task))
{
    pf_list_init(&task->link);
    task->run = run;
}

static inline void pf_deferred_cancel(pf_deferred *task)
{
    pf_list_remove(&task->link);
}

/* A close callback for a handle whose `data` is the allocation that holds it. */
void pf_free_handle_data(uv_handle_t *handle);

#endif
