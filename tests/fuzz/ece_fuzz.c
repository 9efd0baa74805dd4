/* The input is opened as a body, in both codings. Since no guess gets past the tag, it is also encrypted as a record,
 * so that the checks on padding are reached. The keys are those of the example in RFC 8291. */
#include <assert.h>

#include "base/base64.h"
#include "base/mem.h"
#include "fuzz.h"
#include "webpush/ece_internal.h"

static pf_ece *ece;
static uint8_t private_key[PF_P256_SECRET_LEN], p256dh[PF_P256_POINT_LEN], auth[PF_AUTH_LEN], salt[PF_SALT_LEN];
static pf_agreement agreement;

static void decode(const char *text, void *out, size_t size)
{
    if (pf_base64_decode(pf_str_of(text), out, size, &size) != PF_OK) {
        abort();
    }
}

static void set_up(void)
{
    ece = pf_ece_new(PF_CRYPTO_OPENSSL);
    decode("q1dXpw3UpT5VOmu_cf_v6ih07Aems3njxI-JWgLcM94", private_key, sizeof private_key);
    decode("BCVxsr7N_eNgVRqvHtD0zTZsEc6-VV-JvLexhqUzORcxaOzi6-AYWXvTBHm4bjyPjs7Vd8pZGH6SRpkNtoIAiw4", p256dh,
           sizeof p256dh);
    decode("BTBZMqHH6r4Tts7J_aSIgg", auth, sizeof auth);
    decode("BP4z9KsN6nGRTbVYI_c7VJSPQTBtkgcy27mlmlMoZIIgDll6e3vCYLocInmYWAmS6TlzAC8wEqKK6PBru3jl7A8",
           agreement.public_key, sizeof agreement.public_key);
    decode("kyrL1jIIOHEzg3sM2ZWRHDRB62YACZhhSlknJ672kSs", agreement.secret, sizeof agreement.secret);
    agreement.ok = true;
}

static pf_err open_body(pf_encoding encoding, pf_str body)
{
    pf_opening opening = {private_key, p256dh, auth, encoding, body, salt, agreement.public_key};
    pf_buf payload = {0};
    pf_err err = pf_ece_open(ece, &opening, &payload, &(pf_why){""});

    assert(err ? payload.len == 0 : payload.len < body.len);
    pf_buf_deinit(&payload);
    return err;
}

static void open_as_record(pf_encoding encoding, pf_str record)
{
    static const char filler[PF_MAX_PAYLOAD_LEN];
    uint8_t body[PF_MAX_BODY_LEN];
    size_t framing = encoding == PF_ENCODING_AESGCM ? PF_ECE_PAD_COUNT_LEN : 1;
    pf_sealing sealing = {p256dh, auth, {filler, record.len - framing}, 0, encoding, .body = body};
    pf_content_keys keys;

    /* This writes the header. The record is then replaced. */
    pf_ece_seal_with(ece, &sealing, &agreement, salt);
    pf_content_keys_derive(&(pf_key_material){encoding, agreement.secret, auth, salt, p256dh, agreement.public_key},
                           &keys);
    uint8_t *tag = body + sealing.body_len - PF_ECE_TAG_LEN;
    pf_gcm_encrypt(ece->gcm, &keys, memcpy(tag - record.len, record.ptr, record.len), record.len);

    pf_err err = open_body(encoding, (pf_str){(const char *)body, sealing.body_len});
    assert(err != PF_ECRYPTO);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    pf_str text = {(const char *)data, size};

    if (!ece) {
        set_up();
    }
    for (pf_encoding encoding = PF_ENCODING_AES128GCM; encoding <= PF_ENCODING_AESGCM; encoding++) {
        open_body(encoding, text);
        if (size >= PF_ECE_PAD_COUNT_LEN && size <= PF_MAX_PAYLOAD_LEN) {
            open_as_record(encoding, text);
        }
    }
    return 0;
}
