/* Every key, with its type, default and limits. docs/configuration.md and config/pushfan.yaml follow this table. */
#include "config/schema.h"

#include <openssl/crypto.h>

#include "base/mem.h"
#include "config/api_keys.h"
#include "config/identities.h"
#include "config/origins.h"
#include "net/address.h"
#include "webpush/vapid.h"

#define SECOND UINT64_C(1000)
#define HOUR (3600 * SECOND)
#define DAY (24 * HOUR)
#define CENTURY (36500 * DAY)

#define CONFIG(member) .offset = offsetof(pf_config, member)
#define IDENTITY(member) .offset = offsetof(pf_identity, member)
#define API_KEY(member) .offset = offsetof(pf_api_key_settings, member)
#define ORIGIN(member) .offset = offsetof(pf_origin_entry, member)
#define LENGTH(member) .count_offset = offsetof(pf_config, member)

static pf_err check_listen(const char *text, pf_why *why)
{
    char host[PF_HOST_SIZE];
    uint16_t port;

    if (pf_host_port_parse(pf_str_of(text), host, &port, NULL)) {
        return pf_fail(why, PF_EINVAL, "takes a host and a port, such as 127.0.0.1:8030, [::1]:8030 or :8030");
    }
    return PF_OK;
}

static pf_err check_destination(const char *text, pf_why *why)
{
    char host[PF_HOST_SIZE];
    uint16_t port;

    if (pf_host_port_parse(pf_str_of(text), host, &port, NULL) || !host[0] || port == 0) {
        return pf_fail(why, PF_EINVAL, "takes a host and a port, such as 127.0.0.1:9443 or [::1]:9443");
    }
    return PF_OK;
}

static pf_err check_store(const char *text, pf_why *why)
{
    if (strcmp(text, "sqlite") != 0 && !pf_store_url_is_postgres(text)) {
        return pf_fail(why, PF_EINVAL, "takes sqlite (which keeps its file in data_dir) or a postgresql:// URL");
    }
    return PF_OK;
}

static bool is_visible_ascii(const char *text)
{
    while (*text > ' ' && *text < 0x7f) {
        text++;
    }
    return !*text;
}

static pf_err check_token(const char *text, pf_why *why)
{
    if (!is_visible_ascii(text) || strlen(text) > 1024) {
        return pf_fail(why, PF_EINVAL, "a token is up to 1024 ASCII letters, digits and signs, with no spaces");
    }
    return PF_OK;
}

static pf_err check_host(const char *text, pf_why *why)
{
    if (!is_visible_ascii(text) || strpbrk(text, "/@") || strchr(text + (strncmp(text, "*.", 2) == 0), '*')) {
        return pf_fail(why, PF_EINVAL, "takes host names in ASCII, such as push.example.net or *.example.net");
    }
    return PF_OK;
}

/* A pattern with a port would never match, and so would quietly block its host. */
static pf_err check_host_pattern(const char *text, pf_why *why)
{
    const char *colon = strchr(text, ':');

    if (strchr(text, '[') || (colon && !strchr(colon + 1, ':'))) {
        return pf_fail(why, PF_EINVAL, "takes hosts without a scheme, a port or brackets, such as *.example.net");
    }
    return check_host(text, why);
}

static pf_err check_webhook_secret(const char *text, pf_why *why)
{
    uint8_t secret[64];
    size_t len = 0;
    bool valid = strncmp(text, "whsec_", 6) == 0 &&
                 !pf_base64_decode(pf_str_of(text + 6), secret, sizeof secret, &len) && len >= 16;

    OPENSSL_cleanse(secret, sizeof secret);
    if (!valid) {
        return pf_fail(why, PF_EINVAL,
                       "takes whsec_ and then 16 to 64 bytes in base64; make one with: "
                       "echo whsec_$(openssl rand -base64 32)");
    }
    return PF_OK;
}

static pf_err check_posh_service(const char *text, pf_why *why)
{
    if (text[strspn(text, "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789-_.")] || strlen(text) > 63) {
        return pf_fail(why, PF_EINVAL, "takes a service name such as webpush");
    }
    return PF_OK;
}

static pf_err check_https(const char *text, pf_why *why)
{
    return pf_str_istarts(pf_str_of(text), "https://") ? PF_OK : pf_fail(why, PF_EINVAL, "must start with https://");
}

