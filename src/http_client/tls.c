#include "http_client/tls.h"

#include <openssl/err.h>
#include <openssl/x509v3.h>
#include <pthread.h>

#include "base/log.h"
#include "base/mem.h"
#include "net/address.h"

static X509_STORE *system_store;

static void load_system_store(void)
{
    system_store = pf_must(X509_STORE_new());
    X509_STORE_set_default_paths(system_store);
}

/* Reading the system's store takes tens of milliseconds, so it is done once a process, and only when needed. */
static int verify_by_system_store(X509_STORE_CTX *first)
{
    static pthread_once_t once = PTHREAD_ONCE_INIT;
    pthread_once(&once, load_system_store);

    X509_STORE_CTX *second = pf_must(X509_STORE_CTX_new());
    bool ready = X509_STORE_CTX_init(second, system_store, X509_STORE_CTX_get0_cert(first),
                                     X509_STORE_CTX_get0_untrusted(first)) &&
                 X509_VERIFY_PARAM_set1(X509_STORE_CTX_get0_param(second), X509_STORE_CTX_get0_param(first));
    bool trusted = ready && X509_verify_cert(second) == 1;
    if (ready) {
        X509_STORE_CTX_set_error(first, X509_STORE_CTX_get_error(second));
    }
    X509_STORE_CTX_free(second);
    return trusted;
}

static int check_dates(const X509 *certificate)
{
    if (X509_cmp_current_time(X509_get0_notBefore(certificate)) >= 0) {
        return X509_V_ERR_CERT_NOT_YET_VALID;
    }
    return X509_cmp_current_time(X509_get0_notAfter(certificate)) > 0 ? X509_V_OK : X509_V_ERR_CERT_HAS_EXPIRED;
}

static int on_verify(X509_STORE_CTX *check, void *unused)
{
    (void)unused;
    SSL *ssl = X509_STORE_CTX_get_ex_data(check, SSL_get_ex_data_X509_STORE_CTX_idx());
    pf_cert_check *cert_check = SSL_get_app_data(ssl);
    if (cert_check) {
        X509 *certificate = X509_STORE_CTX_get0_cert(check);
        int error = cert_check->accepts(cert_check, certificate) ? check_dates(certificate) : X509_V_ERR_CERT_REJECTED;
        X509_STORE_CTX_set_error(check, error);
        return error == X509_V_OK;
    }

    if (X509_verify_cert(check) == 1) {
        return 1;
    }
    switch (X509_STORE_CTX_get_error(check)) {
    case X509_V_ERR_UNABLE_TO_GET_ISSUER_CERT:
    case X509_V_ERR_UNABLE_TO_GET_ISSUER_CERT_LOCALLY:
    case X509_V_ERR_UNABLE_TO_VERIFY_LEAF_SIGNATURE:
    case X509_V_ERR_DEPTH_ZERO_SELF_SIGNED_CERT:
    case X509_V_ERR_SELF_SIGNED_CERT_IN_CHAIN:
        return verify_by_system_store(check);
    default:
        return 0;
    }
}

static int on_certificate_request(SSL *ssl, void *context)
{
    const pf_client_cert_settings *identity = context;
    if (SSL_version(ssl) < TLS1_3_VERSION && !identity->allow_tls12) {
        pf_log_repeated(PF_LOG_WARN, "client certificate withheld",
                        "withheld the client certificate %s, as TLS 1.2 would show it to the network; "
                        "client_cert.allow_tls12 permits that",
                        identity->cert_file);
        SSL_certs_clear(ssl);
    }
    return 1;
}

/* OpenSSL's first complaint on this thread. Clears them all. */
static const char *take_error(void)
{
    unsigned long error = ERR_peek_error();
    const char *reason = ERR_SYSTEM_ERROR(error) ? strerror(ERR_GET_REASON(error)) : ERR_reason_error_string(error);
    ERR_clear_error();
    return reason ? reason : "unknown error";
}

static pf_err load_identity(SSL_CTX *context, const pf_client_cert_settings *identity, pf_why *why)
{
    if (!identity->cert_file || !identity->key_file) {
        return pf_fail(why, PF_EINVAL, "client_cert needs both cert_file and key_file");
    }
    /* With a password given, OpenSSL does not ask the terminal for one. */
    SSL_CTX_set_default_passwd_cb_userdata(context, "");
    if (SSL_CTX_use_certificate_chain_file(context, identity->cert_file) != 1) {
        return pf_fail(why, PF_EINVAL, "client_cert.cert_file: cannot read a PEM certificate from %s: %s",
                       identity->cert_file, take_error());
    }
    if (SSL_CTX_use_PrivateKey_file(context, identity->key_file, SSL_FILETYPE_PEM) != 1 ||
        SSL_CTX_check_private_key(context) != 1) {
        return pf_fail(why, PF_EINVAL,
                       "client_cert.key_file: cannot read the certificate's unencrypted key from %s: %s",
                       identity->key_file, take_error());
    }
    int dates = check_dates(SSL_CTX_get0_certificate(context));
    if (dates != X509_V_OK) {
        pf_log(PF_LOG_WARN, "%s: %s; renew it with `pushfan client-cert`", identity->cert_file,
               X509_verify_cert_error_string(dates));
    }
    SSL_CTX_set_cert_cb(context, on_certificate_request, (void *)identity);
    return PF_OK;
}

