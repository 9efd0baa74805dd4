#include <pushfan/pushfan.h>

#include "base/clock.h"
#include "base/mem.h"
#include "webpush/ece.h"
#include "webpush/vapid.h"
#include "webpush/vectors.h"

static pf_encryptor *encryptor;
static pf_subscription_keys keys;
static pf_key *key;
static pf_why why;

static void set_up(void)
{
    unsetenv("PUSHFAN_CRYPTO");
    encryptor = pf_encryptor_new();
    assert_ok(pf_subscription_keys_parse(RFC_BROWSER_PUBLIC, RFC_AUTH "==", &keys, NULL));
    assert_ok(pf_key_generate(&key, NULL));
}

static void tear_down(void)
{
    pf_encryptor_free(encryptor);
    pf_key_free(key);
}

static void check_decrypts(pf_ece *browser, const pf_encryption *message)
{
    uint8_t private_key[PF_P256_SECRET_LEN];
    pf_opening opening = {private_key, keys.p256dh, keys.auth, .body = {message->body, message->body_len}};
    pf_buf payload = {0};

    decode(RFC_BROWSER_PRIVATE, private_key, sizeof private_key);
    assert_ok(message->result);
    assert_ok(pf_ece_open(browser, &opening, &payload, NULL));
    ck_assert(pf_str_eq(pf_buf_str(&payload), (pf_str){message->payload, message->payload_len}));
    pf_buf_deinit(&payload);
}

START_TEST(message_needs_exactly_its_padded_length_plus_the_overhead)
{
    uint8_t body[20 + PF_ENCRYPT_OVERHEAD];
    pf_encryption message = {&keys, "hello", 5, 20, body, .body_size = sizeof body};
    pf_ece *browser = pf_ece_new(PF_CRYPTO_OPENSSL);

    assert_ok(pf_encrypt(encryptor, &message, NULL));
    ck_assert_uint_eq(message.body_len, sizeof body);
    check_decrypts(browser, &message);
    ck_assert_str_ne(pf_encryptor_backend(encryptor), "auto");

    message.body_size--;
    ck_assert_int_eq(pf_encrypt(encryptor, &message, &why), PF_ETOOBIG);
    ck_assert_uint_eq(message.body_len, 0);
    assert_contains(why.text, "needs 123 bytes");

    message.body_size++;
    keys.p256dh[9] ^= 1;
    ck_assert_int_eq(pf_encrypt(encryptor, &message, &why), PF_EINVAL);
    assert_contains(why.text, "p256dh");
    pf_ece_free(browser);
}
END_TEST

START_TEST(failures_in_a_batch_affect_no_other_message)
{
    static const char text[PF_ENCRYPT_MAX_PAYLOAD + 1] = RFC_PLAINTEXT;
    static const pf_subscription_keys off_curve = {.p256dh = {4}};
    static pf_encryption messages[100];
    static uint8_t bodies[PF_COUNT(messages)][PF_ENCRYPT_MAX_BODY + 1];
    pf_ece *browser = pf_ece_new(PF_CRYPTO_OPENSSL);

    for (size_t i = 0; i < PF_COUNT(messages); i++) {
        messages[i] = (pf_encryption){&keys, i ? text : NULL, i, 0, bodies[i], .body_size = sizeof bodies[i]};
    }
    messages[2].payload_len = PF_ENCRYPT_MAX_PAYLOAD;
    messages[3].payload_len = PF_ENCRYPT_MAX_PAYLOAD + 1;
    messages[70].keys = &off_curve;

    ck_assert_uint_eq(pf_encrypt_batch(encryptor, messages, PF_COUNT(messages)), PF_COUNT(messages) - 2);
    ck_assert_int_eq(messages[3].result, PF_ETOOBIG);
    ck_assert_int_eq(messages[70].result, PF_EINVAL);
    for (size_t i = 0; i < PF_COUNT(messages); i++) {
        if (i != 3 && i != 70) {
            check_decrypts(browser, &messages[i]);
        }
    }
    ck_assert_uint_eq(pf_encrypt_batch(encryptor, NULL, 0), 0);
    pf_ece_free(browser);
}
END_TEST

static void check_backend(pf_encryptor *made, const char *expected)
{
    ck_assert_str_eq(pf_encryptor_backend(made), expected);
    pf_encryptor_free(made);
}

START_TEST(a_call_chooses_the_back_end_whatever_the_variable_says)
{
    pf_encryptor *made = encryptor;

    setenv("PUSHFAN_CRYPTO", "portable", 1);
    for (pf_crypto crypto = PF_CRYPTO_OPENSSL; crypto <= PF_CRYPTO_IFMA; crypto++) {
        pf_err err = pf_encryptor_new_with(pf_crypto_name(crypto), &made, &why);
        if (pf_crypto_supported(crypto)) {
            assert_ok(err);
            check_backend(made, pf_crypto_name(crypto));
        } else {
            ck_assert(err == PF_EINVAL && !made);
            assert_contains(why.text, "this CPU cannot run");
        }
    }
    assert_ok(pf_encryptor_new_with("auto", &made, NULL));
    check_backend(made, pf_encryptor_backend(encryptor));
    ck_assert(pf_encryptor_new_with("fast", &made, &why) == PF_EINVAL && !made);
    assert_contains(why.text, "must be auto, openssl");
}
END_TEST

