#include "config/config.h"

#include <assert.h>
#include <stdio.h>

#include "base/mem.h"
#include "config/api_keys.h"
#include "config/layers.h"
#include "config/schema.h"
#include "config/variables.h"
#include "net/address.h"

enum {
    MAX_OVERRIDE_DEPTH = 4,
    MIN_SAFE_TOKEN_LEN = 16,
};

typedef struct {
    pf_config config;
    pf_arena arena;
} owned_config;

static pf_err add_file(pf_loader *loader, const char *path)
{
    const pf_source *source = pf_source_new(loader->arena, PF_LAYER_FILE, pf_str_of(path), path);
    pf_buf text = {0};
    pf_tree *tree;
    pf_err err;

    if (!(err = pf_config_read_text(path, &text, loader->why)) &&
        !(err = pf_yaml_parse(loader->arena, pf_buf_str(&text), source, &tree, loader->why))) {
        err = pf_layer_merge(loader, tree);
    }
    if (!err && pf_str_trim(pf_buf_str(&text)).len == 0) {
        pf_loader_warn(loader, "%s is empty", path);
    }
    pf_buf_wipe(&text);
    return err;
}

static pf_err add_override(pf_loader *loader, const pf_config_override *override)
{
    const char *path[MAX_OVERRIDE_DEPTH];
    size_t depth = 0;
    char flag[64];

    for (pf_str rest = pf_str_of(override->key); rest.ptr; depth++) {
        assert(depth < MAX_OVERRIDE_DEPTH);
        path[depth] = pf_arena_text(loader->arena, pf_str_cut(&rest, '.'));
    }
    snprintf(flag, sizeof flag, "--%s", override->flag);
    const pf_source *source = pf_source_new(loader->arena, PF_LAYER_FLAGS, pf_str_of(flag), NULL);
    return pf_layer_set(loader, path, depth, pf_tree_scalar(loader->arena, pf_str_of(override->value), source));
}

/* Lower case wins, as it does for curl. */
static char *inherited(pf_loader *loader, char *const *environment, const char *lower, const char *upper)
{
    const char *value = pf_environment_get(environment, lower);

    value = value ? value : pf_environment_get(environment, upper);
    return value ? pf_arena_text(loader->arena, pf_str_trim(pf_str_of(value))) : NULL;
}

static char *proxy_url(pf_loader *loader, char *proxy)
{
    if (!proxy || !*proxy || pf_str_iis(pf_str_of(proxy), "none") || pf_str_iis(pf_str_of(proxy), "false")) {
        return NULL;
    }
    if (strstr(proxy, "://")) {
        return proxy;
    }
    size_t size = strlen(proxy) + sizeof "http://";
    char *url = pf_arena_alloc(loader->arena, size, 1);
    snprintf(url, size, "http://%s", proxy);
    return url;
}

static void complete_networks(pf_loader *loader, char *const *environment)
{
    pf_network_settings *push = &loader->config->dispatch.network;
    pf_network_settings *webhook = &loader->config->webhooks.network;

    push->proxy =
        proxy_url(loader, push->proxy ? push->proxy : inherited(loader, environment, "https_proxy", "HTTPS_PROXY"));
    if (!push->no_proxy) {
        push->no_proxy = inherited(loader, environment, "no_proxy", "NO_PROXY");
    }
    if (push->resolver && !*push->resolver) {
        push->resolver = NULL;
    }
    webhook->proxy = proxy_url(loader, webhook->proxy);
    webhook->no_proxy = push->no_proxy;
    webhook->resolver = push->resolver;
    webhook->idle_timeout_ms = push->idle_timeout_ms;
    webhook->connect_timeout_ms = MIN(push->connect_timeout_ms, webhook->request_timeout_ms);
}

/* For text that is known to decode. We take any dialect, but the Standard Webhooks libraries take only this one. */
static bool is_standard_base64(const char *text)
{
    return strlen(text) % 4 == 0 && !strpbrk(text, "-_ ");
}