/* It goes into JSON as it is. */
static pf_err check_public_url(const char *text, pf_why *why)
{
    pf_origin origin;

    if (pf_url_parse(pf_str_of(text), &origin, NULL, NULL) || !is_visible_ascii(text) || strpbrk(text, "?#\"\\") ||
        strlen(text) > 256) {
        return pf_fail(why, PF_EINVAL, "takes a URL in ASCII with no query, such as https://example.com/push");
    }
    return PF_OK;
}

/* Every visitor who logs in gets something signed with it, and can try guesses at leisure. */
static pf_err check_public_secret(const char *text, pf_why *why)
{
    if (strlen(text) < 16) {
        return pf_fail(why, PF_EINVAL, "takes at least 16 characters; make one with: openssl rand -hex 32");
    }
    return PF_OK;
}

static pf_err check_network(const char *text, pf_why *why)
{
    pf_address network;
    unsigned bits;

    if (!pf_network_parse(text, &network, &bits)) {
        return pf_fail(why, PF_EINVAL, "takes addresses or networks, such as 127.0.0.1 or 10.0.0.0/8");
    }
    return PF_OK;
}

static const char *const log_levels[] = {"debug", "info", "warn", "error", NULL};
static const char *const log_formats[] = {"auto", "text", "json", NULL};
static const char *const protocols[] = {"auto", "http1", "http2", NULL};

static const pf_field log_fields[] = {
    {"level", &pf_choice_type, CONFIG(log_level), "info", .choices = log_levels},
    {"format", &pf_choice_type, CONFIG(log_format), "auto", .choices = log_formats},
    {0},
};

static const pf_field api_tls_fields[] = {
    {"cert_file", &pf_path_type, CONFIG(api.cert_file)},
    {"key_file", &pf_path_type, CONFIG(api.key_file)},
    {0},
};

static const pf_field api_key_fields[] = {
    {"token", &pf_text_type, API_KEY(token), .check = check_token},
    {"scopes", &pf_scopes_type, API_KEY(scopes)},
    {"identities", &pf_list_type, API_KEY(identities), .count_offset = offsetof(pf_api_key_settings, identity_count)},
    {0},
};

static const pf_field api_fields[] = {
    {"tokens", &pf_list_type, CONFIG(api.tokens), LENGTH(api.token_count), .check = check_token},
    {"keys", &pf_api_keys_type, .fields = api_key_fields},
    {"tls", &pf_section_type, .fields = api_tls_fields},
    {"allowed_hosts", &pf_list_type, CONFIG(api.allowed_hosts), LENGTH(api.allowed_host_count), .check = check_host},
    {"max_body_size", &pf_size_type, CONFIG(api.max_body_bytes), "16GiB"},
    {"max_connections", &pf_unsigned_type, CONFIG(api.max_connections), "512", 1, 1000000},
    {"client_timeout", &pf_duration_type, CONFIG(api.client_timeout_ms), "30s", 1, DAY},
    {0},
};

static const pf_field public_tls_fields[] = {
    {"cert_file", &pf_path_type, CONFIG(public_listener.cert_file)},
    {"key_file", &pf_path_type, CONFIG(public_listener.key_file)},
    {0},
};

static const pf_field public_fields[] = {
    {"listen", &pf_text_type, CONFIG(public_listener.listen), .check = check_listen},
    {"url", &pf_text_type, CONFIG(dispatch.tracking.url), .check = check_public_url},
    {"secret", &pf_text_type, CONFIG(dispatch.tracking.secret), .check = check_public_secret},
    {"tls", &pf_section_type, .fields = public_tls_fields},
    {"push_hosts", &pf_list_type, CONFIG(public_listener.push_hosts), LENGTH(public_listener.push_host_count),
     .check = check_host_pattern},
    {"trusted_proxies", &pf_list_type, CONFIG(public_listener.trusted_proxies),
     LENGTH(public_listener.trusted_proxy_count), .check = check_network},
    {"client_rate", &pf_unsigned_type, CONFIG(public_listener.client_rate), "5", 0, 1000000},
    {"client_connections", &pf_unsigned_type, CONFIG(public_listener.client_connections), "128", 0, 10000},
    {"list_rate", &pf_unsigned_type, CONFIG(public_listener.list_rate), "5000", 0, 1000000},
    {"max_devices", &pf_unsigned_type, CONFIG(public_listener.max_devices), "20", 1, 1000},
    {"max_subscriptions", &pf_u64_type, CONFIG(public_listener.max_subscriptions), "20000000", 1, INT64_MAX},
    {"max_connections", &pf_unsigned_type, CONFIG(public_listener.max_connections), "1024", 1, 1000000},
    {"client_timeout", &pf_duration_type, CONFIG(public_listener.client_timeout_ms), "10s", 1, DAY},
    {0},
};

