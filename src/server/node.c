/* Starting goes from the store outwards, and the engine comes last, so that nothing is sent by a node that then fails
 * to start. Stopping goes through the stages below. The API outlives the engine: while pushes drain it still answers,
 * with 503 for new work, and those who wait on a job get its final counts. */
#include "server/node.h"

#include <stdio.h>

#include <inttypes.h>

#include "api/api.h"
#include "api/render.h"
#include "public/listener.h"
#include "server/reload.h"
#include "server/watch.h"

typedef enum {
    RUNNING,
    DRAINING, /* the engine is stopping */
    CLOSING,  /* the API and the webhooks are */
} node_stage;

struct pf_node {
    pf_services services;
    pf_webhooks *webhooks;
    pf_api *api;
    pf_public *public_listener;
    pf_watch *watch;
    pf_reloader *reloader;
    char url[PF_ORIGIN_SIZE];

    node_stage stage;
    uv_timer_t deadline;
    unsigned open_parts;
    void (*on_stopped)(void *context);
    void *context;
};

/* On the store thread of the one node that finished it. */
static void log_job_ended(const pf_job *job)
{
    pf_buf line = {0};

    pf_render_job_title(&line, job);
    pf_buf_printf(&line, " ended: %s, total %" PRIu64, pf_job_state_name(job->state), job->total);
    for (pf_status status = 0; status < PF_STATUS_COUNT; status++) {
        uint64_t count = pf_tally_count(&job->tally, status);
        if (count > 0) {
            pf_buf_printf(&line, ", %s %" PRIu64, pf_status_name(status), count);
        }
    }
    pf_log(PF_LOG_INFO, "%s", pf_buf_text(&line));
    pf_buf_deinit(&line);
}

static void on_job_finished(void *context, int64_t job_seq)
{
    pf_node *node = context;
    pf_api_job_finished(node->api, job_seq);
    pf_webhooks_poll(node->webhooks);
    pf_list_upkeep_wake(node->services.list_upkeep, PF_CHORE_PRUNE);
}

static void on_deadline_closed(uv_handle_t *handle)
{
    pf_node *node = handle->data;
    void (*on_stopped)(void *) = node->on_stopped;
    void *context = node->context;

    pf_public_free(node->public_listener);
    if (node->services.engine) {
        pf_engine_free(node->services.engine);
    }
    if (node->services.store_thread) {
        pf_store_thread_stop(node->services.store_thread);
    }
    if (node->webhooks) {
        pf_webhooks_free(node->webhooks);
    }
    pf_list_writer_free(node->services.list_writer);
    pf_list_upkeep_free(node->services.list_upkeep);
    pf_api_free(node->api);
    pf_reloader_free(node->reloader);
    pf_mailbox_close(node->services.mailbox);
    pf_keyring_free(node->services.keyring);
    free(node);
    if (on_stopped) {
        on_stopped(context);
    }
}

static void on_part_closed(void *context)
{
    pf_node *node = context;
    if (--node->open_parts == 0) {
        uv_close((uv_handle_t *)&node->deadline, on_deadline_closed);
    }
}

static void close_parts(void *context)
{
    /* Answers that are ready still get out when the engine has used up the grace. */
    const int64_t least_grace_ms = 250;
    pf_node *node = context;
    int64_t left_ms = uv_is_active((uv_handle_t *)&node->deadline) ? (int64_t)uv_timer_get_due_in(&node->deadline) : 0;

    node->stage = CLOSING;
    node->open_parts = 1;
    if (node->watch) {
        pf_watch_close(node->watch);
    }
    if (node->api) {
        node->open_parts++;
        pf_api_close(node->api, MAX(left_ms, least_grace_ms), on_part_closed, node);
    }
    if (node->public_listener) {
        node->open_parts++;
        pf_public_stop(node->public_listener, node->services.mailbox, on_part_closed, node);
    }
    if (node->webhooks) {
        node->open_parts++;
        pf_webhooks_stop(node->webhooks, on_part_closed, node);
        if (left_ms == 0) {
            pf_webhooks_cancel(node->webhooks);
        }
    }
    if (node->services.list_upkeep) {
        node->open_parts++;
        pf_list_upkeep_stop(node->services.list_upkeep, on_part_closed, node);
    }
    if (node->reloader) {
        node->open_parts++;
        pf_reloader_stop(node->reloader, on_part_closed, node);
    }
    on_part_closed(node);
}

