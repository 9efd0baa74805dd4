#include "webpush/key.h"

#include <stdatomic.h>
#include <stdio.h>

#include <openssl/core_names.h>
#include <openssl/ec.h>
#include <openssl/err.h>
#include <openssl/param_build.h>
#include <openssl/pem.h>

#include "base/base64.h"
#include "base/mem.h"

enum {
    HALF_LEN = PF_SIGNATURE_LEN / 2,
    MAX_DER_SIGNATURE_LEN = 72
};

struct pf_key {
    atomic_size_t refs;
    EVP_PKEY *pair;
    uint8_t point[PF_P256_POINT_LEN];
    char public_text[PF_BASE64_SIZE(PF_P256_POINT_LEN)];
};

/* Also empties the thread's error queue, where a leftover would be blamed on the next TLS call. */
static pf_err openssl_failed(pf_why *why, const char *task)
{
    const char *reason = ERR_reason_error_string(ERR_peek_last_error());
    ERR_clear_error();
    return pf_fail(why, PF_ECRYPTO, "OpenSSL could not %s: %s", task, reason ? reason : "no reason given");
}

/* With a NULL scalar, a public key. NULL if the point is not on the curve. */
static EVP_PKEY *import(const uint8_t point[PF_P256_POINT_LEN], const BIGNUM *scalar)
{
    OSSL_PARAM_BLD *builder = pf_must(OSSL_PARAM_BLD_new());
    bool built = OSSL_PARAM_BLD_push_utf8_string(builder, OSSL_PKEY_PARAM_GROUP_NAME, SN_X9_62_prime256v1, 0) &&
                 OSSL_PARAM_BLD_push_octet_string(builder, OSSL_PKEY_PARAM_PUB_KEY, point, PF_P256_POINT_LEN) &&
                 (!scalar || OSSL_PARAM_BLD_push_BN(builder, OSSL_PKEY_PARAM_PRIV_KEY, scalar));
    OSSL_PARAM *params = built ? OSSL_PARAM_BLD_to_param(builder) : NULL;
    EVP_PKEY_CTX *context = EVP_PKEY_CTX_new_from_name(NULL, "EC", NULL);
    EVP_PKEY *imported = NULL;

    if (params && context && EVP_PKEY_fromdata_init(context) == 1) {
        EVP_PKEY_fromdata(context, &imported, scalar ? EVP_PKEY_KEYPAIR : EVP_PKEY_PUBLIC_KEY, params);
    }
    EVP_PKEY_CTX_free(context);
    OSSL_PARAM_free(params);
    OSSL_PARAM_BLD_free(builder);
    return imported;
}

/* Takes over `pair`, which is NULL if OpenSSL failed to make it. */
static pf_err wrap(EVP_PKEY *pair, pf_key **out, pf_why *why)
{
    pf_key *key = PF_NEW(pf_key);
    size_t len = 0;

    atomic_init(&key->refs, 1);
    key->pair = pair;
    if (!pair || !EVP_PKEY_get_octet_string_param(pair, OSSL_PKEY_PARAM_PUB_KEY, key->point, sizeof key->point, &len) ||
        len != sizeof key->point) {
        pf_key_free(key);
        return openssl_failed(why, "make a P-256 key");
    }
    pf_base64url_encode(key->public_text, key->point, sizeof key->point);
    *out = key;
    return PF_OK;
}

pf_err pf_key_generate(pf_key **key, pf_why *why)
{
    *key = NULL;
    return wrap(EVP_EC_gen(SN_X9_62_prime256v1), key, why);
}

pf_err pf_key_from_scalar(const uint8_t scalar[PF_P256_SECRET_LEN], pf_key **key, pf_why *why)
{
    EC_GROUP *group = pf_must(EC_GROUP_new_by_curve_name(NID_X9_62_prime256v1));
    EC_POINT *product = pf_must(EC_POINT_new(group));
    /* A "secure" number makes OpenSSL wipe its own copies too. */
    BIGNUM *number = pf_must(BN_bin2bn(scalar, PF_P256_SECRET_LEN, pf_must(BN_secure_new())));
    uint8_t point[PF_P256_POINT_LEN];
    pf_err err;

    *key = NULL;
    BN_set_flags(number, BN_FLG_CONSTTIME);
    if (BN_is_zero(number) || BN_cmp(number, EC_GROUP_get0_order(group)) >= 0) {
        err = pf_fail(why, PF_EINVAL, "the private key is out of range for P-256");
    } else {
        bool derived = EC_POINT_mul(group, product, number, NULL, NULL, NULL) &&
                       EC_POINT_point2oct(group, product, POINT_CONVERSION_UNCOMPRESSED, point, sizeof point, NULL);
        err = wrap(derived ? import(point, number) : NULL, key, why);
    }
    BN_clear_free(number);
    EC_POINT_free(product);
    EC_GROUP_free(group);
    return err;
}

pf_key *pf_key_ref(pf_key *key)
{
    atomic_fetch_add(&key->refs, 1);
    return key;
}

void pf_key_free(pf_key *key)
{
    if (key && atomic_fetch_sub(&key->refs, 1) == 1) {
        EVP_PKEY_free(key->pair);
        free(key);
    }
}

