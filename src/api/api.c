#include "api/api.h"

#include "api/routes.h"

enum {
    MAX_REQUESTS = 10000,
    MAX_LARGE_UPLOADS = 8,
    MAX_LARGE_DOWNLOADS = 16,
};

typedef struct {
    const char *method;
    const char *path; /* "*" stands for a job's id; NULL for any embedded file */
    pf_api_request_step handle;
    unsigned params;
    bool open; /* needs no token, and ignores its query */
} route;

static const route routes[] = {
    {"POST", "/v1/jobs", pf_route_submit, 0, false},
    {"GET", "/v1/jobs", pf_route_list, PF_PARAM_STATE | PF_PARAM_LIMIT | PF_PARAM_CURSOR, false},
    {"GET", "/v1/jobs/*", pf_route_show, PF_PARAM_WAIT, false},
    {"DELETE", "/v1/jobs/*", pf_route_delete, 0, false},
    {"POST", "/v1/jobs/*/subscriptions", pf_route_extend, 0, false},
    {"POST", "/v1/jobs/*/start", pf_route_start, 0, false},
    {"POST", "/v1/jobs/*/cancel", pf_route_cancel, 0, false},
    {"GET", "/v1/jobs/*/results", pf_route_results,
     PF_PARAM_STATUS | PF_PARAM_FORMAT | PF_PARAM_LIMIT | PF_PARAM_CURSOR, false},
    {"GET", "/v1/identities", pf_route_identities, 0, false},
    {"GET", "/v1/origins", pf_route_origins, 0, false},
    {"GET", "/v1/stats", pf_route_stats, 0, false},
    {"GET", "/metrics", pf_route_metrics, 0, false},
    {"GET", "/healthz", pf_route_health, 0, true},
    {"GET", "/readyz", pf_route_ready, 0, true},
    {"GET", NULL, pf_route_file, 0, true},
};

static bool path_matches(const char *template, pf_str path, pf_str *id)
{
    if (!template) {
        return pf_file_is_embedded(path);
    }
    pf_str pattern = pf_str_of(template);
    while (pattern.ptr && path.ptr) {
        pf_str wanted = pf_str_cut(&pattern, '/');
        pf_str segment = pf_str_cut(&path, '/');
        if (pf_str_is(wanted, "*") && segment.len > 0) {
            *id = segment;
        } else if (!pf_str_eq(wanted, segment)) {
            return false;
        }
    }
    return !pattern.ptr && !path.ptr;
}

static const route *find_route(const pf_exchange *exchange, pf_str *id)
{
    pf_str method = pf_str_is(exchange->method, "HEAD") ? PF_STR("GET") : exchange->method;
    for (const route *candidate = routes; candidate < routes + PF_COUNT(routes); candidate++) {
        *id = (pf_str){0};
        if (pf_str_is(method, candidate->method) && path_matches(candidate->path, exchange->path, id)) {
            return candidate;
        }
    }
    return NULL;
}

static void refuse_route(pf_api_request *request)
{
    pf_buf allow = {0};
    pf_str id;

    for (const route *other = routes; other < routes + PF_COUNT(routes); other++) {
        if (path_matches(other->path, request->exchange->path, &id)) {
            pf_buf_printf(&allow, "%s%s%s", allow.len ? ", " : "", other->method,
                          strcmp(other->method, "GET") == 0 ? ", HEAD" : "");
        }
    }
    if (allow.len > 0) {
        const char *methods = pf_buf_text(&allow);
        pf_api_request_refuse(request, (pf_head){.code = 405, .headers = {{PF_STR("allow"), pf_str_of(methods)}}},
                              "this path takes %s", methods);
    } else {
        pf_api_request_refuse(request, (pf_head){.code = 404}, "there is no such route; /openapi.json lists them");
    }
    pf_buf_deinit(&allow);
}

static bool authorise(pf_api_request *request)
{
    const pf_exchange *exchange = request->exchange;
    pf_head challenge = {.code = 401, .headers = {{PF_STR("www-authenticate"), PF_STR("Bearer realm=\"pushfan\"")}}};

    switch (pf_auth_check(request->api->auth, exchange->authority, exchange->headers, exchange->header_count)) {
    case PF_ACCESS_GRANTED:
        return true;
    case PF_ACCESS_NO_TOKEN:
        pf_api_request_refuse(request, challenge, "send an API token, as \"Authorization: Bearer TOKEN\"");
        break;
    case PF_ACCESS_WRONG_TOKEN:
        pf_log_repeated(PF_LOG_WARN, "api token", "refused a request with a wrong API token");
        challenge.headers[0].value = PF_STR("Bearer realm=\"pushfan\", error=\"invalid_token\"");
        pf_api_request_refuse(request, challenge, "the API token is not one of api.tokens");
        break;
    case PF_ACCESS_FOREIGN_HOST:
        pf_api_request_refuse(request, (pf_head){.code = 403},
                              "without a token, the Host must be a loopback name: set api.tokens, or add this host to "
                              "api.allowed_hosts");
        break;
    case PF_ACCESS_CROSS_SITE:
        pf_api_request_refuse(request, (pf_head){.code = 403}, "requests from another site's pages are refused");
        break;
    }
    return false;
}

