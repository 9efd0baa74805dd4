/* <pushfan/token.h> and <pushfan/encrypt.h>: checked fronts on the code that the dispatcher uses. */
#include <pushfan/pushfan.h>

#include <assert.h>

#include "base/base64.h"
#include "base/clock.h"
#include "base/log.h"
#include "base/mem.h"
#include "webpush/ece.h"
#include "webpush/vapid.h"

enum {
    DEFAULT_LIFETIME_S = 12 * 3600
};

static_assert((int)PF_ENDPOINT_ORIGIN_SIZE == PF_ORIGIN_SIZE && (int)PF_ENCRYPT_MAX_PAYLOAD == PF_MAX_PAYLOAD_LEN &&
                  (int)PF_ENCRYPT_MAX_BODY == PF_MAX_BODY_LEN,
              "the public limits are the real ones");

struct pf_encryptor {
    pf_ece *ece;
    pf_sealing sealings[PF_P256_BATCH];
    pf_encryption *owners[PF_P256_BATCH];
};

pf_err pf_endpoint_origin(const char *endpoint, char out[PF_ENDPOINT_ORIGIN_SIZE], pf_why *why)
{
    pf_origin origin;
    pf_err err = pf_url_parse(pf_str_of(endpoint), &origin, NULL, why);

    pf_str_copy(out, PF_ENDPOINT_ORIGIN_SIZE, pf_str_of(err ? "" : origin.text));
    return err;
}

static pf_err check_options(const pf_token_options *options, pf_why *why)
{
    if (options->lifetime_s > PF_MAX_TOKEN_LIFETIME_S) {
        return pf_fail(why, PF_EINVAL, "a token's lifetime is at most %d seconds", PF_MAX_TOKEN_LIFETIME_S);
    }
    pf_err err = options->subject ? pf_vapid_check_subject(options->subject, why) : PF_OK;
    return err || !options->claims ? err : pf_vapid_check_claims(options->claims, why);
}

pf_err pf_authorize(const pf_key *key, const char *endpoint, const pf_token_options *options,
                    pf_authorization *authorization, pf_why *why)
{
    pf_token_options chosen = options ? *options : (pf_token_options){0};
    pf_origin origin;

    pf_err err = check_options(&chosen, why);
    if (!err) {
        err = pf_url_parse(pf_str_of(endpoint), &origin, NULL, why);
    }
    if (err) {
        return err;
    }
    int64_t now_s = pf_wall_ms() / 1000;
    pf_vapid_request request = {key, &origin, chosen.subject, chosen.claims,
                                .expires_s = now_s + (chosen.lifetime_s ? chosen.lifetime_s : DEFAULT_LIFETIME_S)};
    pf_buf value = {0};

    pf_buf_reserve(&value, sizeof authorization->value);
    pf_buf_add_text(&value, "vapid t=");
    err = pf_vapid_sign(&request, now_s, &value, why);
    pf_buf_printf(&value, ", k=%s", pf_key_public(key));
    if (!err && !pf_str_copy(authorization->value, sizeof authorization->value, pf_buf_str(&value))) {
        err = pf_fail(why, PF_EINVAL, "the claims make the header longer than %d bytes", PF_AUTHORIZATION_SIZE - 1);
    }
    authorization->expires_s = request.expires_s;
    pf_buf_wipe(&value);
    return err;
}

static pf_err decode_key(const char *name, const char *text, uint8_t *out, size_t size, pf_why *why)
{
    size_t len;

    if (pf_base64_decode(pf_str_of(text), out, size, &len) == PF_EINVAL) {
        return pf_fail(why, PF_EINVAL, "%s is not base64", name);
    }
    return len == size ? PF_OK : pf_fail(why, PF_EINVAL, "%s is %zu bytes, but must be %zu", name, len, size);
}

static pf_err refuse_point(pf_why *why)
{
    return pf_fail(why, PF_EINVAL, "p256dh is not an uncompressed point on P-256");
}

pf_err pf_subscription_keys_parse(const char *p256dh, const char *auth, pf_subscription_keys *keys, pf_why *why)
{
    pf_err err = decode_key("p256dh", p256dh, keys->p256dh, sizeof keys->p256dh, why);

    if (!err && !pf_p256_point_valid(keys->p256dh)) {
        err = refuse_point(why);
    }
    return err ? err : decode_key("auth", auth, keys->auth, sizeof keys->auth, why);
}

