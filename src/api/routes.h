/* The handlers. Each is called once the request is authorised and its path and query are checked. */
#ifndef PF_API_ROUTES_H
#define PF_API_ROUTES_H

#include "api/request.h"

/* upload.c */
void pf_route_submit(pf_visit *visit);
void pf_route_extend(pf_visit *visit);

/* jobs.c */
void pf_route_list(pf_visit *visit);
void pf_route_show(pf_visit *visit);
void pf_route_start(pf_visit *visit);
void pf_route_cancel(pf_visit *visit);
void pf_route_delete(pf_visit *visit);

/* results.c */
void pf_route_results(pf_visit *visit);

/* status.c */
void pf_route_health(pf_visit *visit);
void pf_route_ready(pf_visit *visit);
void pf_route_identities(pf_visit *visit);
void pf_route_origins(pf_visit *visit);
void pf_route_stats(pf_visit *visit);
void pf_route_metrics(pf_visit *visit);

/* files.c: the embedded files, all under one route. */
bool pf_file_is_embedded(pf_str path);
void pf_route_file(pf_visit *visit);

#endif
