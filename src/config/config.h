/* The configuration: defaults, then a YAML file, then PUSHFAN_* variables, then flags. */
#ifndef PF_CONFIG_CONFIG_H
#define PF_CONFIG_CONFIG_H

#include "base/log.h"
#include "sender/settings.h"
#include "store/store.h"

/* What an API key may do. None of them implies another. */
typedef enum {
    PF_SCOPE_SEND = 1 << 0,
    PF_SCOPE_READ = 1 << 1,
    PF_SCOPE_MANAGE = 1 << 2,
    PF_SCOPE_ANY = PF_SCOPE_SEND | PF_SCOPE_READ | PF_SCOPE_MANAGE,
} pf_scope;

/* Adds their names, with `separator` between them. */
void pf_scopes_format(unsigned scopes, const char *separator, pf_buf *out);

enum {
    PF_API_KEY_NAME_SIZE = PF_IDENTITY_SIZE
};

typedef struct {
    char *name;
    char *token;
    unsigned scopes;   /* of pf_scope */
    char **identities; /* none for all */
    size_t identity_count;
} pf_api_key_settings;

typedef struct {
    char **tokens; /* each with full access */
    size_t token_count;
    pf_api_key_settings *keys;
    size_t key_count;
    char *cert_file, *key_file; /* api.tls */
    char **allowed_hosts;       /* Host values accepted without a token, besides loopback names */
    size_t allowed_host_count;
    uint64_t max_body_bytes;
    unsigned max_connections;
    int64_t client_timeout_ms;
} pf_api_settings;

static inline bool pf_api_needs_token(const pf_api_settings *settings)
{
    return settings->token_count + settings->key_count > 0;
}

typedef struct {
    char *secret;                /* "whsec_…", or NULL */
    pf_network_settings network; /* webhooks.allow_private, allow_http, allowed_hosts, ca_file, proxy, timeout */
    pf_retry_settings retry;
} pf_webhook_settings;

/* public.url and public.secret are in `dispatch.tracking`, since nodes that only send need them too. */
typedef struct {
    char *listen;               /* NULL for no listener */
    char *cert_file, *key_file; /* public.tls */
    char **push_hosts;          /* none for the known push services */
    size_t push_host_count;
    char **trusted_proxies;
    size_t trusted_proxy_count;
    unsigned client_rate, list_rate; /* a second; 0 for no limit */
    unsigned max_devices;
    uint64_t max_subscriptions;
    unsigned max_connections;
    unsigned client_connections; /* 0 for no limit */
    int64_t client_timeout_ms;
} pf_public_settings;

enum {
    PF_MAX_CONFIG_WARNINGS = 32
};

/* It frees the identities' keys, and the memory it was loaded with: point a member elsewhere if need be, but never
 * free() one. */
typedef struct {
    char *listen;
    pf_store_options store; /* store, data_dir, cluster.lease_timeout, jobs.retention, draft_ttl, max_backlog */
    int64_t drain_timeout_ms;
    pf_log_level log_level;
    pf_log_format log_format;
    pf_api_settings api;
    pf_public_settings public_listener;
    pf_webhook_settings webhooks;
    pf_token_policy vapid;
    pf_identity *identities; /* with their keys loaded. The default identity always exists; only its key may be NULL */
    size_t identity_count;
    pf_dispatch_settings dispatch;
    bool outage_grace_chosen;                     /* without that, only `serve` has one */
    const char *warnings[PF_MAX_CONFIG_WARNINGS]; /* unknown variables, and doubtful settings */
    size_t warning_count;
} pf_config;

/* A flag's value, under its dotted key, such as "network.ca_file" or "identities.default.key_file". */
typedef struct {
    const char *flag; /* without its dashes, for error messages */
    const char *key;
    const char *value; /* NULL if the flag was not given */
} pf_config_override;

typedef struct {
    const char *path; /* NULL for $PUSHFAN_CONFIG, or else no file */
    char *const *environment;
    const pf_config_override *overrides;
    size_t override_count;
} pf_config_source;

/* Reads and checks everything. `why` says where the first mistake is: file and line, variable or flag. */
PF_MUST_USE pf_err pf_config_load(const pf_config_source *source, pf_config **config, pf_why *why);
void pf_config_free(pf_config *config);

/* Apart from loading, so that the log can be configured first. */
void pf_config_log_warnings(const pf_config *config);

/* PF_EINVAL if the API would listen beyond loopback without a token. */
PF_MUST_USE pf_err pf_config_check_exposure(const pf_config *config, pf_why *why);

/* For commands that talk to one host of the operator's choosing: a proxy could not reach it on our loopback. */
void pf_config_skip_proxy_for_loopback(pf_config *config, const char *host);

pf_identity *pf_config_default_identity(pf_config *config);

/* Gives the default identity the key that `serve` keeps in the data folder. If there is none: with `create`, makes it,
 * and otherwise PF_ENOTFOUND. A configured key is left as it is. */
PF_MUST_USE pf_err pf_config_use_stored_key(pf_config *config, bool create, pf_why *why);

/* Gives the keyring every identity that has a key, and logs a warning for each subject that Apple would refuse. */
void pf_config_fill_keyring(const pf_config *config, pf_keyring *keyring);

#endif
