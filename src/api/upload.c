#include "api/upload.h"

#include <inttypes.h>
#define ZLIB_CONST
#include <zlib.h>

#include "webpush/vapid.h"

enum {
    SMALL_BODY_BYTES = 64 * 1024,
    MEDIUM_BODY_BYTES = 1024 * 1024, /* counts as small if its size is known, while memory is plentiful */
    MAX_BUFFERED_BYTES = 64 * 1024 * 1024,
};

static void charge(pf_api_request *request, size_t bytes)
{
    pf_api_upload *self = request->state;
    request->api->buffered_bytes += bytes;
    self->charged_bytes += bytes;
}

static size_t small_limit(const pf_api *api)
{
    return api->buffered_bytes < MAX_BUFFERED_BYTES / 2 ? MEDIUM_BODY_BYTES : SMALL_BODY_BYTES;
}

void pf_api_upload_deinit(pf_api_request *request)
{
    pf_api_upload *self = request->state;

    request->api->buffered_bytes -= self->charged_bytes;
    self->charged_bytes = 0;
    pf_buf_deinit(&self->gathered);
    EVP_MD_CTX_free(self->digest);
    self->digest = NULL;
    free(self->charset);
    self->charset = NULL;
}

void pf_api_upload_end(pf_api_request *request)
{
    pf_api_upload *self = request->state;

    self->stage = PF_UPLOAD_OVER;
    pf_api_upload_deinit(request);
    pf_api_request_leave(request);
    pf_api_request_release(request);
}

static void abandon(pf_api_request *request)
{
    pf_api_upload *self = request->state;
    if (self->stage == PF_UPLOAD_FEEDING) {
        self->stage = PF_UPLOAD_OVER;
        self->consumer->abort(request);
    }
}

/* Goes on as far as the consumer allows. */
static void proceed(pf_api_request *request)
{
    pf_api_upload *self = request->state;

    if (self->stage != PF_UPLOAD_FEEDING) {
        return;
    }
    if (!self->complete) {
        pf_exchange_pause(request->exchange, self->consumer_full);
    } else if (!self->consumer_full) {
        self->stage = PF_UPLOAD_OVER;
        self->consumer->finish(request);
    }
}

void pf_api_upload_resume(pf_api_request *request)
{
    pf_api_upload *self = request->state;
    self->consumer_full = false;
    proceed(request);
}

static void begin_feeding(pf_api_request *request)
{
    pf_api_upload *self = request->state;

    self->stage = PF_UPLOAD_FEEDING;
    pf_api_request_hold(request);
    self->consumer->begin(request);
    self->consumer_full = !self->consumer->feed(request, pf_buf_str(&self->gathered));
    pf_buf_deinit(&self->gathered);
    proceed(request);
}

static void on_prechecked(pf_api_request *request)
{
    if (!pf_api_request_fail_if_task_failed(request)) {
        pf_api_request_enter(request, &request->api->large_uploads, begin_feeding);
    }
}

static void queue_as_large(pf_api_request *request)
{
    const pf_api_upload *self = request->state;

    pf_exchange_pause(request->exchange, true);
    if (self->consumer->precheck) {
        pf_api_request_store(request, false, self->consumer->precheck, on_prechecked);
    } else {
        pf_api_request_enter(request, &request->api->large_uploads, begin_feeding);
    }
}

static bool make_room(pf_api_request *request, size_t bytes)
{
    if (request->api->buffered_bytes + bytes > MAX_BUFFERED_BYTES) {
        pf_api_request_refuse(request, (pf_head){.code = 503}, "too many uploads are in progress");
        return false;
    }
    charge(request, bytes);
    return true;
}

static void gather(pf_api_request *request, pf_str chunk)
{
    pf_api_upload *self = request->state;
    int64_t announced = request->exchange->content_length;

    if (!make_room(request, chunk.len)) {
        return;
    }
    pf_buf_add_str(&self->gathered, chunk);
    if (self->gathered.len > SMALL_BODY_BYTES && (announced < 0 || (uint64_t)announced > small_limit(request->api))) {
        queue_as_large(request);
    }
}

static bool refuse_if_too_large(pf_api_request *request, uint64_t bytes)
{
    uint64_t limit = request->api->services->config->api.max_body_bytes;
    if (limit == 0 || bytes <= limit) {
        return false;
    }
    pf_api_request_refuse(
        request, (pf_head){.code = 413},
        "the body is over the limit of %" PRIu64 " bytes (api.max_body_size): make a draft and upload in parts", limit);
    return true;
}

