/* Adding subscriptions to a list. Once the body is complete, the import goes on even if the client leaves: a proxy may
 * not wait as long as millions of rows take. */
#include "api/list_access.h"
#include "api/list_render.h"
#include "api/routes.h"
#include "api/upload.h"
#include "base/json.h"

typedef struct {
    pf_api_upload upload;
    bool typed_as_file;
    pf_list_importer *importer;
} import;

static bool may_use(void *context, const char *identity)
{
    return pf_api_request_may_use(context, identity);
}

static bool should_give_up(void *context)
{
    const pf_api_request *request = context;
    return !request->exchange && request->api->stage == PF_API_CLOSING;
}

static void on_resume(void *context)
{
    pf_api_upload_resume(context);
}

static void on_imported(void *context, pf_err err, const pf_why *why, const pf_import_result *result)
{
    pf_api_request *request = context;

    if (err) {
        pf_api_request_fail(request, err, why);
    } else {
        pf_buf json = {0};
        pf_render_import(&json, result);
        request->api->counters.subscriptions_created += result->created;
        pf_api_request_reply_json(request, &json);
    }
    pf_api_upload_end(request);
}

static bool is_json(pf_str text)
{
    pf_json *json = NULL;
    bool valid = pf_json_parse(text, &json, NULL) == PF_OK;
    pf_json_free(json);
    return valid;
}

/* A browser can make a body long, but cannot make its first value end early. */
static bool may_be_one_value(const pf_api_upload *upload)
{
    pf_str rest = pf_str_trim(pf_buf_str(&upload->gathered));
    if (upload->complete && rest.len <= PF_MAX_ROW_LEN) {
        return is_json(rest);
    }
    pf_str line = pf_str_cut(&rest, '\n');
    return rest.len == 0 || line.len > PF_MAX_ROW_LEN || !is_json(line);
}

static void begin_import(pf_api_request *request)
{
    const pf_services *services = request->api->services;
    const pf_query *query = &request->query;
    import *self = request->state;
    /* One JSON object is what a browser's subscription looks like when a site's server passes it on. */
    bool is_object = pf_str_istarts(pf_str_trim(pf_buf_str(&self->upload.gathered)), "{");
    bool registers = query->given & PF_PARAM_AS ? query->as_registration : is_object && !self->typed_as_file;

    self->importer = pf_list_importer_new(&(pf_list_importer_options){
        .loop = services->loop,
        .mailbox = services->mailbox,
        .writer = services->list_writer,
        .list = request->name,
        .kind = query->as_registration ? PF_UPSERT_REGISTRATION : PF_UPSERT_IMPORT,
        .kind_of_one = registers ? PF_UPSERT_REGISTRATION : PF_UPSERT_IMPORT,
        .from_browser = registers && is_object && (query->as_registration || may_be_one_value(&self->upload)),
        .max_bytes = services->config->api.max_body_bytes,
        .charset = self->upload.charset,
        .map = query->map,
        .allowed_identities = request->grant->identities,
        .allowed_identity_count = request->grant->identity_count,
        .spool_folder = services->config->store.data_dir,
        .context = request,
        .may_use = may_use,
        .should_give_up = should_give_up,
        .on_resume = on_resume,
        .on_done = on_imported,
    });
}

static bool feed_import(pf_api_request *request, pf_str chunk)
{
    return pf_list_importer_feed(((import *)request->state)->importer, chunk);
}

static void finish_import(pf_api_request *request)
{
    pf_list_importer_finish(((import *)request->state)->importer);
}

static void abort_import(pf_api_request *request)
{
    pf_list_importer_abort(((import *)request->state)->importer);
}

static pf_err check_list(pf_api_request *request, pf_store *store, pf_why *why)
{
    pf_list_info list;
    return pf_list_get_visible(request, store, request->name, &list, why);
}

void pf_route_list_import(pf_api_request *request)
{
    static const pf_upload_consumer consumer = {check_list, begin_import, feed_import, finish_import, abort_import};
    if (pf_list_refuse_bad_name(request)) {
        return;
    }
    pf_str type = pf_api_request_header(request, "content-type");
    import *self = PF_NEW(import);
    self->typed_as_file = pf_str_icontains(type, "ndjson") || pf_str_icontains(type, "jsonl");
    request->state = self;
    pf_api_upload_receive(request, &consumer);
}
