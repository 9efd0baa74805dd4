/* OpenSSL's AES-128-GCM, for many short records that each have a key of their own. */
#ifndef PF_WEBPUSH_ECE_GCM_H
#define PF_WEBPUSH_ECE_GCM_H

#include "webpush/ece_keys.h"

enum {
    PF_ECE_TAG_LEN = 16
};

/* For one thread. Every function aborts if OpenSSL fails, which no input can cause. */
typedef struct pf_gcm pf_gcm;

pf_gcm *pf_gcm_new(void);
void pf_gcm_free(pf_gcm *gcm);

/* Encrypts in place, and puts the tag after the record. */
void pf_gcm_encrypt(pf_gcm *gcm, const pf_content_keys *keys, uint8_t *record, size_t len);

/* Overwrites the key that was last used. */
void pf_gcm_forget_key(pf_gcm *gcm);

#endif
