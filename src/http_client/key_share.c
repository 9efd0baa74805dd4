#include "http_client/key_share.h"

#include <openssl/x509v3.h>

#include "base/mem.h"

enum {
    LIFETIME_MS = 60 * 1000
};

typedef struct pf_key_share_hint hint;

static void clear(hint *h)
{
    X509_free(h->certificate);
    *h = (hint){0};
}

void pf_key_share_hints_deinit(pf_key_share_hints *hints)
{
    for (size_t i = 0; i < PF_COUNT(hints->slots); i++) {
        clear(&hints->slots[i]);
    }
}

static hint *find(pf_key_share_hints *hints, const pf_key_share *share)
{
    for (hint *h = hints->slots; h < hints->slots + PF_COUNT(hints->slots); h++) {
        if (h->certificate && memcmp(&h->address.v6, &share->address.v6, sizeof h->address.v6) == 0 &&
            X509_check_host(h->certificate, share->host, 0, X509_CHECK_FLAG_NO_PARTIAL_WILDCARDS, NULL) == 1) {
            return h;
        }
    }
    return NULL;
}

/* OpenSSL has no call that tells whether a server asked for another key. */
static void count_hellos(int sent, int version, int type, const void *bytes, size_t len, SSL *ssl, void *context)
{
    (void)version, (void)ssl;
    if (sent && type == SSL3_RT_HANDSHAKE && len > 0 && *(const uint8_t *)bytes == SSL3_MT_CLIENT_HELLO) {
        ((pf_key_share *)context)->hellos++;
    }
}

void pf_key_share_choose(pf_key_share_hints *hints, pf_key_share *share, SSL *ssl, uint64_t now_ms)
{
    const hint *h = find(hints, share);

    share->hinted = h && now_ms < h->expires_ms && SSL_set1_groups_list(ssl, h->group) == 1;
    if (!share->hinted) {
        SSL_set_msg_callback(ssl, count_hellos);
        SSL_set_msg_callback_arg(ssl, share);
    }
}

static hint *oldest(pf_key_share_hints *hints)
{
    hint *found = hints->slots;
    for (hint *h = hints->slots; h < hints->slots + PF_COUNT(hints->slots); h++) {
        found = h->expires_ms < found->expires_ms ? h : found;
    }
    return found;
}

void pf_key_share_learn(pf_key_share_hints *hints, const pf_key_share *share, SSL *ssl, uint64_t now_ms)
{
    SSL_set_msg_callback(ssl, NULL);
    const char *group = share->hellos > 1 ? SSL_group_to_name(ssl, (int)SSL_get_negotiated_group(ssl)) : NULL;
    if (!group || strlen(group) >= sizeof hints->slots[0].group) {
        return;
    }
    hint *h = find(hints, share);
    h = h ? h : oldest(hints);
    clear(h);
    *h = (hint){share->address, SSL_get1_peer_certificate(ssl), .expires_ms = now_ms + LIFETIME_MS};
    pf_str_copy(h->group, sizeof h->group, pf_str_of(group));
}

void pf_key_share_forget(pf_key_share_hints *hints, const pf_key_share *share)
{
    for (hint *h; (h = find(hints, share));) {
        clear(h);
    }
}
