#include "api/new_job.h"

#include <inttypes.h>
#include <stdio.h>

#include "api/list_access.h"
#include "api/render.h"
#include "api/wait.h"
#include "store/audience.h"
#include "store/origins.h"
#include "store/prune.h"
#include "tracking/tracker.h"

static bool is_usable_key(pf_str key)
{
    for (size_t i = 0; i < key.len; i++) {
        if (key.ptr[i] < ' ' || key.ptr[i] > '~') {
            return false;
        }
    }
    return key.len >= 1 && key.len <= PF_MAX_IDEMPOTENCY_KEY_LEN;
}

bool pf_new_job_init(pf_new_job *self, pf_api_request *request)
{
    const pf_grant *grant = request->grant;
    pf_str key = pf_api_request_header(request, "idempotency-key");

    pf_job_spec_init(&self->spec);
    pf_str_copy(self->spec.identity, sizeof self->spec.identity, pf_str_of(pf_grant_default_identity(grant)));
    self->webhooks_enabled = request->api->services->webhooks->enabled;
    if (!key.ptr) {
        return true;
    }
    if (!is_usable_key(key)) {
        pf_api_request_refuse(request, (pf_head){.code = 400},
                              "Idempotency-Key must be 1 to %d printable ASCII characters", PF_MAX_IDEMPOTENCY_KEY_LEN);
        return false;
    }
    /* An API key that is limited to some identities has idempotency keys of its own, so it can neither learn of others'
     * nor use them up. No key that is sent can hold the tab. */
    bool apart = grant->identity_count > 0;
    snprintf(self->key, sizeof self->key, "%s%s%.*s", apart ? grant->name : "", apart ? "\t" : "", PF_STR_ARG(key));
    self->idempotency.key = self->key;
    return true;
}

/* Refuses a URL that shows by itself that `policy` would not let it be called. */
static pf_err check_webhook_url(const pf_network_settings *policy, const char *url, pf_why *why)
{
    pf_origin origin;

    if (pf_url_parse(pf_str_of(url), &origin, NULL, why)) {
        pf_why_prefix(why, "webhook_url");
        return PF_EINVAL;
    }
    if (!origin.tls && !policy->allow_http) {
        return pf_fail(why, PF_EINVAL, "webhook_url: it must be https, unless webhooks.allow_http is set");
    }
    bool allowed = policy->allowed_host_count == 0;
    for (size_t i = 0; !allowed && i < policy->allowed_host_count; i++) {
        allowed = pf_host_matches(origin.host, policy->allowed_hosts[i]);
    }
    return allowed ? PF_OK : pf_fail(why, PF_EINVAL, "webhook_url: %s is not in webhooks.allowed_hosts", origin.host);
}

static pf_err check_webhook(const pf_new_job *self, const pf_services *services, pf_why *why)
{
    if (!self->spec.webhook_url[0]) {
        return PF_OK;
    }
    if (!self->webhooks_enabled) {
        return pf_fail(why, PF_EINVAL, "webhook_url: webhooks are signed, and this server has no webhooks.secret set");
    }
    return check_webhook_url(&services->config->webhooks.network, self->spec.webhook_url, why);
}

static pf_err check_tracking(const pf_job_spec *spec, const pf_tracking_settings *settings, pf_why *why)
{
    if (!pf_tracking_possible(settings)) {
        return pf_fail(why, PF_EINVAL, "track: this server needs public.url and public.secret for that");
    }
    pf_err err = pf_tracking_check(settings, pf_message_payload(&spec->message), why);
    pf_translations *translations = pf_job_spec_translations(spec);
    for (size_t i = 0; !err && translations && i < translations->count; i++) {
        err = pf_tracking_check(settings, translations->entries[i].payload, why);
        if (err) {
            pf_why_prefix(why, "message.translations.%s", translations->entries[i].lang);
        }
    }
    pf_translations_free(translations);
    if (err) {
        pf_why_prefix(why, "track");
    }
    return err;
}

/* The list may change before the job has all its rows, so the job keeps the API key's limit. */
static pf_err create_for_list(pf_api_request *request, pf_store *store, const pf_job_spec *spec,
                              const pf_list_info *list, pf_idempotency *idempotency, pf_why *why)
{
    pf_buf identities = {0};
    for (size_t i = 0; i < request->grant->identity_count; i++) {
        pf_buf_add(&identities, request->grant->identities[i], strlen(request->grant->identities[i]) + 1);
    }
    pf_err err = pf_audience_create_job(store, spec, list, pf_buf_str(&identities), idempotency, &request->job, why);
    pf_buf_deinit(&identities);
    return err;
}

