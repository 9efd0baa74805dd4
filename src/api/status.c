/* How this node stands: health, identities and figures. */
#include "api/render.h"
#include "api/routes.h"
#include "base/clock.h"
#include "base/json_write.h"

enum {
    BACKLOG_PATIENCE_MS = 3000,
};

void pf_route_health(pf_api_request *request)
{
    pf_api_request_reply(request, &(pf_head){.code = 200, .type = "application/json"}, PF_STR("{\"status\":\"ok\"}\n"));
}

void pf_route_ready(pf_api_request *request)
{
    if (!pf_api_request_refuse_if_unready(request)) {
        pf_route_health(request);
    }
}

typedef struct {
    const pf_api_request *request;
    pf_buf *json;
} identity_listing;

static void add_identity(void *context, const pf_identity *identity)
{
    const identity_listing *listing = context;
    pf_buf *json = listing->json;

    if (!pf_api_request_may_use(listing->request, identity->name)) {
        return;
    }
    pf_json_open(json, NULL, '{');
    pf_json_text(json, "name", identity->name);
    pf_json_text(json, "public_key", pf_key_public(identity->key));
    pf_json_text(json, "subject", identity->subject);
    pf_json_close(json, '}');
}

void pf_route_identities(pf_api_request *request)
{
    pf_buf json = {0};
    pf_json_open(&json, NULL, '{');
    pf_json_open(&json, "identities", '[');
    pf_keyring_each(request->api->services->keyring, add_identity, &(identity_listing){request, &json});
    pf_json_close(&json, ']');
    pf_json_close(&json, '}');
    pf_api_request_reply_json(request, &json);
}

static void reply_stats(pf_api_request *request, const pf_snapshot *snapshot)
{
    pf_buf json = {0};

    pf_json_open(&json, NULL, '{');
    pf_json_text(&json, "version", PF_VERSION);
    pf_json_time(&json, "time", pf_wall_ms());
    pf_json_bool(&json, "ready", snapshot->ready);
    pf_json_text(&json, "crypto", pf_crypto_name(snapshot->engine.crypto));
    pf_json_uint(&json, "threads", snapshot->engine.threads);
    pf_render_counters(&json, &snapshot->engine.counters);
    if (snapshot->backlog) {
        pf_json_open(&json, "backlog", '{');
        pf_json_uint(&json, "jobs", snapshot->backlog->jobs);
        pf_json_uint(&json, "rows", snapshot->backlog->rows);
        pf_json_double(&json, "age_seconds", (double)snapshot->backlog->oldest_age_ms / 1000);
        pf_json_close(&json, '}');
    } else {
        pf_json_null(&json, "backlog");
    }
    pf_json_close(&json, '}');
    pf_api_request_reply_json(request, &json);
}

void pf_route_history(pf_api_request *request)
{
    pf_buf json = {0};
    pf_json_open(&json, NULL, '{');
    pf_history_render(request->api->history, &json);
    pf_json_close(&json, '}');
    pf_api_request_reply_json(request, &json);
}

static void reply_metrics(pf_api_request *request, const pf_snapshot *snapshot)
{
    pf_buf text = {0};
    pf_metrics_render(&text, snapshot, &request->api->labels);
    pf_api_request_reply(request, &(pf_head){.code = 200, .type = "text/plain; version=0.0.4; charset=utf-8"},
                         pf_buf_str(&text));
    pf_buf_deinit(&text);
}

/* Figures matter most when the store is failing or stuck, so then they go out without the backlog. */

typedef struct {
    pf_backlog backlog;
    pf_list_sizes lists; /* for metrics only */
    void (*reply)(pf_api_request *request, const pf_snapshot *snapshot);
} survey;

static void conclude(pf_api_request *request, bool backlog_known)
{
    const pf_services *services = request->api->services;
    const survey *self = request->state;

    if (request->answered) {
        return;
    }
    pf_snapshot snapshot = {
        .ready = !pf_api_unready_reason(request->api),
        .store_up = backlog_known && pf_store_thread_healthy(services->store_thread),
        .backlog = backlog_known ? &self->backlog : NULL,
        .lists = backlog_known ? &self->lists : NULL,
        .list_upkeep = pf_list_upkeep_counted(services->list_upkeep),
        .tokens_signed = pf_keyring_tokens_signed(services->keyring),
        .api = &request->api->counters,
        .webhooks = services->webhooks,
        .public_listener = services->public_listener,
    };
    pf_engine_stats(services->engine, &snapshot.engine);
    for (pf_status status = 0; status < PF_STATUS_COUNT; status++) {
        snapshot.engine.counters.results[status] += pf_store_thread_results(services->store_thread, status);
    }
    self->reply(request, &snapshot);
    pf_stats_deinit(&snapshot.engine);
}

static void add_list_size(void *context, const pf_list_info *list)
{
    pf_list_sizes *sizes = context;
    memcpy(sizes->lists[sizes->count].name, list->name, sizeof list->name);
    sizes->lists[sizes->count].active = list->active;
    sizes->lists[sizes->count++].gone = list->gone;
}

static pf_err run_backlog(pf_api_request *request, pf_store *store, pf_why *why)
{
    survey *self = request->state;
    pf_err err = pf_store_backlog(store, &self->backlog, why);
    if (!err && self->reply == reply_metrics) {
        err = pf_lists_each(store, "", PF_MAX_LIST_LABELS, add_list_size, &self->lists, why);
    }
    return err;
}

static void on_backlog_read(pf_api_request *request)
{
    conclude(request, !request->task.err);
}

static void on_backlog_late(pf_api_request *request)
{
    conclude(request, false);
}

static void begin_survey(pf_api_request *request, void (*reply)(pf_api_request *request, const pf_snapshot *snapshot))
{
    survey *self = PF_NEW(survey);
    self->reply = reply;
    request->state = self;
    pf_api_request_after(request, BACKLOG_PATIENCE_MS, on_backlog_late);
    pf_api_request_store(request, false, run_backlog, on_backlog_read);
}

void pf_route_stats(pf_api_request *request)
{
    begin_survey(request, reply_stats);
}

void pf_route_metrics(pf_api_request *request)
{
    begin_survey(request, reply_metrics);
}
