/* The dashboard and the OpenAPI description. They hold no data, so they need no token. */
#include "api/routes.h"
#include "dashboard/dashboard.h"

extern const pf_str pf_asset_api_openapi_json;

static const pf_embedded_file *find_file(pf_str path)
{
    static const pf_embedded_file description = {"/openapi.json", "application/json", &pf_asset_api_openapi_json};

    return pf_str_is(path, description.path) ? &description : pf_dashboard_find(path);
}

bool pf_file_is_embedded(pf_str path)
{
    return find_file(path) != NULL;
}

void pf_route_file(pf_api_request *request)
{
    const pf_embedded_file *file = find_file(request->exchange->path);
    pf_head head = {
        .code = 200,
        .type = file->type,
        .headers =
            {
                {PF_STR("content-security-policy"), pf_str_of(pf_dashboard_policy)},
                {PF_STR("cross-origin-opener-policy"), PF_STR("same-origin")},
                {PF_STR("referrer-policy"), PF_STR("same-origin")},
            },
    };
    pf_api_request_reply(request, &head, *file->contents);
}
