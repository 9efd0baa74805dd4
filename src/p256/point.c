/* Checks that a subscriber's point is on the curve y^2 = x^3 - 3x + b. The input is public, so this may branch. */
#include "p256/kernel.h"

#include <endian.h>
#include <string.h>

__extension__ typedef unsigned __int128 uint128;

/* Least significant word first. R is 2^256. */
typedef struct {
    uint64_t word[4];
} number;

static const number prime = {{0xffffffffffffffff, 0x00000000ffffffff, 0x0000000000000000, 0xffffffff00000001}};
static const number r_squared = {{0x0000000000000003, 0xfffffffbffffffff, 0xfffffffffffffffe, 0x00000004fffffffd}};
static const number minus_three = {{0xfffffffffffffffc, 0x00000000ffffffff, 0x0000000000000000, 0xffffffff00000001}};
static const number b_over_r = {{0x5b664d723897434f, 0x5ac8124d12f3e1bb, 0x426be7e39123afdd, 0x2128d4c63dd38668}};

const uint8_t pf_p256_generator[PF_P256_POINT_LEN] = {
    0x04, 0x6b, 0x17, 0xd1, 0xf2, 0xe1, 0x2c, 0x42, 0x47, 0xf8, 0xbc, 0xe6, 0xe5, 0x63, 0xa4, 0x40, 0xf2,
    0x77, 0x03, 0x7d, 0x81, 0x2d, 0xeb, 0x33, 0xa0, 0xf4, 0xa1, 0x39, 0x45, 0xd8, 0x98, 0xc2, 0x96, 0x4f,
    0xe3, 0x42, 0xe2, 0xfe, 0x1a, 0x7f, 0x9b, 0x8e, 0xe7, 0xeb, 0x4a, 0x7c, 0x0f, 0x9e, 0x16, 0x2b, 0xce,
    0x33, 0x57, 0x6b, 0x31, 0x5e, 0xce, 0xcb, 0xb6, 0x40, 0x68, 0x37, 0xbf, 0x51, 0xf5};

static number from_bytes(const uint8_t bytes[32])
{
    uint64_t big[4];
    memcpy(big, bytes, sizeof big);
    return (number){{be64toh(big[3]), be64toh(big[2]), be64toh(big[1]), be64toh(big[0])}};
}

/* Returns the borrow, which is 1 if `a` is below p. */
static uint64_t subtract_prime(number *difference, const number *a)
{
    uint64_t borrow = 0;
#pragma GCC unroll 4
    for (int i = 0; i < 4; i++) {
        uint128 wide = (uint128)a->word[i] - prime.word[i] - borrow;
        difference->word[i] = (uint64_t)wide;
        borrow = (uint64_t)(wide >> 64) & 1;
    }
    return borrow;
}

/* a + carry * R, which must be below 2p, modulo p. */
static number reduce(number a, uint64_t carry)
{
    number less;
    return subtract_prime(&less, &a) > carry ? a : less;
}

static number add(number a, number b)
{
    uint128 wide = 0;
#pragma GCC unroll 4
    for (int i = 0; i < 4; i++) {
        wide = (wide >> 64) + a.word[i] + b.word[i];
        a.word[i] = (uint64_t)wide;
    }
    return reduce(a, (uint64_t)(wide >> 64));
}

/* a * b / R. As p is -1 modulo 2^64, the multiple of p that clears a word is that word itself. */
static number multiply(number a, number b)
{
    uint64_t sum[5] = {0};
#pragma GCC unroll 4
    for (int i = 0; i < 4; i++) {
        uint128 product = (uint128)a.word[0] * b.word[i] + sum[0];
        uint64_t factor = (uint64_t)product;
        uint128 cleared = (uint128)factor << 64;
#pragma GCC unroll 3
        for (int j = 1; j < 4; j++) {
            product = (uint128)a.word[j] * b.word[i] + sum[j] + (uint64_t)(product >> 64);
            cleared = (uint128)factor * prime.word[j] + (uint64_t)product + (uint64_t)(cleared >> 64);
            sum[j - 1] = (uint64_t)cleared;
        }
        uint128 top = (product >> 64) + (cleared >> 64) + sum[4];
        sum[3] = (uint64_t)top;
        sum[4] = (uint64_t)(top >> 64);
    }
    return reduce((number){{sum[0], sum[1], sum[2], sum[3]}}, sum[4]);
}

bool pf_p256_point_valid(const uint8_t point[PF_P256_POINT_LEN])
{
    number x = from_bytes(point + 1);
    number y = from_bytes(point + 33);
    number unused;

    if (point[0] != 0x04 || !subtract_prime(&unused, &x) || !subtract_prime(&unused, &y)) {
        return false;
    }
    /* Both sides come out divided by R. */
    number x_squared = multiply(multiply(x, r_squared), x);
    number right = add(multiply(add(x_squared, minus_three), x), b_over_r);
    number left = multiply(y, y);
    return memcmp(&left, &right, sizeof left) == 0;
}
