/* Making a new job from some rows of a finished one. They are read a few batches at a time and imported as an upload's
 * would be, so memory does not follow the job's size, and the new job appears whole or not at all. */
#include <openssl/sha.h>

#include "api/new_job.h"
#include "api/routes.h"
#include "base/json.h"
#include "intake/importer.h"

enum {
    BATCHES_PER_READ = 8,
    FEW_ROWS = 1000, /* a job of this size needs no place among the large uploads */
    USUAL_STATUSES = 1 << PF_FAILED | 1 << PF_EXPIRED,
};

typedef struct {
    unsigned statuses;
    int64_t old_seq;
    pf_new_job job;

    pf_importer *importer; /* holds the request */
    bool importer_told;    /* that the input has ended or broken off */
    pf_batch *batches[BATCHES_PER_READ];
    size_t count;
    int64_t after_id;
} retry;

static pf_err parse_statuses(const pf_json *value, unsigned *statuses, pf_why *why)
{
    bool is_array = value->type == PF_JSON_ARRAY;
    bool good = true;

    *statuses = 0;
    for (const pf_json *item = is_array ? value->first : value; item && good; item = is_array ? item->next : NULL) {
        unsigned named = 0;
        good = item->type == PF_JSON_STRING && pf_statuses_parse(item->text, &named);
        *statuses |= named;
    }
    if (!good || !*statuses || (*statuses & (1 << PF_PENDING | 1 << PF_INVALID))) {
        return pf_fail(
            why, PF_EINVAL,
            "status must be an array with one or more of failed, expired, rejected, cancelled, gone and accepted");
    }
    return PF_OK;
}

/* A misspelt member must not quietly resend to other rows than were meant. */
static pf_err parse_body(pf_str body, unsigned *statuses, pf_why *why)
{
    pf_json *tree = NULL;

    *statuses = USUAL_STATUSES;
    if (pf_str_trim(body).len == 0) {
        return PF_OK;
    }
    if (pf_json_parse(body, &tree, why)) {
        return PF_EINVAL;
    }
    const pf_json *member = tree->first;
    pf_err err = PF_OK;
    if (tree->type != PF_JSON_OBJECT || (member && (member->next || !pf_str_is(member->name, "status")))) {
        err = pf_fail(why, PF_EINVAL, "the body must be empty, or like {\"status\": [\"failed\", \"expired\"]}");
    } else if (member && member->type != PF_JSON_NULL) {
        err = parse_statuses(member, statuses, why);
    }
    pf_json_free(tree);
    return err;
}

static void free_batches(pf_api_request *request)
{
    retry *self = request->state;
    while (self->count > 0) {
        pf_batch_free(self->batches[--self->count]);
    }
}

static void abandon(pf_api_request *request)
{
    retry *self = request->state;
    if (self->importer && !self->importer_told) {
        self->importer_told = true;
        pf_importer_abort(self->importer);
    }
}

static void import_batch(const retry *self, const pf_batch *batch)
{
    for (uint32_t i = 0; i < batch->count; i++) {
        const pf_outcome *outcome = &batch->outcomes[i];
        pf_row row;
        pf_batch_row(batch, i, &row);
        /* Those that were left out on purpose stay out, though they count as cancelled. */
        bool left_out = row.defect || outcome->reason == PF_REASON_OPTED_OUT || outcome->reason == PF_REASON_DUPLICATE;
        if ((self->statuses & 1U << outcome->status) && !left_out) {
            pf_importer_add(self->importer, row, batch->origin);
        }
    }
}

static pf_err run_read(pf_api_request *request, pf_store *store, pf_why *why)
{
    retry *self = request->state;
    size_t count = BATCHES_PER_READ;

    pf_err err = pf_store_read(store, self->old_seq, self->after_id, self->statuses, self->batches, &count, why);
    self->count = err ? 0 : count;
    return err;
}

static void on_read(pf_api_request *request);

static void read_on(void *context)
{
    pf_api_request_store(context, false, run_read, on_read);
}

