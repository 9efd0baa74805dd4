/* Derives the content keys of a whole batch: in vector lanes where that pays, and checked as p256/trust.h describes. */
#ifndef PF_WEBPUSH_ECE_DERIVER_H
#define PF_WEBPUSH_ECE_DERIVER_H

#include "p256/trust.h"
#include "webpush/ece_keys.h"

enum {
    PF_HKDF_MAX_LANES = 16
};

/* pf_content_keys_derive() for 1 to `lanes` messages at once, all aes128gcm. The registers and the stack are the
 * caller's to wipe. */
typedef struct {
    size_t lanes;
    void (*derive)(const pf_key_material *const *materials, pf_content_keys *const *keys, size_t count);
} pf_hkdf_kernel;

/* Take these from pf_hkdf_kernel_find(). They exist only on x86-64. */
extern const pf_hkdf_kernel pf_hkdf_avx2, pf_hkdf_avx512;

/* The kernel that goes with a back end. NULL if OpenSSL does its hashing, or if this CPU cannot run it. */
const pf_hkdf_kernel *pf_hkdf_kernel_find(pf_crypto crypto);

/* For one thread. */
typedef struct {
    pf_crypto crypto;
    const pf_hkdf_kernel *kernel; /* NULL: OpenSSL does everything */
    pf_spot_check spot_check;
} pf_deriver;

/* Uses `kernel` if it is not NULL and passes its self-test. `crypto` is the name that a fault is reported under. */
void pf_deriver_init(pf_deriver *deriver, pf_crypto crypto, const pf_hkdf_kernel *kernel);

/* Fills keys[i] from materials[i]. False if a kernel was used and has been distrusted meanwhile, by any thread: throw
 * that work away. The caller wipes `keys`, and calls pf_wipe_traces(). */
PF_MUST_USE bool pf_deriver_run(pf_deriver *deriver, const pf_key_material *materials, pf_content_keys *keys,
                                size_t count);

#endif
