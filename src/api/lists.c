/* Making, showing and deleting lists. */
#include "api/list_access.h"
#include "api/list_document.h"
#include "api/list_render.h"
#include "api/routes.h"
#include "base/json_write.h"

enum {
    DEFAULT_PAGE_LISTS = 100,
    MAX_PAGE_LISTS = 1000,
};

typedef struct {
    pf_list_info list;
    pf_list_figures figures;
    bool made;
} one_list;

static void reply_list(pf_api_request *request)
{
    const one_list *self = request->state;
    if (pf_api_request_fail_if_task_failed(request)) {
        return;
    }
    pf_buf json = {0};
    pf_render_list(&json, &self->list, &self->figures);
    pf_buf_add_char(&json, '\n');
    pf_api_request_reply(request, &(pf_head){.code = self->made ? 201 : 200, .type = "application/json"},
                         pf_buf_str(&json));
    pf_buf_deinit(&json);
}

static pf_err run_show(pf_api_request *request, pf_store *store, pf_why *why)
{
    one_list *self = request->state;
    pf_err err = pf_list_get_visible(request, store, request->name, &self->list, why);
    return err ? err : pf_lists_figures(store, &self->list, &self->figures, why);
}

void pf_route_list_show(pf_api_request *request)
{
    if (!pf_list_refuse_bad_name(request)) {
        request->state = PF_NEW(one_list);
        pf_api_request_store(request, false, run_show, reply_list);
    }
}

static pf_err run_put(pf_api_request *request, pf_store *store, pf_why *why)
{
    one_list *self = request->state;
    pf_list_info *list = &self->list;
    char identity[PF_IDENTITY_SIZE];
    pf_str_copy(identity, sizeof identity,
                pf_str_of(list->identity[0] ? list->identity : pf_grant_default_identity(request->grant)));

    /* The default identity matters only to a list that is new. */
    pf_err err = list->identity[0] ? PF_ENOTFOUND : pf_lists_lock(store, request->name, list, why);
    if (err == PF_ENOTFOUND && !(err = pf_api_request_check_identity(request, identity, why))) {
        err = pf_lists_make(store, request->name, identity, list, &self->made, why);
    }
    if (!err && !pf_api_request_may_use(request, list->identity)) {
        err = pf_fail(why, PF_ECONFLICT, "the name \"%s\" is taken; choose another", request->name);
    }
    if (err || (err = pf_list_settings_read(pf_buf_str(&request->body), list, why)) ||
        (err = pf_lists_save_settings(store, list, why))) {
        return err;
    }
    return pf_lists_figures(store, list, &self->figures, why);
}

static void on_settings_read(pf_api_request *request)
{
    one_list *self = PF_NEW(one_list);
    pf_why why;

    request->state = self;
    if (pf_list_settings_read(pf_buf_str(&request->body), &self->list, &why)) {
        pf_api_request_fail(request, PF_EINVAL, &why);
    } else {
        pf_api_request_store_alone(request, run_put, reply_list);
    }
}

void pf_route_list_put(pf_api_request *request)
{
    if (!pf_list_refuse_bad_name(request) && !pf_api_request_refuse_if_unready(request)) {
        pf_api_request_read_body(request, on_settings_read);
    }
}

static pf_err run_delete(pf_api_request *request, pf_store *store, pf_why *why)
{
    pf_list_info list;
    pf_err err = pf_lists_lock(store, request->name, &list, why);
    if (err || (err = pf_list_check_visible(request, &list, why))) {
        return err;
    }
    return pf_lists_delete(store, &list, why);
}

static void on_deleted(pf_api_request *request)
{
    if (!pf_api_request_fail_if_task_failed(request)) {
        pf_list_upkeep_wake(request->api->services->list_upkeep, PF_CHORE_EMPTY_TRASH);
        pf_api_request_reply(request, &(pf_head){.code = 204}, PF_STR(""));
    }
}

void pf_route_list_delete(pf_api_request *request)
{
    if (!pf_list_refuse_bad_name(request)) {
        pf_api_request_store_alone(request, run_delete, on_deleted);
    }
}

/* A page is filled in steps, since the lists that a key may see can be few among many. */
typedef struct {
    pf_buf json;
    size_t room;
    size_t step_lists;
    char after[PF_LIST_NAME_SIZE];
    char last_shown[PF_LIST_NAME_SIZE];
    bool more;
} listing;

static void free_listing(pf_api_request *request)
{
    pf_buf_deinit(&((listing *)request->state)->json);
}

static void add_to_page(void *context, const pf_list_info *list)
{
    const pf_api_request *request = context;
    listing *self = request->state;

    self->step_lists++;
    memcpy(self->after, list->name, sizeof self->after);
    if (!pf_api_request_may_use(request, list->identity)) {
        return;
    }
    self->more = self->room == 0;
    if (!self->more) {
        self->room--;
        memcpy(self->last_shown, list->name, sizeof self->last_shown);
        pf_render_list(&self->json, list, NULL);
    }
}

static pf_err run_listing(pf_api_request *request, pf_store *store, pf_why *why)
{
    listing *self = request->state;
    char after[PF_LIST_NAME_SIZE];

    memcpy(after, self->after, sizeof after);
    self->step_lists = 0;
    return pf_lists_each(store, after, DEFAULT_PAGE_LISTS + 1, add_to_page, request, why);
}

static void on_listed(pf_api_request *request)
{
    listing *self = request->state;

    if (pf_api_request_fail_if_task_failed(request)) {
        return;
    }
    if (!self->more && self->step_lists > DEFAULT_PAGE_LISTS) {
        pf_api_request_store(request, false, run_listing, on_listed);
        return;
    }
    pf_json_close(&self->json, ']');
    pf_json_text(&self->json, "next_cursor", self->more ? self->last_shown : NULL);
    pf_json_close(&self->json, '}');
    pf_api_request_reply_json(request, &self->json);
}

void pf_route_lists(pf_api_request *request)
{
    const pf_query *query = &request->query;
    if (query->limit > MAX_PAGE_LISTS) {
        pf_api_request_refuse(request, (pf_head){.code = 400}, "limit must be from 1 to %d", MAX_PAGE_LISTS);
        return;
    }
    listing *self = PF_NEW(listing);
    request->state = self;
    request->on_free = free_listing;
    self->room = query->limit ? query->limit : DEFAULT_PAGE_LISTS;
    memcpy(self->after, query->after_list, sizeof self->after);
    pf_json_open(&self->json, NULL, '{');
    pf_json_open(&self->json, "lists", '[');
    pf_api_request_store(request, false, run_listing, on_listed);
}
