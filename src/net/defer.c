#include "net/defer.h"

static void on_check_closed(uv_handle_t *handle)
{
    pf_agenda *agenda = handle->data;
    agenda->last_task->run(agenda->last_task);
}

static void on_idle_closed(uv_handle_t *handle)
{
    pf_agenda *agenda = handle->data;
    uv_close((uv_handle_t *)&agenda->check, on_check_closed);
}

static void on_check(uv_check_t *check)
{
    pf_agenda *agenda = check->data;

    pf_list due;
    pf_list_init(&due);
    pf_list_splice(&due, &agenda->tasks);
    for (pf_list *link; (link = pf_list_pop(&due));) {
        pf_task *task = PF_CONTAINER(link, pf_task, link);
        task->run(task);
    }

    if (pf_list_empty(&agenda->tasks)) {
        uv_check_stop(&agenda->check);
        uv_idle_stop(&agenda->idle);
        if (agenda->last_task) {
            uv_close((uv_handle_t *)&agenda->idle, on_idle_closed);
        }
    }
}

static void on_idle(uv_idle_t *idle)
{
    (void)idle;
}

static void wake(pf_agenda *agenda)
{
    uv_check_start(&agenda->check, on_check);
    uv_idle_start(&agenda->idle, on_idle);
}

void pf_agenda_init(pf_agenda *agenda, uv_loop_t *loop)
{
    uv_check_init(loop, &agenda->check);
    uv_idle_init(loop, &agenda->idle);
    agenda->check.data = agenda;
    agenda->idle.data = agenda;
    agenda->last_task = NULL;
    pf_list_init(&agenda->tasks);
}

void pf_agenda_close(pf_agenda *agenda, pf_task *last_task)
{
    agenda->last_task = last_task;
    wake(agenda);
}

void pf_agenda_add(pf_agenda *agenda, pf_task *task)
{
    if (pf_list_empty(&agenda->tasks)) {
        wake(agenda);
    }
    if (pf_list_empty(&task->link)) {
        pf_list_append(&agenda->tasks, &task->link);
    }
}

void pf_free_handle_data(uv_handle_t *handle)
{
    free(handle->data);
}
