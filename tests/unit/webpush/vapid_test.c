#include "webpush/vapid.h"

#include <openssl/err.h>

#include "base/mem.h"
#include "webpush/key.h"
#include "webpush/vectors.h"

/* RFC 8292 §2.4. */
#define EXAMPLE_JWT \
    "eyJ0eXAiOiJKV1QiLCJhbGciOiJFUzI1NiJ9.eyJhdWQiOiJodHRwczovL3B1c2guZXhhbXBsZS5uZXQiLCJleHAiOjE0NTM1MjM3NjgsInN1" \
    "YiI6Im1haWx0bzpwdXNoQGV4YW1wbGUuY29tIn0.i3CYb7t4xfxCDquptFOepC9GAu_HLGkMlMuCGSK2rpiUfnK9ojFwDXb1JrErtmysazNjj" \
    "vW2L9OkSSHzvoD1oA"
#define EXAMPLE_KEY "BA1Hxzyi1RUM1b5wjxsn7nGxAszw2u61m164i3MrAIxHF6YK5h4SDYic-dRuU_RCPCfA5aq9ojSwk5Y2EmClBPs"
#define EXAMPLE_AUDIENCE PF_STR("https://push.example.net")
#define ES256 "{\"alg\":\"ES256\"}"

enum {
    EXAMPLE_EXPIRY_S = 1453523768
};

static pf_vapid_credentials credentials;
static pf_vapid_claims claims;
static pf_why why;

static pf_err verify_example_at(int64_t now_s)
{
    return pf_vapid_verify(&credentials, EXAMPLE_AUDIENCE, now_s, &claims, &why);
}

static const struct {
    const char *authorization, *crypto_key;
    pf_err expected;
} headers[] = {
    {"vapid t=" EXAMPLE_JWT ", k=" EXAMPLE_KEY, NULL, PF_OK},
    {"VAPID  K = \"" EXAMPLE_KEY "=\",realm=\"a\\\", t=b\",,tt=1,T=" EXAMPLE_JWT " ", NULL, PF_OK},
    {"WebPush " EXAMPLE_JWT, "dh=BA;p256ecdsa=" EXAMPLE_KEY, PF_OK},
    {"Bearer " EXAMPLE_JWT, "keyid=a; dh=BA, p256ecdsa=\"" EXAMPLE_KEY "\"", PF_OK},
    {NULL, NULL, PF_ENOTFOUND},
    {"Basic YTpi", NULL, PF_ENOTFOUND},
    {"Bearer tk_123", NULL, PF_ENOTFOUND},
    {"vapidt=" EXAMPLE_JWT ", k=" EXAMPLE_KEY, NULL, PF_ENOTFOUND},
    {"vapid", NULL, PF_EINVAL},
    {"vapid k=" EXAMPLE_KEY, NULL, PF_EINVAL},
    {"vapid t=" EXAMPLE_JWT, "p256ecdsa=" EXAMPLE_KEY, PF_EINVAL},
    {"vapid t=" EXAMPLE_JWT ", k=BA1H", NULL, PF_EINVAL},
    {"WebPush " EXAMPLE_JWT, "dh=" EXAMPLE_KEY, PF_EINVAL},
};

START_TEST(credentials_are_read_in_every_scheme_and_order)
{
    pf_err err =
        pf_vapid_parse(pf_str_of(headers[_i].authorization), pf_str_of(headers[_i].crypto_key), &credentials, NULL);

    ck_assert_int_eq(err, headers[_i].expected);
    if (!err) {
        assert_ok(verify_example_at(EXAMPLE_EXPIRY_S - 3600));
        ck_assert_int_eq(claims.expires_s, EXAMPLE_EXPIRY_S);
        ck_assert_str_eq(claims.subject, "mailto:push@example.com");
    }
}
END_TEST

static void load_example(void)
{
    credentials.token = PF_STR(EXAMPLE_JWT);
    decode(EXAMPLE_KEY, credentials.key, sizeof credentials.key);
}

START_TEST(token_is_valid_for_exactly_the_day_before_it_expires)
{
    load_example();
    assert_ok(verify_example_at(EXAMPLE_EXPIRY_S));
    assert_ok(verify_example_at(EXAMPLE_EXPIRY_S - 86400));
    ck_assert_int_eq(verify_example_at(EXAMPLE_EXPIRY_S + 1), PF_EINVAL);
    assert_contains(why.text, "expired");
    ck_assert_int_eq(verify_example_at(EXAMPLE_EXPIRY_S - 86401), PF_EINVAL);
    assert_contains(why.text, "24 hours");
}
END_TEST

