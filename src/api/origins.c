/* Showing how each origin stands on this node, and resuming one on every node. */
#include <math.h>

#include "api/render.h"
#include "api/routes.h"
#include "base/json.h"
#include "base/json_write.h"
#include "base/log.h"
#include "store/origins.h"

enum {
    MAX_ORIGINS_SHOWN = 1000
};

static void add_limits(pf_buf *json, const pf_api_request *request, const pf_origin_stats *origin)
{
    pf_json_open(json, "limits", '[');
    for (const pf_identity_stats *limit = origin->limits; limit < origin->limits + origin->limit_count; limit++) {
        if (pf_api_request_may_use(request, limit->identity)) {
            pf_json_open(json, NULL, '{');
            pf_json_text(json, "identity", limit->identity);
            pf_json_double(json, "rate_limit", limit->rate_limit > 0 ? limit->rate_limit : NAN);
            pf_json_time(json, "paused_until", limit->paused_until_ms);
            pf_json_close(json, '}');
        }
    }
    pf_json_close(json, ']');
}

static void add_own_traffic(pf_buf *json, const pf_api_request *request, const char *origin)
{
    pf_counters own = {0};
    for (size_t i = 0; i < request->grant->identity_count; i++) {
        pf_engine_add_traffic(request->api->services->engine, origin, request->grant->identities[i], &own);
    }
    pf_render_traffic(json, &own);
}

/* Its health concerns all who send to it. Its pool's figures are those of every identity together. */
static void add_origin(pf_buf *json, const pf_api_request *request, const pf_origin_stats *origin)
{
    static const char *const protocols[] = {[PF_PROTOCOL_HTTP1] = "http/1.1", [PF_PROTOCOL_HTTP2] = "h2"};
    const pf_histogram *latency = &origin->counters.request_latency;
    uint64_t timed = 0;

    for (size_t i = 0; i < PF_LATENCY_BUCKETS; i++) {
        timed += latency->buckets[i];
    }
    pf_json_open(json, NULL, '{');
    pf_json_text(json, "origin", origin->origin);
    pf_json_text(json, "state", pf_origin_state_name(origin->state));
    pf_json_text(json, "protocol", protocols[origin->protocol]);
    pf_json_double(json, "rate_limit", origin->rate_limit > 0 ? origin->rate_limit : NAN);
    pf_json_time(json, "paused_until", origin->paused_until_ms);
    pf_json_text(json, "last_fault", pf_reason_name(origin->last_fault));
    pf_json_double(json, "mean_latency_ms", timed ? latency->sum_s * 1000 / (double)timed : NAN);
    add_limits(json, request, origin);
    if (request->grant->identity_count == 0) {
        pf_json_uint(json, "connections", origin->connections);
        pf_json_uint(json, "in_flight", origin->in_flight);
        pf_json_uint(json, "queued", origin->queued);
        pf_json_time(json, "token_expires_at", origin->token_expires_ms);
        pf_render_counters(json, &origin->counters);
    } else {
        add_own_traffic(json, request, origin->origin);
    }
    pf_json_close(json, '}');
}

static bool is_used_by(const pf_api_request *request, const pf_origin_stats *origin)
{
    const pf_grant *grant = request->grant;
    bool used = grant->identity_count == 0;

    for (size_t i = 0; !used && i < grant->identity_count; i++) {
        used = pf_keyring_has_token(request->api->services->keyring, pf_str_of(grant->identities[i]),
                                    pf_str_of(origin->origin));
    }
    return used;
}

void pf_route_origins(pf_api_request *request)
{
    pf_stats stats;
    pf_buf json = {0};

    pf_engine_stats(request->api->services->engine, &stats);
    pf_json_open(&json, NULL, '{');
    pf_json_open(&json, "origins", '[');
    size_t total = 0;
    for (size_t i = 0; i < stats.origin_count; i++) {
        if (is_used_by(request, &stats.origins[i]) && ++total <= MAX_ORIGINS_SHOWN) {
            add_origin(&json, request, &stats.origins[i]);
        }
    }
    pf_json_close(&json, ']');
    pf_json_uint(&json, "total", total);
    pf_json_close(&json, '}');
    pf_stats_deinit(&stats);
    pf_api_request_reply_json(request, &json);
}

static pf_err run_resume(pf_api_request *request, pf_store *store, pf_why *why)
{
    const pf_origin *origin = request->state;
    return pf_store_resume_origin(store, origin->text, why);
}

static void on_resumed(pf_api_request *request)
{
    const pf_origin *origin = request->state;
    pf_buf json = {0};

    if (pf_api_request_fail_if_task_failed(request)) {
        return;
    }
    pf_log(PF_LOG_INFO, "%s was resumed: its pauses and learnt limits are lifted", origin->text);
    pf_json_open(&json, NULL, '{');
    pf_json_text(&json, "origin", origin->text);
    pf_json_close(&json, '}');
    pf_api_request_reply_json(request, &json);
}

static pf_err parse_origin(pf_str body, pf_origin *origin, pf_why *why)
{
    pf_json *json = NULL;
    pf_err err = pf_json_parse(body, &json, why);

    if (!err && (!pf_json_get_str(json, "origin").ptr || json->first->next)) {
        err = pf_fail(why, PF_EINVAL, "the body must be like {\"origin\": \"https://push.example.com\"}");
    } else if (!err && (err = pf_url_parse(pf_json_get_str(json, "origin"), origin, NULL, why))) {
        pf_why_prefix(why, "origin");
    }
    pf_json_free(json);
    return err;
}

static void on_body_read(pf_api_request *request)
{
    pf_why why;

    request->state = PF_NEW(pf_origin);
    if (parse_origin(pf_buf_str(&request->body), request->state, &why)) {
        pf_api_request_fail(request, PF_EINVAL, &why);
    } else {
        pf_api_request_store(request, true, run_resume, on_resumed);
    }
}

void pf_route_origin_resume(pf_api_request *request)
{
    if (!pf_api_request_refuse_if_unready(request)) {
        pf_api_request_read_body(request, on_body_read);
    }
}
