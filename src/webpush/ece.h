/* Message encryption: aes128gcm (RFC 8291, RFC 8188) and its predecessor aesgcm. */
#ifndef PF_WEBPUSH_ECE_H
#define PF_WEBPUSH_ECE_H

#include "p256/p256.h"
#include "webpush/message.h"

enum {
    PF_AUTH_LEN = 16,
    PF_SALT_LEN = 16
};

/* NOLINTNEXTLINE(clang-analyzer-optin.performance.Padding): grouped by direction, and there is only a batch of them */
typedef struct {
    /* In. */
    const uint8_t *p256dh; /* PF_P256_POINT_LEN bytes */
    const uint8_t *auth;   /* PF_AUTH_LEN bytes */
    pf_str payload;        /* at most PF_MAX_PAYLOAD_LEN bytes */
    size_t pad_to;
    pf_encoding encoding;
    uint8_t *body; /* room for pf_ece_body_len() bytes */

    /* Out. */
    bool ok; /* false if `p256dh` is not on the curve */
    size_t body_len;
    uint8_t salt[PF_SALT_LEN]; /* aesgcm sends these two in headers */
    uint8_t public_key[PF_P256_POINT_LEN];
} pf_sealing;

size_t pf_ece_body_len(pf_encoding encoding, size_t payload_len, size_t pad_to);

/* Reusable state for one thread. */
typedef struct pf_ece pf_ece;

pf_ece *pf_ece_new(pf_crypto crypto);
void pf_ece_free(pf_ece *ece);
pf_crypto pf_ece_backend(const pf_ece *ece);

/* Encrypts each message with a fresh key pair and salt. Allocates nothing. Fastest in groups of PF_P256_BATCH. */
void pf_ece_seal(pf_ece *ece, pf_sealing *sealings, size_t count);

/* The browser's side, for the sink and for tests. Shares no key agreement code with pf_ece_seal(). */
typedef struct {
    const uint8_t *private_key; /* PF_P256_SECRET_LEN bytes */
    const uint8_t *p256dh;
    const uint8_t *auth;
    pf_encoding encoding;
    pf_str body;
    const uint8_t *salt;       /* aesgcm only, from Encryption */
    const uint8_t *sender_key; /* aesgcm only, from Crypto-Key */
} pf_opening;

/* Appends the payload. PF_EINVAL for a malformed body, PF_ECRYPTO if it does not authenticate. */
PF_MUST_USE pf_err pf_ece_open(pf_ece *ece, const pf_opening *opening, pf_buf *payload, pf_why *why);

#endif