START_TEST(altered_token_or_other_key_is_refused)
{
    char token[] = EXAMPLE_JWT;

    load_example();
    credentials.token.ptr = token;
    /* The last character has spare bits. */
    for (size_t i = 0; i < sizeof token - 2; i++) {
        char original = token[i];
        token[i] = original == 'A' ? 'B' : 'A';
        ck_assert_msg(verify_example_at(EXAMPLE_EXPIRY_S) != PF_OK, "character %zu", i);
        token[i] = original;
    }
    *strchr(token, '_') = '/';
    ck_assert_int_ne(verify_example_at(EXAMPLE_EXPIRY_S), PF_OK);

    load_example();
    decode(RFC_SENDER_PUBLIC, credentials.key, sizeof credentials.key);
    ck_assert_int_eq(verify_example_at(EXAMPLE_EXPIRY_S), PF_ECRYPTO);
    credentials.key[5] ^= 1;
    ck_assert_int_eq(verify_example_at(EXAMPLE_EXPIRY_S), PF_EINVAL);
    ck_assert_uint_eq(ERR_peek_error(), 0);
}
END_TEST

static const struct {
    const char *header, *body;
    const char *fault; /* or NULL */
} signed_tokens[] = {
    {ES256, "{\"aud\":[1,\"https://b\",\"https://a\"],\"exp\":1000.5,\"sub\":7}", NULL},
    {ES256, "{\"aud\":[\"https://b\"],\"exp\":1000}", "aud"},
    {ES256, "{\"aud\":{\"x\":\"https://a\"},\"exp\":1000}", "aud"},
    {ES256, "{\"aud\":\"https://a/\",\"exp\":1000}", "aud"},
    {ES256, "{\"exp\":1000}", "aud"},
    {ES256, "{\"aud\":\"https://a\"}", "exp"},
    {ES256, "{\"aud\":\"https://a\",\"exp\":\"1000\"}", "exp"},
    {ES256, "{\"aud\":\"https://a\",\"exp\":1e999}", "24 hours"},
    {ES256, "[]", "claims"},
    {"{\"alg\":\"none\"}", "{\"aud\":\"https://a\",\"exp\":1000}", "ES256"},
    {"{\"alg\":\"HS256\"}", "{\"aud\":\"https://a\",\"exp\":1000}", "ES256"},
    {"{\"alg\":\"ES256\",\"crit\":[\"x\"]}", "{\"aud\":\"https://a\",\"exp\":1000}", "crit"},
    {"ES256", "{\"aud\":\"https://a\",\"exp\":1000}", "header"},
};

START_TEST(well_signed_token_is_judged_on_its_contents)
{
    uint8_t signature[PF_SIGNATURE_LEN];
    pf_buf jwt = {0};
    pf_key *key;

    assert_ok(pf_key_generate(&key, NULL));
    pf_buf_add_base64url(&jwt, signed_tokens[_i].header, strlen(signed_tokens[_i].header));
    pf_buf_add_char(&jwt, '.');
    pf_buf_add_base64url(&jwt, signed_tokens[_i].body, strlen(signed_tokens[_i].body));
    assert_ok(pf_key_sign(key, pf_buf_str(&jwt), signature, NULL));
    pf_buf_add_char(&jwt, '.');
    pf_buf_add_base64url(&jwt, signature, sizeof signature);
    credentials.token = pf_buf_str(&jwt);
    memcpy(credentials.key, pf_key_point(key), sizeof credentials.key);

    pf_err err = pf_vapid_verify(&credentials, PF_STR("https://a"), 900, &claims, &why);
    ck_assert_int_eq(err, signed_tokens[_i].fault ? PF_EINVAL : PF_OK);
    if (signed_tokens[_i].fault) {
        assert_contains(why.text, signed_tokens[_i].fault);
    }
    pf_buf_deinit(&jwt);
    pf_key_free(key);
}
END_TEST

