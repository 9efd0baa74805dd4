/* Whatever ends a fetch early only notes the fault and asks for a review, which frees the connection from outside its
 * parser. If the request had been submitted, its own report then follows and ends the fetch. */
#include "http_client/fetch.h"

#include "base/random.h"
#include "http_client/conn.h"
#include "http_client/dial.h"
#include "http_client/network.h"

enum {
    DEFAULT_MAX_BODY_LEN = 64 * 1024
};

struct pf_fetch {
    pf_client *client;
    pf_fetch_options options; /* only its numbers and callbacks are used after the start */
    pf_origin origin;
    pf_request request;
    pf_transfer transfer;
    char *text; /* what the request points to */
    size_t text_len;
    pf_header *headers;

    pf_dial *dial;
    pf_conn *conn;
    bool submitted;
    pf_fault fault;
    pf_why why;
    pf_deferred review;
    uv_timer_t timer;
    bool over;
};

static void hang_up(pf_fetch *fetch)
{
    if (fetch->conn) {
        pf_conn_free(fetch->conn);
        fetch->conn = NULL;
    }
}

/* `reply` may be NULL if a fault has been noted. */
static void finish(pf_fetch *fetch, const pf_reply *reply)
{
    pf_reply failure = {.fault = fetch->fault, .fault_text = fetch->why.text};
    bool answered = reply && reply->fault == PF_FAULT_NONE && fetch->fault != PF_FAULT_ABORTED;

    fetch->over = true;
    hang_up(fetch);
    pf_deferred_cancel(&fetch->review);
    uv_close((uv_handle_t *)&fetch->timer, pf_free_handle_data);
    OPENSSL_cleanse(fetch->text, fetch->text_len);
    free(fetch->text);
    free(fetch->headers);
    fetch->options.on_done(fetch->options.context, answered || fetch->fault == PF_FAULT_NONE ? reply : &failure);
}

static void fail(pf_fetch *fetch, pf_fault fault, const char *text)
{
    if (fetch->dial) {
        pf_dial_cancel(fetch->dial);
        fetch->dial = NULL;
    }
    if (!fetch->over && (fetch->fault == PF_FAULT_NONE || fault == PF_FAULT_ABORTED)) {
        fetch->fault = fault;
        pf_why_set(&fetch->why, "%s", text);
        pf_defer(&fetch->client->deferred, &fetch->review);
    }
}

static void review(pf_deferred *task)
{
    pf_fetch *fetch = PF_CONTAINER(task, pf_fetch, review);
    pf_conn *conn = fetch->conn;

    if (fetch->fault != PF_FAULT_NONE && fetch->submitted) {
        hang_up(fetch);
    } else if (fetch->fault != PF_FAULT_NONE) {
        finish(fetch, NULL);
    } else if (!fetch->submitted && pf_conn_room(conn) > 0) {
        fetch->submitted = true;
        pf_conn_submit(conn, &fetch->request, &fetch->transfer);
    } else if (!fetch->submitted && conn->state == PF_CONN_CLOSED) {
        fail(fetch, conn->fault != PF_FAULT_NONE ? conn->fault : PF_FAULT_CONNECTION_LOST, conn->why.text);
    }
}

static void on_change(void *context)
{
    pf_fetch *fetch = context;
    pf_defer(&fetch->client->deferred, &fetch->review);
}

static void on_dialled(void *context, const pf_dial_result *result)
{
    pf_fetch *fetch = context;
    fetch->dial = NULL;
    if (result->fault != PF_FAULT_NONE) {
        fail(fetch, result->fault, result->text);
        return;
    }
    pf_conn_options options = {
        .origin = &fetch->origin, .max_streams = 1, .untimed = true, .context = fetch, .on_change = on_change};
    fetch->conn = pf_conn_new(fetch->client, result->sock, result->protocol, &options);
    on_change(fetch);
}

static void on_reply(pf_request *request, const pf_reply *reply)
{
    finish(PF_CONTAINER(request, pf_fetch, request), reply);
}

static void on_timeout(uv_timer_t *timer)
{
    pf_fetch *fetch = timer->data;
    pf_why why;
    pf_why_set(&why, "timed out waiting for %s", fetch->origin.text);
    fail(fetch, PF_FAULT_TIMEOUT, why.text);
}