static pf_encryptor *new_encryptor(pf_crypto crypto)
{
    pf_encryptor *encryptor = PF_NEW(pf_encryptor);

    encryptor->ece = pf_ece_new(crypto);
    return encryptor;
}

static pf_err choose_from_environment(pf_crypto *crypto, pf_why *why)
{
    const char *name = secure_getenv("PUSHFAN_CRYPTO");
    pf_err err = pf_crypto_parse(name && name[0] ? name : "auto", crypto, why);

    if (err) {
        pf_why_prefix(why, "PUSHFAN_CRYPTO");
    }
    return err;
}

pf_err pf_encryptor_new_with(const char *backend, pf_encryptor **encryptor, pf_why *why)
{
    pf_crypto crypto;
    pf_err err = backend ? pf_crypto_parse(backend, &crypto, why) : choose_from_environment(&crypto, why);

    *encryptor = err ? NULL : new_encryptor(crypto);
    return err;
}

pf_encryptor *pf_encryptor_new(void)
{
    pf_crypto crypto;
    pf_why why;

    /* A misspelt name was most likely meant to turn our own code off. */
    if (choose_from_environment(&crypto, &why) != PF_OK) {
        pf_log(PF_LOG_WARN, "%s. Using openssl", why.text);
        crypto = PF_CRYPTO_OPENSSL;
    }
    return new_encryptor(crypto);
}

void pf_encryptor_free(pf_encryptor *encryptor)
{
    if (encryptor) {
        pf_ece_free(encryptor->ece);
        free(encryptor);
    }
}

const char *pf_encryptor_backend(const pf_encryptor *encryptor)
{
    return pf_crypto_name(pf_ece_backend(encryptor->ece));
}

static pf_err check_sizes(const pf_encryption *message, pf_why *why)
{
    if (message->payload_len > PF_MAX_PAYLOAD_LEN) {
        return pf_fail(why, PF_ETOOBIG, "the payload is %zu bytes, and a push can carry at most %d",
                       message->payload_len, PF_MAX_PAYLOAD_LEN);
    }
    size_t needed = pf_ece_body_len(PF_ENCODING_AES128GCM, message->payload_len, message->pad_to);
    if (needed > message->body_size) {
        return pf_fail(why, PF_ETOOBIG, "the body needs %zu bytes, and has room for %zu", needed, message->body_size);
    }
    return PF_OK;
}

/* For at most PF_P256_BATCH messages. */
static size_t encrypt_group(pf_encryptor *encryptor, pf_encryption *messages, size_t count)
{
    size_t fitting = 0;
    size_t succeeded = 0;

    for (pf_encryption *message = messages; message < messages + count; message++) {
        message->body_len = 0;
        message->result = check_sizes(message, NULL);
        if (message->result == PF_OK) {
            encryptor->owners[fitting] = message;
            encryptor->sealings[fitting++] = (pf_sealing){
                .p256dh = message->keys->p256dh,
                .auth = message->keys->auth,
                .payload = {message->payload, message->payload_len},
                .pad_to = message->pad_to,
                .encoding = PF_ENCODING_AES128GCM,
                .body = message->body,
            };
        }
    }
    pf_ece_seal(encryptor->ece, encryptor->sealings, fitting);
    for (size_t i = 0; i < fitting; i++) {
        const pf_sealing *sealing = &encryptor->sealings[i];
        encryptor->owners[i]->body_len = sealing->body_len;
        encryptor->owners[i]->result = sealing->ok ? PF_OK : PF_EINVAL;
        succeeded += sealing->ok;
    }
    return succeeded;
}

size_t pf_encrypt_batch(pf_encryptor *encryptor, pf_encryption *messages, size_t count)
{
    size_t succeeded = 0;

    for (size_t done = 0; done < count; done += PF_P256_BATCH) {
        succeeded += encrypt_group(encryptor, messages + done, MIN(count - done, PF_P256_BATCH));
    }
    return succeeded;
}

pf_err pf_encrypt(pf_encryptor *encryptor, pf_encryption *message, pf_why *why)
{
    if (encrypt_group(encryptor, message, 1) == 1) {
        return PF_OK;
    }
    return message->result == PF_ETOOBIG ? check_sizes(message, why) : refuse_point(why);
}