pf_err pf_tls_context_new(const char *ca_file, const pf_client_cert_settings *identity, SSL_CTX **context, pf_why *why)
{
    SSL_CTX *created = pf_must(SSL_CTX_new(TLS_client_method()));
    /* The system's policy may ask for more. */
    SSL_CTX_set_min_proto_version(created, MAX(SSL_CTX_get_min_proto_version(created), TLS1_2_VERSION));
    SSL_CTX_set_options(created, SSL_OP_NO_RENEGOTIATION | SSL_OP_NO_COMPRESSION);
    SSL_CTX_set_mode(created, SSL_MODE_NO_AUTO_CHAIN);
    SSL_CTX_set_session_cache_mode(created, SSL_SESS_CACHE_OFF);
    SSL_CTX_set_verify(created, SSL_VERIFY_PEER, NULL);
    SSL_CTX_set_cert_verify_callback(created, on_verify, NULL);
    X509_VERIFY_PARAM_set_flags(SSL_CTX_get0_param(created), X509_V_FLAG_PARTIAL_CHAIN);
    X509_VERIFY_PARAM_set_hostflags(SSL_CTX_get0_param(created), X509_CHECK_FLAG_NO_PARTIAL_WILDCARDS);

    pf_err err = PF_OK;
    ERR_clear_error();
    if (ca_file && SSL_CTX_load_verify_file(created, ca_file) != 1) {
        err =
            pf_fail(why, PF_EINVAL, "network.ca_file: cannot read PEM certificates from %s: %s", ca_file, take_error());
    } else if (identity) {
        err = load_identity(created, identity, why);
    }
    if (err != PF_OK) {
        SSL_CTX_free(created);
        return err;
    }
    *context = created;
    return PF_OK;
}

/* Sessions are copied on the way in and out, as OpenSSL spoils the one in use when its connection ends abruptly. */
void pf_tls_session_save(pf_tls_session *saved, SSL *ssl)
{
    SSL_SESSION *session = SSL_get0_session(ssl);
    if (session && SSL_SESSION_is_resumable(session)) {
        pf_tls_session_clear(saved);
        saved->session = pf_must(SSL_SESSION_dup(session));
        saved->context = SSL_get_SSL_CTX(ssl);
        SSL_CTX_up_ref(saved->context);
    }
}

void pf_tls_session_clear(pf_tls_session *saved)
{
    SSL_SESSION_free(saved->session);
    SSL_CTX_free(saved->context);
    *saved = (pf_tls_session){0};
}

static bool expect_host(SSL *ssl, const char *host)
{
    pf_address address;
    char name[PF_HOST_SIZE];
    if (pf_address_parse(host, &address)) {
        /* An address is never sent as a server name (RFC 6066 §3). */
        return X509_VERIFY_PARAM_set1_ip_asc(SSL_get0_param(ssl), pf_address_format(&address, name)) == 1;
    }
    pf_str undotted = pf_str_of(host);
    if (pf_str_iends(undotted, ".")) {
        undotted.len--;
    }
    /* To OpenSSL, an empty name means no check, and a leading dot means any subdomain. */
    return pf_str_copy(name, sizeof name, undotted) && name[0] != '\0' && name[0] != '.' &&
           SSL_set_tlsext_host_name(ssl, name) == 1 && SSL_set1_host(ssl, name) == 1;
}

SSL *pf_tls_new(SSL_CTX *context, const pf_tls_options *options)
{
    SSL *ssl = pf_must(SSL_new(context));
    if (!expect_host(ssl, options->host) ||
        SSL_set_alpn_protos(ssl, (const uint8_t *)options->alpn.ptr, (unsigned)options->alpn.len) != 0) {
        ERR_clear_error();
        SSL_free(ssl);
        return NULL;
    }
    /* A resumed handshake shows no certificate, so a judge rules it out. */
    if (options->cert_check) {
        SSL_set_app_data(ssl, options->cert_check);
    } else if (options->session && options->session->context == context) {
        SSL_SESSION *copy = pf_must(SSL_SESSION_dup(options->session->session));
        SSL_set_session(ssl, copy);
        SSL_SESSION_free(copy);
    }
    SSL_set_connect_state(ssl);
    return ssl;
}

bool pf_tls_chose_http2(const SSL *ssl)
{
    const uint8_t *name = NULL;
    unsigned len = 0;
    SSL_get0_alpn_selected(ssl, &name, &len);
    return pf_str_is((pf_str){(const char *)name, len}, "h2");
}

const char *pf_tls_refusal(const SSL *ssl)
{
    long result = SSL_get_verify_result(ssl);
    return result == X509_V_OK ? NULL : X509_verify_cert_error_string(result);
}
