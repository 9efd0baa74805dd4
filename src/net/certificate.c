#include "net/certificate.h"

#include <limits.h>
#include <openssl/err.h>
#include <openssl/pem.h>
#include <openssl/x509v3.h>
#include <stdio.h>

#include "base/base64.h"
#include "base/mem.h"
#include "base/random.h"

enum {
    CLOCK_SKEW_S = 3600,
    MAX_DAYS = 36500,
    MAX_NAME_LEN = 255,
};

static BIO *read_from(pf_str text)
{
    return pf_must(BIO_new_mem_buf(text.ptr ? text.ptr : "", (int)MIN(text.len, INT_MAX)));
}

static bool is_name(pf_str name)
{
    for (size_t i = 0; i < name.len; i++) {
        if (name.ptr[i] <= ' ' || name.ptr[i] > '~') {
            return false;
        }
    }
    return name.len > 0 && name.len <= MAX_NAME_LEN;
}

static void add_name(GENERAL_NAMES *names, int type, ASN1_STRING *value)
{
    GENERAL_NAME *name = pf_must(GENERAL_NAME_new());
    GENERAL_NAME_set0_value(name, type, value);
    sk_GENERAL_NAME_push(names, name);
}

static void add_text_name(GENERAL_NAMES *names, int type, const char *text)
{
    ASN1_IA5STRING *value = pf_must(ASN1_IA5STRING_new());
    ASN1_STRING_set(value, text, -1);
    add_name(names, type, value);
}

static pf_err add_contact(GENERAL_NAMES *names, const char *contact, pf_why *why)
{
    pf_str text = pf_str_of(contact);
    if (!is_name(text)) {
        return pf_fail(why, PF_EINVAL, "the contact must be 1 to %d ASCII characters, without spaces", MAX_NAME_LEN);
    }
    if (pf_str_istarts(text, "https://") && text.len > strlen("https://")) {
        add_text_name(names, GEN_URI, contact);
        return PF_OK;
    }
    if (pf_str_istarts(text, "mailto:")) {
        const char *address = contact + strlen("mailto:");
        const char *at = strchr(address, '@');
        if (at && at > address && at[1] != '\0' && !strpbrk(address, "?,<>")) {
            add_text_name(names, GEN_EMAIL, address);
            return PF_OK;
        }
    }
    return pf_fail(why, PF_EINVAL, "the contact must be like mailto:ops@example.com or https://example.com/contact");
}

static pf_err collect_names(const pf_certificate_request *request, GENERAL_NAMES *names, pf_why *why)
{
    for (size_t i = 0; i < request->host_count; i++) {
        const char *host = request->hosts[i];
        if (!is_name(pf_str_of(host))) {
            return pf_fail(why, PF_EINVAL, "a host name must be 1 to %d ASCII characters, without spaces",
                           MAX_NAME_LEN);
        }
        ASN1_OCTET_STRING *address = a2i_IPADDRESS(host);
        if (address) {
            add_name(names, GEN_IPADD, address);
        } else {
            add_text_name(names, GEN_DNS, host);
        }
    }
    return request->contact ? add_contact(names, request->contact, why) : PF_OK;
}

static pf_err obtain_key(pf_str pem, EVP_PKEY **key, pf_why *why)
{
    if (!pem.ptr) {
        *key = EVP_EC_gen("P-256");
        return *key ? PF_OK : pf_fail(why, PF_ECRYPTO, "OpenSSL could not make a key");
    }
    BIO *bio = read_from(pem);
    *key = PEM_read_bio_PrivateKey(bio, NULL, NULL, ""); /* an empty passphrase, so that OpenSSL never prompts */
    BIO_free(bio);
    return *key ? PF_OK : pf_fail(why, PF_EINVAL, "the key is not an unencrypted private key in PEM");
}

static bool add_extension(X509 *certificate, int nid, const char *value)
{
    X509V3_CTX context = {0};
    X509V3_set_ctx(&context, certificate, certificate, NULL, NULL, 0);
    X509_EXTENSION *extension = X509V3_EXT_nconf_nid(NULL, &context, nid, value);
    bool added = extension && X509_add_ext(certificate, extension, -1);
    X509_EXTENSION_free(extension);
    return added;
}

static bool fill(X509 *certificate, const pf_certificate_request *request, GENERAL_NAMES *names, EVP_PKEY *key)
{
    uint64_t serial;
    pf_random_bytes(&serial, sizeof serial);
    const char *common_name = request->common_name ? request->common_name : "pushfan";
    X509_NAME *subject = X509_get_subject_name(certificate);

    return X509_set_version(certificate, X509_VERSION_3) &&
           ASN1_INTEGER_set_uint64(X509_get_serialNumber(certificate), serial | 1) &&
           X509_NAME_add_entry_by_txt(subject, "CN", MBSTRING_UTF8, (const unsigned char *)common_name, -1, -1, 0) &&
           X509_set_issuer_name(certificate, subject) &&
           X509_gmtime_adj(X509_getm_notBefore(certificate), -CLOCK_SKEW_S) &&
           X509_time_adj_ex(X509_getm_notAfter(certificate), (int)request->days, 0, NULL) &&
           X509_set_pubkey(certificate, key) &&
           add_extension(certificate, NID_basic_constraints, "critical,CA:FALSE") &&
           add_extension(certificate, NID_ext_key_usage, request->host_count > 0 ? "serverAuth" : "clientAuth") &&
           add_extension(certificate, NID_subject_key_identifier, "hash") &&
           (sk_GENERAL_NAME_num(names) == 0 || X509_add1_ext_i2d(certificate, NID_subject_alt_name, names, 0, 0) == 1);
}

