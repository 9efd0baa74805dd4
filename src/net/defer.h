/* Work put off until the end of a loop turn. It is how the client keeps its promise that no callback runs from inside
 * a call, and how many events in one turn lead to one decision. */
#ifndef PF_NET_DEFER_H
#define PF_NET_DEFER_H

#include <uv.h>

#include "base/list.h"

typedef struct pf_task {
    pf_list link;
    void (*run)(struct pf_task *task);
} pf_task;

typedef struct {
    uv_check_t check;
    uv_idle_t idle; /* keeps the loop from sleeping while tasks wait */
    pf_list tasks;
    pf_task *last_task;
} pf_agenda;

void pf_agenda_init(pf_agenda *agenda, uv_loop_t *loop);

/* Once no task is left, closes the handles and runs `last_task`, which may free the agenda. */
void pf_agenda_close(pf_agenda *agenda, pf_task *last_task);

/* Tasks run in the order added. One added by a task runs in the next turn; one that is already waiting keeps its
 * place. */
void pf_agenda_add(pf_agenda *agenda, pf_task *task);

static inline void pf_task_init(pf_task *task, void (*run)(pf_task *task))
{
    pf_list_init(&task->link);
    task->run = run;
}

static inline void pf_task_cancel(pf_task *task)
{
    pf_list_remove(&task->link);
}

/* A close callback for a handle whose `data` is the allocation that holds it. */
void pf_free_handle_data(uv_handle_t *handle);

#endif
