#include "webpush/ece.h"

#include <assert.h>

#include "base/mem.h"
#include "base/random.h"
#include "p256/wipe.h"
#include "webpush/ece_internal.h"

static_assert(PF_ECE_HEADER_LEN + PF_MAX_PAYLOAD_LEN + 1 + PF_ECE_TAG_LEN == PF_MAX_BODY_LEN,
              "the largest payload fills the largest body");

pf_ece *pf_ece_new(pf_crypto crypto)
{
    pf_ece *ece = PF_NEW(pf_ece);

    ece->p256 = pf_p256_new(crypto);
    crypto = pf_p256_backend(ece->p256);
    pf_deriver_init(&ece->deriver, crypto, pf_hkdf_kernel_find(crypto));
    ece->gcm = pf_gcm_new();
    return ece;
}

void pf_ece_free(pf_ece *ece)
{
    if (ece) {
        EC_GROUP_free(ece->group);
        EVP_CIPHER_CTX_free(ece->decryption);
        pf_gcm_free(ece->gcm);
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

static pf_key_material material_of(const pf_sealing *sealing, const pf_agreement *agreement, const uint8_t *salt)
{
    return (pf_key_material){
        .encoding = sealing->encoding,
        .secret = agreement->secret,
        .auth = sealing->auth,
        .salt = salt,
        .receiver_key = sealing->p256dh,
        .sender_key = agreement->public_key,
    };
}

static void write_body(pf_ece *ece, pf_sealing *sealing, const pf_key_material *material, const pf_content_keys *keys)
{
    assert(sealing->payload.len <= PF_MAX_PAYLOAD_LEN);
    sealing->body_len = 0;
    if (!sealing->ok) {
        return;
    }
    memcpy(sealing->salt, material->salt, PF_SALT_LEN);
    memcpy(sealing->public_key, material->sender_key, PF_P256_POINT_LEN);
    sealing->body_len = pf_ece_body_len(sealing->encoding, sealing->payload.len, sealing->pad_to);

    size_t padding = padding_len(sealing->payload.len, sealing->pad_to);
    uint8_t *record = sealing->encoding == PF_ENCODING_AESGCM ? lay_out_aesgcm(sealing, padding)
                                                              : lay_out_aes128gcm(sealing, padding);
    const uint8_t *tag = sealing->body + sealing->body_len - PF_ECE_TAG_LEN;
    /* In place, which is cheaper than one call into OpenSSL for each part of the record. */
    pf_gcm_encrypt(ece->gcm, keys, record, (size_t)(tag - record));
}

void pf_ece_seal_with(pf_ece *ece, pf_sealing *sealing, const pf_agreement *agreement, const uint8_t salt[PF_SALT_LEN])
{
    pf_key_material material = material_of(sealing, agreement, salt);
    pf_content_keys keys;

    sealing->ok = agreement->ok;
    pf_content_keys_derive(&material, &keys);
    write_body(ece, sealing, &material, &keys);
    explicit_bzero(&keys, sizeof keys);
}

/* Never inlined, so that all the work happens in the part of the stack that is wiped afterwards. */
__attribute__((noinline)) static void seal_batch(pf_ece *ece, pf_sealing *sealings, size_t count)
{
    pf_key_material materials[PF_P256_BATCH];

    for (size_t i = 0; i < count; i++) {
        ece->agreements[i].peer = sealings[i].p256dh;
        materials[i] = material_of(&sealings[i], &ece->agreements[i], ece->salts[i]);
    }
    /* If a fault is found, the second turn is OpenSSL's alone, with new keys. */
    do {
        pf_p256_agree(ece->p256, ece->agreements, count);
        /* None is kept for a later call, so a fork cannot repeat one. */
        pf_random_bytes(ece->salts, count * PF_SALT_LEN);
    } while (!pf_deriver_run(&ece->deriver, materials, ece->keys, count));

    for (size_t i = 0; i < count; i++) {
        sealings[i].ok = ece->agreements[i].ok;
        write_body(ece, &sealings[i], &materials[i], &ece->keys[i]);
    }
    explicit_bzero(ece->agreements, count * sizeof ece->agreements[0]);
    explicit_bzero(ece->keys, count * sizeof ece->keys[0]);
    pf_gcm_forget_key(ece->gcm);
}

void pf_ece_seal(pf_ece *ece, pf_sealing *sealings, size_t count)
{
    for (size_t done = 0; done < count; done += PF_P256_BATCH) {
        seal_batch(ece, sealings + done, MIN(count - done, PF_P256_BATCH));
        pf_wipe_traces();
    }
}
