#include "dashboard/dashboard.h"

#include "base/mem.h"

extern const pf_str pf_asset_dashboard_index_html, pf_asset_dashboard_dashboard_css, pf_asset_dashboard_icon_svg,
    pf_asset_dashboard_dashboard_js, pf_asset_dashboard_client_js, pf_asset_dashboard_view_js,
    pf_asset_dashboard_chart_js, pf_asset_dashboard_jobs_js, pf_asset_dashboard_lists_js, pf_asset_dashboard_dialog_js,
    pf_asset_dashboard_composer_js, pf_asset_dashboard_test_push_js, pf_asset_dashboard_service_worker_js;

#define SCRIPT "text/javascript; charset=utf-8"

static const pf_embedded_file files[] = {
    {"/", "text/html; charset=utf-8", &pf_asset_dashboard_index_html},
    {"/dashboard.css", "text/css; charset=utf-8", &pf_asset_dashboard_dashboard_css},
    {"/icon.svg", "image/svg+xml", &pf_asset_dashboard_icon_svg},
    {"/dashboard.js", SCRIPT, &pf_asset_dashboard_dashboard_js},
    {"/client.js", SCRIPT, &pf_asset_dashboard_client_js},
    {"/view.js", SCRIPT, &pf_asset_dashboard_view_js},
    {"/chart.js", SCRIPT, &pf_asset_dashboard_chart_js},
    {"/jobs.js", SCRIPT, &pf_asset_dashboard_jobs_js},
    {"/lists.js", SCRIPT, &pf_asset_dashboard_lists_js},
    {"/dialog.js", SCRIPT, &pf_asset_dashboard_dialog_js},
    {"/composer.js", SCRIPT, &pf_asset_dashboard_composer_js},
    {"/test-push.js", SCRIPT, &pf_asset_dashboard_test_push_js},
    {"/service-worker.js", SCRIPT, &pf_asset_dashboard_service_worker_js},
};

/* With Trusted Types required, no string can become markup. The one policy allowed names the service worker. */
const char pf_dashboard_policy[] =
    "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; worker-src 'self'; "
    "base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'; "
    "trusted-types service-worker";

const pf_embedded_file *pf_dashboard_find(pf_str path)
{
    for (size_t i = 0; i < PF_COUNT(files); i++) {
        if (pf_str_is(path, files[i].path)) {
            return &files[i];
        }
    }
    return NULL;
}
