/* Decryption, as strict as the specifications allow: its purpose is to find senders' mistakes. */
#include <limits.h>

#include <openssl/err.h>

#include "base/mem.h"
#include "webpush/ece_internal.h"

typedef struct {
    const uint8_t *salt, *sender_key;
    const uint8_t *sealed; /* followed by the tag */
    size_t len;
} record;

static pf_err find_aes128gcm_record(const pf_opening *opening, record *found, pf_why *why)
{
    const uint8_t *body = (const uint8_t *)opening->body.ptr;

    if (opening->body.len < PF_ECE_HEADER_LEN + 1 + PF_ECE_TAG_LEN) {
        return pf_fail(why, PF_EINVAL, "the body is %zu bytes, too short for aes128gcm", opening->body.len);
    }
    if (body[PF_ECE_KEY_LEN_AT] != PF_P256_POINT_LEN) {
        return pf_fail(why, PF_EINVAL, "the key id is %d bytes, but must be the sender's 65-byte public key",
                       body[PF_ECE_KEY_LEN_AT]);
    }
    size_t len = opening->body.len - PF_ECE_HEADER_LEN;
    size_t record_size = 0;
    for (size_t i = PF_ECE_RS_AT; i < PF_ECE_KEY_LEN_AT; i++) {
        record_size = record_size << 8 | body[i];
    }
    if (record_size <= len) {
        return pf_fail(why, PF_EINVAL, "rs is %zu, but must be greater than the single record of %zu bytes",
                       record_size, len); /* RFC 8291 §4 */
    }
    *found = (record){body, body + PF_ECE_KEY_AT, body + PF_ECE_HEADER_LEN, len - PF_ECE_TAG_LEN};
    return PF_OK;
}

static pf_err find_aesgcm_record(const pf_opening *opening, record *found, pf_why *why)
{
    if (!opening->salt || !opening->sender_key) {
        return pf_fail(why, PF_EINVAL, "aesgcm needs a salt in Encryption and a dh in Crypto-Key");
    }
    if (opening->body.len < PF_ECE_PAD_COUNT_LEN + PF_ECE_TAG_LEN) {
        return pf_fail(why, PF_EINVAL, "the body is %zu bytes, too short for aesgcm", opening->body.len);
    }
    *found = (record){opening->salt, opening->sender_key, (const uint8_t *)opening->body.ptr,
                      opening->body.len - PF_ECE_TAG_LEN};
    if (found->len >= PF_ECE_RECORD_SIZE) {
        return pf_fail(why, PF_EINVAL, "the body is more than a single record");
    }
    return PF_OK;
}

/* False if `peer` is not an uncompressed point on the curve. */
static bool agree(pf_ece *ece, const uint8_t *private_key, const uint8_t *peer, uint8_t secret[PF_P256_SECRET_LEN])
{
    BN_CTX *scratch = pf_must(BN_CTX_new());
    BIGNUM *scalar = pf_must(BN_bin2bn(private_key, PF_P256_SECRET_LEN, NULL));
    BIGNUM *x = pf_must(BN_new());
    EC_POINT *theirs = pf_must(EC_POINT_new(ece->group));
    EC_POINT *shared = pf_must(EC_POINT_new(ece->group));

    BN_set_flags(scalar, BN_FLG_CONSTTIME);
    ERR_set_mark();
    bool agreed = peer[0] == POINT_CONVERSION_UNCOMPRESSED &&
                  EC_POINT_oct2point(ece->group, theirs, peer, PF_P256_POINT_LEN, scratch) &&
                  EC_POINT_mul(ece->group, shared, NULL, theirs, scalar, scratch) &&
                  EC_POINT_get_affine_coordinates(ece->group, shared, x, NULL, scratch) &&
                  BN_bn2binpad(x, secret, PF_P256_SECRET_LEN) > 0;
    ERR_pop_to_mark();

    EC_POINT_clear_free(shared);
    EC_POINT_free(theirs);
    BN_clear_free(x);
    BN_clear_free(scalar);
    BN_CTX_free(scratch);
    return agreed;
}

