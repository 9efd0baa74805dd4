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

/* For odd k, digit i is 2b + 1 - 2^width, where b is the `width` bits of k from bit width * i + 1. The top digit is
 * 2b + 1, since nothing above it lends the 2^width. */
void pf_scalar_recode(const pf_scalar *scalar, unsigned width, uint8_t *digits, size_t stride)
{
    uint64_t k[WORDS + 1] = {0};
    uint64_t opposite[WORDS];

    read_words(k, scalar);
    subtract(opposite, order, k);
    uint64_t even = (k[0] & 1) - 1;
    /* Hides from the compiler that this is all ones or all zeros, so that it cannot branch on it. */
    __asm__("" : "+r"(even));
    for (int i = 0; i < WORDS; i++) {
        k[i] = htole64(k[i] ^ ((k[i] ^ opposite[i]) & even));
    }

    const uint8_t *bytes = (const uint8_t *)k;
    uint64_t index_mask = (UINT64_C(1) << (width - 1)) - 1;
    unsigned top = PF_SCALAR_DIGITS(width) - 1;
    for (unsigned i = 0; i <= top; i++) {
        unsigned start = width * i + 1;
        uint64_t bits = (bytes[start / 8] | (uint64_t)bytes[start / 8 + 1] << 8) >> start % 8;
        uint64_t negative = i < top ? (bits >> (width - 1) & 1) - 1 : 0;
        digits[i * stride] = (uint8_t)(((bits ^ negative) & index_mask) << 1 | ((negative ^ even) & 1));
    }
}
