#include "sender/push.h"

#include <assert.h>

#include "webpush/screen.h"

enum {
    LEGACY_HEADERS_SIZE = 256, /* room for "salt=…" and "dh=…;p256ecdsa=…" */
    CACHE_LINE_SIZE = 64,
};

pf_push *pf_push_new(void)
{
    return PF_NEW(pf_push);
}

void pf_push_free(pf_push *push)
{
    pf_token_unref(push->token);
    pf_buf_deinit(&push->buffer);
    free(push);
}

void pf_push_use_token(pf_push *push, pf_token *token)
{
    if (push->token != token) {
        pf_token_unref(push->token);
        push->token = token ? pf_token_ref(token) : NULL;
    }
}

static void add_header(pf_push *push, pf_str name, pf_str value)
{
    assert(push->request.header_count < PF_PUSH_HEADERS);
    push->headers[push->request.header_count++] = (pf_header){name, value};
}

static void add_delivery_headers(pf_push *push, const pf_push_plan *plan)
{
    const pf_send_job *job = push->delivery->slice->job;

    add_header(push, PF_STR("ttl"), pf_str_from_u64(plan->ttl_s, push->ttl));
    if (job->urgency != PF_URGENCY_UNSET) {
        add_header(push, PF_STR("urgency"), pf_str_of(pf_urgency_name(job->urgency)));
    }
    if (job->topic[0]) {
        add_header(push, PF_STR("topic"), pf_str_of(job->topic));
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
    const pf_recipient *to = &push->delivery->to;
    const pf_send_job *job = push->delivery->slice->job;
    pf_str payload = to->payload.ptr ? to->payload : job->payload;
    pf_encoding encoding = to->encoding ? to->encoding : job->encoding;

    push->encrypted = payload.ptr != NULL;
    push->request = (pf_request){.method = "POST", .target = pf_url_target(to->endpoint), .headers = push->headers};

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

    size_t size = pf_ece_body_len(encoding, payload.len, job->pad_to) + (legacy ? LEGACY_HEADERS_SIZE : 0);
    push->buffer.len = 0;
    sealing->body = (uint8_t *)pf_buf_reserve(&push->buffer, size);
    /* The buffer has often left the cache, and can come back during the key agreement. */
    for (size_t at = 0; at < size; at += CACHE_LINE_SIZE) {
        __builtin_prefetch(sealing->body + at);
    }
    sealing->p256dh = to->p256dh;
    sealing->auth = to->auth;
    sealing->payload = payload;
    sealing->pad_to = job->pad_to;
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

void pf_fault_judge(pf_fault fault, const char *text, pf_verdict *verdict)
{
    static const struct {
        pf_status status;
        pf_reason reason;
    } meanings[] = {
        [PF_FAULT_BLOCKED_ADDRESS] = {PF_REJECTED, PF_REASON_BLOCKED_ADDRESS},
        [PF_FAULT_BLOCKED_HOST] = {PF_REJECTED, PF_REASON_BLOCKED_HOST},
        [PF_FAULT_INSECURE] = {PF_REJECTED, PF_REASON_INSECURE_ENDPOINT},
        [PF_FAULT_DNS] = {PF_PENDING, PF_REASON_DNS},
        [PF_FAULT_CONNECT] = {PF_PENDING, PF_REASON_CONNECT},
        [PF_FAULT_PROXY] = {PF_PENDING, PF_REASON_PROXY},
        [PF_FAULT_TLS] = {PF_PENDING, PF_REASON_TLS},
        [PF_FAULT_POSH_UNAVAILABLE] = {PF_PENDING, PF_REASON_POSH_UNAVAILABLE},
        [PF_FAULT_POSH_INVALID] = {PF_PENDING, PF_REASON_POSH_INVALID},
        [PF_FAULT_POSH_MISMATCH] = {PF_PENDING, PF_REASON_POSH_MISMATCH},
        [PF_FAULT_TIMEOUT] = {PF_PENDING, PF_REASON_TIMEOUT},
        [PF_FAULT_CONNECTION_LOST] = {PF_PENDING, PF_REASON_CONNECTION_LOST},
        [PF_FAULT_PROTOCOL] = {PF_PENDING, PF_REASON_PROTOCOL},
        [PF_FAULT_UNPROCESSED] = {PF_PENDING, PF_REASON_CONNECTION_LOST},
        [PF_FAULT_ABORTED] = {PF_PENDING, PF_REASON_CONNECTION_LOST},
    };
    pf_verdict_set(verdict, meanings[fault].status, meanings[fault].reason, "%s", text ? text : "");
}

void pf_push_judge(const pf_push *push, const pf_reply *reply, pf_service service, int64_t now_ms, pf_verdict *verdict)
{
    if (reply->fault) {
        pf_fault_judge(reply->fault, reply->fault_text, verdict);
        return;
    }
    const pf_header *headers = reply->headers;
    size_t count = reply->header_count;
    pf_service_reply said = {
        .service = service,
        .code = reply->code,
        .body = reply->body,
        .retry_after = pf_header_find(headers, count, "retry-after"),
        .date = pf_header_find(headers, count, "date"),
        .wns_status = pf_header_find(headers, count, "x-wns-status"),
        .wns_error = pf_header_find(headers, count, "x-wns-error-description"),
        .endpoint = push->delivery->to.endpoint,
        .now_ms = now_ms,
    };
    if (!said.wns_status.ptr) {
        said.wns_status = pf_header_find(headers, count, "x-wns-notificationstatus");
    }
    pf_verdict_of(&said, verdict);
}
