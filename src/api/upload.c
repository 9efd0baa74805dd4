/* Submitting a job, and adding subscriptions to a draft.
 *
 * A body is first gathered. Most are small, and are imported at once when they end. One that turns out large, or is
 * compressed and may swell, makes the importer hold megabytes; it waits for a place, and is then streamed
 * under back-pressure. So memory is bounded, and an alert does not queue behind bulk uploads. */
#include <inttypes.h>
#include <openssl/evp.h>

#include "api/routes.h"
#include "intake/importer.h"
#include "webpush/vapid.h"

enum {
    SMALL_BODY_BYTES = 64 * 1024,
    SMALL_ANNOUNCED_BODY_BYTES = 1024 * 1024, /* while memory is plentiful */
    MAX_BUFFERED_BYTES = 64 * 1024 * 1024,
    MAX_KEY_LEN = 255,
};

typedef struct {
    bool creating; /* a job, rather than rows for one */
    bool webhooks_enabled;
    pf_job_spec spec;

    char key[MAX_KEY_LEN + 1];
    pf_idempotency idempotency;
    EVP_MD_CTX *digest; /* NULL without a key */

    pf_buf gathered;
    size_t charged_bytes; /* our part of the API's buffered_bytes */
    uint64_t received_bytes;
    bool complete; /* the whole body has arrived */

    pf_importer *importer; /* holds the request */
    bool importer_full;
    bool importer_told; /* that the input has ended or broken off */
} upload;

/* Refuses a URL that shows by itself that `policy` would not let it be called. */
static pf_err check_webhook_url(const pf_network_settings *policy, const char *url, pf_why *why)
{
    pf_origin origin;

    if (pf_url_parse(pf_str_of(url), &origin, NULL, why)) {
        pf_why_prefix(why, "webhook_url");
        return PF_EINVAL;
    }
    if (!origin.tls && !policy->allow_http) {
        return pf_fail(why, PF_EINVAL, "webhook_url: it must be https, unless webhooks.allow_http is set");
    }
    bool allowed = policy->allowed_host_count == 0;
    for (size_t i = 0; !allowed && i < policy->allowed_host_count; i++) {
        allowed = pf_host_matches(origin.host, policy->allowed_hosts[i]);
    }
    return allowed ? PF_OK : pf_fail(why, PF_EINVAL, "webhook_url: %s is not in webhooks.allowed_hosts", origin.host);
}

/* On the store thread. Only now is the job known, since its members come in any order. */
static pf_err check_spec(const pf_services *services, const upload *self, pf_why *why)
{
    if (!pf_keyring_has(services->keyring, pf_str_of(self->spec.identity))) {
        return pf_fail(why, PF_EINVAL, "identity: \"%s\" is not configured; GET /v1/identities lists those that are",
                       self->spec.identity);
    }
    if (!self->spec.webhook_url[0]) {
        return PF_OK;
    }
    if (!self->webhooks_enabled) {
        return pf_fail(why, PF_EINVAL, "webhook_url: webhooks are signed, and this server has no webhooks.secret set");
    }
    return check_webhook_url(&services->config->webhooks.network, self->spec.webhook_url, why);
}

static pf_err adopt(void *context, pf_store *store, const pf_upload *rows, pf_why *why)
{
    pf_api_request *request = context;
    upload *self = request->state;
    pf_idempotency *idempotency = self->idempotency.key ? &self->idempotency : NULL;

    if (!self->creating) {
        return pf_store_job_extend(store, request->job_id, rows, idempotency, &request->job, why);
    }
    pf_err err = check_spec(request->api->services, self, why);
    return err ? err : pf_store_job_create(store, &self->spec, rows, idempotency, &request->job, why);
}

static void reply_stored(pf_api_request *request)
{
    const upload *self = request->state;
    pf_head head = {.code = self->creating ? 202 : 200};
    pf_buf location = {0};

    if (self->idempotency.replayed) {
        head.headers[0] = (pf_header){PF_STR("idempotent-replayed"), PF_STR("true")};
    }
    if (self->creating) {
        request->api->counters.jobs_submitted += !self->idempotency.replayed;
        pf_buf_printf(&location, "/v1/jobs/%s", request->job.id);
        head.headers[1] = (pf_header){PF_STR("location"), pf_buf_str(&location)};
    }
    pf_api_request_reply_job(request, head);
    pf_buf_deinit(&location);
}

static void on_imported(void *context, pf_err err, const pf_why *why)
{
    pf_api_request *request = context;
    upload *self = request->state;

    self->importer = NULL;
    if (err) {
        pf_api_request_fail(request, err, why);
    } else {
        reply_stored(request);
    }
    pf_api_request_release(request);
}

static void abandon(pf_api_request *request)
{
    upload *self = request->state;
    if (self->importer && !self->importer_told) {
        self->importer_told = true;
        pf_importer_abort(self->importer);
    }
}

/* Goes on as far as the importer allows. */
static void proceed(pf_api_request *request)
{
    upload *self = request->state;

    if (self->importer_told) {
        return;
    }
    if (!self->complete) {
        pf_exchange_pause(request->exchange, self->importer_full);
    } else if (!self->importer_full) {
        self->importer_told = true;
        pf_importer_finish(self->importer);
    }
}

static void on_resume(void *context)
{
    pf_api_request *request = context;
    upload *self = request->state;
    self->importer_full = false;
    proceed(request);
}

