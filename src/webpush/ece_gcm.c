/* With each new key, EVP asks the cipher for the lengths of its key and nonce, by name. That is a third of the cost of
 * a short record. So this calls the functions that EVP would call, through the interface of provider-cipher(7).
 * OpenSSL's configuration still chooses the provider. */
#include "webpush/ece_gcm.h"

#include <stdio.h>

#include <openssl/core_dispatch.h>
#include <openssl/core_names.h>
#include <openssl/evp.h>
#include <openssl/provider.h>

#include "base/mem.h"

struct pf_gcm {
    EVP_CIPHER *cipher; /* keeps the provider loaded */
    void *context;
    OSSL_FUNC_cipher_newctx_fn *new_context;
    OSSL_FUNC_cipher_freectx_fn *free_context;
    OSSL_FUNC_cipher_encrypt_init_fn *begin;
    OSSL_FUNC_cipher_update_fn *update;
    OSSL_FUNC_cipher_final_fn *end;
    OSSL_FUNC_cipher_get_ctx_params_fn *get_params;
};

/* After a failure the body holds plaintext, and nothing safe can follow. */
static void require(bool cipher_worked)
{
    if (!cipher_worked) {
        fputs("pushfan: OpenSSL's AES-128-GCM failed\n", stderr);
        abort();
    }
}

static bool implements(const OSSL_ALGORITHM *algorithm, const EVP_CIPHER *cipher)
{
    const char *names = algorithm->algorithm_names;
    char first[64];

    return pf_str_copy(first, sizeof first, (pf_str){names, strcspn(names, ":")}) && EVP_CIPHER_is_a(cipher, first);
}

static void take_functions(pf_gcm *gcm, const OSSL_DISPATCH *function)
{
    for (; function->function_id != 0; function++) {
        switch (function->function_id) {
        case OSSL_FUNC_CIPHER_NEWCTX:
            gcm->new_context = OSSL_FUNC_cipher_newctx(function);
            break;
        case OSSL_FUNC_CIPHER_FREECTX:
            gcm->free_context = OSSL_FUNC_cipher_freectx(function);
            break;
        case OSSL_FUNC_CIPHER_ENCRYPT_INIT:
            gcm->begin = OSSL_FUNC_cipher_encrypt_init(function);
            break;
        case OSSL_FUNC_CIPHER_UPDATE:
            gcm->update = OSSL_FUNC_cipher_update(function);
            break;
        case OSSL_FUNC_CIPHER_FINAL:
            gcm->end = OSSL_FUNC_cipher_final(function);
            break;
        case OSSL_FUNC_CIPHER_GET_CTX_PARAMS:
            gcm->get_params = OSSL_FUNC_cipher_get_ctx_params(function);
            break;
        default:
            break;
        }
    }
}

pf_gcm *pf_gcm_new(void)
{
    pf_gcm *gcm = PF_NEW(pf_gcm);
    int no_cache;

    gcm->cipher = EVP_CIPHER_fetch(NULL, "AES-128-GCM", NULL);
    require(gcm->cipher);
    const OSSL_PROVIDER *provider = EVP_CIPHER_get0_provider(gcm->cipher);
    const OSSL_ALGORITHM *ciphers = OSSL_PROVIDER_query_operation(provider, OSSL_OP_CIPHER, &no_cache);
    require(ciphers);
    for (const OSSL_ALGORITHM *each = ciphers; each->algorithm_names && !gcm->begin; each++) {
        if (implements(each, gcm->cipher)) {
            take_functions(gcm, each->implementation);
        }
    }
    OSSL_PROVIDER_unquery_operation(provider, OSSL_OP_CIPHER, ciphers);

    require(gcm->new_context && gcm->free_context && gcm->begin && gcm->update && gcm->end && gcm->get_params);
    gcm->context = pf_must(gcm->new_context(OSSL_PROVIDER_get0_provider_ctx(provider)));
    return gcm;
}

void pf_gcm_free(pf_gcm *gcm)
{
    gcm->free_context(gcm->context);
    EVP_CIPHER_free(gcm->cipher);
    free(gcm);
}

static void set_key(pf_gcm *gcm, const pf_content_keys *keys)
{
    require(gcm->begin(gcm->context, keys->key, sizeof keys->key, keys->nonce, sizeof keys->nonce, NULL));
}

void pf_gcm_encrypt(pf_gcm *gcm, const pf_content_keys *keys, uint8_t *record, size_t len)
{
    OSSL_PARAM tag[] = {OSSL_PARAM_octet_string(OSSL_CIPHER_PARAM_AEAD_TAG, record + len, PF_ECE_TAG_LEN),
                        OSSL_PARAM_END};
    size_t written;

    set_key(gcm, keys);
    require(gcm->update(gcm->context, record, &written, len, record, len) && written == len &&
            gcm->end(gcm->context, record + len, &written, 0) && gcm->get_params(gcm->context, tag));
}

void pf_gcm_forget_key(pf_gcm *gcm)
{
    set_key(gcm, &(pf_content_keys){0});
}
