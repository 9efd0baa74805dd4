/* A reload is all or nothing. Whatever can be checked without effect is checked first. Then, if the store is shared
 * and a key has changed, the new identities are claimed; only after that is anything put into force. */
#include "server/reload.h"
#include "posh/verifier.h"

struct pf_reloader {
    const pf_services *services;
    pf_api *api;
    pf_webhooks *webhooks;
    pf_config *current; /* the last one applied; NULL while that is services->config */
    pf_config *next;    /* submitted while a claim was in progress */

    pf_task claim;
    const pf_config *claiming; /* NULL unless the claim is in progress */
    pf_config *fresh;          /* to apply after the claim; NULL if the claim restores the current identities */

    void (*on_stopped)(void *context);
    void *context;
};

static pf_err find_default_key(const pf_services *services, pf_config *config, bool may_create, pf_why *why)
{
    if (pf_config_default_identity(config)->key) {
        return PF_OK;
    }
    bool shared = pf_store_thread_shared(services->store_thread);
    pf_err err = pf_config_use_stored_key(config, may_create && !shared, why);
    if (err != PF_ENOTFOUND || !shared) {
        return err;
    }
    if (config->identity_count > 1) {
        return PF_OK;
    }
    return pf_fail(why, PF_EINVAL,
                   "there is no VAPID key, and none is generated on PostgreSQL, since every node needs the same one: "
                   "make one with `pushfan keygen --out vapid.pem` and set identities.default.key_file");
}

static pf_err run_claim(pf_task *task, pf_store *store)
{
    const pf_config *config = PF_CONTAINER(task, pf_reloader, claim)->claiming;
    pf_identity *keyed = pf_alloc(config->identity_count, sizeof *keyed);
    size_t count = 0;

    for (size_t i = 0; i < config->identity_count; i++) {
        if (config->identities[i].key) {
            keyed[count++] = config->identities[i];
        }
    }
    pf_err err = pf_store_claim_identities(store, keyed, count, &task->why);
    free(keyed);
    return err;
}

pf_err pf_identities_establish(const pf_services *services, pf_config *config, pf_why *why)
{
    pf_err err = find_default_key(services, config, true, why);
    if (err) {
        return err;
    }
    if (pf_store_thread_shared(services->store_thread)) {
        pf_reloader first = {.claim = {.run = run_claim, .durable = true}, .claiming = config};
        err = pf_store_thread_call(services->store_thread, &first.claim);
        if (err) {
            return pf_fail(why, err, "%s", first.claim.why.text);
        }
    }
    pf_config_fill_keyring(config, services->keyring);
    return PF_OK;
}

static const pf_config *current_config(const pf_reloader *reloader)
{
    return reloader->current ? reloader->current : reloader->services->config;
}

static bool same_text(const char *a, const char *b)
{
    return pf_str_eq(pf_str_of(a), pf_str_of(b));
}

static bool same_keys(const pf_config *a, const pf_config *b)
{
    bool same = a->identity_count == b->identity_count;
    for (size_t i = 0; same && i < a->identity_count; i++) {
        const pf_identity *x = &a->identities[i];
        const pf_identity *y = &b->identities[i];
        same = same_text(x->name, y->name) &&
               same_text(x->key ? pf_key_public(x->key) : NULL, y->key ? pf_key_public(y->key) : NULL);
    }
    return same;
}

static bool same_list(char *const *a, size_t a_count, char *const *b, size_t b_count)
{
    bool same = a_count == b_count;
    for (size_t i = 0; same && i < a_count; i++) {
        same = same_text(a[i], b[i]);
    }
    return same;
}

static bool same_network(const pf_network_settings *a, const pf_network_settings *b)
{
    return same_text(a->ca_file, b->ca_file) && same_text(a->proxy, b->proxy) && same_text(a->no_proxy, b->no_proxy) &&
           same_text(a->resolver, b->resolver) && a->allow_private == b->allow_private &&
           a->allow_http == b->allow_http && a->connect_timeout_ms == b->connect_timeout_ms &&
           a->request_timeout_ms == b->request_timeout_ms && a->idle_timeout_ms == b->idle_timeout_ms &&
           same_list(a->allowed_hosts, a->allowed_host_count, b->allowed_hosts, b->allowed_host_count);
}

static bool same_retry(const pf_retry_settings *a, const pf_retry_settings *b)
{
    return a->max_attempts == b->max_attempts && a->base_delay_ms == b->base_delay_ms &&
           a->max_delay_ms == b->max_delay_ms && a->outage_grace_ms == b->outage_grace_ms &&
           a->attempts_chosen == b->attempts_chosen;
}

static bool same_posh(const pf_posh_settings *a, const pf_posh_settings *b)
{
    if (!a || !b) {
        return a == b;
    }
    return same_text(a->service, b->service) && same_text(a->source, b->source) && a->allow_sha1 == b->allow_sha1;
}

