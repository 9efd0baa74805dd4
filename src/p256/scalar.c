#include "p256/scalar.h"

#include <endian.h>
#include <stdlib.h>
#include <string.h>

#include <openssl/rand.h>

#include "base/log.h"

__extension__ typedef unsigned __int128 uint128;

enum {
    WORDS = 4
};

/* Least significant word first. */
static const uint64_t order[WORDS] = {0xf3b9cac2fc632551, 0xbce6faada7179e84, 0xffffffffffffffff, 0xffffffff00000000};

static void read_words(uint64_t words[WORDS], const pf_scalar *scalar)
{
    for (int i = 0; i < WORDS; i++) {
        uint64_t big;
        memcpy(&big, scalar->bytes + sizeof big * (size_t)(WORDS - 1 - i), sizeof big);
        words[i] = be64toh(big);
    }
}

/* Returns the borrow. */
static uint64_t subtract(uint64_t out[WORDS], const uint64_t a[WORDS], const uint64_t b[WORDS])
{
    uint64_t borrow = 0;
    for (int i = 0; i < WORDS; i++) {
        uint128 wide = (uint128)a[i] - b[i] - borrow;
        out[i] = (uint64_t)wide;
        borrow = (uint64_t)(wide >> 64) & 1;
    }
    return borrow;
}

bool pf_scalar_in_range(const pf_scalar *scalar)
{
    static const uint64_t zero[WORDS];
    uint64_t k[WORDS], unused[WORDS];

    read_words(k, scalar);
    return subtract(unused, zero, k) & subtract(unused, k, order);
}

static void fill(pf_scalar *scalars, size_t count)
{
    if (RAND_priv_bytes_ex(NULL, (unsigned char *)scalars, count * sizeof *scalars, 0) != 1) {
        pf_log(PF_LOG_ERROR, "OpenSSL's random generator failed");
        abort();
    }
}

void pf_scalars_draw(pf_scalar *scalars, size_t count)
{
    fill(scalars, count);
    for (size_t i = 0; i < count; i++) {
        /* One draw in 2^32 is refused. That shows nothing about the one that replaces it. */
        while (!pf_scalar_in_range(&scalars[i])) {
            fill(&scalars[i], 1);
        }
    }
}

uint64_t pf_scalar_make_odd(const pf_scalar *scalar, uint64_t odd[WORDS])
{
    uint64_t k[WORDS], opposite[WORDS];

    read_words(k, scalar);
    subtract(opposite, order, k);
    uint64_t even = (k[0] & 1) - 1;
    /* Hides from the compiler that this is all ones or all zeros, so that it cannot branch on it. */
    __asm__("" : "+r"(even));
    for (int i = 0; i < WORDS; i++) {
        odd[i] = k[i] ^ ((k[i] ^ opposite[i]) & even);
    }
    return even & 1;
}