static void on_read(pf_api_request *request)
{
    retry *self = request->state;

    if (!self->importer || self->importer_told) {
        return;
    }
    if (request->task.err == PF_EINVAL) { /* what is stored is at fault, not the request */
        pf_api_request_refuse(request, (pf_head){.code = 500}, "%s", request->task.why.text);
    }
    if (pf_api_request_fail_if_task_failed(request)) {
        abandon(request);
        return;
    }
    if (self->count == 0) {
        self->importer_told = true;
        pf_importer_finish(self->importer);
        return;
    }
    for (size_t i = 0; i < self->count; i++) {
        import_batch(self, self->batches[i]);
        self->after_id = self->batches[i]->id;
    }
    free_batches(request);
    if (pf_importer_feed(self->importer, PF_STR(""))) {
        read_on(request);
    }
}

static pf_err adopt(void *context, pf_store *store, const pf_upload *rows, pf_why *why)
{
    pf_api_request *request = context;
    retry *self = request->state;
    return pf_new_job_create(&self->job, request, store, rows, why);
}

static void on_imported(void *context, pf_err err, const pf_why *why)
{
    pf_api_request *request = context;
    retry *self = request->state;

    self->importer = NULL;
    if (err) {
        pf_api_request_fail(request, err, why);
    } else {
        pf_new_job_accept(&self->job, request);
    }
    pf_api_request_leave(request);
    pf_api_request_release(request);
}

static void begin_import(pf_api_request *request)
{
    const pf_services *services = request->api->services;
    retry *self = request->state;
    pf_importer_options options = {
        .store_thread = services->store_thread,
        .mailbox = services->mailbox,
        .allowed_identities = request->grant->identities,
        .allowed_identity_count = request->grant->identity_count,
        .local_ms = &self->job.spec.local.time_ms,
        .rows_given = true,
        .context = request,
        .on_resume = read_on,
        .adopt = adopt,
        .on_done = on_imported,
    };
    pf_api_request_hold(request);
    self->importer = pf_importer_new(&options);
    read_on(request);
}

static void plan_job(retry *self, const pf_job *old)
{
    pf_job_spec *spec = &self->job.spec;
    pf_buf asked = {0};

    self->old_seq = old->seq;
    *spec = old->spec;
    spec->draft = false;
    spec->send_at_ms = 0; /* but zones in which `send_at_local` is still to come wait for it */
    memcpy(spec->retry_of, old->id, sizeof spec->retry_of);

    /* For an Idempotency-Key, two requests are the same if they ask for the same rows. No job's body looks like this.
     */
    pf_buf_printf(&asked, "retry %s %u", old->id, self->statuses);
    pf_must(SHA256((const uint8_t *)asked.ptr, asked.len, self->job.idempotency.digest));
    pf_buf_deinit(&asked);
}

static void on_job_read(pf_api_request *request)
{
    const pf_job *old = &request->job;

    if (pf_api_request_fail_if_task_failed(request)) {
        return;
    }
    if (old->damaged || !old->finished_ms) {
        pf_api_request_refuse(request, (pf_head){.code = 409}, "%s",
                              old->damaged ? "the stored job is damaged, so its message is not known"
                                           : "the job has not finished: wait for its finished_at, or cancel it");
        return;
    }
    plan_job(request->state, old);
    if (old->total <= FEW_ROWS) {
        begin_import(request);
    } else {
        pf_api_request_enter(request, &request->api->large_uploads, begin_import);
    }
}

static void on_body_read(pf_api_request *request)
{
    retry *self = request->state;
    pf_why why;

    if (parse_body(pf_buf_str(&request->body), &self->statuses, &why)) {
        pf_api_request_fail(request, PF_EINVAL, &why);
    } else {
        pf_api_request_store(request, false, pf_api_request_read_job, on_job_read);
    }
}

void pf_route_retry(pf_api_request *request)
{
    retry *self = PF_NEW(retry);

    request->state = self;
    request->on_left = abandon;
    request->on_free = free_batches;
    if (!pf_api_request_refuse_if_unready(request) && pf_new_job_init(&self->job, request)) {
        pf_api_request_read_body(request, on_body_read);
    }
}
