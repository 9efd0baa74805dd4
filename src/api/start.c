/* Each step is a task, which cancels the repeats that the last step found and reads more batches, and then work in the
 * thread pool, where the set of endpoints may wait for its file. The task that finds no more batches starts the job. */
#include "api/start.h"

#include "intake/endpoint_set.h"
#include "store/audience.h"
#include "store/origins.h"
#include "store/repeats.h"

enum {
    BATCHES_PER_STEP = 8,
    SET_MEMORY = PF_ENDPOINT_SET_MEMORY / 4, /* several jobs may be starting at once */
};

typedef struct {
    pf_api_request *request;
    pf_api_request_step on_started;
    char *folder;
    pf_task task;
    uv_work_t work;
    bool over;

    pf_endpoint_set *endpoints;
    uint64_t total; /* of the job, when the set was begun */
    int64_t after_id;
    pf_batch *batches[BATCHES_PER_STEP]; /* their repeats are marked in their outcomes */
    size_t count;
} starter;

static void take_step(starter *self);

static void free_batches(starter *self)
{
    while (self->count > 0) {
        pf_batch_free(self->batches[--self->count]);
    }
}

static pf_err read_on(starter *self, pf_store *store, pf_why *why)
{
    const pf_job *job = &self->request->job;
    size_t count = BATCHES_PER_STEP;

    /* An upload that ended meanwhile can have batches among those that were passed. */
    if (!self->endpoints || job->total != self->total) {
        pf_endpoint_set_free(self->endpoints);
        self->endpoints = pf_endpoint_set_new(SET_MEMORY, self->folder);
        self->total = job->total;
        self->after_id = 0;
    }
    pf_err err = pf_store_read(store, job->seq, self->after_id, 1U << PF_PENDING, self->batches, &count, why);
    self->count = err ? 0 : count;
    return err;
}

static pf_err run_step(pf_task *task, pf_store *store)
{
    starter *self = PF_CONTAINER(task, starter, task);
    pf_api_request *request = self->request;
    pf_job *job = &request->job;

    pf_err err = pf_store_cancel_repeats(store, request->job_id, self->batches, self->count, job, &task->why);
    free_batches(self);
    if (!err && job->state == PF_JOB_DRAFT && job->spec.dedupe) {
        err = read_on(self, store, &task->why);
    }
    self->over = err || self->count == 0;
    if (err || !self->over || (err = pf_store_job_start(store, request->job_id, job, &task->why))) {
        return err;
    }
    err = job->resolving ? pf_audience_wake(store, job, &task->why) : PF_OK;
    return err ? err : pf_store_explain_jobs(store, job, 1, &task->why);
}

static void find_repeats(uv_work_t *work)
{
    starter *self = PF_CONTAINER(work, starter, work);
    bool needs_keys = self->request->job.spec.message.has_payload;

    for (size_t i = 0; i < self->count; i++) {
        pf_batch *batch = self->batches[i];
        for (uint32_t n = 0; n < batch->count && !self->task.err; n++) {
            bool repeated = false;
            pf_row row;
            pf_batch_row(batch, n, &row);
            /* A row that will not be sent must not stand in the way of a later one that can be. */
            if (batch->outcomes[n].status == PF_PENDING && (row.p256dh || !needs_keys)) {
                self->task.err = pf_endpoint_set_add(self->endpoints, row.endpoint, &repeated, &self->task.why);
            }
            if (repeated) {
                batch->outcomes[n].reason = PF_REASON_DUPLICATE;
            }
        }
        self->after_id = batch->id;
    }
}

static void conclude(starter *self)
{
    pf_api_request *request = self->request;
    pf_api_request_step on_started = self->on_started;

    request->task.err = self->task.err;
    request->task.why = self->task.why;
    free_batches(self);
    pf_endpoint_set_free(self->endpoints);
    free(self->folder);
    free(self);
    if (request->job.resolving) {
        pf_list_upkeep_wake(request->api->services->list_upkeep, PF_CHORE_RESOLVE);
    }
    on_started(request);
    pf_api_request_release(request);
}

static void on_searched(uv_work_t *work, int status)
{
    starter *self = PF_CONTAINER(work, starter, work);

    (void)status;
    if (!self->task.err && !self->request->exchange && self->request->api->stage == PF_API_CLOSING) {
        self->task.err = pf_fail(&self->task.why, PF_EIO, "the server is stopping");
    }
    (self->task.err ? conclude : take_step)(self);
}

static void on_step_done(pf_task *task)
{
    starter *self = PF_CONTAINER(task, starter, task);

    if (task->err || self->over) {
        conclude(self);
    } else {
        uv_queue_work(self->request->api->services->loop, &self->work, find_repeats, on_searched);
    }
}

static void take_step(starter *self)
{
    const pf_services *services = self->request->api->services;

    self->task = (pf_task){.run = run_step, .done = on_step_done, .reply_to = services->mailbox, .durable = true};
    pf_store_thread_post(services->store_thread, &self->task);
}

void pf_api_start_job(pf_api_request *request, pf_api_request_step on_started)
{
    starter *self = PF_NEW(starter);

    self->request = request;
    self->on_started = on_started;
    self->folder = pf_strdup(request->api->services->config->store.data_dir);
    pf_api_request_hold(request);
    take_step(self);
}
