#include "dispatch/push.h"

#include <assert.h>

#include "dispatch/screen.h"

/* Room for "salt=…" and "dh=…;p256ecdsa=…". */
enum {
    LEGACY_HEADERS_SIZE = 256
};

pf_push *pf_push_new(void)
{
    return PF_NEW(pf_push);
}

void pf_push_free(pf_push *push)
{
    pf_buf_deinit(&push->buffer);
    free(push);
}

static void add_header(pf_push *push, pf_str name, pf_str value)
{
    assert(push->request.header_count < PF_PUSH_HEADERS);
    push->headers[push->request.header_count++] = (pf_header){name, value};
}

static void add_delivery_headers(pf_push *push, const pf_push_plan *plan)
{
    const pf_message *message = plan->message;

    add_header(push, PF_STR("ttl"), pf_str_from_u64(plan->ttl_s, push->ttl));
    if (message->urgency != PF_URGENCY_UNSET) {
        add_header(push, PF_STR("urgency"), pf_str_of(pf_urgency_name(message->urgency)));
    }
    if (message->topic[0]) {
        add_header(push, PF_STR("topic"), pf_str_of(message->topic));
    }
    /* WNS caches by default, and refuses a TTL of 0 as conflicting with that. */
    if (plan->service == PF_SERVICE_WNS && plan->ttl_s == 0) {
        add_header(push, PF_STR("x-wns-cache-policy"), PF_STR("no-cache"));
    }
    for (size_t i = 0; plan->settings && i < plan->settings->header_count; i++) {
        add_header(push, plan->settings->headers[i].name, plan->settings->headers[i].value);
    }
}

void pf_push_prepare(pf_push *push, const pf_push_plan *plan, pf_sealing *sealing)
{
    const pf_row *row = plan->row;
    pf_str payload = pf_row_payload(row, plan->message);
    pf_encoding encoding = row->encoding ? row->encoding : plan->message->encoding;

    push->endpoint = row->endpoint;
    push->encrypted = payload.ptr != NULL;
    push->request = (pf_request){.method = "POST", .target = pf_url_target(row->endpoint), .headers = push->headers};

    bool legacy = push->encrypted && encoding == PF_ENCODING_AESGCM;
    const pf_token *token = push->token;
    if (token) {
        add_header(push, PF_STR("authorization"), legacy ? token->legacy_authorization : token->authorization);
    }
    add_delivery_headers(push, plan);
    if (!push->encrypted) {
        return;
    }
    add_header(push, PF_STR("content-encoding"), pf_str_of(pf_encoding_name(encoding)));
    add_header(push, PF_STR("content-type"), PF_STR("application/octet-stream"));

    size_t size = pf_ece_body_len(encoding, payload.len, plan->message->pad_to) + (legacy ? LEGACY_HEADERS_SIZE : 0);
    push->buffer.len = 0;
    sealing->body = (uint8_t *)pf_buf_reserve(&push->buffer, size);
    sealing->p256dh = row->p256dh;
    sealing->auth = row->auth;
    sealing->payload = payload;
    sealing->pad_to = plan->message->pad_to;
    sealing->encoding = encoding;
}

/* The buffer has room for these, so it does not move. */
static void add_legacy_headers(pf_push *push, const pf_sealing *sealing)
{
    pf_buf *buffer = &push->buffer;

    size_t start = buffer->len;
    pf_buf_add_text(buffer, "salt=");
    pf_buf_add_base64url(buffer, sealing->salt, sizeof sealing->salt);
    add_header(push, PF_STR("encryption"), pf_str_skip(pf_buf_str(buffer), start));

    start = buffer->len;
    pf_buf_add_text(buffer, "dh=");
    pf_buf_add_base64url(buffer, sealing->public_key, sizeof sealing->public_key);
    if (push->token) {
        pf_buf_add_text(buffer, ";p256ecdsa=");
        pf_buf_add_str(buffer, push->token->public_key);
    }
    add_header(push, PF_STR("crypto-key"), pf_str_skip(pf_buf_str(buffer), start));
    assert(buffer->ptr == push->request.body.ptr);
}

void pf_push_sealed(pf_push *push, const pf_sealing *sealing)
{
    push->buffer.len = sealing->body_len;
    push->request.body = pf_buf_str(&push->buffer);
    if (sealing->encoding == PF_ENCODING_AESGCM) {
        add_legacy_headers(push, sealing);
    }
}
