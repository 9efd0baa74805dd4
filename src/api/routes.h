/* The handlers. Each is called once the request is authorised and its path and query are checked. */
#ifndef PF_API_ROUTES_H
#define PF_API_ROUTES_H

#include "api/request.h"

/* upload.c */
void pf_route_submit(pf_api_request *request);
void pf_route_extend(pf_api_request *request);

/* jobs.c */
void pf_route_list(pf_api_request *request);
void pf_route_show(pf_api_request *request);
void pf_route_start(pf_api_request *request);
void pf_route_cancel(pf_api_request *request);
void pf_route_delete(pf_api_request *request);

/* results.c */
void pf_route_results(pf_api_request *request);

/* status.c */
void pf_route_health(pf_api_request *request);
void pf_route_ready(pf_api_request *request);
void pf_route_identities(pf_api_request *request);
void pf_route_origins(pf_api_request *request);
void pf_route_stats(pf_api_request *request);
void pf_route_metrics(pf_api_request *request);

/* files.c: the embedded files, all under one route. */
bool pf_file_is_embedded(pf_str path);
void pf_route_file(pf_api_request *request);

#endif
