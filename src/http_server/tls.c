#include "http_server/tls.h"

#include <openssl/err.h>
#include <openssl/pem.h>

#include "base/file.h"
#include "base/mem.h"

enum {
    MAX_PEM_LEN = 1024 * 1024
};

/* `offer` is our list, best first. */
static int choose_protocol(SSL *ssl, const unsigned char **out, unsigned char *out_len, const unsigned char *wanted,
                           unsigned wanted_len, void *offer)
{
    unsigned char *chosen;
    (void)ssl;

    if (SSL_select_next_proto(&chosen, out_len, offer, (unsigned)strlen(offer), wanted, wanted_len) !=
        OPENSSL_NPN_NEGOTIATED) {
        return SSL_TLSEXT_ERR_NOACK;
    }
    *out = chosen;
    return SSL_TLSEXT_ERR_OK;
}

/* A client's certificate is only a name for its key. The handshake still proves that the client holds that key. */
static int take_any_certificate(X509_STORE_CTX *store, void *unused)
{
    (void)store, (void)unused;
    return 1;
}

static pf_err use_chain(SSL_CTX *tls, pf_str pem, pf_why *why)
{
    BIO *bio = pf_must(BIO_new_mem_buf(pem.ptr, (int)pem.len));
    size_t count = 0;
    bool used = true;

    for (X509 *certificate; used && (certificate = PEM_read_bio_X509(bio, NULL, NULL, "")); count++) {
        used = count == 0 ? SSL_CTX_use_certificate(tls, certificate) : SSL_CTX_add1_chain_cert(tls, certificate);
        X509_free(certificate);
    }
    BIO_free(bio);
    if (!used) {
        const char *reason = ERR_reason_error_string(ERR_peek_last_error());
        return pf_fail(why, PF_EINVAL, "the certificate cannot be used: %s", reason ? reason : "OpenSSL refuses it");
    }
    return count > 0 ? PF_OK : pf_fail(why, PF_EINVAL, "there is no PEM certificate in it");
}

static pf_err use_key(SSL_CTX *tls, pf_str pem, pf_why *why)
{
    BIO *bio = pf_must(BIO_new_mem_buf(pem.ptr, (int)pem.len));
    EVP_PKEY *key = PEM_read_bio_PrivateKey(bio, NULL, NULL, "");
    BIO_free(bio);
    if (!key) {
        return pf_fail(why, PF_EINVAL, "there is no unencrypted PEM private key in it");
    }
    bool matches = SSL_CTX_use_PrivateKey(tls, key) && SSL_CTX_check_private_key(tls);
    EVP_PKEY_free(key);
    return matches ? PF_OK : pf_fail(why, PF_EMISMATCH, "the key does not belong to the certificate");
}

static pf_err load(SSL_CTX *tls, const char *file, pf_str pem, pf_err (*use)(SSL_CTX *, pf_str, pf_why *), pf_why *why)
{
    if (!file && !pem.ptr) {
        return pf_fail(why, PF_EINVAL, "TLS needs both a certificate and its key");
    }
    if (!file) {
        return use(tls, pem, why);
    }
    pf_buf contents = {0};
    pf_err err = pf_file_read(file, MAX_PEM_LEN, &contents, why);
    if (err == PF_OK) {
        err = use(tls, pf_buf_str(&contents), why);
        if (err != PF_OK) {
            pf_why_prefix(why, "%s", file);
        }
    }
    pf_buf_wipe(&contents);
    return err;
}

pf_err pf_server_tls_new(const pf_server_options *options, const char *cert_file, const char *key_file, SSL_CTX **tls,
                         pf_why *why)
{
    SSL_CTX *made = pf_must(SSL_CTX_new(TLS_server_method()));

    /* The system's policy may ask for more. */
    SSL_CTX_set_min_proto_version(made, MAX(SSL_CTX_get_min_proto_version(made), TLS1_2_VERSION));
    SSL_CTX_set_cipher_list(made, "ECDHE+AESGCM:ECDHE+CHACHA20"); /* RFC 9113 §9.2.2 */
    SSL_CTX_set_alpn_select_cb(made, choose_protocol, options->http1_only ? "\x08http/1.1" : "\x02h2\x08http/1.1");
    /* Sessions resume by ticket, which takes no memory here. With client certificates they also need a context. */
    SSL_CTX_set_session_cache_mode(made, SSL_SESS_CACHE_OFF);
    SSL_CTX_set_session_id_context(made, (const unsigned char *)"pushfan", strlen("pushfan"));
    if (options->ask_client_cert) {
        SSL_CTX_set_verify(made, SSL_VERIFY_PEER, NULL);
        SSL_CTX_set_cert_verify_callback(made, take_any_certificate, NULL);
    }

    pf_err err = load(made, cert_file, options->cert_pem, use_chain, why);
    if (err == PF_OK) {
        err = load(made, key_file, options->key_pem, use_key, why);
    }
    ERR_clear_error();
    if (err != PF_OK) {
        SSL_CTX_free(made);
        return err;
    }
    *tls = made;
    return PF_OK;
}

pf_err pf_server_check_tls(const char *cert_file, const char *key_file, pf_why *why)
{
    SSL_CTX *tls = NULL;
    pf_err err = pf_server_tls_new(&(pf_server_options){0}, cert_file, key_file, &tls, why);

    SSL_CTX_free(tls);
    return err;
}
