/* A receipt is all the authority that these need. Only bad ones count against a client's limit, since a campaign makes
 * every browser behind one address report at once, and a repeated report costs next to nothing. */
#include "public/routes.h"

static void refuse(pf_public_request *request, unsigned code, const char *detail)
{
    if (pf_public_admit_client(request)) {
        pf_public_refuse(request, code, detail);
    }
}

static bool count(pf_public_request *request, const pf_receipt *receipt, bool clicked)
{
    bool taken = pf_report_queue_add(request->context->reports, receipt, clicked);
    request->context->counters->reports_dropped += !taken;
    return taken;
}

void pf_public_report(pf_public_request *request)
{
    const char *secret = request->context->config->dispatch.tracking.secret;
    pf_json *body = NULL;
    pf_receipt receipt;

    if (pf_json_parse(pf_buf_str(&request->body), &body, NULL)) {
        body = NULL;
    }
    pf_str text = pf_json_get_str(body, "receipt");
    pf_str event = pf_json_get_str(body, "event");
    bool clicked = pf_str_is(event, "clicked");
    if (!text.ptr || !(clicked || pf_str_is(event, "shown"))) {
        refuse(request, 400, "the body must be JSON with a receipt, and an event: \"shown\" or \"clicked\"");
    } else if (!secret || !pf_receipt_read(secret, text, &receipt)) {
        refuse(request, 403, "the receipt was not made by this server");
    } else if (!count(request, &receipt, clicked)) {
        pf_public_refuse(request, 503, "the server cannot take this now");
    } else {
        pf_public_reply(request, 204, NULL, PF_STR(""));
    }
    pf_json_free(body);
}

/* The visitor gets where they are going whether or not the click can be counted. */
void pf_public_click(pf_public_request *request)
{
    const char *secret = request->context->config->dispatch.tracking.secret;
    pf_str text = pf_str_skip(request->exchange->path, strlen(PF_CLICK_PATH));
    pf_buf destination = {0};
    pf_receipt receipt;

    if (secret && pf_link_read(secret, text, &receipt, &destination)) {
        if (pf_str_is(request->exchange->method, "GET")) {
            count(request, &receipt, true);
        }
        pf_public_reply(request, 302, (pf_header[2]){{PF_STR("location"), pf_buf_str(&destination)}}, PF_STR(""));
    } else {
        refuse(request, 404, "this link was not made by this server");
    }
    pf_buf_deinit(&destination);
}
