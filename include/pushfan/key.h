/* VAPID signing keys (P-256). A key never changes, so any thread may use it. */
#ifndef PF_PUBLIC_KEY_H
#define PF_PUBLIC_KEY_H

#include <stddef.h>
#include <stdint.h>

#include <pushfan/error.h>

#ifdef __cplusplus
extern "C" {
#endif

typedef struct pf_key pf_key;

PF_API PF_MUST_USE pf_err pf_key_generate(pf_key **key, pf_why *why);

/* Reads a private key in any form in use: a base64 scalar, SEC1 or PKCS#8 (PEM, DER or base64), a JWK, or
 * {"publicKey", "privateKey"}. PF_EMISMATCH if its halves do not belong together, otherwise PF_EINVAL. */
PF_API PF_MUST_USE pf_err pf_key_parse(const void *data, size_t len, pf_key **key, pf_why *why);

PF_API void pf_key_free(pf_key *key);

/* The public key in base64url: a browser's `applicationServerKey`. It lasts as long as the key. */
PF_API const char *pf_key_public(const pf_key *key);

typedef enum {
    PF_KEY_PEM,  /* PKCS#8 */
    PF_KEY_JSON, /* {"publicKey", "privateKey"} */
} pf_key_format;

enum {
    PF_KEY_EXPORT_SIZE = 512
};

/* Writes the private key as NUL-terminated text that ends with a newline. The caller wipes it. */
PF_API PF_MUST_USE pf_err pf_key_export(const pf_key *key, pf_key_format format, char out[PF_KEY_EXPORT_SIZE],
                                        pf_why *why);

#ifdef __cplusplus
}
#endif

#endif
