#include "posh/document.h"

#include "base/mem.h"
#include "net/certificate.h"
#include "support/suite.h"

#define SHA1 "AAAAAAAAAAAAAAAAAAAAAAAAAAA="
#define SHA256_UNPADDED "+/AAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAA"
#define FINGERPRINTS "'fingerprints': [{'sha-256': '" SHA256_UNPADDED "='}]"

static pf_posh_document document;
static pf_why why;

/* Takes JSON with single quotes. */
static pf_err parse(const char *text, bool allow_sha1)
{
    char *json = pf_strdup(text);
    for (char *quote = json; (quote = strchr(quote, '\''));) {
        *quote = '"';
    }
    pf_err err = pf_posh_parse(pf_str_of(json), allow_sha1, &document, &why);
    free(json);
    return err;
}

static X509 *new_certificate(void)
{
    pf_buf pem = {0};
    assert_ok(pf_certificate_make(&(pf_certificate_request){.days = 1}, &pem, NULL, NULL));
    X509 *certificate = pf_certificate_parse(pf_buf_str(&pem));
    pf_buf_deinit(&pem);
    return certificate;
}

static const struct {
    const char *json, *cause;
} invalid[] = {
    {"", "not JSON"},
    {"{" FINGERPRINTS ", 'expires': 1} x", "not JSON"},
    {"[]", "an object"},
    {"{'expires': 60}", "either"},
    {"{" FINGERPRINTS ", 'url': 'https://a.example/', 'expires': 60}", "never both"},
    {"{" FINGERPRINTS "}", "expires"},
    {"{" FINGERPRINTS ", 'expires': 0}", "expires"},
    {"{" FINGERPRINTS ", 'expires': -1}", "expires"},
    {"{" FINGERPRINTS ", 'expires': 1.5}", "expires"},
    {"{" FINGERPRINTS ", 'expires': '60'}", "expires"},
    {"{'url': 'https://a.example/'}", "expires"},
    {"{'url': 'https://a.example/', 'expires': 0}", "expires"},
    {"{'url': 'https://a.example/', 'expires': -5}", "expires"},
    {"{'url': 'http://a.example/', 'expires': 60}", "must be https"},
    {"{'url': '/relative', 'expires': 60}", "url"},
    {"{'url': 'https://a.example/\\u0000', 'expires': 60}", "url"},
    {"{'url': 7, 'expires': 60}", "string"},
    {"{'fingerprints': {}, 'expires': 60}", "array"},
    {"{'fingerprints': [], 'expires': 60}", "at least one member"},
    {"{'fingerprints': [{}], 'expires': 60}", "at least one hash"},
    {"{'fingerprints': ['x'], 'expires': 60}", "at least one hash"},
    {"{'fingerprints': [{'md5': 'AA=='}], 'expires': 60}", "no sha-256"},
    {"{'fingerprints': [{'sha-1': '" SHA1 "'}], 'expires': 60}", "sha-1 is not allowed"},
    {"{'fingerprints': [{'sha-256': '" SHA1 "'}], 'expires': 60}", "32 bytes"},
    {"{'fingerprints': [{'sha-256': ''}], 'expires': 60}", "32 bytes"},
    {"{'fingerprints': [{'sha-256': '-_AAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAA'}], 'expires': 60}",
     "standard base64"},
    {"{'fingerprints': [{'sha-256': 'AAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAB='}], 'expires': 60}",
     "standard base64"},
};

START_TEST(a_document_that_breaks_a_rule_is_refused_with_that_rule)
{
    ck_assert_int_eq(parse(invalid[_i].json, false), PF_EINVAL);
    assert_contains(why.text, invalid[_i].cause);
}
END_TEST

START_TEST(padding_is_optional_and_the_unknown_is_ignored)
{
    assert_ok(parse("{'fingerprints': [{'sha3-256': 1}, {'SHA-256': '" SHA256_UNPADDED "'}], 'expires': 1e30, 'x': 1}",
                    false));
    ck_assert_uint_eq(document.fingerprints.count, 1);
    ck_assert_str_eq(document.fingerprints.items[0].base64, SHA256_UNPADDED "=");
    ck_assert_uint_eq(document.expires_s, UINT32_MAX);
}
END_TEST

START_TEST(sha1_needs_consent_and_never_overrules_a_stronger_hash)
{
    assert_ok(parse("{'fingerprints': [{'sha-1': '" SHA1 "'}, {'sha-256': '" SHA256_UNPADDED "', 'sha-1': '" SHA1
                    "'}], 'expires': 1}",
                    true));
    ck_assert_uint_eq(document.fingerprints.count, 2);
    ck_assert_int_eq(document.fingerprints.items[0].hash, PF_POSH_SHA1);
    ck_assert_int_eq(document.fingerprints.items[1].hash, PF_POSH_SHA256);
}
END_TEST

