/* The input is Authorization and Crypto-Key, a line each. It is also signed as the claims of a token, so that their
 * checks are reached, and read as a subject. */
#include <assert.h>

#include "base/base64.h"
#include "base/mem.h"
#include "fuzz.h"
#include "webpush/key.h"
#include "webpush/vapid.h"

enum {
    NOW_S = 1453520000
};

static void verify(const pf_vapid_credentials *credentials)
{
    pf_vapid_claims claims;

    if (pf_vapid_verify(credentials, PF_STR("https://push.example.net"), NOW_S, &claims, &(pf_why){""}) == PF_OK) {
        assert(claims.expires_s >= NOW_S && claims.expires_s <= NOW_S + PF_MAX_TOKEN_LIFETIME_S);
    }
}

static void sign_and_verify(pf_str claims)
{
    static pf_key *key;
    uint8_t signature[PF_SIGNATURE_LEN];
    pf_buf jwt = {0};

    pf_buf_add_text(&jwt, "eyJhbGciOiJFUzI1NiJ9.");
    pf_buf_add_base64url(&jwt, claims.ptr, claims.len);
    if ((!key && pf_key_generate(&key, NULL)) || pf_key_sign(key, pf_buf_str(&jwt), signature, NULL)) {
        abort();
    }
    pf_buf_add_char(&jwt, '.');
    pf_buf_add_base64url(&jwt, signature, sizeof signature);

    pf_vapid_credentials credentials = {.token = pf_buf_str(&jwt)};
    memcpy(credentials.key, pf_key_point(key), sizeof credentials.key);
    verify(&credentials);
    pf_buf_deinit(&jwt);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    pf_str text = {(const char *)data, size};
    pf_str crypto_key = text;
    pf_str authorization = pf_str_cut(&crypto_key, '\n');
    pf_vapid_credentials credentials;
    char *subject = pf_str_dup(text);

    if (pf_vapid_parse(authorization, crypto_key, &credentials, &(pf_why){""}) == PF_OK) {
        verify(&credentials);
    }
    if (pf_str_istarts(text, "{")) {
        sign_and_verify(text);
    }
    assert(pf_vapid_subject_warning(subject) || pf_vapid_check_subject(subject, NULL) == PF_OK);
    free(subject);
    return 0;
}