static const pf_field identity_fields[] = {
    {"key", &pf_key_type, IDENTITY(key), .rival = "key_file"},
    {"key_file", &pf_key_file_type, IDENTITY(key), .rival = "key"},
    {"subject", &pf_text_type, IDENTITY(subject), .check = pf_vapid_check_subject},
    {"claims", &pf_claims_type, IDENTITY(claims)},
    {0},
};

static const pf_field vapid_fields[] = {
    {"token_lifetime", &pf_duration_type, CONFIG(vapid.lifetime_ms), "12h", SECOND, DAY},
    {"renew_before", &pf_duration_type, CONFIG(vapid.renew_before_ms), "1h", 0, DAY},
    {0},
};

static const pf_field retry_fields[] = {
    {"max_attempts", &pf_unsigned_type, CONFIG(dispatch.retry.max_attempts), "5", 1, 100},
    {"base_delay", &pf_duration_type, CONFIG(dispatch.retry.base_delay_ms), "10s", 0, 30 * DAY},
    {"max_delay", &pf_duration_type, CONFIG(dispatch.retry.max_delay_ms), "10m", 0, 30 * DAY},
    {"outage_grace", &pf_duration_type, CONFIG(dispatch.retry.outage_grace_ms), "1h", 0, 30 * DAY},
    {0},
};

static const pf_field jobs_fields[] = {
    {"retention", &pf_duration_type, CONFIG(store.retention_ms), "7d", 1, CENTURY},
    {"draft_ttl", &pf_duration_type, CONFIG(store.draft_ttl_ms), "24h", 1, CENTURY},
    {"max_backlog", &pf_u64_type, CONFIG(store.max_backlog), "200000000", 0, INT64_MAX},
    {0},
};

static const pf_field lists_fields[] = {
    {"prune_min_age", &pf_duration_type, CONFIG(store.prune_min_age_ms), "10m", 0, CENTURY},
    {"keep_gone", &pf_duration_type, CONFIG(store.keep_gone_ms), "30d", 1, CENTURY},
    {0},
};

static const pf_field network_fields[] = {
    {"ca_file", &pf_path_type, CONFIG(dispatch.network.ca_file)},
    {"allow_private", &pf_bool_type, CONFIG(dispatch.network.allow_private), "false"},
    {"allow_http", &pf_bool_type, CONFIG(dispatch.network.allow_http), "false"},
    {"allowed_hosts", &pf_list_type, CONFIG(dispatch.network.allowed_hosts),
     LENGTH(dispatch.network.allowed_host_count), .check = check_host_pattern},
    {"proxy", &pf_text_type, CONFIG(dispatch.network.proxy)},
    {"no_proxy", &pf_joined_type, CONFIG(dispatch.network.no_proxy)},
    {"resolver", &pf_joined_type, CONFIG(dispatch.network.resolver)},
    {"connect_timeout", &pf_duration_type, CONFIG(dispatch.network.connect_timeout_ms), "10s", 1, DAY},
    {"request_timeout", &pf_duration_type, CONFIG(dispatch.network.request_timeout_ms), "30s", 1, DAY},
    {"idle_timeout", &pf_duration_type, CONFIG(dispatch.network.idle_timeout_ms), "3m", 1, 30 * DAY},
    {0},
};

static const pf_field client_cert_fields[] = {
    {"cert_file", &pf_path_type, ORIGIN(route.client_cert.cert_file)},
    {"key_file", &pf_path_type, ORIGIN(route.client_cert.key_file)},
    {"allow_tls12", &pf_bool_type, ORIGIN(route.client_cert.allow_tls12), "false"},
    {0},
};

