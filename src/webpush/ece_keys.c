/* HKDF-SHA-256 (RFC 5869), for outputs of at most one block.
 *
 * A message needs five HMACs over about twenty SHA-256 blocks. Through EVP_KDF, fetching and allocating cost several
 * times as much as the hashing. So this file alone uses OpenSSL's low-level SHA-256, whose state lives on the stack. */
#define OPENSSL_SUPPRESS_DEPRECATED

#include "webpush/ece_keys.h"

#include <openssl/sha.h>

#include "base/mem.h"

enum {
    HASH_LEN = SHA256_DIGEST_LENGTH,
    MAX_INFO_LEN = 168
};

/* HMAC's two hashes, each having taken in the padded key (RFC 2104 §4). */
typedef struct {
    SHA256_CTX inner, outer;
} hmac_key;

/* Every secret is in here, to be wiped at once. */
typedef struct {
    hmac_key key;
    SHA256_CTX hash;
    uint8_t block[SHA256_CBLOCK];
    uint8_t output[HASH_LEN];
} hkdf;

typedef struct {
    uint8_t bytes[MAX_INFO_LEN];
    size_t len;
} info;

static void absorb_key(hkdf *state, SHA256_CTX *hash, const uint8_t *key, size_t len, uint8_t pad)
{
    memset(state->block, 0, sizeof state->block);
    memcpy(state->block, key, len);
    for (size_t i = 0; i < sizeof state->block; i++) {
        state->block[i] ^= pad;
    }
    SHA256_Init(hash);
    SHA256_Update(hash, state->block, sizeof state->block);
}

static void set_key(hkdf *state, const uint8_t *key, size_t len)
{
    absorb_key(state, &state->key.inner, key, len, 0x36);
    absorb_key(state, &state->key.outer, key, len, 0x5c);
}

/* `data` may be the previous output. */
static void hmac(hkdf *state, const uint8_t *data, size_t len)
{
    state->hash = state->key.inner;
    SHA256_Update(&state->hash, data, len);
    SHA256_Final(state->output, &state->hash);
    state->hash = state->key.outer;
    SHA256_Update(&state->hash, state->output, HASH_LEN);
    SHA256_Final(state->output, &state->hash);
}

static void extract(hkdf *state, const uint8_t *salt, size_t salt_len, const uint8_t secret[HASH_LEN])
{
    set_key(state, salt, salt_len);
    hmac(state, secret, HASH_LEN);
    set_key(state, state->output, HASH_LEN);
}

static void add(info *to, const void *bytes, size_t len)
{
    memcpy(to->bytes + to->len, bytes, len);
    to->len += len;
}

/* The info is `label`, a zero byte, and `context` if there is one. */
static void expand(hkdf *state, const char *label, const info *context)
{
    info input;

    input.len = 0;
    add(&input, label, strlen(label) + 1);
    if (context) {
        add(&input, context->bytes, context->len);
    }
    add(&input, "\1", 1);
    hmac(state, input.bytes, input.len);
}

/* aesgcm names the curve, and puts a length before each point. */
static void describe_parties(const pf_key_material *material, bool legacy, info *parties)
{
    static const uint8_t point_len[] = {0, PF_P256_POINT_LEN};

    parties->len = 0;
    if (legacy) {
        add(parties, "P-256", sizeof "P-256");
        add(parties, point_len, sizeof point_len);
    }
    add(parties, material->receiver_key, PF_P256_POINT_LEN);
    if (legacy) {
        add(parties, point_len, sizeof point_len);
    }
    add(parties, material->sender_key, PF_P256_POINT_LEN);
}

void pf_content_keys_derive(const pf_key_material *material, pf_content_keys *keys)
{
    bool legacy = material->encoding == PF_ENCODING_AESGCM;
    hkdf state;
    info parties;

    /* Both codings bind the keys to the two parties: aes128gcm in the first step, aesgcm in the second. */
    describe_parties(material, legacy, &parties);
    extract(&state, material->auth, PF_AUTH_LEN, material->secret);
    expand(&state, legacy ? "Content-Encoding: auth" : "WebPush: info", legacy ? NULL : &parties);

    extract(&state, material->salt, PF_SALT_LEN, state.output);
    expand(&state, legacy ? "Content-Encoding: aesgcm" : "Content-Encoding: aes128gcm", legacy ? &parties : NULL);
    memcpy(keys->key, state.output, sizeof keys->key);
    expand(&state, "Content-Encoding: nonce", legacy ? &parties : NULL);
    memcpy(keys->nonce, state.output, sizeof keys->nonce);

    explicit_bzero(&state, sizeof state);
}