START_TEST(every_listed_certificate_matches_under_every_hash_and_no_other_does)
{
    X509 *certificates[] = {new_certificate(), new_certificate(), new_certificate()};
    for (pf_posh_hash hash = 0; hash < PF_POSH_HASH_COUNT; hash++) {
        pf_buf json = {0};
        pf_posh_write_fingerprints(certificates, 2, 1U << hash, 60, &json);
        assert_ok(pf_posh_parse(pf_buf_str(&json), true, &document, NULL));
        ck_assert_int_eq(pf_posh_match(&document.fingerprints, certificates[0]), 0);
        ck_assert_int_eq(pf_posh_match(&document.fingerprints, certificates[1]), 1);
        ck_assert_int_eq(pf_posh_match(&document.fingerprints, certificates[2]), -1);
        pf_buf_deinit(&json);
    }
    for (size_t i = 0; i < PF_COUNT(certificates); i++) {
        X509_free(certificates[i]);
    }
}
END_TEST

START_TEST(the_number_of_fingerprints_is_bounded)
{
    X509 *certificates[PF_POSH_MAX_FINGERPRINTS + 1] = {new_certificate()};
    for (size_t i = 1; i < PF_COUNT(certificates); i++) {
        certificates[i] = certificates[0];
    }
    for (size_t extra = 0; extra <= 1; extra++) {
        pf_buf json = {0};
        pf_posh_write_fingerprints(certificates, PF_POSH_MAX_FINGERPRINTS + extra, 1U << PF_POSH_SHA512, 60, &json);
        ck_assert_int_eq(pf_posh_parse(pf_buf_str(&json), false, &document, NULL), extra ? PF_EINVAL : PF_OK);
        pf_buf_deinit(&json);
    }
    X509_free(certificates[0]);
}
END_TEST

START_TEST(documents_are_sought_at_the_paths_of_the_rfc_and_the_draft)
{
    pf_posh_source source;
    assert_ok(pf_posh_locate("push.example", NULL, NULL, &source, NULL));
    ck_assert_str_eq(source.rfc_url, "https://push.example/.well-known/posh/webpush.json");
    ck_assert_str_eq(source.draft_url, "https://push.example/.well-known/posh.webpush.json");

    assert_ok(pf_posh_locate("push.example", "https://www.example:8443/", "_xmpp-server._tcp", &source, NULL));
    ck_assert_str_eq(source.rfc_url, "https://www.example:8443/.well-known/posh/xmpp-server.json");
    ck_assert_str_eq(source.draft_url, "https://www.example:8443/.well-known/posh._xmpp-server._tcp.json");

    assert_ok(pf_posh_locate("push.example", NULL, "_._tcp", &source, NULL));
    ck_assert_int_eq(pf_posh_locate("a.example", "http://a.example", NULL, &source, NULL), PF_EINVAL);
    ck_assert_int_eq(pf_posh_locate("a.example", "https://a.example/x", NULL, &source, NULL), PF_EINVAL);
    ck_assert_int_eq(pf_posh_locate("a.example", NULL, "../x", &source, NULL), PF_EINVAL);
    ck_assert_int_eq(pf_posh_locate("a.example", NULL, "", &source, NULL), PF_EINVAL);
}
END_TEST

START_TEST(redirects_may_be_relative_but_lead_only_to_https)
{
    static const char *const cases[][2] = {
        {"https://b.example/x", "https://b.example/x"},
        {"//b.example/x", "https://b.example/x"},
        {"/x?a:b", "https://a.example:8443/x?a:b"},
        {"x", "https://a.example:8443/dir/x"},
        {"?x", "https://a.example:8443/dir/doc?x"},
        {"http://b.example/x", NULL},
        {"file:x", NULL},
        {"https://me@b.example/", NULL},
        {"", NULL},
    };
    for (size_t i = 0; i < PF_COUNT(cases); i++) {
        pf_buf url = {0};
        pf_err err = pf_posh_follow(PF_STR("https://a.example:8443/dir/doc?q/r"), pf_str_of(cases[i][0]), &url, NULL);
        ck_assert_pstr_eq(err == PF_OK ? pf_buf_text(&url) : NULL, cases[i][1]);
        pf_buf_deinit(&url);
    }
}
END_TEST

void add_tests(TCase *tests)
{
    tcase_add_loop_test(tests, a_document_that_breaks_a_rule_is_refused_with_that_rule, 0, PF_COUNT(invalid));
    tcase_add_test(tests, padding_is_optional_and_the_unknown_is_ignored);
    tcase_add_test(tests, sha1_needs_consent_and_never_overrules_a_stronger_hash);
    tcase_add_test(tests, every_listed_certificate_matches_under_every_hash_and_no_other_does);
    tcase_add_test(tests, the_number_of_fingerprints_is_bounded);
    tcase_add_test(tests, documents_are_sought_at_the_paths_of_the_rfc_and_the_draft);
    tcase_add_test(tests, redirects_may_be_relative_but_lead_only_to_https);
}
