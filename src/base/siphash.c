#include "base/siphash.h"

#include <endian.h>

static uint64_t rotate(uint64_t word, unsigned bits)
{
    return word << bits | word >> (64 - bits);
}

static inline void mix_twice(uint64_t v[4])
{
    for (int round = 0; round < 2; round++) {
        v[0] += v[1];
        v[2] += v[3];
        v[1] = rotate(v[1], 13) ^ v[0];
        v[3] = rotate(v[3], 16) ^ v[2];
        v[0] = rotate(v[0], 32) + v[3];
        v[2] += v[1];
        v[1] = rotate(v[1], 17) ^ v[2];
        v[3] = rotate(v[3], 21) ^ v[0];
        v[2] = rotate(v[2], 32);
    }
}

static inline void absorb(uint64_t v[4], uint64_t word)
{
    v[3] ^= word;
    mix_twice(v);
    v[0] ^= word;
}

uint64_t pf_siphash(uint64_t key0, uint64_t key1, pf_str message)
{
    uint64_t v[4] = {key0 ^ 0x736f6d6570736575, key1 ^ 0x646f72616e646f6d, key0 ^ 0x6c7967656e657261,
                     key1 ^ 0x7465646279746573};
    size_t at = 0;
    for (uint64_t word; message.len - at >= sizeof word; at += sizeof word) {
        memcpy(&word, message.ptr + at, sizeof word);
        absorb(v, le64toh(word));
    }
    uint64_t last = (uint64_t)message.len << 56;
    for (unsigned shift = 0; at < message.len; at++, shift += 8) {
        last |= (uint64_t)(uint8_t)message.ptr[at] << shift;
    }
    absorb(v, last);

    v[2] ^= 0xff;
    mix_twice(v);
    mix_twice(v);
    return v[0] ^ v[1] ^ v[2] ^ v[3];
}
