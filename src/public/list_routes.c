/* What can be refused without the store is refused here, by the cached settings. The write then checks the site and the
 * tags again, against the list that it has locked. */
#include "base/clock.h"
#include "base/json_write.h"
#include "base/mem.h"
#include "public/membership.h"
#include "public/routes.h"

#define NO_LIST "there is no such list, or it has no sites"
#define NOT_A_SITE "the request's Origin is not among the list's sites"
#define UNAVAILABLE "the server cannot take this now; try again later"

static void on_cache_ready(pf_site_waiter *waiter)
{
    pf_public_request *request = PF_CONTAINER(waiter, pf_public_request, waiter);
    pf_str origin = pf_public_header(request, "origin");
    const pf_public_list *list;

    pf_err err = pf_site_cache_find(request->context->sites, request->list, &list);
    /* A page sends no Origin with a GET to its own site. */
    bool needs_origin = origin.ptr || pf_str_is(request->exchange->method, "POST");
    if (err) {
        pf_public_refuse(request, err == PF_ENOTFOUND ? 404 : 503, err == PF_ENOTFOUND ? NO_LIST : UNAVAILABLE);
    } else if (needs_origin && !pf_tags_have(pf_str_of(list->sites), origin)) {
        request->reader = (pf_str){0};
        pf_public_refuse(request, 403, NOT_A_SITE);
    } else {
        request->reader = origin;
        request->on_list(request, list);
    }
}

static void with_list(pf_public_request *request, void (*then)(pf_public_request *, const pf_public_list *))
{
    request->on_list = then;
    request->waiter.on_ready = on_cache_ready;
    if (pf_site_cache_ready(request->context->sites, &request->waiter)) {
        on_cache_ready(&request->waiter);
    }
}

static void allow(pf_public_request *request, const pf_public_list *list)
{
    (void)list;
    pf_public_reply_methods(request, 204, PF_STR("GET, HEAD, POST, OPTIONS"));
}

void pf_public_preflight(pf_public_request *request)
{
    with_list(request, allow);
}

static void show(pf_public_request *request, const pf_public_list *list)
{
    if (!list->public_key[0]) {
        pf_public_refuse(request, 503, "this server has no key for the list's identity");
        return;
    }
    pf_buf json = {0};
    pf_json_open(&json, NULL, '{');
    pf_json_text(&json, "public_key", list->public_key);
    pf_json_open(&json, "public_tags", '[');
    for (pf_str rest = pf_str_of(list->public_tags), name; pf_tags_next(&rest, &name);) {
        pf_json_str(&json, NULL, name);
    }
    pf_json_close(&json, ']');
    pf_json_close(&json, '}');
    pf_public_reply(request, 200, (pf_header[2]){{PF_STR("content-type"), PF_STR("application/json")}},
                    pf_buf_str(&json));
    pf_buf_deinit(&json);
}

void pf_public_show_list(pf_public_request *request)
{
    with_list(request, show);
}

/* On the store's thread, where the exchange must not be touched. */

static pf_public_request *request_of(pf_list_write *write)
{
    return PF_CONTAINER(write, pf_public_request, write.write);
}

static void want(pf_list_write *write, pf_list_editor *editor)
{
    pf_membership_want(editor, &request_of(write)->registration);
}

static pf_err apply_subscribe(pf_list_write *write, pf_list_editor *editor)
{
    pf_public_request *request = request_of(write);
    const pf_list_info *list = pf_list_editor_list(editor);
    bool current_key = !request->registration.public_key.ptr || strcmp(request->identity, list->identity) == 0;

    if (!pf_tags_have(pf_str_of(list->sites), pf_str_of(request->site))) {
        request->refusal = pf_fail(&write->why, 403, NOT_A_SITE);
    } else {
        request->refusal = pf_membership_join(editor, &request->registration, current_key,
                                              &request->context->config->public_listener, &write->why);
    }
    return PF_OK;
}

static pf_err apply_unsubscribe(pf_list_write *write, pf_list_editor *editor)
{
    pf_public_request *request = request_of(write);
    request->refusal = pf_membership_leave(editor, &request->registration, &write->why);
    return PF_OK;
}

/* Back on the listener's. The store's own explanations are for the operator. */

static void on_written(pf_queued_write *queued)
{
    pf_public_request *request = request_of(&queued->write);
    const pf_list_write *write = &queued->write;

    if (write->err == PF_ENOTFOUND) {
        pf_public_refuse(request, 404, NO_LIST);
    } else if (write->err || request->refusal == 503) {
        pf_log_repeated(PF_LOG_WARN, "public write", "cannot save a browser's subscription: %s", write->why.text);
        pf_public_refuse(request, 503, UNAVAILABLE);
    } else if (request->refusal) {
        pf_public_refuse(request, request->refusal, write->why.text);
    } else {
        pf_public_reply(request, 204, NULL, PF_STR(""));
    }
    pf_public_request_end_write(request);
}

static void post_write(pf_public_request *request, pf_err (*apply)(pf_list_write *, pf_list_editor *))
{
    pf_str_copy(request->site, sizeof request->site, request->reader);
    request->reader = pf_str_of(request->site);
    request->write = (pf_queued_write){
        .write = {.list = request->list, .endpoints = 1, .durable = true, .want = want, .apply = apply},
        .user = pf_buf_str(&request->registration.user),
        .leaves = apply == apply_unsubscribe,
        .done = on_written,
    };
    request->writing = pf_write_queue_post(request->context->writes, &request->write);
    if (!request->writing) {
        pf_public_refuse(request, 503, UNAVAILABLE);
    }
}

static void subscribe(pf_public_request *request, const pf_public_list *list)
{
    pf_registration *given = &request->registration;
    pf_why why;

    unsigned refusal = pf_registration_read(given, pf_buf_str(&request->body), request->context->config, list->name,
                                            pf_wall_ms(), &why);
    refusal = refusal ? refusal : pf_registration_check_tags(given, pf_str_of(list->public_tags), &why);
    if (refusal) {
        pf_public_refuse(request, refusal, why.text);
        return;
    }
    if (pf_str_is(given->public_key, list->public_key)) {
        memcpy(request->identity, list->identity, sizeof request->identity);
    }
    if (pf_public_admit(request, request->context->lists, pf_str_of(list->name),
                        "too many registrations for one list; see public.list_rate")) {
        post_write(request, apply_subscribe);
    }
}

void pf_public_subscribe(pf_public_request *request)
{
    with_list(request, subscribe);
}

/* The list's limit does not apply: a flood of registrations must not keep anyone from leaving. */
static void unsubscribe(pf_public_request *request, const pf_public_list *list)
{
    pf_why why;

    (void)list;
    unsigned refusal = pf_registration_read_proof(&request->registration, pf_buf_str(&request->body), &why);
    if (refusal) {
        pf_public_refuse(request, refusal, why.text);
    } else {
        post_write(request, apply_unsubscribe);
    }
}

void pf_public_unsubscribe(pf_public_request *request)
{
    with_list(request, unsubscribe);
}
