/* Submitting a job, and adding subscriptions to a draft.
 *
 * A body is first gathered. Most are small, and are imported at once when they end. One that turns out large, or is
 * compressed and may swell, makes the importer hold megabytes; it takes its turn at a turnstile, and is then streamed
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

    pf_importer *importer; /* holds the visit */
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

/* On the keeper's thread. Only now is the job known, since its members come in any order. */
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
    pf_visit *visit = context;
    upload *self = visit->state;
    pf_idempotency *idempotency = self->idempotency.key ? &self->idempotency : NULL;

    if (!self->creating) {
        return pf_store_job_extend(store, visit->job_id, rows, idempotency, &visit->job, why);
    }
    pf_err err = check_spec(visit->api->services, self, why);
    return err ? err : pf_store_job_create(store, &self->spec, rows, idempotency, &visit->job, why);
}

static void reply_stored(pf_visit *visit)
{
    const upload *self = visit->state;
    pf_head head = {.code = self->creating ? 202 : 200};
    pf_buf location = {0};

    if (self->idempotency.replayed) {
        head.headers[0] = (pf_header){PF_STR("idempotent-replayed"), PF_STR("true")};
    }
    if (self->creating) {
        visit->api->counters.jobs_submitted += !self->idempotency.replayed;
        pf_buf_printf(&location, "/v1/jobs/%s", visit->job.id);
        head.headers[1] = (pf_header){PF_STR("location"), pf_buf_str(&location)};
    }
    pf_visit_reply_job(visit, head);
    pf_buf_deinit(&location);
}

static void on_imported(void *context, pf_err err, const pf_why *why)
{
    pf_visit *visit = context;
    upload *self = visit->state;

    self->importer = NULL;
    if (err) {
        pf_visit_fail(visit, err, why);
    } else {
        reply_stored(visit);
    }
    pf_visit_release(visit);
}

static void abandon(pf_visit *visit)
{
    upload *self = visit->state;
    if (self->importer && !self->importer_told) {
        self->importer_told = true;
        pf_importer_abort(self->importer);
    }
}

/* Goes on as far as the importer allows. */
static void proceed(pf_visit *visit)
{
    upload *self = visit->state;

    if (self->importer_told) {
        return;
    }
    if (!self->complete) {
        pf_exchange_pause(visit->exchange, self->importer_full);
    } else if (!self->importer_full) {
        self->importer_told = true;
        pf_importer_finish(self->importer);
    }
}

static void on_resume(void *context)
{
    pf_visit *visit = context;
    upload *self = visit->state;
    self->importer_full = false;
    proceed(visit);
}

static void begin_import(pf_visit *visit)
{
    const pf_services *services = visit->api->services;
    upload *self = visit->state;
    char *charset = pf_str_dup(pf_header_param(pf_visit_header(visit, "content-type"), "charset"));
    pf_importer_options options = {
        .keeper = services->keeper,
        .mailbox = services->mailbox,
        .spec = self->creating ? &self->spec : NULL,
        .max_bytes = services->config->api.max_body_bytes,
        .charset = charset,
        .context = visit,
        .on_resume = on_resume,
        .adopt = adopt,
        .on_done = on_imported,
    };
    pf_visit_hold(visit);
    self->importer = pf_importer_new(&options);
    free(charset);
    self->importer_full = !pf_importer_feed(self->importer, pf_buf_str(&self->gathered));
    pf_buf_deinit(&self->gathered);
    proceed(visit);
}

static void on_draft_read(pf_visit *visit)
{
    const upload *self = visit->state;

    if (visit->task.err) {
        pf_visit_fail(visit, visit->task.err, &visit->task.why);
    } else if (visit->job.state != PF_JOB_DRAFT && !self->idempotency.key) {
        pf_visit_refuse(visit, (pf_head){.code = 409}, "the job is %s, and only a draft takes more subscriptions",
                        pf_job_state_name(visit->job.state));
    } else {
        pf_visit_enter(visit, &visit->api->large_uploads, begin_import);
    }
}

static void begin_large_import(pf_visit *visit)
{
    const upload *self = visit->state;

    pf_exchange_pause(visit->exchange, true);
    if (self->creating) {
        pf_visit_enter(visit, &visit->api->large_uploads, begin_import);
    } else {
        /* Better to hear of a wrong id now than after a gigabyte. */
        pf_visit_store(visit, false, pf_visit_read_job, on_draft_read);
    }
}