static bool same_route(const pf_route *a, const pf_route *b)
{
    return same_text(a->origin.text, b->origin.text) && same_text(a->connect_to, b->connect_to) &&
           a->protocol == b->protocol && a->max_streams == b->max_streams &&
           same_text(a->client_cert.cert_file, b->client_cert.cert_file) &&
           same_text(a->client_cert.key_file, b->client_cert.key_file) &&
           a->client_cert.allow_tls12 == b->client_cert.allow_tls12 &&
           same_posh(pf_posh_settings_of(a), pf_posh_settings_of(b));
}

static bool same_origins(const pf_dispatch_settings *a, const pf_dispatch_settings *b)
{
    bool same = a->origin_count == b->origin_count;
    for (size_t i = 0; same && i < a->origin_count; i++) {
        const pf_origin_settings *x = &a->origins[i];
        const pf_origin_settings *y = &b->origins[i];
        same = same_route(&a->routes[i], &b->routes[i]) && x->max_connections == y->max_connections &&
               x->rate == y->rate && x->vapid == y->vapid && x->header_count == y->header_count;
        for (size_t j = 0; same && j < x->header_count; j++) {
            same = pf_str_eq(x->headers[j].name, y->headers[j].name) &&
                   pf_str_eq(x->headers[j].value, y->headers[j].value);
        }
    }
    return same;
}

static bool same_public(const pf_public_settings *a, const pf_public_settings *b)
{
    return same_text(a->listen, b->listen) && same_text(a->cert_file, b->cert_file) &&
           same_text(a->key_file, b->key_file) &&
           same_list(a->push_hosts, a->push_host_count, b->push_hosts, b->push_host_count) &&
           same_list(a->trusted_proxies, a->trusted_proxy_count, b->trusted_proxies, b->trusted_proxy_count) &&
           a->client_rate == b->client_rate && a->list_rate == b->list_rate && a->max_devices == b->max_devices &&
           a->max_subscriptions == b->max_subscriptions && a->max_connections == b->max_connections &&
           a->client_connections == b->client_connections && a->client_timeout_ms == b->client_timeout_ms;
}

/* The store, the engine and the listener keep the settings they started with, and that should be no surprise. */
static void warn_of_ignored_changes(const pf_config *a, const pf_config *b)
{
    const struct {
        const char *name;
        bool same;
    } settings[] = {
        {"listen", same_text(a->listen, b->listen)},
        {"store", same_text(a->store.url, b->store.url)},
        {"data_dir", same_text(a->store.data_dir, b->store.data_dir)},
        {"cluster", a->store.lease_timeout_ms == b->store.lease_timeout_ms},
        {"jobs", a->store.retention_ms == b->store.retention_ms && a->store.draft_ttl_ms == b->store.draft_ttl_ms &&
                     a->store.max_backlog == b->store.max_backlog},
        {"lists",
         a->store.prune_min_age_ms == b->store.prune_min_age_ms && a->store.keep_gone_ms == b->store.keep_gone_ms},
        {"public", same_public(&a->public_listener, &b->public_listener) &&
                       same_text(a->dispatch.tracking.url, b->dispatch.tracking.url) &&
                       same_text(a->dispatch.tracking.secret, b->dispatch.tracking.secret)},
        {"drain_timeout", a->drain_timeout_ms == b->drain_timeout_ms},
        {"threads", a->dispatch.threads == b->dispatch.threads},
        {"crypto", a->dispatch.crypto == b->dispatch.crypto},
        {"retry", same_retry(&a->dispatch.retry, &b->dispatch.retry)},
        {"network", same_network(&a->dispatch.network, &b->dispatch.network)},
        {"origins", same_origins(&a->dispatch, &b->dispatch)},
        {"the limits under api", a->api.max_body_bytes == b->api.max_body_bytes &&
                                     a->api.max_connections == b->api.max_connections &&
                                     a->api.client_timeout_ms == b->api.client_timeout_ms},
        {"webhooks, other than its secret,", same_network(&a->webhooks.network, &b->webhooks.network) &&
                                                 same_retry(&a->webhooks.retry, &b->webhooks.retry)},
    };
    for (size_t i = 0; i < PF_COUNT(settings); i++) {
        if (!settings[i].same) {
            pf_log(PF_LOG_WARN, "the change to %s needs a restart", settings[i].name);
        }
    }
}

static pf_err check_certificates(const pf_network_settings *settings, const pf_route *routes, size_t count, pf_why *why)
{
    pf_network *trial;
    pf_err err = pf_network_new(settings, routes, count, &trial, why);
    if (!err) {
        pf_network_free(trial);
    }
    return err;
}

