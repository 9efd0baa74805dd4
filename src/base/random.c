#include "base/random.h"

#include <stdio.h>
#include <stdlib.h>

#include <openssl/rand.h>

void pf_random_bytes(void *out, size_t len)
{
    if (RAND_bytes_ex(NULL, out, len, 0) != 1) {
        fputs("pushfan: OpenSSL's random generator failed\n", stderr);
        abort();
    }
}

uint64_t pf_prng_next(pf_prng *prng)
{
    uint64_t z = prng->state += 0x9e3779b97f4a7c15;
    z = (z ^ z >> 30) * 0xbf58476d1ce4e5b9;
    z = (z ^ z >> 27) * 0x94d049bb133111eb;
    return z ^ z >> 31;
}

double pf_prng_unit(pf_prng *prng)
{
    return (double)(pf_prng_next(prng) >> 11) * 0x1p-53;
}