static const pf_field posh_fields[] = {
    {"service", &pf_text_type, ORIGIN(posh.service), .check = check_posh_service},
    {"source", &pf_origin_type, ORIGIN(posh.source), .check = check_https},
    {"allow_sha1", &pf_bool_type, ORIGIN(posh.allow_sha1), "false"},
    {0},
};

static const pf_field origin_fields[] = {
    {"max_connections", &pf_unsigned_type, ORIGIN(settings.max_connections), .min = 1, .max = 1000000},
    {"max_streams", &pf_unsigned_type, ORIGIN(route.max_streams), .min = 1, .max = 1000000},
    {"protocol", &pf_choice_type, ORIGIN(route.protocol), "auto", .choices = protocols},
    {"rate", &pf_rate_type, ORIGIN(settings.rate)},
    {"connect_to", &pf_text_type, ORIGIN(route.connect_to), .check = check_destination},
    {"headers", &pf_headers_type, ORIGIN(settings)},
    {"vapid", &pf_bool_type, ORIGIN(settings.vapid), "true"},
    {"client_cert", &pf_section_type, .fields = client_cert_fields},
    {"posh", &pf_option_type, ORIGIN(posh.enabled), .fields = posh_fields},
    {0},
};

static const pf_field webhooks_fields[] = {
    {"secret", &pf_text_type, CONFIG(webhooks.secret), .check = check_webhook_secret},
    {"allow_private", &pf_bool_type, CONFIG(webhooks.network.allow_private), "true"},
    {"allow_http", &pf_bool_type, CONFIG(webhooks.network.allow_http), "true"},
    {"allowed_hosts", &pf_list_type, CONFIG(webhooks.network.allowed_hosts),
     LENGTH(webhooks.network.allowed_host_count), .check = check_host_pattern},
    {"ca_file", &pf_path_type, CONFIG(webhooks.network.ca_file)},
    {"proxy", &pf_text_type, CONFIG(webhooks.network.proxy)},
    {"timeout", &pf_duration_type, CONFIG(webhooks.network.request_timeout_ms), "15s", 1, HOUR},
    {"max_attempts", &pf_unsigned_type, CONFIG(webhooks.retry.max_attempts), "10", 1, 100},
    {"base_delay", &pf_duration_type, CONFIG(webhooks.retry.base_delay_ms), "10s", 0, 30 * DAY},
    {"max_delay", &pf_duration_type, CONFIG(webhooks.retry.max_delay_ms), "1h", 0, 30 * DAY},
    {0},
};

static const pf_field cluster_fields[] = {
    {"lease_timeout", &pf_duration_type, CONFIG(store.lease_timeout_ms), "15s", 1, DAY},
    {0},
};

static const pf_field top_fields[] = {
    {"listen", &pf_text_type, CONFIG(listen), "127.0.0.1:8030", .check = check_listen},
    {"data_dir", &pf_path_type, CONFIG(store.data_dir), "./pushfan-data"},
    {"store", &pf_text_type, CONFIG(store.url), "sqlite", .check = check_store},
    {"threads", &pf_threads_type, CONFIG(dispatch.threads), "auto", 1, 1024},
    {"crypto", &pf_crypto_type, CONFIG(dispatch.crypto), "auto"},
    {"drain_timeout", &pf_duration_type, CONFIG(drain_timeout_ms), "30s", 0, DAY},
    {"log", &pf_section_type, .fields = log_fields},
    {"api", &pf_section_type, .fields = api_fields},
    {"public", &pf_section_type, .fields = public_fields},
    {"identities", &pf_identities_type, .fields = identity_fields},
    {"vapid", &pf_section_type, .fields = vapid_fields},
    {"retry", &pf_section_type, .fields = retry_fields},
    {"jobs", &pf_section_type, .fields = jobs_fields},
    {"lists", &pf_section_type, .fields = lists_fields},
    {"network", &pf_section_type, .fields = network_fields},
    {"origins", &pf_origins_type, .fields = origin_fields},
    {"webhooks", &pf_section_type, .fields = webhooks_fields},
    {"cluster", &pf_section_type, .fields = cluster_fields},
    {0},
};

const pf_field pf_schema = {"", &pf_section_type, .fields = top_fields};
