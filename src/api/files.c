/* The dashboard and the OpenAPI description, from assets/. They hold no data, so they need no token. */
#include "api/routes.h"

extern const pf_str pf_asset_api_index_html, pf_asset_api_dashboard_css, pf_asset_api_icon_svg,
    pf_asset_api_dashboard_js, pf_asset_api_client_js, pf_asset_api_view_js, pf_asset_api_chart_js,
    pf_asset_api_jobs_js, pf_asset_api_test_push_js, pf_asset_api_service_worker_js, pf_asset_api_openapi_json;

#define SCRIPT "text/javascript; charset=utf-8"

typedef struct {
    const char *path;
    const char *type;
    const pf_str *contents;
} embedded_file;

static const embedded_file files[] = {
    {"/", "text/html; charset=utf-8", &pf_asset_api_index_html},
    {"/dashboard.css", "text/css; charset=utf-8", &pf_asset_api_dashboard_css},
    {"/icon.svg", "image/svg+xml", &pf_asset_api_icon_svg},
    {"/dashboard.js", SCRIPT, &pf_asset_api_dashboard_js},
    {"/client.js", SCRIPT, &pf_asset_api_client_js},
    {"/view.js", SCRIPT, &pf_asset_api_view_js},
    {"/chart.js", SCRIPT, &pf_asset_api_chart_js},
    {"/jobs.js", SCRIPT, &pf_asset_api_jobs_js},
    {"/test-push.js", SCRIPT, &pf_asset_api_test_push_js},
    {"/service-worker.js", SCRIPT, &pf_asset_api_service_worker_js},
    {"/openapi.json", "application/json", &pf_asset_api_openapi_json},
};

/* With Trusted Types required, no string can become markup. The one policy allowed names the service worker. */
#define POLICY \
    "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; worker-src 'self'; " \
    "base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'; " \
    "trusted-types service-worker"

static const embedded_file *find_file(pf_str path)
{
    for (size_t i = 0; i < PF_COUNT(files); i++) {
        if (pf_str_is(path, files[i].path)) {
            return &files[i];
        }
    }
    return NULL;
}

bool pf_file_is_embedded(pf_str path)
{
    return find_file(path) != NULL;
}

void pf_route_file(pf_visit *visit)
{
    const embedded_file *file = find_file(visit->exchange->path);
    pf_head head = {
        .code = 200,
        .type = file->type,
        .headers =
            {
                {PF_STR("content-security-policy"), PF_STR(POLICY)},
                {PF_STR("cross-origin-opener-policy"), PF_STR("same-origin")},
                {PF_STR("referrer-policy"), PF_STR("same-origin")},
            },
    };
    pf_visit_reply(visit, &head, *file->contents);
}
