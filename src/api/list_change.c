/* Changing and erasing the subscriptions that a filter selects, in steps. Either is safe to repeat, which is what to do
 * if no answer comes. */
#include "api/list_access.h"
#include "api/list_document.h"
#include "api/list_filter.h"
#include "api/routes.h"
#include "base/clock.h"
#include "base/json_write.h"

typedef struct {
    pf_api_request *request;
    pf_query_filter filter;
    bool erases;
    pf_list_patch patch;

    pf_list_write write;
    pf_list_cursor cursor;
    pf_list_editor *editor; /* during a step */
    pf_buf tags;
    uint64_t changed, refused;
} change;

static void free_change(pf_api_request *request)
{
    change *self = request->state;
    pf_query_filter_deinit(&self->filter);
    pf_list_patch_deinit(&self->patch);
    pf_buf_deinit(&self->tags);
}

static void change_one(void *context, const pf_subscription *one)
{
    change *self = context;
    pf_subscription changed = *one;

    if (self->erases) {
        pf_list_editor_erase(self->editor, one->row.endpoint);
    } else if (pf_list_patch_apply(&self->patch, &changed, &self->tags, pf_list_editor_now(self->editor), NULL)) {
        self->refused++;
        return;
    } else {
        pf_list_editor_put(self->editor, &changed);
    }
    self->changed++;
}

static pf_err apply_step(pf_list_write *write, pf_list_editor *editor)
{
    change *self = PF_CONTAINER(write, change, write);
    pf_err err = pf_list_check_visible(self->request, pf_list_editor_list(editor), &write->why);

    self->editor = editor;
    return err ? err
               : pf_list_editor_select(editor, &self->filter.filter, &self->cursor, change_one, self, &write->why);
}

static void reply(pf_api_request *request)
{
    const change *self = request->state;
    pf_buf json = {0};

    pf_json_open(&json, NULL, '{');
    pf_json_uint(&json, self->erases ? "deleted" : "updated", self->changed);
    if (!self->erases) {
        pf_json_uint(&json, "invalid", self->refused);
    }
    pf_json_close(&json, '}');
    pf_api_request_reply_json(request, &json);
}

static void on_step_done(pf_list_write *write)
{
    change *self = PF_CONTAINER(write, change, write);
    pf_api_request *request = self->request;

    if (write->err) {
        pf_api_request_fail(request, write->err, &write->why);
    } else if (self->cursor.done) {
        reply(request);
    } else if (request->exchange || request->api->stage != PF_API_CLOSING) {
        pf_list_writer_post(request->api->services->list_writer, write);
        return;
    }
    pf_api_request_release(request);
}

static void start(pf_api_request *request)
{
    change *self = request->state;
    bool few = request->query.given & (PF_PARAM_USER | PF_PARAM_ENDPOINT);

    self->write = (pf_list_write){
        .list = request->name,
        /* Each selection costs a round trip of its own. */
        .endpoints = few ? PF_MANY_ENDPOINTS / 16 : PF_MANY_ENDPOINTS,
        .durable = true,
        .apply = apply_step,
        .done = on_step_done,
    };
    pf_api_request_hold(request);
    pf_list_writer_post(request->api->services->list_writer, &self->write);
}

static bool begin_change(pf_api_request *request, bool erases)
{
    if (pf_list_refuse_bad_name(request)) {
        return false;
    }
    change *self = PF_NEW(change);
    pf_why why;
    *self = (change){.request = request, .erases = erases};
    request->state = self;
    request->on_free = free_change;
    if (pf_query_filter_init(&self->filter, &request->query, erases ? PF_ROW_STATE_UNSET : PF_ROW_ACTIVE, pf_wall_ms(),
                             &why)) {
        pf_api_request_fail(request, PF_EINVAL, &why);
        return false;
    }
    return true;
}

static void on_patch_read(pf_api_request *request)
{
    pf_list_patch *patch = &((change *)request->state)->patch;
    pf_why why;

    pf_err err = pf_list_patch_read(pf_buf_str(&request->body), patch, &why);
    if (!err && patch->identity[0]) {
        err = pf_api_request_check_identity(request, patch->identity, &why);
    }
    if (err) {
        pf_api_request_fail(request, err, &why);
    } else {
        start(request);
    }
}

void pf_route_list_patch(pf_api_request *request)
{
    if (begin_change(request, false)) {
        pf_api_request_read_body(request, on_patch_read);
    }
}

void pf_route_list_erase(pf_api_request *request)
{
    if (!(request->query.given & PF_FILTER_PARAMS)) {
        pf_api_request_refuse(request, (pf_head){.code = 400},
                              "say which subscriptions to erase, with user, tags, endpoint, seen_within or state");
    } else if (begin_change(request, true)) {
        start(request);
    }
}
