/* The store is the queue. A node claims what is due for a little longer than one attempt can take, makes the attempt,
 * and settles it. If the node dies or the store fails in between, the claim runs out and some node tries again.
 * A webhook whose receiver has no place for it goes back to the store at once, so that it holds up no other. */
#include "server/webhooks.h"

#include <inttypes.h>
#include <openssl/crypto.h>
#include <stdio.h>
#include <sys/resource.h>

#include "api/render.h"
#include "base/clock.h"
#include "base/json_write.h"
#include "base/random.h"
#include "http_client/fetch.h"
#include "sender/retry.h"
#include "server/webhook_limits.h"
#include "store/origins.h"

enum {
    MIN_PLACES = 64,
    MAX_PLACES = 1024,
    CLAIM_COUNT = 64,
    POLL_MS = 1000,
    CLAIM_MARGIN_MS = 5000,
    MAX_RETRY_AFTER_S = 86400,
    NEVER = -1,
};

struct pf_webhooks {
    const pf_webhook_settings *settings;
    char *secret;
    pf_store_thread *store_thread;
    pf_mailbox *mailbox;
    pf_network *network;
    pf_client *client;
    pf_prng jitter;
    pf_webhook_status status;
    uv_timer_t timer;

    pf_webhook_limits limits;
    pf_list deliveries;
    size_t delivery_count;

    pf_task claim;
    bool claiming;
    bool poll_again;
    pf_job jobs[CLAIM_COUNT];
    unsigned attempts[CLAIM_COUNT];
    size_t claimed;

    void (*on_stopped)(void *context); /* set once it is stopping */
    void *context;
};

typedef struct {
    pf_list link;
    pf_webhooks *owner;
    pf_fetch *fetch; /* NULL once it has ended or been cancelled */
    char job_id[PF_JOB_ID_SIZE];
    int64_t job_seq;
    unsigned attempt; /* 0 if none was made */
    pf_webhook_place place;
    int64_t retry_in_ms;
    pf_task settle;
} delivery;

static int64_t now_ms(const pf_webhooks *webhooks)
{
    return (int64_t)uv_now(webhooks->timer.loop);
}

static void on_timer_closed(uv_handle_t *timer)
{
    pf_webhooks *webhooks = timer->data;
    webhooks->on_stopped(webhooks->context);
}

static void close_if_idle(pf_webhooks *webhooks)
{
    if (!webhooks->claiming && webhooks->delivery_count == 0) {
        pf_client_close(webhooks->client);
        uv_close((uv_handle_t *)&webhooks->timer, on_timer_closed);
    }
}

static void on_timer(uv_timer_t *timer)
{
    pf_webhooks_poll(timer->data);
}

static void poll_within(pf_webhooks *webhooks, int64_t delay_ms)
{
    uv_timer_t *timer = &webhooks->timer;
    if (!uv_is_active((uv_handle_t *)timer) || uv_timer_get_due_in(timer) > (uint64_t)delay_ms) {
        uv_timer_start(timer, on_timer, (uint64_t)delay_ms, POLL_MS);
    }
}

static pf_err run_settle(pf_task *task, pf_store *store)
{
    const delivery *self = PF_CONTAINER(task, delivery, settle);
    return self->attempt > 0 ? pf_store_webhook_settle(store, self->job_seq, self->retry_in_ms, &task->why)
                             : pf_store_webhook_postpone(store, self->job_seq, self->retry_in_ms, &task->why);
}

static void on_settled(pf_task *task)
{
    delivery *self = PF_CONTAINER(task, delivery, settle);
    pf_webhooks *webhooks = self->owner;
    int64_t retry_in_ms = self->retry_in_ms;

    pf_list_remove(&self->link);
    webhooks->delivery_count--;
    free(self);
    if (webhooks->on_stopped) {
        close_if_idle(webhooks);
        return;
    }
    if (retry_in_ms != NEVER) {
        poll_within(webhooks, retry_in_ms + 1);
    }
    if (webhooks->poll_again) {
        pf_webhooks_poll(webhooks);
    }
}

static void settle(delivery *self, int64_t retry_in_ms)
{
    self->retry_in_ms = retry_in_ms;
    self->settle =
        (pf_task){.run = run_settle, .done = on_settled, .reply_to = self->owner->mailbox, .kind = PF_TASK_BACKGROUND};
    pf_store_thread_post(self->owner->store_thread, &self->settle);
}

