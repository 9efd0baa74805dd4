/* From a shared secret to one message's key and nonce: RFC 8291 §3.4, and its draft 04 for aesgcm. */
#ifndef PF_WEBPUSH_ECE_KEYS_H
#define PF_WEBPUSH_ECE_KEYS_H

#include "webpush/ece.h"

typedef struct {
    pf_encoding encoding;
    const uint8_t *secret; /* PF_P256_SECRET_LEN bytes */
    const uint8_t *auth;
    const uint8_t *salt;
    const uint8_t *receiver_key;
    const uint8_t *sender_key;
} pf_key_material;

typedef struct {
    uint8_t key[16];
    uint8_t nonce[12];
} pf_content_keys;

/* Allocates nothing and cannot fail. The caller wipes `keys`. */
void pf_content_keys_derive(const pf_key_material *material, pf_content_keys *keys);

#endif
