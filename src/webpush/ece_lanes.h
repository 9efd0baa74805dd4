/* The key derivation of RFC 8291 §3.4, with one message in each 32-bit lane of a vector.
 *
 * Every aes128gcm message hashes the same twenty SHA-256 blocks with different bytes in them, so all lanes take one
 * path. Only additions, rotations and logic touch a secret. ece_keys.c is the same derivation by OpenSSL, and the judge
 * of this one.
 *
 * Before including this, define LANES, and TARGET as the instruction set to use. */
#ifndef PF_WEBPUSH_ECE_LANES_H
#define PF_WEBPUSH_ECE_LANES_H

#include <endian.h>
#include <string.h>

#include "webpush/ece_deriver.h"

#define INLINE static inline __attribute__((target(TARGET), always_inline))
#define FUNCTION static __attribute__((target(TARGET), noinline))

_Static_assert(LANES <= PF_HKDF_MAX_LANES, "callers have room for every lane");

enum {
    BLOCK_LEN = 64,
    BLOCK_WORDS = 16,
    DIGEST_LEN = 32,
    DIGEST_WORDS = 8,
    INFO_BLOCKS = 3,
};

typedef uint32_t word __attribute__((vector_size(4 * LANES)));

typedef struct {
    word at[DIGEST_WORDS];
} digest;

/* HMAC's two hashes, each having taken in the padded key (RFC 2104 §4). */
typedef struct {
    digest inner, outer;
} hmac_key;

/* FIPS 180-4 §5.3.3 and §4.2.2. */
static const uint32_t initial_hash[DIGEST_WORDS] = {0x6a09e667, 0xbb67ae85, 0x3c6ef372, 0xa54ff53a,
                                                    0x510e527f, 0x9b05688c, 0x1f83d9ab, 0x5be0cd19};
static const uint32_t round_constants[64] = {
    0x428a2f98, 0x71374491, 0xb5c0fbcf, 0xe9b5dba5, 0x3956c25b, 0x59f111f1, 0x923f82a4, 0xab1c5ed5,
    0xd807aa98, 0x12835b01, 0x243185be, 0x550c7dc3, 0x72be5d74, 0x80deb1fe, 0x9bdc06a7, 0xc19bf174,
    0xe49b69c1, 0xefbe4786, 0x0fc19dc6, 0x240ca1cc, 0x2de92c6f, 0x4a7484aa, 0x5cb0a9dc, 0x76f988da,
    0x983e5152, 0xa831c66d, 0xb00327c8, 0xbf597fc7, 0xc6e00bf3, 0xd5a79147, 0x06ca6351, 0x14292967,
    0x27b70a85, 0x2e1b2138, 0x4d2c6dfc, 0x53380d13, 0x650a7354, 0x766a0abb, 0x81c2c92e, 0x92722c85,
    0xa2bfe8a1, 0xa81a664b, 0xc24b8b70, 0xc76c51a3, 0xd192e819, 0xd6990624, 0xf40e3585, 0x106aa070,
    0x19a4c116, 0x1e376c08, 0x2748774c, 0x34b0bcb5, 0x391c0cb3, 0x4ed8aa4a, 0x5b9cca4f, 0x682e6ff3,
    0x748f82ee, 0x78a5636f, 0x84c87814, 0x8cc70208, 0x90befffa, 0xa4506ceb, 0xbef9a3f7, 0xc67178f2};

INLINE word in_every_lane(uint32_t value)
{
    return (word){0} + value;
}

INLINE word rotate(word x, int bits)
{
    return x >> bits | x << (32 - bits);
}

/* Round i of sixteen. The working variables stay where they are, and their names move along. */
INLINE void hash_round(word v[DIGEST_WORDS], int i, word input)
{
    word a = v[(16 - i) % 8], b = v[(17 - i) % 8], c = v[(18 - i) % 8], *d = &v[(19 - i) % 8];
    word e = v[(20 - i) % 8], f = v[(21 - i) % 8], g = v[(22 - i) % 8], *h = &v[(23 - i) % 8];

    word sum = *h + input + (g ^ (e & (f ^ g))) + (rotate(e, 6) ^ rotate(e, 11) ^ rotate(e, 25));
    *d += sum;
    *h = sum + (b ^ ((a ^ b) & (b ^ c))) + (rotate(a, 2) ^ rotate(a, 13) ^ rotate(a, 22));
}

/* FIPS 180-4 §6.2.2. `out` may be `in`. */
FUNCTION void compress(digest *out, const digest *in, const word block[BLOCK_WORDS])
{
    word v[DIGEST_WORDS], w[BLOCK_WORDS];

#pragma GCC unroll 8
    for (int i = 0; i < DIGEST_WORDS; i++) {
        v[i] = in->at[i];
    }
#pragma GCC unroll 16
    for (int i = 0; i < BLOCK_WORDS; i++) {
        w[i] = block[i];
        hash_round(v, i, w[i] + round_constants[i]);
    }
    for (int first = BLOCK_WORDS; first < 64; first += BLOCK_WORDS) {
#pragma GCC unroll 16
        for (int i = 0; i < BLOCK_WORDS; i++) {
            word x = w[(i + 1) % 16], y = w[(i + 14) % 16];
            w[i] +=
                (rotate(x, 7) ^ rotate(x, 18) ^ x >> 3) + w[(i + 9) % 16] + (rotate(y, 17) ^ rotate(y, 19) ^ y >> 10);
            hash_round(v, i, w[i] + round_constants[first + i]);
        }
    }
#pragma GCC unroll 8
    for (int i = 0; i < DIGEST_WORDS; i++) {
        out->at[i] = in->at[i] + v[i];
    }
}

