#include "api/router.h"

#include "api/routes.h"

enum {
    MAX_REQUESTS = 10000
};

/* The segments of a path that stand where its route has variables. */
typedef struct {
    pf_str id, name;
} path_args;

static bool path_matches(const char *template, pf_str path, path_args *args)
{
    if (!template) {
        return pf_file_is_embedded(path);
    }
    pf_str pattern = pf_str_of(template);
    while (pattern.ptr && path.ptr) {
        pf_str wanted = pf_str_cut(&pattern, '/');
        pf_str segment = pf_str_cut(&path, '/');
        if (pf_str_istarts(wanted, "{") && segment.len > 0) {
            *(pf_str_is(wanted, "{id}") ? &args->id : &args->name) = segment;
        } else if (!pf_str_eq(wanted, segment)) {
            return false;
        }
    }
    return !pattern.ptr && !path.ptr;
}

static const pf_api_route *find_route(const pf_exchange *exchange, path_args *args)
{
    pf_str method = pf_str_is(exchange->method, "HEAD") ? PF_STR("GET") : exchange->method;
    for (const pf_api_route *candidate = pf_api_routes; candidate < pf_api_routes + pf_api_route_count; candidate++) {
        *args = (path_args){0};
        if (pf_str_is(method, candidate->method) && path_matches(candidate->path, exchange->path, args)) {
            return candidate;
        }
    }
    return NULL;
}

static void refuse_route(pf_api_request *request)
{
    pf_buf allow = {0};
    path_args args;

    for (const pf_api_route *other = pf_api_routes; other < pf_api_routes + pf_api_route_count; other++) {
        if (path_matches(other->path, request->exchange->path, &args)) {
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

static bool authenticate(pf_api_request *request)
{
    const pf_exchange *exchange = request->exchange;
    pf_head challenge = {.code = 401, .headers = {{PF_STR("www-authenticate"), PF_STR("Bearer realm=\"pushfan\"")}}};
    char address[INET6_ADDRSTRLEN];
    pf_grant *grant;

    switch (pf_auth_check(request->api->auth, exchange->authority, exchange->headers, exchange->header_count, &grant)) {
    case PF_ACCESS_GRANTED:
        request->grant = pf_grant_ref(grant);
        return true;
    case PF_ACCESS_NO_TOKEN:
        pf_api_request_refuse(request, challenge, "send an API token, as \"Authorization: Bearer TOKEN\"");
        break;
    case PF_ACCESS_WRONG_TOKEN:
        pf_log_repeated(PF_LOG_WARN, "api token", "refused a request with a wrong API token, from %s",
                        pf_exchange_client_address(exchange, address));
        challenge.headers[0].value = PF_STR("Bearer realm=\"pushfan\", error=\"invalid_token\"");
        pf_api_request_refuse(request, challenge, "the API token is not one of api.tokens or api.keys");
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

static bool check_scope(pf_api_request *request)
{
    const pf_grant *grant = request->grant;
    unsigned access = request->route->access;
    pf_head head = {
        .code = 403,
        .headers = {{PF_STR("www-authenticate"), PF_STR("Bearer realm=\"pushfan\", error=\"insufficient_scope\"")}},
    };

    if (!(access & grant->scopes)) {
        pf_buf needed = {0};
        pf_scopes_format(access, " or ", &needed);
        pf_api_request_refuse(request, head, "this needs the scope %s, which the API key \"%s\" does not have",
                              pf_buf_text(&needed), grant->name);
        pf_buf_deinit(&needed);
    } else if ((access & PF_ROUTE_WHOLE_NODE) && grant->identity_count > 0) {
        pf_api_request_refuse(request, head, "this concerns every identity, and the API key \"%s\" is limited to some",
                              grant->name);
    }
    return !request->answered;
}

static bool copy_text(char *out, size_t size, pf_str text)
{
    return pf_str_copy(out, size, text) && strlen(out) == text.len && pf_utf8_valid(text);
}

static bool take_args(pf_api_request *request, const path_args *args)
{
    pf_buf name = {0};
    pf_why why;

    pf_url_decode(args->name, &name);
    if (pf_query_parse(request->exchange->query, request->route->params, &request->query, &why)) {
        pf_api_request_fail(request, PF_EINVAL, &why);
    } else if (!copy_text(request->job_id, sizeof request->job_id, args->id)) {
        pf_api_request_refuse(request, (pf_head){.code = 404}, "there is no such job");
    } else if (!copy_text(request->name, sizeof request->name, pf_buf_str(&name))) {
        pf_api_request_refuse(request, (pf_head){.code = 400}, "the name in the path is too long, or is not text");
    }
    pf_buf_deinit(&name);
    return !request->answered;
}

/* A job of another identity is answered for exactly as one that does not exist. */
static void on_owner_read(pf_api_request *request)
{
    pf_err err = request->task.err;

    if (err == PF_ENOTFOUND || (!err && !pf_api_request_may_use(request, request->job.spec.identity))) {
        pf_api_request_refuse(request, (pf_head){.code = 404}, "there is no such job");
    } else if (!pf_api_request_fail_if_task_failed(request)) {
        pf_exchange_pause(request->exchange, false);
        request->route->handle(request);
    }
}

void pf_router_on_request(void *context, pf_exchange *exchange)
{
    pf_api *api = context;
    pf_api_request *request = pf_api_request_new(api, exchange);
    path_args args;

    const pf_api_route *route = find_route(exchange, &args);
    bool is_public = route && route->access == PF_ROUTE_PUBLIC;
    request->route = route;
    if (!is_public && !authenticate(request)) {
        return;
    }
    if (!route) {
        refuse_route(request);
        return;
    }
    /* A failed liveness probe would have a server restarted for being busy. */
    if (api->request_count > MAX_REQUESTS && route->handle != pf_route_health) {
        pf_api_request_refuse(request, (pf_head){.code = 503}, "more than %d requests are in progress", MAX_REQUESTS);
        return;
    }
    if (!is_public && !(check_scope(request) && take_args(request, &args))) {
        return;
    }
    if (args.id.ptr && request->grant->identity_count > 0) {
        pf_exchange_pause(exchange, true);
        pf_api_request_store(request, false, pf_api_request_read_job, on_owner_read);
    } else {
        route->handle(request);
    }
}
