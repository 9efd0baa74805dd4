/* What sealing and opening share. Tests use it too; other modules do not.
 *
 *   aes128gcm   salt(16) rs(4) 65 sender_key(65) | payload 0x02 zeros | tag(16)
 *   aesgcm                                       | count(2) zeros payload | tag(16)
 *
 * The middle part is encrypted. A push is always a single record. */
#ifndef PF_WEBPUSH_ECE_INTERNAL_H
#define PF_WEBPUSH_ECE_INTERNAL_H

#include <openssl/ec.h>
#include <openssl/evp.h>

#include "webpush/ece_deriver.h"
#include "webpush/ece_gcm.h"

enum {
    PF_ECE_RS_AT = PF_SALT_LEN,
    PF_ECE_KEY_LEN_AT = PF_ECE_RS_AT + 4,
    PF_ECE_KEY_AT = PF_ECE_KEY_LEN_AT + 1,
    PF_ECE_HEADER_LEN = PF_ECE_KEY_AT + PF_P256_POINT_LEN,
    PF_ECE_RECORD_SIZE = 4096,
    PF_ECE_LAST_RECORD = 2,
    PF_ECE_PAD_COUNT_LEN = 2,
};

struct pf_ece {
    pf_p256 *p256;
    pf_deriver deriver;
    pf_gcm *gcm;
    pf_agreement agreements[PF_P256_BATCH];
    uint8_t salts[PF_P256_BATCH][PF_SALT_LEN];
    pf_content_keys keys[PF_P256_BATCH];

    /* Made by the first opening. */
    EC_GROUP *group;
    EVP_CIPHER_CTX *decryption;
};

/* Seals with a given agreement and salt, as a test vector needs. Using either twice breaks the encryption. */
void pf_ece_seal_with(pf_ece *ece, pf_sealing *sealing, const pf_agreement *agreement, const uint8_t salt[PF_SALT_LEN]);

#endif