static void on_request(void *context, pf_exchange *exchange)
{
    pf_api *api = context;
    pf_api_request *request = pf_api_request_new(api, exchange);
    pf_str id;
    pf_why why;

    const route *found = find_route(exchange, &id);
    if (!(found && found->open) && !authorise(request)) {
        return;
    }
    if (!found) {
        refuse_route(request);
    } else if (api->request_count > MAX_REQUESTS && found->handle != pf_route_health) {
        /* A failed liveness probe would have a server restarted for being busy. */
        pf_api_request_refuse(request, (pf_head){.code = 503}, "more than %d requests are in progress", MAX_REQUESTS);
    } else if (!found->open && pf_query_parse(exchange->query, found->params, &request->query, &why)) {
        pf_api_request_fail(request, PF_EINVAL, &why);
    } else if (id.ptr && (!pf_str_copy(request->job_id, sizeof request->job_id, id) || !pf_utf8_valid(id))) {
        pf_api_request_refuse(request, (pf_head){.code = 404}, "there is no such job");
    } else {
        found->handle(request);
    }
}

static void init_semaphore(pf_api_semaphore *semaphore, unsigned places, const char *busy_text)
{
    semaphore->free_places = places;
    semaphore->busy_text = busy_text;
    pf_list_init(&semaphore->queue);
}

pf_err pf_api_new(const pf_services *services, pf_api **api, pf_why *why)
{
    const pf_api_settings *settings = &services->config->api;
    pf_api *self = PF_NEW(pf_api);
    pf_server_options options = {
        .listen = services->config->listen,
        .cert_file = settings->cert_file,
        .key_file = settings->key_file,
        .max_connections = settings->max_connections,
        .client_timeout_ms = settings->client_timeout_ms,
        .context = self,
        .on_request = on_request,
    };
    pf_err err = pf_server_new(services->loop, &options, &self->server, why);
    if (err) {
        free(self);
        return err;
    }
    self->services = services;
    self->auth = pf_auth_new(settings);
    pf_list_init(&self->waiters);
    init_semaphore(&self->large_uploads, MAX_LARGE_UPLOADS, "too many large uploads are in progress");
    init_semaphore(&self->large_downloads, MAX_LARGE_DOWNLOADS, "too many large downloads are in progress");
    *api = self;
    return PF_OK;
}

void pf_api_free(pf_api *api)
{
    if (api) {
        pf_auth_free(api->auth);
        free(api);
    }
}

const char *pf_api_address(const pf_api *api)
{
    return pf_server_address(api->server);
}

pf_err pf_api_reload(pf_api *api, const pf_api_settings *settings, pf_why *why)
{
    if (!settings->cert_file != !api->services->config->api.cert_file) {
        return pf_fail(why, PF_ECONFLICT, "turning api.tls on or off needs a restart");
    }
    pf_err err =
        settings->cert_file ? pf_server_reload_tls(api->server, settings->cert_file, settings->key_file, why) : PF_OK;
    if (!err) {
        pf_auth_free(api->auth);
        api->auth = pf_auth_new(settings);
    }
    return err;
}

const char *pf_api_unready_reason(const pf_api *api)
{
    if (api->stage != PF_API_SERVING) {
        return "the server is shutting down";
    }
    return pf_store_thread_healthy(api->services->store_thread) ? NULL
                                                                : "the store is failing; the server's log says why";
}

void pf_api_drain(pf_api *api)
{
    api->stage = PF_API_DRAINING;
}

void pf_api_check_closed(pf_api *api)
{
    if (!api->server && api->request_count == 0) {
        api->on_closed(api->context);
    }
}

static void on_server_closed(void *context)
{
    pf_api *api = context;
    api->server = NULL;
    pf_api_check_closed(api);
}

void pf_api_close(pf_api *api, int64_t grace_ms, void (*on_closed)(void *context), void *context)
{
    api->stage = PF_API_CLOSING;
    api->on_closed = on_closed;
    api->context = context;
    pf_api_job_finished(api, 0);
    pf_server_close(api->server, grace_ms, on_server_closed);
}

void pf_api_end_grace(pf_api *api)
{
    if (api->server) {
        pf_server_close(api->server, 0, on_server_closed);
    }
}
