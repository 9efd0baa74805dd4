#include <openssl/crypto.h>
#include <openssl/hmac.h>

#include "api/webhooks.h"

void pf_webhook_sign(pf_buf *out, const char *secret, const char *id, const char *timestamp, pf_str body)
{
    uint8_t key[64];
    size_t key_len;
    uint8_t mac[EVP_MAX_MD_SIZE];
    unsigned mac_len;
    char encoded[PF_BASE64_SIZE(EVP_MAX_MD_SIZE)];
    pf_buf content = {0};

    pf_buf_printf(&content, "%s.%s.", id, timestamp);
    pf_buf_add_str(&content, body);
    if (pf_base64_decode(pf_str_of(secret + strlen("whsec_")), key, sizeof key, &key_len) ||
        !HMAC(EVP_sha256(), key, (int)key_len, (const uint8_t *)content.ptr, content.len, mac, &mac_len)) {
        abort();
    }
    OPENSSL_cleanse(key, sizeof key);
    pf_buf_deinit(&content);
    pf_base64_encode(encoded, mac, mac_len);
    pf_buf_printf(out, "v1,%s", encoded);
}

pf_err pf_webhook_url_check(const pf_network_settings *policy, const char *url, pf_why *why)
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
