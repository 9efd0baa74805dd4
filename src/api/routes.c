#include "api/routes.h"

#include "api/list_filter.h"

const pf_api_route pf_api_routes[] = {
    {"POST", "/v1/jobs", PF_SCOPE_SEND, PF_PARAM_WAIT | PF_PARAMS_READER, pf_route_submit},
    {"GET", "/v1/jobs", PF_SCOPE_READ, PF_PARAM_STATE | PF_PARAM_LIMIT | PF_PARAM_CURSOR, pf_route_list},
    {"GET", "/v1/jobs/{id}", PF_SCOPE_READ, PF_PARAM_WAIT, pf_route_show},
    {"DELETE", "/v1/jobs/{id}", PF_SCOPE_MANAGE, 0, pf_route_delete},
    {"POST", "/v1/jobs/{id}/subscriptions", PF_SCOPE_SEND, PF_PARAMS_READER, pf_route_extend},
    {"POST", "/v1/jobs/{id}/start", PF_SCOPE_SEND, 0, pf_route_start},
    {"POST", "/v1/jobs/{id}/retry", PF_SCOPE_SEND, PF_PARAM_WAIT, pf_route_retry},
    {"POST", "/v1/jobs/{id}/pause", PF_SCOPE_SEND | PF_SCOPE_MANAGE, 0, pf_route_pause},
    {"POST", "/v1/jobs/{id}/resume", PF_SCOPE_SEND | PF_SCOPE_MANAGE, 0, pf_route_resume},
    {"POST", "/v1/jobs/{id}/cancel", PF_SCOPE_SEND | PF_SCOPE_MANAGE, 0, pf_route_cancel},
    {"GET", "/v1/jobs/{id}/results", PF_SCOPE_READ,
     PF_PARAM_STATUS | PF_PARAM_REASON | PF_PARAM_PAGE_FORMAT | PF_PARAM_LIMIT | PF_PARAM_CURSOR, pf_route_results},

    {"GET", "/v1/lists", PF_SCOPE_READ, PF_PARAM_LIMIT | PF_PARAM_LIST_CURSOR, pf_route_lists},
    {"PUT", "/v1/lists/{list}", PF_SCOPE_MANAGE, 0, pf_route_list_put},
    {"GET", "/v1/lists/{list}", PF_SCOPE_READ, 0, pf_route_list_show},
    {"DELETE", "/v1/lists/{list}", PF_SCOPE_MANAGE, 0, pf_route_list_delete},
    {"POST", "/v1/lists/{list}/subscriptions", PF_SCOPE_MANAGE, PF_PARAM_AS | PF_PARAM_MAP, pf_route_list_import},
    {"GET", "/v1/lists/{list}/subscriptions", PF_SCOPE_READ, PF_FILTER_PARAMS | PF_PARAM_FORMAT, pf_route_list_export},
    {"PATCH", "/v1/lists/{list}/subscriptions", PF_SCOPE_MANAGE, PF_FILTER_PARAMS, pf_route_list_patch},
    {"DELETE", "/v1/lists/{list}/subscriptions", PF_SCOPE_MANAGE, PF_FILTER_PARAMS, pf_route_list_erase},
    {"GET", "/v1/lists/{list}/count", PF_SCOPE_READ, PF_FILTER_PARAMS, pf_route_list_count},

    {"GET", "/v1/identities", PF_SCOPE_ANY, 0, pf_route_identities},
    {"GET", "/v1/origins", PF_SCOPE_READ, 0, pf_route_origins},
    {"POST", "/v1/origins/resume", PF_SCOPE_MANAGE | PF_ROUTE_WHOLE_NODE, 0, pf_route_origin_resume},
    {"GET", "/v1/stats", PF_SCOPE_READ | PF_ROUTE_WHOLE_NODE, 0, pf_route_stats},
    {"GET", "/v1/stats/history", PF_SCOPE_READ | PF_ROUTE_WHOLE_NODE, 0, pf_route_history},
    {"GET", "/metrics", PF_SCOPE_READ | PF_ROUTE_WHOLE_NODE, 0, pf_route_metrics},

    {"GET", "/healthz", PF_ROUTE_PUBLIC, 0, pf_route_health},
    {"GET", "/readyz", PF_ROUTE_PUBLIC, 0, pf_route_ready},
    {"GET", NULL, PF_ROUTE_PUBLIC, 0, pf_route_file},
};

const size_t pf_api_route_count = PF_COUNT(pf_api_routes);