START_TEST(signed_claims_have_the_unicode_origin_and_extras_override_nothing)
{
    pf_key *key;
    pf_origin origin;
    pf_buf jwt = {0};
    char body[256];
    size_t len;

    assert_ok(pf_key_generate(&key, NULL));
    assert_ok(pf_url_parse(PF_STR("https://xn--bcher-kva.example:8443/p"), &origin, NULL, NULL));
    pf_vapid_request request = {key, &origin, "mailto:\"a\"@example.com",
                                "{\"aud\":1, \"x\":[{}], \"\\u0065xp\":2, \"sub\":3}", 1000};
    ck_assert_int_eq(pf_vapid_sign(&request, 1001, &jwt, NULL), PF_EINVAL);
    ck_assert_uint_eq(jwt.len, 0);
    assert_ok(pf_vapid_sign(&request, 900, &jwt, NULL));

    pf_str rest = pf_buf_str(&jwt);
    assert_str(pf_str_cut(&rest, '.'), "eyJ0eXAiOiJKV1QiLCJhbGciOiJFUzI1NiJ9");
    assert_ok(pf_base64_decode(pf_str_cut(&rest, '.'), body, sizeof body, &len));
    assert_str(
        ((pf_str){body, len}),
        "{\"aud\":\"https://bücher.example:8443\",\"exp\":1000,\"sub\":\"mailto:\\\"a\\\"@example.com\",\"x\":[{}]}");
    pf_buf_deinit(&jwt);
    pf_key_free(key);
}
END_TEST

START_TEST(extra_claims_must_be_a_small_object_without_reserved_names)
{
    char large[PF_MAX_CLAIMS_LEN + 2] = "{}";

    assert_ok(pf_vapid_check_claims("{\"team\":{\"aud\":1}}", NULL));
    ck_assert_int_eq(pf_vapid_check_claims("{\"a\":1,\"sub\":1}", &why), PF_EINVAL);
    assert_contains(why.text, "\"sub\"");
    ck_assert_int_eq(pf_vapid_check_claims("[]", NULL), PF_EINVAL);
    ck_assert_int_eq(pf_vapid_check_claims("", NULL), PF_EINVAL);
    memset(large + 2, ' ', PF_MAX_CLAIMS_LEN - 2);
    assert_ok(pf_vapid_check_claims(large, NULL));
    large[PF_MAX_CLAIMS_LEN] = ' ';
    ck_assert_int_eq(pf_vapid_check_claims(large, NULL), PF_EINVAL);
}
END_TEST

static const struct {
    const char *subject;
    bool legal, suits_apple;
} subjects[] = {
    {"mailto:ops@example.com", true, true},
    {"mailto:ops@example.org?subject=a.test", true, true},
    {"https://example.org/contact.test", true, true},
    {"https://192.0.2.1", true, true},
    {"mailto:ops@home.arpa", true, true},
    {"mailto: ops@example.com", true, false},
    {"mailto:<ops@example.com>", true, false},
    {"mailto:ops@localhost", true, false},
    {"https://localhost:8443", true, false},
    {"mailto:ops@corp.LOCAL", true, false},
    {"https://a.test.", true, false},
    {"mailto:ops@a.internal", true, false},
    {"ops@example.com", false, false},
    {"http://example.com", false, false},
    {"https://", false, false},
    {"mailto:ops", false, false},
    {"mailto:@example.com", false, false},
    {"mailto:ops@example.com\n", false, false},
    {"", false, false},
    {NULL, false, false},
};

START_TEST(subject_is_checked_and_warned_about)
{
    ck_assert_int_eq(pf_vapid_check_subject(subjects[_i].subject, NULL), subjects[_i].legal ? PF_OK : PF_EINVAL);
    ck_assert_int_eq(pf_vapid_subject_warning(subjects[_i].subject) == NULL, subjects[_i].suits_apple);
}
END_TEST

void add_tests(TCase *tests)
{
    tcase_add_loop_test(tests, credentials_are_read_in_every_scheme_and_order, 0, PF_COUNT(headers));
    tcase_add_test(tests, token_is_valid_for_exactly_the_day_before_it_expires);
    tcase_add_test(tests, altered_token_or_other_key_is_refused);
    tcase_add_loop_test(tests, well_signed_token_is_judged_on_its_contents, 0, PF_COUNT(signed_tokens));
    tcase_add_test(tests, signed_claims_have_the_unicode_origin_and_extras_override_nothing);
    tcase_add_test(tests, extra_claims_must_be_a_small_object_without_reserved_names);
    tcase_add_loop_test(tests, subject_is_checked_and_warned_about, 0, PF_COUNT(subjects));
}
