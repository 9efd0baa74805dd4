#include "http_client/call.h"

#include "http_client/network.h"

enum {
    MAX_HEADERS = 64,
    MAX_KEPT_HEADER_BYTES = 16 * 1024,
    MAX_KEPT_BODY_LEN = 1024,
    MAX_RECYCLED_CAPACITY = 2048,
};

static void recycle_buffer(pf_buf *buf)
{
    if (buf->capacity > MAX_RECYCLED_CAPACITY) {
        pf_buf_deinit(buf);
    }
    buf->len = 0;
}

static void report(pf_deferred *task)
{
    pf_call *call = PF_CONTAINER(task, pf_call, report);
    pf_header headers[MAX_HEADERS];
    pf_reply reply = {.fault = call->fault};

    if (call->fault != PF_FAULT_NONE) {
        reply.fault_text = pf_buf_text(&call->body);
    } else {
        const char *next = call->headers.ptr;
        for (size_t i = 0; i < call->header_count; i++) {
            headers[i].name = pf_str_of(next);
            next += headers[i].name.len + 1;
            headers[i].value = pf_str_of(next);
            next += headers[i].value.len + 1;
        }
        reply.code = call->code;
        reply.headers = headers;
        reply.header_count = call->header_count;
        reply.body = pf_buf_str(&call->body);
    }
    call->request->on_done(call->request, &reply);

    recycle_buffer(&call->headers);
    recycle_buffer(&call->body);
    pf_list_append(call->client->spare_calls.next, &task->link); /* at the front, while it is in the cache */
}

pf_call *pf_call_new(pf_client *client, pf_request *request, pf_transfer *transfer)
{
    pf_list *spare = pf_list_pop(&client->spare_calls);
    pf_call *call = spare ? PF_CONTAINER(spare, pf_call, report.link) : PF_NEW(pf_call);
    *call = (pf_call){
        .client = client,
        .request = request,
        .transfer = transfer,
        .sent_ms = uv_now(client->loop),
        .headers = call->headers,
        .body = call->body,
    };
    pf_deferred_init(&call->report, report);
    return call;
}

void pf_call_free_spares(pf_client *client)
{
    PF_LIST_EACH (link, &client->spare_calls) {
        pf_call *call = PF_CONTAINER(link, pf_call, report.link);
        pf_buf_deinit(&call->headers);
        pf_buf_deinit(&call->body);
        free(call);
    }
    pf_list_init(&client->spare_calls);
}

pf_str pf_call_user_agent(const pf_call *call)
{
    const pf_request *request = call->request;
    bool has_own = pf_header_find(request->headers, request->header_count, "user-agent").ptr != NULL;
    return has_own ? (pf_str){0} : PF_STR(PF_USER_AGENT);
}

pf_str pf_call_content_length(pf_call *call)
{
    size_t len = call->request->body.len;
    const char *method = call->request->method;
    /* POST, PUT and PATCH announce even an empty body. */
    if (pf_call_streams_body(call) || (len == 0 && method[0] != 'P')) {
        return (pf_str){0};
    }
    return pf_str_from_u64(len, call->length_text);
}

static bool succeeded(const pf_call *call)
{
    return call->code / 100 == 2;
}

static bool needs_whole_body(const pf_call *call)
{
    return call->transfer && !call->transfer->head_only && succeeded(call);
}

static bool has_control_byte(pf_str text)
{
    for (size_t i = 0; i < text.len; i++) {
        if ((unsigned char)text.ptr[i] < ' ' && text.ptr[i] != '\t') {
            return true;
        }
    }
    return false;
}

bool pf_call_add_header(pf_call *call, pf_str name, pf_str value)
{
    size_t len = name.len + value.len + 2;
    call->head_len += len;
    if (call->head_len > PF_MAX_REPLY_HEAD_LEN) {
        pf_call_fail(call, PF_FAULT_PROTOCOL, "the reply's headers are too long");
        return false;
    }
    bool extension = name.len > 2 && name.ptr[0] == 'x' && name.ptr[1] == '-';
    bool wanted = call->code != 0 && (call->transfer || !succeeded(call) || extension);
    if (wanted && call->header_count < MAX_HEADERS && call->headers.len + len <= MAX_KEPT_HEADER_BYTES &&
        !has_control_byte(name) && !has_control_byte(value)) {
        pf_buf_add_str(&call->headers, name);
        pf_buf_add_char(&call->headers, '\0');
        pf_buf_add_str(&call->headers, value);
        pf_buf_add_char(&call->headers, '\0');
        call->header_count++;
    }
    return true;
}

bool pf_call_add_body(pf_call *call, pf_str chunk)
{
    pf_transfer *transfer = call->transfer;
    if (needs_whole_body(call) && transfer->on_body) {
        if (!transfer->on_body(transfer, chunk)) {
            pf_call_fail(call, PF_FAULT_ABORTED, "the transfer was stopped");
            return false;
        }
        return true;
    }

    size_t limit = transfer ? transfer->max_body_len : MAX_KEPT_BODY_LEN;
    pf_buf_add(&call->body, chunk.ptr, MIN(chunk.len, limit - call->body.len));
    call->body_len += chunk.len;
    if (call->body_len > (transfer ? limit : PF_MAX_REPLY_DRAIN_LEN)) {
        pf_call_fail(call, PF_FAULT_PROTOCOL, "the reply is too long");
        return false;
    }
    return true;
}

void pf_call_fail(pf_call *call, pf_fault fault, const char *text)
{
    if (call->fault == PF_FAULT_NONE && (call->code == 0 || needs_whole_body(call))) {
        call->fault = fault;
        call->body.len = 0;
        pf_buf_add_text(&call->body, text);
    }
}

void pf_call_end(pf_call *call)
{
    pf_list_remove(&call->report.link);
    pf_defer(&call->client->deferred, &call->report);
}
