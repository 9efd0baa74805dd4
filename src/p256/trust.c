#include "p256/trust.h"

#include <stdatomic.h>

#include "base/log.h"

enum {
    MEAN_GAP = 1024
};

static atomic_bool distrusted;

/* The gap varies so that the sample falls on every lane, whatever the size of the batches. */
static size_t next_gap(pf_spot_check *check)
{
    return 1 + pf_prng_next(&check->prng) % (2 * MEAN_GAP - 1);
}

void pf_spot_check_init(pf_spot_check *check)
{
    pf_random_bytes(&check->prng, sizeof check->prng);
    check->next = next_gap(check);
}

bool pf_spot_check_pick(pf_spot_check *check, size_t count, size_t *index)
{
    if (check->next >= count) {
        check->next -= count;
        return false;
    }
    *index = check->next;
    check->next += next_gap(check);
    return true;
}

void pf_self_test_failed(pf_crypto crypto, const char *work)
{
    pf_log(PF_LOG_ERROR,
           "CRYPTO FAULT: the %s back end disagreed with OpenSSL in its self-test and will not be used for %s. "
           "Please report this, with the CPU model and the compiler",
           pf_crypto_name(crypto), work);
}

void pf_spot_check_failed(pf_crypto crypto, const char *work)
{
    if (!atomic_exchange(&distrusted, true)) {
        pf_log(PF_LOG_ERROR,
               "CRYPTO FAULT: the %s back end disagreed with OpenSSL in %s, and OpenSSL now takes over. Some earlier "
               "messages may have been unreadable. Please report this, with the CPU model and the compiler",
               pf_crypto_name(crypto), work);
    }
}

bool pf_kernels_trusted(void)
{
    return !distrusted;
}
