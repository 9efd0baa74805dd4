#include <openssl/crypto.h>
#include <openssl/hmac.h>

#include "server/webhooks.h"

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