static void begin_import(pf_api_request *request)
{
    const pf_services *services = request->api->services;
    upload *self = request->state;
    char *charset = pf_str_dup(pf_header_param(pf_api_request_header(request, "content-type"), "charset"));
    pf_importer_options options = {
        .store_thread = services->store_thread,
        .mailbox = services->mailbox,
        .spec = self->creating ? &self->spec : NULL,
        .max_bytes = services->config->api.max_body_bytes,
        .charset = charset,
        .context = request,
        .on_resume = on_resume,
        .adopt = adopt,
        .on_done = on_imported,
    };
    pf_api_request_hold(request);
    self->importer = pf_importer_new(&options);
    free(charset);
    self->importer_full = !pf_importer_feed(self->importer, pf_buf_str(&self->gathered));
    pf_buf_deinit(&self->gathered);
    proceed(request);
}

static void on_draft_read(pf_api_request *request)
{
    const upload *self = request->state;

    if (request->task.err) {
        pf_api_request_fail(request, request->task.err, &request->task.why);
    } else if (request->job.state != PF_JOB_DRAFT && !self->idempotency.key) {
        pf_api_request_refuse(request, (pf_head){.code = 409},
                              "the job is %s, and only a draft takes more subscriptions",
                              pf_job_state_name(request->job.state));
    } else {
        pf_api_request_enter(request, &request->api->large_uploads, begin_import);
    }
}

static void begin_large_import(pf_api_request *request)
{
    const upload *self = request->state;

    pf_exchange_pause(request->exchange, true);
    if (self->creating) {
        pf_api_request_enter(request, &request->api->large_uploads, begin_import);
    } else {
        /* Better to hear of a wrong id now than after a gigabyte. */
        pf_api_request_store(request, false, pf_api_request_read_job, on_draft_read);
    }
}

static void gather(pf_api_request *request, pf_str chunk)
{
    upload *self = request->state;

    if (request->api->buffered_bytes + chunk.len > MAX_BUFFERED_BYTES) {
        pf_api_request_refuse(request, (pf_head){.code = 503}, "too many uploads are in progress");
        return;
    }
    request->api->buffered_bytes += chunk.len;
    self->charged_bytes += chunk.len;
    pf_buf_add_str(&self->gathered, chunk);

    int64_t announced = request->exchange->content_length;
    bool ends_soon = announced >= 0 && announced <= SMALL_ANNOUNCED_BODY_BYTES;
    if (self->gathered.len > SMALL_BODY_BYTES &&
        !(ends_soon && request->api->buffered_bytes < MAX_BUFFERED_BYTES / 2)) {
        begin_large_import(request);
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
    upload *self = request->state;

    self->received_bytes += chunk.len;
    if (refuse_if_too_large(request, self->received_bytes)) {
        abandon(request);
        return;
    }
    if (self->digest && !EVP_DigestUpdate(self->digest, chunk.ptr, chunk.len)) {
        abort();
    }
    if (!self->importer) {
        gather(request, chunk);
    } else if (!pf_importer_feed(self->importer, chunk)) {
        self->importer_full = true;
        proceed(request);
    }
}

static void on_body_end(pf_exchange *exchange)
{
    pf_api_request *request = exchange->context;
    upload *self = request->state;

    self->complete = true;
    if (self->digest && !EVP_DigestFinal_ex(self->digest, self->idempotency.digest, NULL)) {
        abort();
    }
    if (self->importer) {
        proceed(request);
    } else if (pf_str_istarts(pf_buf_str(&self->gathered), "\x1f\x8b")) {
        begin_large_import(request);
    } else {
        begin_import(request);
    }
}

static void free_upload(pf_api_request *request)
{
    upload *self = request->state;
    request->api->buffered_bytes -= self->charged_bytes;
    pf_buf_deinit(&self->gathered);
    EVP_MD_CTX_free(self->digest);
}

static bool is_usable_key(pf_str key)
{
    for (size_t i = 0; i < key.len; i++) {
        if (key.ptr[i] < ' ' || key.ptr[i] > '~') {
            return false;
        }
    }
    return key.len >= 1 && key.len <= MAX_KEY_LEN;
}

/* The format is told from the content, so Content-Type matters only for its charset, and where it shows a mistake. */
static bool check_headers(pf_api_request *request, pf_str key)
{
    const char *unready = pf_api_unready_reason(request->api);
    pf_str coding = pf_api_request_header(request, "content-encoding");

    if (unready) {
        pf_api_request_refuse(request, (pf_head){.code = 503}, "%s", unready);
    } else if (key.ptr && !is_usable_key(key)) {
        pf_api_request_refuse(request, (pf_head){.code = 400},
                              "Idempotency-Key must be 1 to %d printable ASCII characters", MAX_KEY_LEN);
    } else if (coding.len > 0 && !pf_str_iends(coding, "gzip") && !pf_str_iis(coding, "identity")) {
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

static void receive(pf_api_request *request, bool creating)
{
    pf_str key = pf_api_request_header(request, "idempotency-key");
    if (!check_headers(request, key)) {
        return;
    }
    upload *self = PF_NEW(upload);
    self->creating = creating;
    self->webhooks_enabled = request->api->services->webhooks->enabled;
    pf_job_spec_init(&self->spec);
    if (key.ptr) {
        pf_str_copy(self->key, sizeof self->key, key);
        self->idempotency.key = self->key;
        self->digest = pf_must(EVP_MD_CTX_new());
        if (!EVP_DigestInit_ex(self->digest, EVP_sha256(), NULL)) {
            abort();
        }
    }
    request->state = self;
    request->on_left = abandon;
    request->on_free = free_upload;
    request->exchange->on_body = on_body;
    request->exchange->on_body_end = on_body_end;
}

void pf_route_submit(pf_api_request *request)
{
    receive(request, true);
}

void pf_route_extend(pf_api_request *request)
{
    receive(request, false);
}