START_TEST(the_variable_chooses_the_back_end_and_a_wrong_name_gives_openssl)
{
    pf_encryptor *made;

    setenv("PUSHFAN_CRYPTO", "", 1);
    check_backend(pf_encryptor_new(), pf_encryptor_backend(encryptor));
    setenv("PUSHFAN_CRYPTO", "OpenSSL", 1);
    check_backend(pf_encryptor_new(), "openssl");
    setenv("PUSHFAN_CRYPTO", "portable", 1);
    check_backend(pf_encryptor_new(), "portable");
    assert_ok(pf_encryptor_new_with(NULL, &made, NULL));
    check_backend(made, "portable");

    setenv("PUSHFAN_CRYPTO", "opensll", 1);
    check_backend(pf_encryptor_new(), "openssl");
    ck_assert_int_eq(pf_encryptor_new_with(NULL, &made, NULL), PF_EINVAL);
    ck_assert_int_eq(pf_encryptor_new_with(NULL, &made, &why), PF_EINVAL);
    assert_contains(why.text, "PUSHFAN_CRYPTO: ");
}
END_TEST

START_TEST(bad_subscription_key_is_named)
{
    char off_curve[] = RFC_BROWSER_PUBLIC;
    off_curve[10] = 'A';
    const char *const cases[][3] = {
        {RFC_AUTH, RFC_BROWSER_PUBLIC, "p256dh is 16 bytes"},
        {RFC_BROWSER_PUBLIC, RFC_BROWSER_PUBLIC, "auth is 65 bytes"},
        {RFC_BROWSER_PUBLIC, NULL, "auth is 0 bytes"},
        {"?", RFC_AUTH, "p256dh is not base64"},
        {off_curve, RFC_AUTH, "point on P-256"},
    };
    for (size_t i = 0; i < PF_COUNT(cases); i++) {
        ck_assert_int_eq(pf_subscription_keys_parse(cases[i][0], cases[i][1], &keys, &why), PF_EINVAL);
        assert_contains(why.text, cases[i][2]);
    }
}
END_TEST

START_TEST(authorization_verifies_for_the_endpoint_origin)
{
    static const char endpoint[] = "https://Push.example:443/p/1";
    pf_token_options options = {"mailto:ops@example.com", "{\"team\":\"a\"}", 3600};
    char origin[PF_ENDPOINT_ORIGIN_SIZE];
    pf_authorization authorization;
    pf_vapid_credentials credentials;
    pf_vapid_claims claims;
    int64_t before_s = pf_wall_ms() / 1000;

    assert_ok(pf_endpoint_origin(endpoint, origin, NULL));
    ck_assert_str_eq(origin, "https://push.example");
    assert_ok(pf_authorize(key, endpoint, _i ? &options : NULL, &authorization, NULL));
    assert_ok(pf_vapid_parse(pf_str_of(authorization.value), (pf_str){0}, &credentials, NULL));
    assert_ok(pf_vapid_verify(&credentials, pf_str_of(origin), before_s, &claims, NULL));
    ck_assert_str_eq(claims.subject, _i ? options.subject : "");
    ck_assert_int_eq(claims.expires_s, authorization.expires_s);

    int64_t signed_s = claims.expires_s - (_i ? 3600 : 43200);
    ck_assert(signed_s >= before_s && signed_s <= pf_wall_ms() / 1000);
}
END_TEST

START_TEST(bad_endpoint_or_option_is_refused)
{
    static const pf_token_options bad[] = {
        {.subject = "ops@example.com"}, {.claims = "{\"exp\":1}"}, {.lifetime_s = 86401}};
    char origin[PF_ENDPOINT_ORIGIN_SIZE];
    pf_authorization authorization;

    for (size_t i = 0; i < PF_COUNT(bad); i++) {
        ck_assert_int_eq(pf_authorize(key, "https://push.example/1", &bad[i], &authorization, NULL), PF_EINVAL);
    }
    assert_ok(
        pf_authorize(key, "https://push.example/1", &(pf_token_options){.lifetime_s = 86400}, &authorization, NULL));
    ck_assert_int_eq(pf_authorize(key, "push.example/1", NULL, &authorization, NULL), PF_EINVAL);
    ck_assert_int_eq(pf_endpoint_origin(NULL, origin, NULL), PF_EINVAL);
}
END_TEST

void add_tests(TCase *tests)
{
    tcase_add_checked_fixture(tests, set_up, tear_down);
    tcase_add_test(tests, message_needs_exactly_its_padded_length_plus_the_overhead);
    tcase_add_test(tests, failures_in_a_batch_affect_no_other_message);
    tcase_add_test(tests, a_call_chooses_the_back_end_whatever_the_variable_says);
    tcase_add_test(tests, the_variable_chooses_the_back_end_and_a_wrong_name_gives_openssl);
    tcase_add_test(tests, bad_subscription_key_is_named);
    tcase_add_loop_test(tests, authorization_verifies_for_the_endpoint_origin, 0, 2);
    tcase_add_test(tests, bad_endpoint_or_option_is_refused);
}
