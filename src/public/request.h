/* One request to the public listener, and what all of them share. For the listener's thread. */
#ifndef PF_PUBLIC_REQUEST_H
#define PF_PUBLIC_REQUEST_H

#include "public/counters.h"
#include "public/limiter.h"
#include "public/registration.h"
#include "public/report_queue.h"
#include "public/site_cache.h"
#include "public/write_queue.h"

enum {
    PF_PUBLIC_MAX_BODY = 8192,
    PF_CLIENT_BURST_S = 20,
    PF_LIST_BURST_S = 2,
};

typedef struct {
    const pf_config *config;
    uv_loop_t *loop;
    pf_public_counters *counters;
    pf_limiter *clients, *lists;
    pf_site_cache *sites;
    pf_write_queue *writes;
    pf_report_queue *reports;
    pf_list reading; /* requests whose bodies are arriving, the oldest first */
    size_t request_count;
} pf_public_context;

typedef struct pf_public_request pf_public_request;
typedef void pf_public_handler(pf_public_request *request);

/* It is freed when its exchange has closed and it is not `writing`. */
struct pf_public_request {
    pf_public_context *context;
    pf_exchange *exchange; /* NULL once closed */
    pf_str reader;         /* the origin whose scripts may read the answer, or absent */
    pf_public_route_kind route;

    pf_list reading_link;
    uint64_t began_ms;
    pf_buf body;
    pf_public_handler *on_body;

    /* For the routes of a list. */
    char list[PF_LIST_NAME_SIZE];
    char site[PF_ORIGIN_SIZE];
    pf_site_waiter waiter;
    void (*on_list)(pf_public_request *request, const pf_public_list *list);
    pf_registration registration;
    char identity[PF_IDENTITY_SIZE]; /* whose key the browser says that it used; empty if that is not the list's */
    pf_queued_write write;
    bool writing;
    unsigned refusal;
};

pf_public_request *pf_public_request_new(pf_public_context *context, pf_exchange *exchange);
void pf_public_request_end_write(pf_public_request *request);

pf_str pf_public_header(const pf_public_request *request, const char *name);

/* Reads the body, or refuses one that is too large or too slow. */
void pf_public_read_body(pf_public_request *request, pf_public_handler *then);
void pf_public_expire_bodies(pf_public_context *context);

/* Counts the request against its client's limit, or against `key`'s in `limiter`. False if it was refused. */
bool pf_public_admit_client(pf_public_request *request);
bool pf_public_admit(pf_public_request *request, pf_limiter *limiter, pf_str key, const char *detail);

/* `headers` has at most four, and ends with a zeroed one; or it is NULL. Nothing is cached unless they say so. */
void pf_public_reply(pf_public_request *request, unsigned code, const pf_header *headers, pf_str body);
void pf_public_reply_methods(pf_public_request *request, unsigned code, pf_str methods); /* to OPTIONS, or with 405 */
void pf_public_refuse(pf_public_request *request, unsigned code, const char *detail);

#endif
