/* Submitting a job, and adding subscriptions to a draft. */
#include "api/new_job.h"
#include "api/render.h"
#include "api/routes.h"
#include "api/start.h"
#include "api/upload.h"
#include "intake/importer.h"
#include "store/origins.h"

typedef struct {
    pf_api_upload upload;
    bool creating; /* a job, rather than rows for one */
    pf_new_job job;
    bool held; /* the job is made as a draft, and started once its repeats are cancelled */
    pf_buf audience_users;
    pf_importer *importer;
    pf_reader_report report; /* of rows for a draft */
} submission;

/* On the store thread. Only now is the job known, since its members come in any order. */
static pf_err adopt(void *context, pf_store *store, const pf_upload *rows, pf_why *why)
{
    pf_api_request *request = context;
    submission *self = request->state;
    pf_idempotency *idempotency = self->job.idempotency.key ? &self->job.idempotency : NULL;

    if (self->creating) {
        self->held = self->job.spec.dedupe && !self->job.spec.draft && rows->pending > 1;
        self->job.spec.draft |= self->held;
        return pf_new_job_create(&self->job, request, store, rows, why);
    }
    if (self->report.only_results && request->job.spec.message.has_payload) {
        return pf_fail(why, PF_EINVAL, PF_RESULTS_AS_INPUT);
    }
    pf_err err = pf_store_job_extend(store, request->job_id, rows, idempotency, &request->job, why);
    return err || !request->job.spec.local.time_ms ? err : pf_store_explain_jobs(store, &request->job, 1, why);
}

static void reply_extended(pf_api_request *request)
{
    const submission *self = request->state;
    pf_head head = {.code = 200, .type = "application/json"};
    pf_buf json = {0};

    if (self->job.idempotency.replayed) {
        head.headers[0] = (pf_header){PF_STR("idempotent-replayed"), PF_STR("true")};
    }
    pf_render_upload(&json, &request->job, pf_buf_str(&self->report.notes));
    pf_buf_add_char(&json, '\n');
    pf_api_request_reply(request, &head, pf_buf_str(&json));
    pf_buf_deinit(&json);
}

static void conclude(pf_api_request *request, pf_err err, const pf_why *why)
{
    submission *self = request->state;

    pf_buf_deinit(&self->audience_users);
    if (err) {
        pf_api_request_fail(request, err, why);
    } else if (self->creating) {
        pf_new_job_accept(&self->job, request);
    } else {
        reply_extended(request);
    }
    pf_buf_deinit(&self->report.notes);
    pf_api_upload_end(request);
}

static void on_started(pf_api_request *request)
{
    conclude(request, request->task.err, &request->task.why);
}

/* A repeat of the request also finds a draft, if the first was broken off here, and goes on with it. */
static void on_imported(void *context, pf_err err, const pf_why *why)
{
    pf_api_request *request = context;
    submission *self = request->state;

    self->importer = NULL;
    if (!err && self->held && request->job.state == PF_JOB_DRAFT) {
        memcpy(request->job_id, request->job.id, sizeof request->job_id);
        pf_api_start_job(request, on_started);
    } else {
        conclude(request, err, why);
    }
}

static void on_resume(void *context)
{
    pf_api_upload_resume(context);
}

static void begin_import(pf_api_request *request)
{
    const pf_services *services = request->api->services;
    submission *self = request->state;
    pf_importer_options options = {
        .store_thread = services->store_thread,
        .mailbox = services->mailbox,
        .spec = self->creating ? &self->job.spec : NULL,
        .local_ms = self->creating ? &self->job.spec.local.time_ms : &request->job.spec.local.time_ms,
        .max_bytes = services->config->api.max_body_bytes,
        .charset = self->upload.charset,
        .map = request->query.map,
        .include_opted_out = request->query.include_opted_out,
        .report = self->creating ? NULL : &self->report,
        .allowed_identities = request->grant->identities,
        .allowed_identity_count = request->grant->identity_count,
        .idempotency_key = self->creating ? self->job.idempotency.key : NULL,
        .context = request,
        .on_resume = on_resume,
        .adopt = adopt,
        .on_done = on_imported,
    };
    self->job.spec.audience.users = &self->audience_users;
    self->importer = pf_importer_new(&options);
}

static bool feed_import(pf_api_request *request, pf_str chunk)
{
    const submission *self = request->state;
    return pf_importer_feed(self->importer, chunk);
}

static void finish_import(pf_api_request *request)
{
    const submission *self = request->state;
    pf_importer_finish(self->importer);
}

static void abort_import(pf_api_request *request)
{
    const submission *self = request->state;
    pf_importer_abort(self->importer);
}

/* A repeat is recognised even after the draft has started, so one with a key is read to its end. */
static pf_err check_draft(pf_api_request *request, pf_store *store, pf_why *why)
{
    const submission *self = request->state;

    pf_err err = pf_api_request_read_job(request, store, why);
    if (!err && request->job.state != PF_JOB_DRAFT && !self->job.idempotency.key) {
        return pf_fail(why, PF_ECONFLICT, "the job is %s, and only a draft takes more subscriptions",
                       pf_job_state_name(request->job.state));
    }
    return err;
}

static void receive(pf_api_request *request, bool creating)
{
    static const pf_upload_consumer new_job = {NULL, begin_import, feed_import, finish_import, abort_import};
    static const pf_upload_consumer more_rows = {check_draft, begin_import, feed_import, finish_import, abort_import};
    submission *self = PF_NEW(submission);

    request->state = self;
    self->creating = creating;
    self->upload.always_precheck = !creating;
    if (pf_new_job_init(&self->job, request)) {
        self->upload.digest_out = self->job.idempotency.key ? self->job.idempotency.digest : NULL;
        pf_api_upload_receive(request, creating ? &new_job : &more_rows);
    }
}

void pf_route_submit(pf_api_request *request)
{
    receive(request, true);
}

void pf_route_extend(pf_api_request *request)
{
    receive(request, false);
}