static pf_err check(const pf_reloader *reloader, pf_config *fresh, pf_why *why)
{
    const pf_services *services = reloader->services;
    const pf_config *first = services->config;

    /* Even on loopback, since a reverse proxy may be passing on the whole world's requests. */
    if (pf_api_needs_token(&current_config(reloader)->api) && !pf_api_needs_token(&fresh->api)) {
        return pf_fail(why, PF_ECONFLICT,
                       "it has neither api.tokens nor api.keys, and turning authentication off needs a restart");
    }
    /* The data folder stays where it is, and with it the generated key, whatever the new file says. */
    const char *data_dir = fresh->store.data_dir;
    fresh->store.data_dir = first->store.data_dir;
    pf_err err = find_default_key(services, fresh, false, why);
    fresh->store.data_dir = data_dir;
    if (!err) {
        err = check_certificates(&first->dispatch.network, first->dispatch.routes, first->dispatch.origin_count, why);
    }
    if (!err) {
        err = check_certificates(&first->webhooks.network, NULL, 0, why);
    }
    return err;
}

static void refuse(pf_config *fresh, const pf_why *why)
{
    pf_log(PF_LOG_ERROR, "reload failed, and the old configuration stays: %s", why->text);
    pf_config_free(fresh);
}

static bool apply(pf_reloader *reloader, pf_config *fresh)
{
    const pf_services *services = reloader->services;
    pf_why why;

    if (pf_api_reload(reloader->api, &fresh->api, &why)) {
        refuse(fresh, &why);
        return false;
    }
    pf_log_configure(fresh->log_level, fresh->log_format);
    pf_config_log_warnings(fresh);
    pf_config_fill_keyring(fresh, services->keyring);
    /* These fail only if a file has changed again since it was checked. */
    if (pf_engine_reload(services->engine, &why)) {
        pf_log(PF_LOG_ERROR, "the old certificates stay in use for pushes: %s", why.text);
    }
    if (services->webhooks->enabled && !fresh->webhooks.secret) {
        pf_log(PF_LOG_WARN, "webhooks.secret is gone, so the webhooks of earlier jobs wait until there is one");
    }
    if (pf_webhooks_reload(reloader->webhooks, fresh->webhooks.secret, &why)) {
        pf_log(PF_LOG_ERROR, "the old settings stay in use for webhooks: %s", why.text);
    }
    warn_of_ignored_changes(services->config, fresh);
    if (reloader->current) {
        pf_config_free(reloader->current);
    }
    reloader->current = fresh;
    pf_log(PF_LOG_INFO, "reloaded identities, API tokens and certificates");
    return true;
}

static void on_claimed(pf_task *task);

static void claim(pf_reloader *reloader, pf_config *fresh)
{
    reloader->fresh = fresh;
    reloader->claiming = fresh ? fresh : current_config(reloader);
    reloader->claim =
        (pf_task){.run = run_claim, .done = on_claimed, .reply_to = reloader->services->mailbox, .durable = true};
    pf_store_thread_post(reloader->services->store_thread, &reloader->claim);
}

static void on_claimed(pf_task *task)
{
    pf_reloader *reloader = PF_CONTAINER(task, pf_reloader, claim);
    pf_config *fresh = reloader->fresh;

    reloader->claiming = NULL;
    if (reloader->on_stopped) {
        reloader->on_stopped(reloader->context);
        return;
    }
    reloader->fresh = NULL;
    if (fresh && task->err) {
        refuse(fresh, &task->why);
    } else if (fresh && !apply(reloader, fresh)) {
        claim(reloader, NULL);
    }
    pf_config *next = reloader->next;
    if (next) {
        reloader->next = NULL;
        pf_reloader_submit(reloader, next);
    }
}

void pf_reloader_submit(pf_reloader *reloader, pf_config *fresh)
{
    pf_why why;

    if (reloader->claiming) {
        if (reloader->next) {
            pf_config_free(reloader->next);
        }
        reloader->next = fresh;
    } else if (check(reloader, fresh, &why)) {
        refuse(fresh, &why);
    } else if (pf_store_thread_shared(reloader->services->store_thread) &&
               !same_keys(current_config(reloader), fresh)) {
        claim(reloader, fresh);
    } else {
        apply(reloader, fresh);
    }
}

pf_reloader *pf_reloader_new(const pf_services *services, pf_api *api, pf_webhooks *webhooks)
{
    pf_reloader *reloader = PF_NEW(pf_reloader);
    reloader->services = services;
    reloader->webhooks = webhooks;
    reloader->api = api;
    return reloader;
}

void pf_reloader_stop(pf_reloader *reloader, void (*on_stopped)(void *context), void *context)
{
    reloader->on_stopped = on_stopped;
    reloader->context = context;
    if (!reloader->claiming) {
        on_stopped(context);
    }
}

void pf_reloader_free(pf_reloader *reloader)
{
    if (!reloader) {
        return;
    }
    pf_config *owned[] = {reloader->current, reloader->next, reloader->fresh};
    for (size_t i = 0; i < PF_COUNT(owned); i++) {
        if (owned[i]) {
            pf_config_free(owned[i]);
        }
    }
    free(reloader);
}