INLINE uint32_t read_word(const uint8_t *bytes, size_t index)
{
    uint32_t big;
    memcpy(&big, bytes + sizeof big * index, sizeof big);
    return be32toh(big);
}

INLINE void read_lane(word *words, size_t l, const uint8_t *bytes, size_t len)
{
#pragma GCC unroll 16
    for (size_t i = 0; i < len / 4; i++) {
        words[i][l] = read_word(bytes, i);
    }
}

INLINE void write_lane(uint8_t *bytes, size_t len, const word *words, size_t l)
{
    for (size_t i = 0; i < len / 4; i++) {
        uint32_t big = htobe32(words[i][l]);
        memcpy(bytes + sizeof big * i, &big, sizeof big);
    }
}

/* Ends an HKDF info of `len` bytes, in a zeroed buffer of `size`: HKDF's counter, then SHA-256's padding. The length
 * counts the block of the key too. */
INLINE void end_info(uint8_t *info, size_t len, size_t size)
{
    uint64_t bits = htobe64(8 * (BLOCK_LEN + len + 1));

    info[len] = 1;
    info[len + 1] = 0x80;
    memcpy(info + size - sizeof bits, &bits, sizeof bits);
}

/* A shorter key is padded with zeros. */
FUNCTION void set_key(hmac_key *out, const digest *key)
{
    digest start;
    word inner[BLOCK_WORDS], outer[BLOCK_WORDS];

    for (int i = 0; i < DIGEST_WORDS; i++) {
        start.at[i] = in_every_lane(initial_hash[i]);
        inner[DIGEST_WORDS + i] = in_every_lane(0x36363636);
        outer[DIGEST_WORDS + i] = in_every_lane(0x5c5c5c5c);
        inner[i] = key->at[i] ^ inner[DIGEST_WORDS + i];
        outer[i] = key->at[i] ^ outer[DIGEST_WORDS + i];
    }
    compress(&out->inner, &start, inner);
    compress(&out->outer, &start, outer);
}

/* Replaces `data` by its hash, after the one block that `start` has taken in. */
FUNCTION void hash_digest(digest *data, const digest *start)
{
    word block[BLOCK_WORDS];

    for (int i = 0; i < DIGEST_WORDS; i++) {
        block[i] = data->at[i];
        block[DIGEST_WORDS + i] = in_every_lane(0);
    }
    block[DIGEST_WORDS] = in_every_lane(0x80000000);
    block[BLOCK_WORDS - 1] = in_every_lane(8 * (BLOCK_LEN + DIGEST_LEN));
    compress(data, start, block);
}

/* Overwrites `secret`. */
INLINE void extract(hmac_key *out, const digest *salt, digest *secret)
{
    set_key(out, salt);
    hash_digest(secret, &out->inner);
    hash_digest(secret, &out->outer);
    set_key(out, secret);
}

INLINE void expand(digest *out, const hmac_key *key, const word *info, size_t blocks)
{
    for (size_t i = 0; i < blocks; i++) {
        compress(out, i == 0 ? &key->inner : out, info + i * BLOCK_WORDS);
    }
    hash_digest(out, &key->outer);
}

/* The info is `label` and a zero byte. */
INLINE void expand_label(digest *out, const hmac_key *key, const char *label)
{
    uint8_t info[BLOCK_LEN] = {0};
    word block[BLOCK_WORDS];

    memcpy(info, label, strlen(label) + 1);
    end_info(info, strlen(label) + 1, sizeof info);
    for (size_t i = 0; i < BLOCK_WORDS; i++) {
        block[i] = in_every_lane(read_word(info, i));
    }
    expand(out, key, block, 1);
}

FUNCTION void derive(const pf_key_material *const *materials, pf_content_keys *const *keys, size_t count)
{
    static const char label[] = "WebPush: info";
    uint8_t info[INFO_BLOCKS * BLOCK_LEN] = {0};
    word parties[INFO_BLOCKS * BLOCK_WORDS];
    digest secret, auth = {0}, salt = {0}, content_key, nonce;
    hmac_key key;

    memcpy(info, label, sizeof label);
    end_info(info, sizeof label + 2 * PF_P256_POINT_LEN, sizeof info);
    for (size_t l = 0; l < LANES; l++) {
        /* Spare lanes repeat the first. */
        const pf_key_material *material = materials[l < count ? l : 0];

        memcpy(info + sizeof label, material->receiver_key, PF_P256_POINT_LEN);
        memcpy(info + sizeof label + PF_P256_POINT_LEN, material->sender_key, PF_P256_POINT_LEN);
        read_lane(secret.at, l, material->secret, PF_P256_SECRET_LEN);
        read_lane(auth.at, l, material->auth, PF_AUTH_LEN);
        read_lane(salt.at, l, material->salt, PF_SALT_LEN);
        read_lane(parties, l, info, sizeof info);
    }

    extract(&key, &auth, &secret);
    expand(&secret, &key, parties, INFO_BLOCKS);
    extract(&key, &salt, &secret);
    expand_label(&content_key, &key, "Content-Encoding: aes128gcm");
    expand_label(&nonce, &key, "Content-Encoding: nonce");

    for (size_t l = 0; l < count; l++) {
        write_lane(keys[l]->key, sizeof keys[l]->key, content_key.at, l);
        write_lane(keys[l]->nonce, sizeof keys[l]->nonce, nonce.at, l);
    }
}

#endif