static pf_err check_across_keys(pf_loader *loader)
{
    pf_config *config = loader->config;
    const pf_tree *renew_before = pf_tree_get(pf_tree_get(loader->root, "vapid"), "renew_before");

    if (!renew_before) {
        config->vapid.renew_before_ms = MIN(config->vapid.renew_before_ms, config->vapid.lifetime_ms / 2);
    } else if (config->vapid.renew_before_ms >= config->vapid.lifetime_ms) {
        return pf_tree_fail(renew_before, loader->why, "must be less than vapid.token_lifetime");
    }
    if (!config->api.cert_file != !config->api.key_file) {
        return pf_tree_fail(pf_tree_get(pf_tree_get(loader->root, "api"), "tls"), loader->why,
                            "needs both cert_file and key_file");
    }
    if (!config->public_listener.cert_file != !config->public_listener.key_file) {
        return pf_tree_fail(pf_tree_get(pf_tree_get(loader->root, "public"), "tls"), loader->why,
                            "needs both cert_file and key_file");
    }
    if (config->dispatch.retry.base_delay_ms > config->dispatch.retry.max_delay_ms) {
        pf_loader_warn(loader, "retry.base_delay is longer than retry.max_delay, which cuts every delay short");
    }
    for (size_t i = 0; i < config->api.token_count; i++) {
        if (strlen(config->api.tokens[i]) < MIN_SAFE_TOKEN_LEN) {
            pf_loader_warn(loader, "api.tokens: token %zu is short enough to guess; try openssl rand -hex 32", i + 1);
        }
    }
    for (size_t i = 0; i < config->api.key_count; i++) {
        const pf_api_key_settings *key = &config->api.keys[i];
        if (strlen(key->token) < MIN_SAFE_TOKEN_LEN) {
            pf_loader_warn(loader, "api.keys.%s.token is short enough to guess; try openssl rand -hex 32", key->name);
        }
    }
    if (config->webhooks.secret && !is_standard_base64(config->webhooks.secret + strlen("whsec_"))) {
        pf_loader_warn(loader,
                       "webhooks.secret is not in padded, standard base64, so receivers' libraries will refuse it; "
                       "here and there, write + for - and / for _, and add = until the part after whsec_ has a "
                       "multiple of 4 characters");
    }
    return pf_api_keys_check(loader);
}

/* Whoever has chosen a number of attempts expects rows to fail after them. */
static void complete_retries(pf_loader *loader)
{
    const pf_tree *section = pf_tree_get(loader->root, "retry");
    pf_retry_settings *retry = &loader->config->dispatch.retry;

    retry->attempts_chosen = pf_tree_get(section, "max_attempts") != NULL;
    loader->config->outage_grace_chosen = pf_tree_get(section, "outage_grace") != NULL;
    if (retry->attempts_chosen && !loader->config->outage_grace_chosen) {
        retry->outage_grace_ms = 0;
    }
}

static pf_err load(pf_loader *loader, const pf_config_source *source)
{
    const char *path = source->path ? source->path : pf_environment_get(source->environment, "PUSHFAN_CONFIG");
    pf_err err = path ? add_file(loader, path) : PF_OK;

    if (!err) {
        err = pf_layer_add_variables(loader, source->environment);
    }
    for (size_t i = 0; i < source->override_count && !err; i++) {
        err = source->overrides[i].value ? add_override(loader, &source->overrides[i]) : PF_OK;
    }
    if (err || (err = pf_section_read(loader, &pf_schema, loader->root, loader->config))) {
        return err;
    }
    complete_networks(loader, source->environment);
    complete_retries(loader);
    return check_across_keys(loader);
}

pf_err pf_config_load(const pf_config_source *source, pf_config **config, pf_why *why)
{
    owned_config *owned = PF_NEW(owned_config);
    pf_loader loader = {.config = &owned->config, .arena = &owned->arena, .why = why};

    loader.root = pf_tree_new(loader.arena, PF_TREE_MAP, NULL, 0);
    pf_err err = load(&loader, source);
    if (err) {
        pf_config_free(&owned->config);
    }
    *config = err ? NULL : &owned->config;
    return err;
}

void pf_config_free(pf_config *config)
{
    if (!config) {
        return;
    }
    owned_config *owned = PF_CONTAINER(config, owned_config, config);
    for (size_t i = 0; i < config->identity_count; i++) {
        pf_key_free(config->identities[i].key);
    }
    pf_arena_wipe(&owned->arena);
    free(owned);
}

void pf_config_log_warnings(const pf_config *config)
{
    for (size_t i = 0; i < config->warning_count; i++) {
        pf_log(PF_LOG_WARN, "%s", config->warnings[i]);
    }
}

static bool is_loopback(const char *host)
{
    pf_address address;

    if (!pf_address_parse(host, &address)) {
        return pf_host_is_localhost(host);
    }
    const char *kind = pf_address_special(&address);
    return kind && strcmp(kind, "loopback") == 0;
}

void pf_config_skip_proxy_for_loopback(pf_config *config, const char *host)
{
    if (is_loopback(host)) {
        config->dispatch.network.proxy = NULL;
    }
}

pf_err pf_config_check_exposure(const pf_config *config, pf_why *why)
{
    char host[PF_HOST_SIZE];
    uint16_t port;
    pf_err err = pf_host_port_parse(pf_str_of(config->listen), host, &port, why);

    if (!err && !is_loopback(host) && !pf_api_needs_token(&config->api)) {
        return pf_fail(why, PF_EINVAL,
                       "listening on %s would let other machines send as you; set api.tokens (or PUSHFAN_API_TOKENS), "
                       "or listen on 127.0.0.1",
                       config->listen);
    }
    return err;
}
