#include "public/router.h"

#include "base/mem.h"
#include "public/routes.h"

#define LISTS_PATH "/lists/"

extern const pf_str pf_asset_public_pushfan_js, pf_asset_public_pushfan_sw_js;

static void serve_script(pf_public_request *request, pf_str script)
{
    const pf_header headers[] = {
        {PF_STR("content-type"), PF_STR("text/javascript; charset=utf-8")},
        {PF_STR("cache-control"), PF_STR("public, max-age=3600")},
        {PF_STR("cross-origin-resource-policy"), PF_STR("cross-origin")},
        {{0}, {0}},
    };
    pf_public_reply(request, 200, headers, script);
}

static void serve_page_script(pf_public_request *request)
{
    serve_script(request, pf_asset_public_pushfan_js);
}

static void serve_worker_script(pf_public_request *request)
{
    serve_script(request, pf_asset_public_pushfan_sw_js);
}

typedef struct {
    const char *path; /* for a list, what follows its name */
    pf_public_route_kind kind;
    bool of_list, post;
    pf_public_handler *handler;
} route;

static const route routes[] = {
    {"/pushfan.js", PF_PUBLIC_SCRIPT, .handler = serve_page_script},
    {"/pushfan-sw.js", PF_PUBLIC_SCRIPT, .handler = serve_worker_script},
    {PF_CLICK_PATH, PF_PUBLIC_CLICK, .handler = pf_public_click},
    {"/events", PF_PUBLIC_EVENTS, .post = true, .handler = pf_public_report},
    {"", PF_PUBLIC_LIST, .of_list = true, .handler = pf_public_show_list},
    {"/subscribe", PF_PUBLIC_SUBSCRIBE, .of_list = true, .post = true, .handler = pf_public_subscribe},
    {"/unsubscribe", PF_PUBLIC_UNSUBSCRIBE, .of_list = true, .post = true, .handler = pf_public_unsubscribe},
};

static bool starts_with(pf_str path, const char *prefix)
{
    return path.len >= strlen(prefix) && memcmp(path.ptr, prefix, strlen(prefix)) == 0;
}

static const route *find_route(pf_str path, char list[PF_LIST_NAME_SIZE])
{
    bool of_list = starts_with(path, LISTS_PATH);

    if (of_list) {
        pf_str rest = pf_str_skip(path, strlen(LISTS_PATH));
        pf_str name = pf_str_cut(&rest, '/');
        if (pf_list_name_check(name, NULL)) {
            return NULL;
        }
        pf_str_copy(list, PF_LIST_NAME_SIZE, name);
        path = pf_str_skip(path, strlen(LISTS_PATH) + name.len);
    } else if (starts_with(path, PF_CLICK_PATH)) {
        path = PF_STR(PF_CLICK_PATH);
    }
    for (size_t i = 0; i < PF_COUNT(routes); i++) {
        if (routes[i].of_list == of_list && pf_str_is(path, routes[i].path)) {
            return &routes[i];
        }
    }
    return NULL;
}

void pf_public_route(pf_public_context *context, pf_exchange *exchange)
{
    pf_public_request *request = pf_public_request_new(context, exchange);
    const route *found = find_route(exchange->path, request->list);
    bool reads = pf_str_is(exchange->method, "GET") || pf_str_is(exchange->method, "HEAD");

    request->route = found ? found->kind : PF_PUBLIC_OTHER;
    /* Until it is known whose list this is, no answer holds anything that a stranger's page may not read. */
    request->reader = PF_STR("*");
    if (found && found->of_list && !pf_public_admit_client(request)) {
        return;
    }
    if (!found) {
        pf_public_refuse(request, 404, "there is nothing here");
    } else if (found->of_list && pf_str_is(exchange->method, "OPTIONS")) {
        pf_public_preflight(request);
    } else if (found->post ? !pf_str_is(exchange->method, "POST") : !reads) {
        pf_public_reply_methods(request, pf_str_is(exchange->method, "OPTIONS") ? 204 : 405,
                                found->post ? PF_STR("POST, OPTIONS") : PF_STR("GET, HEAD, OPTIONS"));
    } else if (found->post) {
        pf_public_read_body(request, found->handler);
    } else {
        found->handler(request);
    }
}
