#include <openssl/pem.h>
#include <openssl/x509v3.h>

#include "base/mem.h"
#include "net/certificate.h"
#include "support/suite.h"

static X509 *make(pf_certificate_request request, pf_buf *key_pem)
{
    pf_buf pem = {0};
    request.days = 30;
    assert_ok(pf_certificate_make(&request, &pem, key_pem, NULL));
    X509 *certificate = pf_certificate_parse(pf_buf_str(&pem));
    pf_buf_deinit(&pem);
    ck_assert_int_eq(X509_self_signed(certificate, 1), 1);
    return certificate;
}

static pf_certificate_identity identity_of(pf_certificate_request request, pf_buf *key_pem)
{
    pf_certificate_identity identity;
    X509 *certificate = make(request, key_pem);
    pf_certificate_identify(certificate, &identity);
    X509_free(certificate);
    return identity;
}

START_TEST(renewing_with_the_same_key_keeps_the_identity)
{
    pf_buf key = {0};
    pf_certificate_identity first = identity_of((pf_certificate_request){.contact = "mailto:ops@example.com"}, &key);
    pf_certificate_identity renewed =
        identity_of((pf_certificate_request){.contact = "https://example.com/ops", .key_pem = pf_buf_str(&key)}, NULL);
    pf_certificate_identity other = identity_of((pf_certificate_request){0}, NULL);

    ck_assert_str_eq(first.contact, "mailto:ops@example.com");
    ck_assert_str_eq(renewed.contact, "https://example.com/ops");
    ck_assert_str_eq(other.contact, "");
    ck_assert_str_eq(first.key_hash, renewed.key_hash);
    ck_assert_str_ne(first.key_hash, other.key_hash);
    pf_buf_wipe(&key);
}
END_TEST

START_TEST(keys_of_other_types_can_be_certified)
{
    EVP_PKEY *key = _i == 0 ? EVP_PKEY_Q_keygen(NULL, NULL, "ED25519") : EVP_RSA_gen(1024);
    BIO *bio = BIO_new(BIO_s_mem());
    PEM_write_bio_PrivateKey(bio, key, NULL, NULL, 0, NULL, NULL);
    char *pem;
    size_t len = BIO_get_mem_data(bio, &pem);

    X509 *certificate = make((pf_certificate_request){.key_pem = {pem, len}}, NULL);
    ck_assert_int_eq(X509_check_private_key(certificate, key), 1);
    X509_free(certificate);
    BIO_free(bio);
    EVP_PKEY_free(key);
}
END_TEST

START_TEST(a_servers_certificate_names_its_hosts_and_can_sign_no_other)
{
    const char *hosts[] = {"push.example", "::1"};
    X509 *certificate = make((pf_certificate_request){.hosts = hosts, .host_count = PF_COUNT(hosts)}, NULL);

    ck_assert_int_eq(X509_check_host(certificate, "push.example", 0, 0, NULL), 1);
    ck_assert_int_eq(X509_check_host(certificate, "other.example", 0, 0, NULL), 0);
    ck_assert_int_eq(X509_check_ip_asc(certificate, "::1", 0), 1);
    ck_assert_int_eq(X509_check_ca(certificate), 0);
    X509_free(certificate);
}
END_TEST

static const struct {
    pf_certificate_request request;
    const char *complaint;
} refusals[] = {
    {{.days = 0}, "days"},
    {{.days = 1, .contact = "ops@example.com"}, "contact"},
    {{.days = 1, .contact = "mailto:ops"}, "contact"},
    {{.days = 1, .contact = "mailto: ops@example.com"}, "contact"},
    {{.days = 1, .contact = "https://"}, "contact"},
    {{.days = 1, .key_pem = {"junk", 4}}, "private key"},
};

START_TEST(a_bad_request_is_refused_by_name)
{
    pf_buf pem = {0};
    pf_why why;

    ck_assert_int_eq(pf_certificate_make(&refusals[_i].request, &pem, NULL, &why), PF_EINVAL);
    assert_contains(why.text, refusals[_i].complaint);
    ck_assert_ptr_null(pf_certificate_parse(pf_buf_str(&pem)));
}
END_TEST

void add_tests(TCase *tests)
{
    tcase_add_test(tests, renewing_with_the_same_key_keeps_the_identity);
    tcase_add_loop_test(tests, keys_of_other_types_can_be_certified, 0, 2);
    tcase_add_test(tests, a_servers_certificate_names_its_hosts_and_can_sign_no_other);
    tcase_add_loop_test(tests, a_bad_request_is_refused_by_name, 0, PF_COUNT(refusals));
}
