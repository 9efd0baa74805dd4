#include "sink/mint.h"

#include <endian.h>
#include <openssl/ec.h>
#include <openssl/evp.h>
#include <openssl/obj_mac.h>
#include <openssl/sha.h>

#include "base/base64.h"
#include "base/json_write.h"
#include "base/mem.h"
#include "base/random.h"

enum {
    /* A key pair costs as much as a few dozen rows, so subscriptions share these. Each still has an auth secret of its
     * own, and so cannot decrypt what was meant for another. */
    KEY_PAIRS = 4096,
    TAG_LEN = 12,
};

typedef struct {
    bool made;
    uint8_t private_key[PF_P256_SECRET_LEN];
    uint8_t public_key[PF_P256_POINT_LEN];
} key_pair;

struct pf_mint {
    uint64_t seed;
    EVP_MD *sha256;
    EVP_MD_CTX *digest;
    EC_GROUP *curve;
    pf_buf endpoint;
    key_pair pairs[KEY_PAIRS];
};

pf_mint *pf_mint_new(uint64_t seed)
{
    pf_mint *mint = PF_NEW(pf_mint);

    mint->seed = seed;
    mint->sha256 = pf_must(EVP_MD_fetch(NULL, "SHA256", NULL));
    mint->digest = pf_must(EVP_MD_CTX_new());
    mint->curve = pf_must(EC_GROUP_new_by_curve_name(NID_X9_62_prime256v1));
    return mint;
}

void pf_mint_free(pf_mint *mint)
{
    EVP_MD_CTX_free(mint->digest);
    EVP_MD_free(mint->sha256);
    EC_GROUP_free(mint->curve);
    pf_buf_deinit(&mint->endpoint);
    free(mint);
}

static void derive(pf_mint *mint, char purpose, uint64_t number, const uint8_t *more, size_t more_len,
                   uint8_t out[SHA256_DIGEST_LENGTH])
{
    uint64_t words[] = {htobe64((uint64_t)purpose), htobe64(mint->seed), htobe64(number)};

    if (!EVP_DigestInit_ex2(mint->digest, mint->sha256, NULL) || !EVP_DigestUpdate(mint->digest, words, sizeof words) ||
        !EVP_DigestUpdate(mint->digest, more, more_len) || !EVP_DigestFinal_ex(mint->digest, out, NULL)) {
        abort();
    }
}

void pf_mint_hash_key(pf_mint *mint, const uint8_t key[PF_P256_POINT_LEN], uint8_t hash[PF_KEY_HASH_LEN])
{
    uint8_t digest[SHA256_DIGEST_LENGTH];

    derive(mint, 'v', 0, key, PF_P256_POINT_LEN, digest);
    memcpy(hash, digest, PF_KEY_HASH_LEN);
}

pf_err pf_mint_restrict(pf_mint *mint, pf_mint_id *id, pf_str key, pf_why *why)
{
    uint8_t point[PF_P256_POINT_LEN];
    size_t len;

    if (pf_base64_decode(key, point, sizeof point, &len) != PF_OK || len != sizeof point ||
        !pf_p256_point_valid(point)) {
        return pf_fail(why, PF_EINVAL, "vapid must be an uncompressed P-256 public key in base64url");
    }
    id->restricted = true;
    pf_mint_hash_key(mint, point, id->key_hash);
    return PF_OK;
}

void pf_mint_add_id(pf_mint *mint, const pf_mint_id *id, pf_buf *out)
{
    uint8_t tag[SHA256_DIGEST_LENGTH];
    derive(mint, 't', id->number, id->key_hash, id->restricted ? PF_KEY_HASH_LEN : 0, tag);

    pf_buf_add_u64(out, id->number);
    pf_buf_add_char(out, '.');
    pf_buf_add_base64url(out, tag, TAG_LEN);
    if (id->restricted) {
        pf_buf_add_char(out, '.');
        pf_buf_add_base64url(out, id->key_hash, PF_KEY_HASH_LEN);
    }
}

