/* Which key exchange to start a TLS 1.3 handshake with, for one loop.
 *
 * The first ClientHello has a key for the group that the system's policy prefers. A server that lacks that group asks
 * for another from the policy's list, which wastes the key and a round trip. So its choice is remembered for a minute,
 * and offered at once. It applies only at the same address, and to the names in that server's verified certificate, so
 * that nobody can weaken the key exchange with a host that is not theirs. */
#ifndef PF_HTTP_CLIENT_KEY_SHARE_H
#define PF_HTTP_CLIENT_KEY_SHARE_H

#include <openssl/ssl.h>

#include "net/address.h"

enum {
    PF_KEY_SHARE_HINTS = 16
};

/* Zeroed is empty. */
typedef struct {
    struct pf_key_share_hint {
        pf_address address;
        X509 *certificate; /* NULL if the slot is unused */
        char group[32];
        uint64_t expires_ms;
    } slots[PF_KEY_SHARE_HINTS];
} pf_key_share_hints;

/* One handshake's part. Set the first two members, and keep it in place until the handshake has ended. */
typedef struct {
    pf_address address; /* the peer's, with any unused bytes zero */
    const char *host;
    bool hinted; /* only one group is on offer, so if the handshake fails, try again without */
    unsigned hellos;
} pf_key_share;

void pf_key_share_hints_deinit(pf_key_share_hints *hints);

/* Before the handshake, for a peer whose chain and name will be verified. */
void pf_key_share_choose(pf_key_share_hints *hints, pf_key_share *share, SSL *ssl, uint64_t now_ms);

/* After it has succeeded, or failed. */
void pf_key_share_learn(pf_key_share_hints *hints, const pf_key_share *share, SSL *ssl, uint64_t now_ms);
void pf_key_share_forget(pf_key_share_hints *hints, const pf_key_share *share);

#endif
