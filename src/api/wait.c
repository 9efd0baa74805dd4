/* A job is read when its first waiter comes, when the store says that it has finished, and when a waiter's time is up.
 * It is also polled, in case that event is lost: each job the less often the more there are, so that waiting costs the
 * store a bounded amount. An event can overtake the answer to a read, so one during a read asks for one more. */
#include "api/wait.h"

#include "store/origins.h"

enum {
    MIN_POLL_MS = 1000,
    POLL_MS_PER_JOB = 20,
    FRESH_MS = 100, /* a read this recent will do for a waiter whose time is up */
};

typedef struct {
    pf_list link;
    pf_api *api;
    char id[PF_JOB_ID_SIZE];
    int64_t seq;          /* 0 until the first read is back */
    pf_list waiting, due; /* requests; the due ones are answered by the next read to come back */
    uv_timer_t timer;
    uint64_t read_ms;
    bool reading;
    bool read_again;
    pf_task task;
    pf_job job; /* the store thread's while `reading` */
} awaited_job;

static void read_job(awaited_job *self);

static void on_timer_closed(uv_handle_t *timer)
{
    awaited_job *self = timer->data;
    pf_api *api = self->api;
    free(self);
    pf_api_release(api);
}

static bool close_if_unwanted(awaited_job *self)
{
    if (!pf_list_empty(&self->waiting) || !pf_list_empty(&self->due)) {
        return false;
    }
    pf_list_remove(&self->link);
    pf_map_remove(&self->api->awaited_by_id, pf_str_of(self->id));
    uv_close((uv_handle_t *)&self->timer, on_timer_closed);
    return true;
}

static void answer_due(awaited_job *self)
{
    for (pf_list *link; (link = pf_list_pop(&self->due));) {
        pf_api_request *request = PF_CONTAINER(link, pf_api_request, wait_link);
        request->task.err = self->task.err;
        request->task.why = self->task.why;
        if (!self->task.err) {
            request->job = self->job;
        }
        pf_api_request_after(request, 0, NULL);
        request->on_waited(request);
    }
}

static void on_timer(uv_timer_t *timer)
{
    read_job(timer->data);
}

static pf_err run_read(pf_task *task, pf_store *store)
{
    awaited_job *self = PF_CONTAINER(task, awaited_job, task);
    pf_err err = pf_store_job_get(store, self->id, &self->job, &task->why);
    return err ? err : pf_store_explain_jobs(store, &self->job, 1, &task->why);
}

static void on_read(pf_task *task)
{
    awaited_job *self = PF_CONTAINER(task, awaited_job, task);
    pf_api *api = self->api;
    /* A wait that has begun sits out a database's restart. */
    bool ended = task->err ? task->err != PF_ESTORE || self->seq == 0 : self->job.finished_ms != 0;

    self->reading = false;
    self->read_ms = uv_now(api->services->loop);
    if (!task->err) {
        self->seq = self->job.seq;
    }
    if (ended || api->stage == PF_API_CLOSING) {
        pf_list_splice(&self->due, &self->waiting);
    }
    answer_due(self);
    if (!close_if_unwanted(self)) {
        uint64_t poll_ms = MAX(MIN_POLL_MS, POLL_MS_PER_JOB * api->awaited_by_id.count);
        uv_timer_start(&self->timer, on_timer, self->read_again ? 0 : poll_ms, 0);
    }
}

static void read_job(awaited_job *self)
{
    const pf_services *services = self->api->services;

    self->read_again = self->reading;
    if (self->reading || close_if_unwanted(self)) {
        return;
    }
    self->reading = true;
    uv_timer_stop(&self->timer);
    self->task = (pf_task){
        .run = run_read, .done = on_read, .reply_to = services->mailbox, .kind = PF_TASK_READ, .job_id = self->id};
    pf_store_thread_post(services->store_thread, &self->task);
}

static void on_time_up(pf_api_request *request)
{
    awaited_job *self = pf_map_get(&request->api->awaited_by_id, pf_str_of(request->job_id));

    pf_list_remove(&request->wait_link);
    pf_list_append(&self->due, &request->wait_link);
    if (self->reading) {
        return;
    }
    if (uv_now(self->timer.loop) - self->read_ms < FRESH_MS) {
        answer_due(self);
    } else {
        read_job(self);
    }
}

static awaited_job *await_job(pf_api *api, const char *id)
{
    awaited_job *self = PF_NEW(awaited_job);

    self->api = api;
    pf_str_copy(self->id, sizeof self->id, pf_str_of(id));
    pf_list_init(&self->waiting);
    pf_list_init(&self->due);
    uv_timer_init(api->services->loop, &self->timer);
    self->timer.data = self;
    pf_list_append(&api->awaited, &self->link);
    pf_map_put(&api->awaited_by_id, pf_str_of(self->id), self);
    pf_api_hold(api);
    return self;
}

void pf_wait_for_job(pf_api_request *request, pf_api_request_step on_waited)
{
    pf_api *api = request->api;
    awaited_job *known = pf_map_get(&api->awaited_by_id, pf_str_of(request->job_id));
    awaited_job *self = known ? known : await_job(api, request->job_id);

    request->on_waited = on_waited;
    pf_list_append(&self->waiting, &request->wait_link);
    pf_api_request_after(request, request->query.wait_ms, on_time_up);
    if (!known) {
        read_job(self);
    }
}

void pf_wait_wake(pf_api *api, int64_t job_seq)
{
    PF_LIST_EACH (link, &api->awaited) {
        awaited_job *self = PF_CONTAINER(link, awaited_job, link);
        if (job_seq == 0 || self->seq == 0 || self->seq == job_seq) {
            read_job(self);
        }
    }
}
