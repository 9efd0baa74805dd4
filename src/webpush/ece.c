#include "webpush/ece.h"

#include <assert.h>
#include <stdio.h>

#include <openssl/core_names.h>

#include "base/mem.h"
#include "base/random.h"
#include "webpush/ece_internal.h"

static_assert(PF_ECE_HEADER_LEN + PF_MAX_PAYLOAD_LEN + 1 + PF_ECE_TAG_LEN == PF_MAX_BODY_LEN,
              "the largest payload fills the largest body");

/* No input can make the cipher fail. If it does, the body holds plaintext, and nothing safe can follow. */
static void require(bool cipher_worked)
{
    if (!cipher_worked) {
        fputs("pushfan: OpenSSL's AES-128-GCM failed\n", stderr);
        abort();
    }
}

pf_ece *pf_ece_new(pf_crypto crypto)
{
    pf_ece *ece = PF_NEW(pf_ece);

    ece->p256 = pf_p256_new(crypto);
    ece->gcm = pf_must(EVP_CIPHER_CTX_new());
    require(EVP_EncryptInit_ex2(ece->gcm, EVP_aes_128_gcm(), NULL, NULL, NULL));
    return ece;
}

void pf_ece_free(pf_ece *ece)
{
    if (ece) {
        EC_GROUP_free(ece->group);
        EVP_CIPHER_CTX_free(ece->gcm);
        pf_p256_free(ece->p256);
        free(ece);
    }
}

pf_crypto pf_ece_backend(const pf_ece *ece)
{
    return pf_p256_backend(ece->p256);
}

static size_t padding_len(size_t payload_len, size_t pad_to)
{
    size_t target = MIN(pad_to, PF_MAX_PAYLOAD_LEN);
    return target > payload_len ? target - payload_len : 0;
}

size_t pf_ece_body_len(pf_encoding encoding, size_t payload_len, size_t pad_to)
{
    size_t framing = encoding == PF_ENCODING_AESGCM ? PF_ECE_PAD_COUNT_LEN : PF_ECE_HEADER_LEN + 1;
    return framing + payload_len + padding_len(payload_len, pad_to) + PF_ECE_TAG_LEN;
}

static uint8_t *put(uint8_t *out, const void *bytes, size_t len)
{
    return len > 0 ? mempcpy(out, bytes, len) : out;
}

/* Each of these two writes all but the tag, still in the clear, and returns where the record starts. */
static uint8_t *lay_out_aes128gcm(const pf_sealing *sealing, size_t padding)
{
    static const uint8_t sizes[] = {0, 0, PF_ECE_RECORD_SIZE >> 8, PF_ECE_RECORD_SIZE & 0xff, PF_P256_POINT_LEN};

    uint8_t *out = put(sealing->body, sealing->salt, PF_SALT_LEN);
    out = put(out, sizes, sizeof sizes);
    uint8_t *record = put(out, sealing->public_key, PF_P256_POINT_LEN);
    out = put(record, sealing->payload.ptr, sealing->payload.len);
    *out++ = PF_ECE_LAST_RECORD;
    memset(out, 0, padding);
    return record;
}

static uint8_t *lay_out_aesgcm(const pf_sealing *sealing, size_t padding)
{
    uint8_t *out = sealing->body;

    *out++ = (uint8_t)(padding >> 8);
    *out++ = (uint8_t)padding;
    memset(out, 0, padding);
    put(out + padding, sealing->payload.ptr, sealing->payload.len);
    return sealing->body;
}

/* In place, which is cheaper than one call into OpenSSL for each part of the record. The tag goes after it. */
static void encrypt_record(pf_ece *ece, const pf_content_keys *keys, uint8_t *record, size_t len)
{
    OSSL_PARAM tag[] = {OSSL_PARAM_octet_string(OSSL_CIPHER_PARAM_AEAD_TAG, record + len, PF_ECE_TAG_LEN),
                        OSSL_PARAM_END};
    int written;

    require(EVP_EncryptInit_ex2(ece->gcm, NULL, keys->key, keys->nonce, NULL) &&
            EVP_EncryptUpdate(ece->gcm, record, &written, record, (int)len) &&
            EVP_EncryptFinal_ex(ece->gcm, record + len, &written) && EVP_CIPHER_CTX_get_params(ece->gcm, tag));
}

void pf_ece_seal_with(pf_ece *ece, pf_sealing *sealing, const pf_agreement *agreement, const uint8_t salt[PF_SALT_LEN])
{
    assert(sealing->payload.len <= PF_MAX_PAYLOAD_LEN);
    sealing->ok = agreement->ok;
    sealing->body_len = 0;
    if (!sealing->ok) {
        return;
    }
    memcpy(sealing->salt, salt, PF_SALT_LEN);
    memcpy(sealing->public_key, agreement->public_key, PF_P256_POINT_LEN);
    sealing->body_len = pf_ece_body_len(sealing->encoding, sealing->payload.len, sealing->pad_to);

    size_t padding = padding_len(sealing->payload.len, sealing->pad_to);
    uint8_t *record = sealing->encoding == PF_ENCODING_AESGCM ? lay_out_aesgcm(sealing, padding)
                                                              : lay_out_aes128gcm(sealing, padding);
    const uint8_t *tag = sealing->body + sealing->body_len - PF_ECE_TAG_LEN;
    pf_key_material material = {
        .encoding = sealing->encoding,
        .secret = agreement->secret,
        .auth = sealing->auth,
        .salt = salt,
        .receiver_key = sealing->p256dh,
        .sender_key = agreement->public_key,
    };
    pf_content_keys keys;

    pf_content_keys_derive(&material, &keys);
    encrypt_record(ece, &keys, record, (size_t)(tag - record));
    explicit_bzero(&keys, sizeof keys);
}

void pf_ece_forget_key(pf_ece *ece)
{
    static const pf_content_keys blank;
    require(EVP_EncryptInit_ex2(ece->gcm, NULL, blank.key, blank.nonce, NULL));
}

static void seal_batch(pf_ece *ece, pf_sealing *sealings, size_t count)
{
    for (size_t i = 0; i < count; i++) {
        ece->agreements[i].peer = sealings[i].p256dh;
    }
    pf_p256_agree(ece->p256, ece->agreements, count);
    /* None is kept for a later call, so a fork cannot repeat one. */
    pf_random_bytes(ece->salts, count * PF_SALT_LEN);

    for (size_t i = 0; i < count; i++) {
        pf_ece_seal_with(ece, &sealings[i], &ece->agreements[i], ece->salts[i]);
    }
    explicit_bzero(ece->agreements, count * sizeof ece->agreements[0]);
    pf_ece_forget_key(ece);
}

void pf_ece_seal(pf_ece *ece, pf_sealing *sealings, size_t count)
{
    for (size_t done = 0; done < count; done += PF_P256_BATCH) {
        seal_batch(ece, sealings + done, MIN(count - done, PF_P256_BATCH));
    }
}