static int64_t plan_retry(delivery *self, const pf_reply *reply)
{
    const pf_retry_settings *retry = &self->owner->settings->retry;
    bool against_policy = reply->fault >= PF_FAULT_BLOCKED_ADDRESS && reply->fault <= PF_FAULT_INSECURE;
    /* By the scheme, 410 is how a receiver says that it wants no more. */
    if (against_policy || (!reply->fault && reply->code == 410)) {
        return NEVER;
    }
    pf_setback setback = {
        .attempts = self->attempt, .jitter = pf_prng_unit(&self->owner->jitter), .ttl_s = PF_MAX_TTL_S};
    uint64_t asked_s;
    if (!reply->fault && pf_str_to_u64(pf_header_find(reply->headers, reply->header_count, "retry-after"), &asked_s)) {
        setback.retry_after_ms = (int64_t)MIN(asked_s, MAX_RETRY_AFTER_S) * 1000;
    }
    int64_t delay_ms;
    return pf_retry_plan(retry, &setback, 0, &delay_ms) == PF_PENDING ? delay_ms : NEVER;
}

static void report_failure(const delivery *self, const pf_reply *reply, int64_t retry_in_ms)
{
    char answered[32];
    char delay[PF_TIME_TEXT_SIZE];

    snprintf(answered, sizeof answered, "the receiver answered %u", reply->code);
    const char *cause = reply->fault ? reply->fault_text : answered;
    if (retry_in_ms == NEVER) {
        self->owner->status.abandoned++;
        pf_log_repeated(PF_LOG_ERROR, "webhook abandoned", "gave up on the webhook of job %s at attempt %u: %s%s",
                        self->job_id, self->attempt, cause,
                        reply->fault == PF_FAULT_BLOCKED_ADDRESS ? " (for webhooks, set webhooks.allow_private)" : "");
    } else {
        self->owner->status.retried++;
        pf_log_repeated(PF_LOG_WARN, "webhook retried", "the webhook of job %s will be tried again in %s: %s",
                        self->job_id, pf_duration_format(retry_in_ms, delay), cause);
    }
}

static void on_reply(void *context, const pf_reply *reply)
{
    delivery *self = context;

    self->fetch = NULL;
    pf_webhook_limits_give_back(&self->owner->limits, &self->place, now_ms(self->owner));
    if (reply->fault == PF_FAULT_ABORTED) {
        settle(self, 0);
    } else if (!reply->fault && reply->code / 100 == 2) {
        self->owner->status.delivered++;
        settle(self, NEVER);
    } else {
        int64_t retry_in_ms = plan_retry(self, reply);
        report_failure(self, reply, retry_in_ms);
        settle(self, retry_in_ms);
    }
}

static void post(delivery *self, const pf_job *job)
{
    const pf_webhooks *webhooks = self->owner;
    char id[PF_JOB_ID_SIZE + 4];
    char timestamp[24];
    pf_buf body = {0};
    pf_buf signature = {0};

    pf_json_open(&body, NULL, '{');
    pf_json_text(&body, "type", "job.finished");
    pf_json_time(&body, "timestamp", job->finished_ms);
    pf_json_name(&body, PF_STR("data"));
    pf_render_job(&body, job);
    pf_json_close(&body, '}');

    snprintf(id, sizeof id, "msg_%s", job->id);
    snprintf(timestamp, sizeof timestamp, "%" PRId64, pf_wall_ms() / 1000);
    pf_webhook_sign(&signature, webhooks->secret, id, timestamp, pf_buf_str(&body));

    const pf_header headers[] = {
        {PF_STR("content-type"), PF_STR("application/json")},
        {PF_STR("webhook-id"), pf_str_of(id)},
        {PF_STR("webhook-timestamp"), pf_str_of(timestamp)},
        {PF_STR("webhook-signature"), pf_buf_str(&signature)},
    };
    pf_fetch_options options = {
        .method = "POST",
        .url = job->spec.webhook_url,
        .headers = headers,
        .header_count = PF_COUNT(headers),
        .body = pf_buf_str(&body),
        .timeout_ms = webhooks->settings->network.request_timeout_ms,
        .head_only = true,
        .context = self,
        .on_done = on_reply,
    };
    self->fetch = pf_fetch_start(webhooks->client, &options);
    pf_buf_deinit(&signature);
    pf_buf_deinit(&body);
}

static void deliver(pf_webhooks *webhooks, const pf_job *job, unsigned attempt)
{
    delivery *self = PF_NEW(delivery);
    self->owner = webhooks;
    self->job_seq = job->seq;
    memcpy(self->job_id, job->id, sizeof self->job_id);
    pf_list_append(&webhooks->deliveries, &self->link);
    webhooks->delivery_count++;

    if (webhooks->on_stopped || !webhooks->secret) {
        settle(self, 0);
        return;
    }
    int64_t wait_ms = pf_webhook_limits_take(&webhooks->limits, job->spec.webhook_url, now_ms(webhooks),
                                             pf_prng_unit(&webhooks->jitter), &self->place);
    if (wait_ms > 0) {
        settle(self, wait_ms);
    } else {
        self->attempt = attempt;
        post(self, job);
    }
}

