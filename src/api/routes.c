#include "api/routes.h"

const pf_api_route pf_api_routes[] = {
    {"POST", "/v1/jobs", PF_SCOPE_SEND, PF_PARAM_WAIT, pf_route_submit},
    {"GET", "/v1/jobs", PF_SCOPE_READ, PF_PARAM_STATE | PF_PARAM_LIMIT | PF_PARAM_CURSOR, pf_route_list},
    {"GET", "/v1/jobs/{id}", PF_SCOPE_READ, PF_PARAM_WAIT, pf_route_show},
    {"DELETE", "/v1/jobs/{id}", PF_SCOPE_MANAGE, 0, pf_route_delete},
    {"POST", "/v1/jobs/{id}/subscriptions", PF_SCOPE_SEND, 0, pf_route_extend},
    {"POST", "/v1/jobs/{id}/start", PF_SCOPE_SEND, 0, pf_route_start},
    {"POST", "/v1/jobs/{id}/retry", PF_SCOPE_SEND, PF_PARAM_WAIT, pf_route_retry},
    {"POST", "/v1/jobs/{id}/cancel", PF_SCOPE_SEND | PF_SCOPE_MANAGE, 0, pf_route_cancel},
    {"GET", "/v1/jobs/{id}/results", PF_SCOPE_READ,
     PF_PARAM_STATUS | PF_PARAM_PAGE_FORMAT | PF_PARAM_LIMIT | PF_PARAM_CURSOR, pf_route_results},

    {"GET", "/v1/identities", PF_SCOPE_ANY, 0, pf_route_identities},
    {"GET", "/v1/origins", PF_SCOPE_READ, 0, pf_route_origins},
    {"GET", "/v1/stats", PF_SCOPE_READ | PF_ROUTE_WHOLE_NODE, 0, pf_route_stats},
    {"GET", "/metrics", PF_SCOPE_READ | PF_ROUTE_WHOLE_NODE, 0, pf_route_metrics},

    {"GET", "/healthz", PF_ROUTE_PUBLIC, 0, pf_route_health},
    {"GET", "/readyz", PF_ROUTE_PUBLIC, 0, pf_route_ready},
    {"GET", NULL, PF_ROUTE_PUBLIC, 0, pf_route_file},
};

const size_t pf_api_route_count = PF_COUNT(pf_api_routes);