static void drain_into(BIO *bio, pf_buf *out)
{
    char *bytes;
    long len = BIO_get_mem_data(bio, &bytes);
    pf_buf_add(out, bytes, (size_t)len);
    (void)BIO_reset(bio);
}

static pf_err issue(const pf_certificate_request *request, GENERAL_NAMES *names, EVP_PKEY *key, pf_buf *cert_pem,
                    pf_buf *key_pem, pf_why *why)
{
    X509 *certificate = pf_must(X509_new());
    BIO *bio = pf_must(BIO_new(BIO_s_secmem()));

    /* With no digest named, OpenSSL takes the one that suits the key; Ed25519 allows no other choice. */
    bool done = fill(certificate, request, names, key) && X509_sign(certificate, key, NULL) > 0 &&
                PEM_write_bio_X509(bio, certificate);
    drain_into(bio, cert_pem);
    if (done && key_pem) {
        done = PEM_write_bio_PrivateKey(bio, key, NULL, NULL, 0, NULL, NULL);
        drain_into(bio, key_pem);
    }
    BIO_free(bio);
    X509_free(certificate);

    if (!done) {
        const char *reason = ERR_reason_error_string(ERR_peek_error());
        return pf_fail(why, PF_ECRYPTO, "cannot make the certificate: %s", reason ? reason : "OpenSSL failed");
    }
    return PF_OK;
}

pf_err pf_certificate_make(const pf_certificate_request *request, pf_buf *cert_pem, pf_buf *key_pem, pf_why *why)
{
    if (request->days == 0 || request->days > MAX_DAYS) {
        return pf_fail(why, PF_EINVAL, "a certificate must last from 1 to %d days", MAX_DAYS);
    }
    GENERAL_NAMES *names = pf_must(GENERAL_NAMES_new());
    EVP_PKEY *key = NULL;

    pf_err err = collect_names(request, names, why);
    if (err == PF_OK) {
        err = obtain_key(request->key_pem, &key, why);
    }
    if (err == PF_OK) {
        ERR_clear_error();
        err = issue(request, names, key, cert_pem, key_pem, why);
    }
    EVP_PKEY_free(key);
    GENERAL_NAMES_free(names);
    ERR_clear_error();
    return err;
}

static void find_contact(const X509 *certificate, char *out, size_t size)
{
    GENERAL_NAMES *names = X509_get_ext_d2i(certificate, NID_subject_alt_name, NULL, NULL);

    for (int i = 0; i < sk_GENERAL_NAME_num(names) && out[0] == '\0'; i++) {
        int type;
        const ASN1_STRING *value = GENERAL_NAME_get0_value(sk_GENERAL_NAME_value(names, i), &type);
        if (type == GEN_EMAIL || type == GEN_URI) {
            pf_str text = {(const char *)ASN1_STRING_get0_data(value), (size_t)ASN1_STRING_length(value)};
            const char *scheme = type == GEN_EMAIL ? "mailto:" : "";
            if (is_name(text) && strlen(scheme) + text.len < size) {
                snprintf(out, size, "%s%.*s", scheme, PF_STR_ARG(text));
            }
        }
    }
    GENERAL_NAMES_free(names);
}

void pf_certificate_identify(const X509 *certificate, pf_certificate_identity *identity)
{
    *identity = (pf_certificate_identity){0};

    unsigned char *der = NULL;
    int der_len = i2d_X509_PUBKEY(X509_get_X509_PUBKEY(certificate), &der);
    unsigned char hash[SHA256_DIGEST_LENGTH];
    if (der_len > 0 && SHA256(der, (size_t)der_len, hash)) {
        char text[PF_BASE64_SIZE(sizeof hash)];
        pf_str_copy(identity->key_hash, sizeof identity->key_hash,
                    (pf_str){text, pf_base64url_encode(text, hash, sizeof hash)});
    }
    OPENSSL_free(der);
    find_contact(certificate, identity->contact, sizeof identity->contact);
    ERR_clear_error();
}

X509 *pf_certificate_parse(pf_str pem)
{
    BIO *bio = read_from(pem);
    X509 *certificate = PEM_read_bio_X509(bio, NULL, NULL, "");
    BIO_free(bio);
    ERR_clear_error();
    return certificate;
}