static pf_err run_claim(pf_task *task, pf_store *store)
{
    pf_webhooks *webhooks = PF_CONTAINER(task, pf_webhooks, claim);
    int64_t claim_ms = webhooks->settings->network.request_timeout_ms + CLAIM_MARGIN_MS;
    pf_err err =
        pf_store_webhook_claim(store, claim_ms, webhooks->jobs, webhooks->attempts, &webhooks->claimed, &task->why);
    return err ? err : pf_store_explain_jobs(store, webhooks->jobs, webhooks->claimed, &task->why);
}

static void on_claimed(pf_task *task)
{
    pf_webhooks *webhooks = PF_CONTAINER(task, pf_webhooks, claim);
    size_t count = task->err ? 0 : webhooks->claimed;

    webhooks->claiming = false;
    for (size_t i = 0; i < count; i++) {
        deliver(webhooks, &webhooks->jobs[i], webhooks->attempts[i]);
    }
    if (webhooks->on_stopped) {
        close_if_idle(webhooks);
    } else if (count > 0 || webhooks->poll_again) {
        pf_webhooks_poll(webhooks);
    }
}

void pf_webhooks_poll(pf_webhooks *webhooks)
{
    if (webhooks->on_stopped || !webhooks->secret) {
        return;
    }
    poll_within(webhooks, POLL_MS);
    webhooks->poll_again = webhooks->claiming || webhooks->limits.free_places == 0;
    if (!webhooks->poll_again) {
        webhooks->claiming = true;
        webhooks->claimed = MIN(CLAIM_COUNT, webhooks->limits.free_places);
        webhooks->claim =
            (pf_task){.run = run_claim, .done = on_claimed, .reply_to = webhooks->mailbox, .kind = PF_TASK_BACKGROUND};
        pf_store_thread_post(webhooks->store_thread, &webhooks->claim);
    }
}

static void set_secret(pf_webhooks *webhooks, const char *secret)
{
    if (webhooks->secret) {
        OPENSSL_cleanse(webhooks->secret, strlen(webhooks->secret));
        free(webhooks->secret);
    }
    webhooks->secret = pf_strdup(secret);
    webhooks->status.enabled = secret != NULL;
}

/* An eighth of the descriptors: the workers have two thirds, and the API and the store need the rest. */
static size_t place_count(void)
{
    struct rlimit limit = {0};
    getrlimit(RLIMIT_NOFILE, &limit);
    return MIN(MAX(limit.rlim_cur / 8, MIN_PLACES), MAX_PLACES);
}

pf_err pf_webhooks_new(uv_loop_t *loop, const pf_webhook_settings *settings, pf_store_thread *store_thread,
                       pf_mailbox *mailbox, pf_webhooks **webhooks, pf_why *why)
{
    pf_network *network;
    pf_client *client;

    pf_err err = pf_network_new(&settings->network, NULL, 0, &network, why);
    if (err) {
        pf_why_prefix(why, "webhooks");
        return err;
    }
    err = pf_client_new(loop, network, MIN_PLACES, &client, why);
    if (err) {
        pf_network_free(network);
        return err;
    }
    pf_webhooks *self = PF_NEW(pf_webhooks);
    self->settings = settings;
    self->store_thread = store_thread;
    self->mailbox = mailbox;
    self->network = network;
    self->client = client;
    self->limits.free_places = place_count();
    set_secret(self, settings->secret);
    pf_random_bytes(&self->jitter, sizeof self->jitter);
    pf_list_init(&self->deliveries);
    uv_timer_init(loop, &self->timer);
    self->timer.data = self;
    *webhooks = self;
    return PF_OK;
}

const pf_webhook_status *pf_webhooks_status(const pf_webhooks *webhooks)
{
    return &webhooks->status;
}

pf_err pf_webhooks_reload(pf_webhooks *webhooks, const char *secret, pf_why *why)
{
    pf_err err = pf_network_reload(webhooks->network, why);
    if (!err) {
        set_secret(webhooks, secret);
        pf_webhooks_poll(webhooks);
    }
    return err;
}

void pf_webhooks_stop(pf_webhooks *webhooks, void (*on_stopped)(void *context), void *context)
{
    webhooks->on_stopped = on_stopped;
    webhooks->context = context;
    uv_timer_stop(&webhooks->timer);
    close_if_idle(webhooks);
}

void pf_webhooks_cancel(pf_webhooks *webhooks)
{
    PF_LIST_EACH (link, &webhooks->deliveries) {
        delivery *self = PF_CONTAINER(link, delivery, link);
        if (self->fetch) {
            pf_fetch_cancel(self->fetch);
            self->fetch = NULL;
        }
    }
}

void pf_webhooks_free(pf_webhooks *webhooks)
{
    set_secret(webhooks, NULL);
    pf_webhook_limits_deinit(&webhooks->limits);
    pf_network_free(webhooks->network);
    free(webhooks);
}