static void restart_timer(pf_fetch *fetch)
{
    int64_t timeout_ms = fetch->options.timeout_ms;
    uv_update_time(fetch->client->loop); /* a stream callback may have blocked, on a pipe for instance */
    uv_timer_start(&fetch->timer, on_timeout,
                   (uint64_t)(timeout_ms > 0 ? timeout_ms : fetch->client->network->settings->request_timeout_ms), 0);
}

static ssize_t read_body(pf_transfer *transfer, char *out, size_t size)
{
    pf_fetch *fetch = PF_CONTAINER(transfer, pf_fetch, transfer);
    ssize_t len = fetch->fault == PF_FAULT_NONE ? fetch->options.read_body(fetch->options.context, out, size) : -1;
    restart_timer(fetch);
    return len;
}

static bool on_body(pf_transfer *transfer, pf_str chunk)
{
    pf_fetch *fetch = PF_CONTAINER(transfer, pf_fetch, transfer);
    bool more = fetch->fault == PF_FAULT_NONE && fetch->options.on_body(fetch->options.context, chunk);
    restart_timer(fetch);
    return more;
}

/* Copies `str`, with a NUL, to the end of the fetch's text. */
static pf_str keep(pf_fetch *fetch, pf_str str)
{
    char *copy = fetch->text + fetch->text_len;
    if (str.len > 0) {
        memcpy(copy, str.ptr, str.len);
    }
    fetch->text_len += str.len + 1;
    return (pf_str){copy, str.len};
}

static void copy_request(pf_fetch *fetch, pf_str target)
{
    const pf_fetch_options *options = &fetch->options;
    pf_str method = pf_str_of(options->method ? options->method : "GET");
    size_t size = method.len + target.len + options->body.len + 3;
    for (size_t i = 0; i < options->header_count; i++) {
        size += options->headers[i].name.len + options->headers[i].value.len + 2;
    }
    fetch->text = pf_alloc(size, 1);
    fetch->headers = pf_alloc(options->header_count + 1, sizeof *fetch->headers);
    for (size_t i = 0; i < options->header_count; i++) {
        fetch->headers[i].name = keep(fetch, options->headers[i].name);
        fetch->headers[i].value = keep(fetch, options->headers[i].value);
    }
    fetch->request.method = keep(fetch, method).ptr;
    fetch->request.target = keep(fetch, target);
    fetch->request.headers = fetch->headers;
    fetch->request.header_count = options->header_count;
    fetch->request.body = keep(fetch, options->body);
    fetch->request.on_done = on_reply;
}

pf_fetch *pf_fetch_start(pf_client *client, const pf_fetch_options *options)
{
    pf_fetch *fetch = PF_NEW(pf_fetch);
    fetch->client = client;
    fetch->options = *options;
    fetch->transfer = (pf_transfer){
        .head_only = options->head_only,
        .max_body_len = options->max_body_len > 0 ? options->max_body_len : DEFAULT_MAX_BODY_LEN,
        .read_body = options->read_body ? read_body : NULL,
        .on_body = options->on_body ? on_body : NULL,
    };
    pf_deferred_init(&fetch->review, review);
    uv_timer_init(client->loop, &fetch->timer);
    fetch->timer.data = fetch;

    pf_why why;
    pf_str target = {0};
    if (pf_url_parse(pf_str_of(options->url), &fetch->origin, &target, &why) != PF_OK) {
        fail(fetch, PF_FAULT_PROTOCOL, why.text);
        return fetch;
    }
    copy_request(fetch, target);
    restart_timer(fetch);

    pf_dial_options dial = {
        .origin = &fetch->origin,
        .purpose = PF_DIAL_FETCH,
        .any_host = options->any_host,
        .context = fetch,
        .on_done = on_dialled,
    };
    pf_random_bytes(&dial.rotation, sizeof dial.rotation);
    fetch->dial = pf_dial_start(client, &dial);
    return fetch;
}

void pf_fetch_cancel(pf_fetch *fetch)
{
    fail(fetch, PF_FAULT_ABORTED, "the request was cancelled");
}
