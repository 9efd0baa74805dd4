/* Message encryption (RFC 8291). Send the result with "Content-Encoding: aes128gcm". */
#ifndef PF_PUBLIC_ENCRYPT_H
#define PF_PUBLIC_ENCRYPT_H

#include <stddef.h>
#include <stdint.h>

#include <pushfan/error.h>

#ifdef __cplusplus
extern "C" {
#endif

enum {
    PF_ENCRYPT_MAX_PAYLOAD = 3993,
    PF_ENCRYPT_OVERHEAD = 103, /* a body is this much longer than its padded payload */
    PF_ENCRYPT_MAX_BODY = 4096
};

/* The `keys` of a browser's subscription. */
typedef struct {
    uint8_t p256dh[65];
    uint8_t auth[16];
} pf_subscription_keys;

/* Decodes both from base64, in either alphabet, and checks the point. PF_EINVAL names the one at fault. */
PF_API PF_MUST_USE pf_err pf_subscription_keys_parse(const char *p256dh, const char *auth, pf_subscription_keys *keys,
                                                     pf_why *why);

typedef struct {
    /* In. */
    const pf_subscription_keys *keys;
    const void *payload;
    size_t payload_len;
    size_t pad_to; /* a shorter payload is padded to this length, but never past PF_ENCRYPT_MAX_PAYLOAD */
    void *body;    /* must not overlap the payload */
    size_t body_size;

    /* Out. */
    size_t body_len; /* 0 on failure */
    pf_err result;   /* PF_ETOOBIG for too long a payload or too small a body; PF_EINVAL for a point off the curve */
} pf_encryption;

/* Working state, for one thread at a time. It is costly to make, so keep it. */
typedef struct pf_encryptor pf_encryptor;

/* Never NULL. It takes the back end that the variable PUSHFAN_CRYPTO names, or else the fastest. If that name cannot be
 * used, it writes a warning to stderr and takes "openssl". A set-user-ID program ignores the variable. */
PF_API pf_encryptor *pf_encryptor_new(void);

/* The same with a chosen back end: "auto" for the fastest, "openssl" to use none of pushfan's own cryptography, "avx2",
 * "avx512" or "ifma". NULL leaves the choice to PUSHFAN_CRYPTO. PF_EINVAL, with `*encryptor` set to NULL, for a name
 * that is unknown or that this CPU cannot run. */
PF_API PF_MUST_USE pf_err pf_encryptor_new_with(const char *backend, pf_encryptor **encryptor, pf_why *why);

PF_API void pf_encryptor_free(pf_encryptor *encryptor);

/* The back end in use, such as "ifma" or "openssl". */
PF_API const char *pf_encryptor_backend(const pf_encryptor *encryptor);

/* Encrypts one message with a fresh key pair and salt, and returns its `result`. */
PF_API PF_MUST_USE pf_err pf_encrypt(pf_encryptor *encryptor, pf_encryption *message, pf_why *why);

/* The same for many, sharing the work of key agreement; groups of 64 or more are cheapest.
 * A message that fails affects no other. Returns how many succeeded. */
PF_API PF_MUST_USE size_t pf_encrypt_batch(pf_encryptor *encryptor, pf_encryption *messages, size_t count);

#ifdef __cplusplus
}
#endif

#endif