static void on_body(pf_exchange *exchange, pf_str chunk)
{
    pf_api_request *request = exchange->context;
    pf_api_upload *self = request->state;

    self->received_bytes += chunk.len;
    if (refuse_if_too_large(request, self->received_bytes)) {
        abandon(request);
        return;
    }
    if (self->digest && !EVP_DigestUpdate(self->digest, chunk.ptr, chunk.len)) {
        abort();
    }
    if (self->stage == PF_UPLOAD_GATHERING) {
        gather(request, chunk);
    } else if (self->stage == PF_UPLOAD_FEEDING && !self->consumer->feed(request, chunk)) {
        self->consumer_full = true;
        proceed(request);
    }
}

/* How much a gzip body unpacks to, counting no further than just past `limit`. The size in its trailer is only a claim,
 * so this unpacks it. It stops at damage, as the consumer will. */
static size_t unpacked_size(pf_str body, size_t limit)
{
    z_stream zip = {.next_in = (const uint8_t *)body.ptr, .avail_in = (unsigned)body.len};
    uint8_t scratch[16 * 1024];
    size_t size = 0;

    if (inflateInit2(&zip, 16 + MAX_WBITS) != Z_OK) {
        abort();
    }
    for (int status = Z_OK; status == Z_OK && size <= limit;) {
        zip.next_out = scratch;
        zip.avail_out = sizeof scratch;
        status = inflate(&zip, Z_NO_FLUSH);
        size += sizeof scratch - zip.avail_out;
        if (status == Z_STREAM_END) {
            for (; zip.avail_in > 0 && *zip.next_in == 0; zip.avail_in--) {
                zip.next_in++; /* padding, after which another member may follow */
            }
            status = inflateReset(&zip);
        }
    }
    inflateEnd(&zip);
    return size;
}

static void on_small_prechecked(pf_api_request *request)
{
    if (!pf_api_request_fail_if_task_failed(request)) {
        begin_feeding(request);
    }
}

static void on_body_end(pf_exchange *exchange)
{
    pf_api_request *request = exchange->context;
    pf_api_upload *self = request->state;
    pf_str body = pf_buf_str(&self->gathered);

    self->complete = true;
    if (self->digest && !EVP_DigestFinal_ex(self->digest, self->digest_out, NULL)) {
        abort();
    }
    if (self->stage != PF_UPLOAD_GATHERING) {
        proceed(request);
        return;
    }
    size_t limit = small_limit(request->api);
    size_t unpacked = pf_str_istarts(body, "\x1f\x8b") ? unpacked_size(body, limit) : 0;
    if (unpacked > limit) {
        queue_as_large(request);
    } else if (!make_room(request, unpacked)) {
        return;
    } else if (self->always_precheck) {
        pf_api_request_store(request, false, self->consumer->precheck, on_small_prechecked);
    } else {
        begin_feeding(request);
    }
}

/* The format is told from the content, so Content-Type matters only for its charset, and where it shows a mistake. */
static bool check_headers(pf_api_request *request)
{
    pf_str coding = pf_api_request_header(request, "content-encoding");

    if (coding.len > 0 && !pf_str_iends(coding, "gzip") && !pf_str_iis(coding, "identity")) {
        pf_api_request_refuse(request, (pf_head){.code = 415, .headers = {{PF_STR("accept-encoding"), PF_STR("gzip")}}},
                              "the only Content-Encoding taken is gzip");
    } else if (pf_str_istarts(pf_api_request_header(request, "content-type"), "multipart/")) {
        pf_api_request_refuse(
            request, (pf_head){.code = 415},
            "send the file itself as the body, not a form: with curl, use --data-binary @FILE, not -F");
    } else {
        refuse_if_too_large(request, (uint64_t)MAX(request->exchange->content_length, 0));
    }
    return !request->answered;
}

void pf_api_upload_receive(pf_api_request *request, const pf_upload_consumer *consumer)
{
    pf_api_upload *self = request->state;

    self->consumer = consumer;
    request->on_left = abandon;
    request->on_free = pf_api_upload_deinit;
    if (pf_api_request_refuse_if_unready(request) || !check_headers(request)) {
        return;
    }
    self->charset = pf_str_dup(pf_header_param(pf_api_request_header(request, "content-type"), "charset"));
    if (self->digest_out) {
        self->digest = pf_must(EVP_MD_CTX_new());
        if (!EVP_DigestInit_ex(self->digest, EVP_sha256(), NULL)) {
            abort();
        }
    }
    request->exchange->on_body = on_body;
    request->exchange->on_body_end = on_body_end;
}
