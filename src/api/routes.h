/* The routes and their handlers. A new route needs a line in routes.c, its handler here, and its description in
 * assets/openapi.json; the tests then ask for its line in the table of tests/e2e/api-keys.test.mjs. */
#ifndef PF_API_ROUTES_H
#define PF_API_ROUTES_H

#include "api/request.h"

/* Beside the values of pf_scope. */
enum {
    PF_ROUTE_PUBLIC = 1 << 8,     /* needs no token, and ignores its query */
    PF_ROUTE_WHOLE_NODE = 1 << 9, /* concerns every identity, so a key that is limited to some is refused */
};

typedef struct pf_api_route {
    const char *method;
    const char
        *path;       /* with {id} for a job's, and any other {word} for the request's `name`. NULL for embedded files */
    unsigned access; /* the scopes of which a key needs one, or PF_ROUTE_PUBLIC */
    unsigned params; /* of pf_param */
    pf_api_request_step handle;
} pf_api_route;

extern const pf_api_route pf_api_routes[];
extern const size_t pf_api_route_count;

/* A handler is called once the request is authorised, its path and query are checked, and the job of its {id} is known
 * not to be hidden from its key. Any other identity is the handler's to check. */

/* submit.c */
void pf_route_submit(pf_api_request *request);
void pf_route_extend(pf_api_request *request);

/* jobs.c */
void pf_route_list(pf_api_request *request);
void pf_route_show(pf_api_request *request);
void pf_route_start(pf_api_request *request);
void pf_route_pause(pf_api_request *request);
void pf_route_resume(pf_api_request *request);
void pf_route_cancel(pf_api_request *request);
void pf_route_delete(pf_api_request *request);

/* retry.c */
void pf_route_retry(pf_api_request *request);

/* results.c */
void pf_route_results(pf_api_request *request);

/* lists.c */
void pf_route_lists(pf_api_request *request);
void pf_route_list_put(pf_api_request *request);
void pf_route_list_show(pf_api_request *request);
void pf_route_list_delete(pf_api_request *request);

/* list_import.c */
void pf_route_list_import(pf_api_request *request);

/* list_export.c */
void pf_route_list_export(pf_api_request *request);
void pf_route_list_count(pf_api_request *request);

/* list_change.c */
void pf_route_list_patch(pf_api_request *request);
void pf_route_list_erase(pf_api_request *request);

/* origins.c */
void pf_route_origins(pf_api_request *request);
void pf_route_origin_resume(pf_api_request *request);

/* status.c */
void pf_route_health(pf_api_request *request);
void pf_route_ready(pf_api_request *request);
void pf_route_identities(pf_api_request *request);
void pf_route_stats(pf_api_request *request);
void pf_route_history(pf_api_request *request);
void pf_route_metrics(pf_api_request *request);

/* files.c: the embedded files, all under one route. */
bool pf_file_is_embedded(pf_str path);
void pf_route_file(pf_api_request *request);

#endif