static pf_err decrypt(pf_ece *ece, const pf_opening *opening, const record *from, uint8_t *plain, pf_why *why)
{
    uint8_t secret[PF_P256_SECRET_LEN];
    uint8_t tag[PF_ECE_TAG_LEN];
    pf_content_keys keys;
    int written;

    if (!ece->group) {
        ece->group = pf_must(EC_GROUP_new_by_curve_name(NID_X9_62_prime256v1));
        ece->decryption = pf_must(EVP_CIPHER_CTX_new());
    }
    if (!agree(ece, opening->private_key, from->sender_key, secret)) {
        return pf_fail(why, PF_EINVAL, "the sender's public key is not an uncompressed point on P-256");
    }
    pf_key_material material = {
        .encoding = opening->encoding,
        .secret = secret,
        .auth = opening->auth,
        .salt = from->salt,
        .receiver_key = opening->p256dh,
        .sender_key = from->sender_key,
    };
    pf_content_keys_derive(&material, &keys);
    memcpy(tag, from->sealed + from->len, sizeof tag);

    bool authentic = EVP_DecryptInit_ex2(ece->decryption, EVP_aes_128_gcm(), keys.key, keys.nonce, NULL) &&
                     EVP_DecryptUpdate(ece->decryption, plain, &written, from->sealed, (int)from->len) &&
                     EVP_CIPHER_CTX_ctrl(ece->decryption, EVP_CTRL_AEAD_SET_TAG, sizeof tag, tag) > 0 &&
                     EVP_DecryptFinal_ex(ece->decryption, plain + from->len, &written) > 0;
    EVP_CIPHER_CTX_reset(ece->decryption); /* wipes the key */
    explicit_bzero(&keys, sizeof keys);
    explicit_bzero(secret, sizeof secret);
    return authentic ? PF_OK
                     : pf_fail(why, PF_ECRYPTO, "the body does not decrypt: it was altered, or made for other keys");
}

/* Each of these two leaves the payload at the start of `plain`, and its length in `*len`. */
static pf_err unpad_aes128gcm(const uint8_t *plain, size_t *len, pf_why *why)
{
    while (*len > 0 && plain[*len - 1] == 0) {
        --*len;
    }
    if (*len == 0 || plain[*len - 1] != PF_ECE_LAST_RECORD) {
        return pf_fail(why, PF_EINVAL, "the padding is wrong: the record must end with 0x02 and any zeros");
    }
    --*len;
    return PF_OK;
}

static pf_err unpad_aesgcm(uint8_t *plain, size_t *len, pf_why *why)
{
    size_t start = PF_ECE_PAD_COUNT_LEN + ((size_t)plain[0] << 8 | plain[1]);

    if (start > *len) {
        return pf_fail(why, PF_EINVAL, "the padding is longer than the record");
    }
    for (size_t i = PF_ECE_PAD_COUNT_LEN; i < start; i++) {
        if (plain[i] != 0) {
            return pf_fail(why, PF_EINVAL, "the padding is not all zeros");
        }
    }
    *len -= start;
    memmove(plain, plain + start, *len);
    return PF_OK;
}

pf_err pf_ece_open(pf_ece *ece, const pf_opening *opening, pf_buf *payload, pf_why *why)
{
    bool legacy = opening->encoding == PF_ENCODING_AESGCM;
    record found;

    if (opening->body.len > INT_MAX) {
        return pf_fail(why, PF_EINVAL, "the body is far too large for a push");
    }
    pf_err err = legacy ? find_aesgcm_record(opening, &found, why) : find_aes128gcm_record(opening, &found, why);
    if (err) {
        return err;
    }
    uint8_t *plain = (uint8_t *)pf_buf_reserve(payload, found.len);
    size_t len = found.len;

    err = decrypt(ece, opening, &found, plain, why);
    if (!err) {
        err = legacy ? unpad_aesgcm(plain, &len, why) : unpad_aes128gcm(plain, &len, why);
    }
    if (err) {
        explicit_bzero(plain, found.len);
        return err;
    }
    payload->len += len;
    return PF_OK;
}