static void gather(pf_visit *visit, pf_str chunk)
{
    upload *self = visit->state;

    if (visit->api->buffered_bytes + chunk.len > MAX_BUFFERED_BYTES) {
        pf_visit_refuse(visit, (pf_head){.code = 503}, "too many uploads are in progress");
        return;
    }
    visit->api->buffered_bytes += chunk.len;
    self->charged_bytes += chunk.len;
    pf_buf_add_str(&self->gathered, chunk);

    int64_t announced = visit->exchange->content_length;
    bool ends_soon = announced >= 0 && announced <= SMALL_ANNOUNCED_BODY_BYTES;
    if (self->gathered.len > SMALL_BODY_BYTES && !(ends_soon && visit->api->buffered_bytes < MAX_BUFFERED_BYTES / 2)) {
        begin_large_import(visit);
    }
}

static bool refuse_if_too_large(pf_visit *visit, uint64_t bytes)
{
    uint64_t limit = visit->api->services->config->api.max_body_bytes;
    if (limit == 0 || bytes <= limit) {
        return false;
    }
    pf_visit_refuse(
        visit, (pf_head){.code = 413},
        "the body is over the limit of %" PRIu64 " bytes (api.max_body_size): make a draft and upload in parts", limit);
    return true;
}

static void on_body(pf_exchange *exchange, pf_str chunk)
{
    pf_visit *visit = exchange->context;
    upload *self = visit->state;

    self->received_bytes += chunk.len;
    if (refuse_if_too_large(visit, self->received_bytes)) {
        abandon(visit);
        return;
    }
    if (self->digest && !EVP_DigestUpdate(self->digest, chunk.ptr, chunk.len)) {
        abort();
    }
    if (!self->importer) {
        gather(visit, chunk);
    } else if (!pf_importer_feed(self->importer, chunk)) {
        self->importer_full = true;
        proceed(visit);
    }
}

static void on_body_end(pf_exchange *exchange)
{
    pf_visit *visit = exchange->context;
    upload *self = visit->state;

    self->complete = true;
    if (self->digest && !EVP_DigestFinal_ex(self->digest, self->idempotency.digest, NULL)) {
        abort();
    }
    if (self->importer) {
        proceed(visit);
    } else if (pf_str_istarts(pf_buf_str(&self->gathered), "\x1f\x8b")) {
        begin_large_import(visit);
    } else {
        begin_import(visit);
    }
}

static void free_upload(pf_visit *visit)
{
    upload *self = visit->state;
    visit->api->buffered_bytes -= self->charged_bytes;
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
static bool check_headers(pf_visit *visit, pf_str key)
{
    const char *unready = pf_api_unready_reason(visit->api);
    pf_str coding = pf_visit_header(visit, "content-encoding");

    if (unready) {
        pf_visit_refuse(visit, (pf_head){.code = 503}, "%s", unready);
    } else if (key.ptr && !is_usable_key(key)) {
        pf_visit_refuse(visit, (pf_head){.code = 400}, "Idempotency-Key must be 1 to %d printable ASCII characters",
                        MAX_KEY_LEN);
    } else if (coding.len > 0 && !pf_str_iends(coding, "gzip") && !pf_str_iis(coding, "identity")) {
        pf_visit_refuse(visit, (pf_head){.code = 415, .headers = {{PF_STR("accept-encoding"), PF_STR("gzip")}}},
                        "the only Content-Encoding taken is gzip");
    } else if (pf_str_istarts(pf_visit_header(visit, "content-type"), "multipart/")) {
        pf_visit_refuse(visit, (pf_head){.code = 415},
                        "send the file itself as the body, not a form: with curl, use --data-binary @FILE, not -F");
    } else {
        refuse_if_too_large(visit, (uint64_t)MAX(visit->exchange->content_length, 0));
    }
    return !visit->answered;
}

static void receive(pf_visit *visit, bool creating)
{
    pf_str key = pf_visit_header(visit, "idempotency-key");
    if (!check_headers(visit, key)) {
        return;
    }
    upload *self = PF_NEW(upload);
    self->creating = creating;
    self->webhooks_enabled = visit->api->services->webhooks->enabled;
    pf_job_spec_init(&self->spec);
    if (key.ptr) {
        pf_str_copy(self->key, sizeof self->key, key);
        self->idempotency.key = self->key;
        self->digest = pf_must(EVP_MD_CTX_new());
        if (!EVP_DigestInit_ex(self->digest, EVP_sha256(), NULL)) {
            abort();
        }
    }
    visit->state = self;
    visit->on_left = abandon;
    visit->on_free = free_upload;
    visit->exchange->on_body = on_body;
    visit->exchange->on_body_end = on_body_end;
}

void pf_route_submit(pf_visit *visit)
{
    receive(visit, true);
}

void pf_route_extend(pf_visit *visit)
{
    receive(visit, false);
}
