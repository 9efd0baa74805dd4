/* Keeps our own vector code under watch, whether it agrees on keys or hashes them.
 *
 * A kernel is used only after it has matched OpenSSL in a self-test, and a sample of its work is then done again by
 * OpenSSL. One mismatch in that sample turns every thread to OpenSSL, for all work, for the life of the process. */
#ifndef PF_P256_TRUST_H
#define PF_P256_TRUST_H

#include "base/random.h"
#include "p256/backend.h"

/* Picks one result in 1,024, on average. For one thread. */
typedef struct {
    pf_prng prng;
    size_t next;
} pf_spot_check;

void pf_spot_check_init(pf_spot_check *check);

/* Gives the next pick among a batch of `count`. Call it until it returns false, once for each batch. */
bool pf_spot_check_pick(pf_spot_check *check, size_t count, size_t *index);

/* Each logs the fault. `work` is what the kernel does, such as "key agreement". */
void pf_self_test_failed(pf_crypto crypto, const char *work);
void pf_spot_check_failed(pf_crypto crypto, const char *work);

/* False once any spot check has failed. */
bool pf_kernels_trusted(void);

#endif
