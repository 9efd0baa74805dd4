#ifndef PF_BASE_RANDOM_H
#define PF_BASE_RANDOM_H

#include <stddef.h>
#include <stdint.h>

/* From OpenSSL's generator. Aborts if that fails, since nothing safe can follow. */
void pf_random_bytes(void *out, size_t len);

/* A fast, seedable generator (SplitMix64) for jitter, simulated faults and tests. Never for secrets. */
typedef struct {
    uint64_t state;
} pf_prng;

uint64_t pf_prng_next(pf_prng *prng);

/* Uniform in [0, 1). */
double pf_prng_unit(pf_prng *prng);

#endif