bool pf_mint_parse_id(pf_mint *mint, pf_str text, pf_mint_id *id)
{
    pf_str unpadded = pf_str_cut(&text, '~');
    pf_str rest = unpadded;

    *id = (pf_mint_id){0};
    if (!pf_str_to_u64(pf_str_cut(&rest, '.'), &id->number) || !rest.ptr) {
        return false;
    }
    pf_str_cut(&rest, '.');
    id->restricted = rest.ptr != NULL;
    size_t len;
    if (id->restricted && pf_base64_decode(rest, id->key_hash, PF_KEY_HASH_LEN, &len) != PF_OK) {
        return false;
    }
    mint->endpoint.len = 0;
    pf_mint_add_id(mint, id, &mint->endpoint);
    return pf_str_eq(unpadded, pf_buf_str(&mint->endpoint));
}

static void make_pair(pf_mint *mint, uint64_t index, key_pair *pair)
{
    derive(mint, 'k', index, NULL, 0, pair->private_key);
    pair->private_key[0] = (pair->private_key[0] & 0x7f) | 0x01; /* above zero and below the group's order */

    BIGNUM *scalar = pf_must(BN_bin2bn(pair->private_key, sizeof pair->private_key, NULL));
    EC_POINT *point = pf_must(EC_POINT_new(mint->curve));
    if (!EC_POINT_mul(mint->curve, point, scalar, NULL, NULL, NULL) ||
        !EC_POINT_point2oct(mint->curve, point, POINT_CONVERSION_UNCOMPRESSED, pair->public_key,
                            sizeof pair->public_key, NULL)) {
        abort();
    }
    EC_POINT_free(point);
    BN_free(scalar);
    pair->made = true;
}

pf_mint_keys pf_mint_get_keys(pf_mint *mint, uint64_t number)
{
    key_pair *pair = &mint->pairs[number % KEY_PAIRS];
    if (!pair->made) {
        make_pair(mint, number % KEY_PAIRS, pair);
    }
    pf_mint_keys keys = {.private_key = pair->private_key, .public_key = pair->public_key};
    uint8_t digest[SHA256_DIGEST_LENGTH];
    derive(mint, 'a', number, NULL, 0, digest);
    memcpy(keys.auth, digest, sizeof keys.auth);
    return keys;
}

/* Random like a real token, so that header compression gains no more than it would there. */
static void pad(pf_buf *endpoint, size_t len, uint64_t number)
{
    pf_prng prng = {number};

    pf_buf_add_char(endpoint, '~');
    while (endpoint->len < len) {
        uint64_t bits[] = {pf_prng_next(&prng), pf_prng_next(&prng), pf_prng_next(&prng)};
        pf_buf_add_base64url(endpoint, bits, sizeof bits);
    }
    endpoint->len = len;
}

static void add_base64_member(pf_buf *out, const char *name, const uint8_t *bytes, size_t len)
{
    char text[PF_BASE64_SIZE(PF_P256_POINT_LEN)];
    pf_json_str(out, name, (pf_str){text, pf_base64url_encode(text, bytes, len)});
}

void pf_mint_add_subscription(pf_mint *mint, pf_str origin, const pf_mint_id *id, size_t endpoint_len, pf_buf *out)
{
    pf_buf *text = &mint->endpoint;

    pf_json_open(out, NULL, '{');
    text->len = 0;
    pf_buf_add_u64(text, id->number);
    pf_json_str(out, "id", pf_buf_str(text));

    text->len = 0;
    pf_buf_add_str(text, origin);
    pf_buf_add_text(text, "/push/");
    pf_mint_add_id(mint, id, text);
    if (text->len < endpoint_len) {
        pad(text, endpoint_len, id->number);
    }
    pf_json_str(out, "endpoint", pf_buf_str(text));

    pf_mint_keys keys = pf_mint_get_keys(mint, id->number);
    pf_json_open(out, "keys", '{');
    add_base64_member(out, "p256dh", keys.public_key, PF_P256_POINT_LEN);
    add_base64_member(out, "auth", keys.auth, sizeof keys.auth);
    pf_json_close(out, '}');
    pf_json_close(out, '}');
    pf_buf_add_char(out, '\n');
}