const char *pf_key_public(const pf_key *key)
{
    return key->public_text;
}

const uint8_t *pf_key_point(const pf_key *key)
{
    return key->point;
}

static bool export_pem(const pf_key *key, char out[PF_KEY_EXPORT_SIZE])
{
    BIO *memory = pf_must(BIO_new(BIO_s_secmem()));
    char *text = NULL;
    long len =
        PEM_write_bio_PrivateKey(memory, key->pair, NULL, NULL, 0, NULL, NULL) ? BIO_get_mem_data(memory, &text) : 0;
    bool done = len > 0 && pf_str_copy(out, PF_KEY_EXPORT_SIZE, (pf_str){text, (size_t)len});

    BIO_free(memory);
    return done;
}

static bool export_json(const pf_key *key, char out[PF_KEY_EXPORT_SIZE])
{
    BIGNUM *number = NULL;
    uint8_t scalar[PF_P256_SECRET_LEN];
    char text[PF_BASE64_SIZE(PF_P256_SECRET_LEN)];
    bool done = EVP_PKEY_get_bn_param(key->pair, OSSL_PKEY_PARAM_PRIV_KEY, &number) &&
                BN_bn2binpad(number, scalar, sizeof scalar) > 0;

    if (done) {
        pf_base64url_encode(text, scalar, sizeof scalar);
        snprintf(out, PF_KEY_EXPORT_SIZE, "{\"publicKey\":\"%s\",\"privateKey\":\"%s\"}\n", key->public_text, text);
    }
    BN_clear_free(number);
    explicit_bzero(scalar, sizeof scalar);
    explicit_bzero(text, sizeof text);
    return done;
}

pf_err pf_key_export(const pf_key *key, pf_key_format format, char out[PF_KEY_EXPORT_SIZE], pf_why *why)
{
    if (format != PF_KEY_PEM && format != PF_KEY_JSON) {
        return pf_fail(why, PF_EINVAL, "the format must be PF_KEY_PEM or PF_KEY_JSON");
    }
    bool done = format == PF_KEY_PEM ? export_pem(key, out) : export_json(key, out);
    return done ? PF_OK : openssl_failed(why, "write the key");
}

pf_err pf_key_sign(const pf_key *key, pf_str data, uint8_t signature[PF_SIGNATURE_LEN], pf_why *why)
{
    EVP_MD_CTX *context = pf_must(EVP_MD_CTX_new());
    uint8_t der[MAX_DER_SIGNATURE_LEN];
    size_t der_len = sizeof der;
    const uint8_t *cursor = der;
    ECDSA_SIG *halves = NULL;

    if (EVP_DigestSignInit_ex(context, NULL, "SHA256", NULL, NULL, key->pair, NULL) == 1 &&
        EVP_DigestSign(context, der, &der_len, (const uint8_t *)data.ptr, data.len) == 1) {
        halves = d2i_ECDSA_SIG(NULL, &cursor, (long)der_len);
    }
    bool done = halves && BN_bn2binpad(ECDSA_SIG_get0_r(halves), signature, HALF_LEN) > 0 &&
                BN_bn2binpad(ECDSA_SIG_get0_s(halves), signature + HALF_LEN, HALF_LEN) > 0;
    ECDSA_SIG_free(halves);
    EVP_MD_CTX_free(context);
    return done ? PF_OK : openssl_failed(why, "sign");
}

static size_t signature_to_der(const uint8_t signature[PF_SIGNATURE_LEN], uint8_t der[MAX_DER_SIGNATURE_LEN])
{
    ECDSA_SIG *halves = pf_must(ECDSA_SIG_new());
    ECDSA_SIG_set0(halves, pf_must(BN_bin2bn(signature, HALF_LEN, NULL)),
                   pf_must(BN_bin2bn(signature + HALF_LEN, HALF_LEN, NULL)));
    int len = i2d_ECDSA_SIG(halves, &der);

    ECDSA_SIG_free(halves);
    return len > 0 ? (size_t)len : 0;
}

pf_err pf_signature_verify(const uint8_t point[PF_P256_POINT_LEN], pf_str data,
                           const uint8_t signature[PF_SIGNATURE_LEN], pf_why *why)
{
    EVP_MD_CTX *context = pf_must(EVP_MD_CTX_new());
    uint8_t der[MAX_DER_SIGNATURE_LEN];
    size_t der_len = signature_to_der(signature, der);
    pf_err err = PF_OK;

    ERR_set_mark();
    EVP_PKEY *signer = point[0] == POINT_CONVERSION_UNCOMPRESSED ? import(point, NULL) : NULL;
    if (!signer) {
        err = pf_fail(why, PF_EINVAL, "the public key is not an uncompressed point on P-256");
    } else if (EVP_DigestVerifyInit_ex(context, NULL, "SHA256", NULL, NULL, signer, NULL) != 1 ||
               EVP_DigestVerify(context, der, der_len, (const uint8_t *)data.ptr, data.len) != 1) {
        err = pf_fail(why, PF_ECRYPTO, "the signature does not match the public key");
    }
    ERR_pop_to_mark();
    EVP_MD_CTX_free(context);
    EVP_PKEY_free(signer);
    return err;
}