static void on_deadline(uv_timer_t *timer)
{
    pf_node *node = timer->data;
    if (node->stage == CLOSING) {
        pf_api_end_grace(node->api);
        pf_webhooks_cancel(node->webhooks);
    }
}

void pf_node_stop(pf_node *node, int64_t grace_ms, void (*on_stopped)(void *context), void *context)
{
    node->on_stopped = on_stopped;
    node->context = context;
    if (node->stage == RUNNING) {
        node->stage = DRAINING;
        pf_api_drain(node->api);
    } else if (!uv_is_active((uv_handle_t *)&node->deadline) ||
               uv_timer_get_due_in(&node->deadline) <= (uint64_t)grace_ms) {
        return;
    }
    uv_timer_start(&node->deadline, on_deadline, (uint64_t)grace_ms, 0);
    if (node->stage == DRAINING) {
        pf_engine_stop(node->services.engine, grace_ms, node->services.mailbox, close_parts, node);
    }
}

static pf_err start_parts(pf_node *node, pf_config *config, pf_why *why)
{
    pf_services *services = &node->services;

    pf_err err = pf_config_check_exposure(config, why);
    if (err) {
        return err;
    }
    /* The store locks the data folder, so that two first starts cannot each make a key. */
    config->store.on_job_finished = log_job_ended;
    err = pf_store_thread_start(&config->store, &services->store_thread, why);
    if (err) {
        services->store_thread = NULL;
        return err;
    }
    err = pf_identities_establish(services, config, why);
    if (err) {
        return err;
    }
    err = pf_webhooks_new(services->loop, &config->webhooks, services->store_thread, services->mailbox, &node->webhooks,
                          why);
    if (err) {
        return err;
    }
    services->webhooks = pf_webhooks_status(node->webhooks);
    err = pf_api_new(services, &node->api, why);
    if (err) {
        return err;
    }
    if (config->public_listener.listen) {
        err = pf_public_start(config, services->store_thread, services->keyring, &node->public_listener, why);
        if (err) {
            return err;
        }
        services->public_listener = pf_public_counters_of(node->public_listener);
        pf_log(PF_LOG_INFO, "the public listener is at %s://%s", config->public_listener.cert_file ? "https" : "http",
               pf_public_address(node->public_listener));
    }
    pf_engine *engine;
    err = pf_engine_start(&config->dispatch, services->keyring, services->store_thread, &engine, why);
    if (err) {
        return err;
    }
    services->engine = engine;
    return PF_OK;
}

pf_err pf_node_start(uv_loop_t *loop, pf_config *config, pf_node **node, pf_why *why)
{
    pf_node *self = PF_NEW(pf_node);
    self->services = (pf_services){
        .loop = loop,
        .mailbox = pf_mailbox_new(loop),
        .config = config,
        .keyring = pf_keyring_new(),
    };
    uv_timer_init(loop, &self->deadline);
    self->deadline.data = self;

    pf_err err = start_parts(self, config, why);
    if (err) {
        close_parts(self);
        return err;
    }
    self->services.list_writer = pf_list_writer_new(self->services.store_thread, self->services.mailbox);
    self->services.list_upkeep = pf_list_upkeep_new(loop, self->services.store_thread, self->services.mailbox);
    self->watch = pf_watch_new(loop, self->services.store_thread, on_job_finished, self);
    self->reloader = pf_reloader_new(&self->services, self->api, self->webhooks);
    pf_webhooks_poll(self->webhooks);
    snprintf(self->url, sizeof self->url, "%s://%s", config->api.cert_file ? "https" : "http",
             pf_api_address(self->api));
    *node = self;
    return PF_OK;
}

const char *pf_node_url(const pf_node *node)
{
    return node->url;
}

void pf_node_reload(pf_node *node, pf_config *fresh)
{
    if (node->stage == RUNNING) {
        pf_reloader_submit(node->reloader, fresh);
        if (node->public_listener) {
            pf_public_reload(node->public_listener);
        }
    } else {
        pf_config_free(fresh);
    }
}
