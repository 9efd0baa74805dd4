#include "net/defer.h"

enum {
    COSTLY_TASKS_PER_TURN = 8
};

static void on_check_closed(uv_handle_t *handle)
{
    pf_defer_queue *deferred = handle->data;
    deferred->last->run(deferred->last);
}

static void on_idle_closed(uv_handle_t *handle)
{
    pf_defer_queue *deferred = handle->data;
    uv_close((uv_handle_t *)&deferred->check, on_check_closed);
}

static void on_check(uv_check_t *check)
{
    pf_defer_queue *deferred = check->data;

    pf_list due;
    pf_list_init(&due);
    pf_list_splice(&due, &deferred->tasks);
    for (int i = 0; i < COSTLY_TASKS_PER_TURN && !pf_list_empty(&deferred->costly_tasks); i++) {
        pf_list_append(&due, pf_list_pop(&deferred->costly_tasks));
    }
    for (pf_list *link; (link = pf_list_pop(&due));) {
        pf_deferred *task = PF_CONTAINER(link, pf_deferred, link);
        task->run(task);
    }

    if (pf_list_empty(&deferred->tasks) && pf_list_empty(&deferred->costly_tasks)) {
        uv_check_stop(&deferred->check);
        uv_idle_stop(&deferred->idle);
        if (deferred->last) {
            uv_close((uv_handle_t *)&deferred->idle, on_idle_closed);
        }
    }
}

static void on_idle(uv_idle_t *idle)
{
    (void)idle;
}

static void wake(pf_defer_queue *deferred)
{
    uv_check_start(&deferred->check, on_check);
    uv_idle_start(&deferred->idle, on_idle);
}

void pf_defer_queue_init(pf_defer_queue *deferred, uv_loop_t *loop)
{
    uv_check_init(loop, &deferred->check);
    uv_idle_init(loop, &deferred->idle);
    deferred->check.data = deferred;
    deferred->idle.data = deferred;
    deferred->last = NULL;
    pf_list_init(&deferred->tasks);
    pf_list_init(&deferred->costly_tasks);
}

void pf_defer_queue_close(pf_defer_queue *deferred, pf_deferred *last)
{
    deferred->last = last;
    wake(deferred);
}

void pf_defer(pf_defer_queue *deferred, pf_deferred *task)
{
    if (pf_list_empty(&deferred->tasks)) {
        wake(deferred);
    }
    if (pf_list_empty(&task->link)) {
        pf_list_append(&deferred->tasks, &task->link);
    }
}

void pf_defer_costly(pf_defer_queue *deferred, pf_deferred *task)
{
    wake(deferred);
    if (pf_list_empty(&task->link)) {
        pf_list_append(&deferred->costly_tasks, &task->link);
    }
}

void pf_free_handle_data(uv_handle_t *handle)
{
    free(handle->data);
}