pf_err pf_new_job_create(pf_new_job *self, pf_api_request *request, pf_store *store, const pf_upload *rows, pf_why *why)
{
    pf_idempotency *idempotency = self->idempotency.key ? &self->idempotency : NULL;
    pf_job_spec *spec = &self->spec;
    /* A retry keeps its audience, but has its rows already. */
    bool from_list = spec->audience.list[0] && !spec->retry_of[0];
    pf_list_info list;

    pf_err err = from_list ? pf_list_check_audience(request, store, spec, &list, why) : PF_OK;
    if (err || (err = pf_api_request_check_identity(request, spec->identity, why)) ||
        (err = check_webhook(self, request->api->services, why)) ||
        (spec->track && (err = check_tracking(spec, &request->api->services->config->dispatch.tracking, why)))) {
        return err;
    }
    err = from_list ? create_for_list(request, store, spec, &list, idempotency, why)
                    : pf_store_job_create(store, spec, rows, idempotency, &request->job, why);
    if (!err && !from_list && spec->audience.list[0] && !self->idempotency.replayed) {
        pf_pruning_expect(store, &request->job);
    }
    /* Any other job has nothing to explain yet, and is spared the round trip. */
    bool has_notes = spec->local.time_ms || (spec->track && self->idempotency.replayed);
    return err || !has_notes ? err : pf_store_explain_jobs(store, &request->job, 1, why);
}

static void reply(pf_api_request *request, bool replayed)
{
    pf_head head = {.code = 202};
    pf_buf location = {0};

    pf_api_request_add_prefix(request, &location);
    pf_buf_printf(&location, "/v1/jobs/%s", request->job.id);
    head.headers[0] = (pf_header){PF_STR("location"), pf_buf_str(&location)};
    if (replayed) {
        head.headers[1] = (pf_header){PF_STR("idempotent-replayed"), PF_STR("true")};
    }
    pf_api_request_reply_job(request, head);
    pf_buf_deinit(&location);
}

/* These answer 202 whatever the wait's last read gave: the job was made, and an error would have it sent again. */

static void reply_made(pf_api_request *request)
{
    reply(request, false);
}

static void reply_replayed(pf_api_request *request)
{
    reply(request, true);
}

static void log_accepted(const pf_api_request *request)
{
    const pf_job *job = &request->job;
    pf_buf line = {0};

    pf_render_job_title(&line, job);
    pf_buf_printf(&line, " accepted: %s, total %" PRIu64,
                  job->state == PF_JOB_DRAFT       ? "draft"
                  : job->state == PF_JOB_SCHEDULED ? "scheduled"
                                                   : "started",
                  job->total);
    if (job->spec.audience.list[0]) {
        pf_buf_printf(&line, "%s, list %s", job->resolving ? " so far" : "", job->spec.audience.list);
    }
    pf_buf_printf(&line, ", identity %s", job->spec.identity);
    if (job->spec.retry_of[0]) {
        pf_buf_printf(&line, ", retry of %s", job->spec.retry_of);
    }
    if (request->grant->name) {
        pf_buf_printf(&line, ", API key %s", request->grant->name);
    }
    pf_log(PF_LOG_INFO, "%s", pf_buf_text(&line));
    pf_buf_deinit(&line);
}

void pf_new_job_accept(const pf_new_job *self, pf_api_request *request)
{
    const pf_job *job = &request->job;
    bool replayed = self->idempotency.replayed;

    if (!replayed) {
        request->api->counters.jobs_submitted++;
        log_accepted(request);
    }
    if (job->resolving) {
        pf_list_upkeep_wake(request->api->services->list_upkeep, PF_CHORE_RESOLVE);
    }
    if (!request->exchange) {
        return;
    }
    if (!pf_api_request_may_use(request, job->spec.identity)) {
        /* A repeat, from an API key whose identities have changed since. */
        pf_api_request_refuse(request, (pf_head){.code = 422}, "this Idempotency-Key was used for another identity");
    } else if (request->query.wait_ms > 0 && !job->finished_ms) {
        memcpy(request->job_id, job->id, sizeof request->job_id);
        pf_wait_for_job(request, replayed ? reply_replayed : reply_made);
    } else {
        reply(request, replayed);
    }
}
