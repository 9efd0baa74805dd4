#include "webpush/key.h"

#include <openssl/core_names.h>
#include <openssl/encoder.h>
#include <openssl/err.h>
#include <openssl/pem.h>

#include "base/mem.h"
#include "webpush/vectors.h"

#define PRIVATE RFC_BROWSER_PRIVATE
#define PUBLIC RFC_BROWSER_PUBLIC
#define JWK_XY \
    "\"kty\":\"EC\",\"crv\":\"P-256\",\"x\":\"JXGyvs3942BVGq8e0PTNNmwRzr5VX4m8t7GGpTM5FzE\"," \
    "\"y\":\"aOzi6-AYWXvTBHm4bjyPjs7Vd8pZGH6SRpkNtoIAiw4\""
/* Scalars of 0x5a bytes after one zero and after two, with the zeros dropped. */
#define PRIVATE_31 "WlpaWlpaWlpaWlpaWlpaWlpaWlpaWlpaWlpaWlpaWg"
#define PUBLIC_31 "BJ5IOLtr2mRXUU2fVPXYe9h-2fE_0GjBofp1pO2meBop0qyiuQcWTqL6NtYtleGkxHu7KkEeyvBs7jyWOd0NDeE"
#define PRIVATE_30 "WlpaWlpaWlpaWlpaWlpaWlpaWlpaWlpaWlpaWlpa"
#define PUBLIC_30 "BBd0odttunWiGJL-ZfNQqTdVz6UnDYYnHvqCYWmOGWwIImd89Ql4Vuy8lpiW4dFv_U9lznCjq90U8Od3f-FnzBo"

static void check_reads_as(pf_str input, const char *public_key)
{
    pf_key *key;
    pf_why why = {""};

    ck_assert_msg(pf_key_parse(input.ptr, input.len, &key, &why) == PF_OK, "%s", why.text);
    ck_assert_str_eq(pf_key_public(key), public_key);
    ck_assert_uint_eq(ERR_peek_error(), 0);
    pf_key_free(key);
}

static void check_refused(pf_str input, pf_err expected, const char *cause)
{
    pf_key *key;
    pf_why why = {""};

    ck_assert_int_eq(pf_key_parse(input.ptr, input.len, &key, &why), expected);
    ck_assert_ptr_null(key);
    assert_contains(why.text, cause);
    ck_assert_ptr_null(strstr(why.text, "q1dXpw"));
    ck_assert_uint_eq(ERR_peek_error(), 0);
}

static const char *const spellings[][2] = {
    {PRIVATE, PUBLIC},
    {"q1dXpw3UpT5VOmu/cf/v6ih07Aems3njxI+JWgLcM94=", PUBLIC},
    {"AKtXV6cN1KU-VTprv3H_7-oodOwHprN548SPiVoC3DPe", PUBLIC}, /* with a sign byte */
    {"ab5757a70dd4a53e553a6bbf71ffefea2874ec07a6b379e3c48f895a02dc33de", PUBLIC},
    {"\xef\xbb\xbf  \"" PRIVATE "\" \r\n", PUBLIC},
    {"' " PRIVATE "'", PUBLIC},
    {PRIVATE "\\n", PUBLIC},
    {PRIVATE_31, PUBLIC_31},
    {PRIVATE_31 "==", PUBLIC_31},
    {PRIVATE_31 "\\r\\n", PUBLIC_31},
    {"{\"publicKey\":\"" PUBLIC_30 "\",\"privateKey\":\"" PRIVATE_30 "\"}", PUBLIC_30},
    {"'{\"publicKey\":\"" PUBLIC "=\",\r\n\"privateKey\":\"" PRIVATE "\"}'", PUBLIC},
    {"{\"vapid\":{\"subject\":\"x\",\"public_key\":\"\",\"private_key\":\" " PRIVATE "\"}}", PUBLIC},
    {"{" JWK_XY ",\"d\":\"" PRIVATE "\",\"key_ops\":[\"sign\"]}", PUBLIC},
    {"{\"keys\":[{\"kty\":\"EC\",\"crv\":\"P-256\",\"d\":\"" PRIVATE "\"}]}", PUBLIC},
    {"{\"publicKey\":{" JWK_XY "},\"privateKey\":{" JWK_XY ",\"d\":\"" PRIVATE "\"}}", PUBLIC},
    {"\r\n=====\r\n\r\nPublic Key:\r\n" PUBLIC "\r\n\r\nPrivate Key:\r\n" PRIVATE "\r\n\r\n=====\r\n", PUBLIC},
    {"# VAPID_PRIVATE_KEY=old\nAPP=x\nVAPID_PUBLIC_KEY=" PUBLIC "\nexport VAPID_PRIVATE_KEY=\"" PRIVATE "=\"\n",
     PUBLIC},
    {"STRIPE_PUBLIC_KEY=pk_test_1\nVAPID_PUBLIC_KEY=" PUBLIC "\nVAPID_PRIVATE_KEY='" PRIVATE "' # since May\n"
     "VITE_VAPID_PUBLIC_KEY=\"${VAPID_PUBLIC_KEY}\"\n",
     PUBLIC},
    {"SECRET_KEY = 'x'  # it's private: keep\nWEBPUSH_SETTINGS = {\n    \"VAPID_PUBLIC_KEY\": \"" PUBLIC "\",\n"
     "    \"VAPID_PRIVATE_KEY\":\"" PRIVATE "\",  # May\n    \"VAPID_ADMIN_EMAIL\": \"a@example.com\"\n}\n",
     PUBLIC},
    {"WEBPUSH_SETTINGS = {'VAPID_PUBLIC_KEY': env('PUB'), \n'A': 1, 'VAPID_PRIVATE_KEY': '" PRIVATE "'}", PUBLIC},
    {"PUSH_NOTIFICATIONS_SETTINGS[\"WP_PRIVATE_KEY\"] = \"" PRIVATE "\"", PUBLIC},
    {"notify:\n  - platform: html5\n    vapid_pub_key: " PUBLIC "\n    vapid_prv_key: " PRIVATE
     "\n    vapid_email: a@b.c",
     PUBLIC},
    {"{\n  publicKey: '" PUBLIC "',\n  privateKey: '" PRIVATE "'\n}\n", PUBLIC},
    {"{ publicKey: '" PUBLIC "', privateKey: '" PRIVATE "' }", PUBLIC},
    {"{ publicKey:\n   '" PUBLIC "',\n  privateKey:\n   '" PRIVATE "' }", PUBLIC},
    {"const vapidKeys = {\n  // privateKey: 'old',\n  privateKey: \"" PRIVATE "\",\n};", PUBLIC},
    {"['publicKey' => '" PUBLIC "', 'privateKey' => '" PRIVATE "']", PUBLIC},
};

START_TEST(scalar_is_read_in_every_spelling)
{
    check_reads_as(pf_str_of(spellings[_i][0]), spellings[_i][1]);
}
END_TEST

START_TEST(another_services_key_in_the_same_env_file_is_passed_over)
{
    char pem[PF_KEY_EXPORT_SIZE];
    pf_key *other;
    pf_buf text = {0};

    assert_ok(pf_key_generate(&other, NULL));
    assert_ok(pf_key_export(other, PF_KEY_PEM, pem, NULL));
    pf_buf_printf(&text, "APNS_PRIVATE_KEY=\"%s\"\nVAPID_PRIVATE_KEY=" PRIVATE "\n", pem);
    check_reads_as(pf_buf_str(&text), PUBLIC);

    text.len = 0;
    pf_buf_printf(&text, "APP=x\nVAPID_PRIVATE_KEY=\"%s\"\n", pem);
    check_reads_as(pf_buf_str(&text), pf_key_public(other));
    pf_buf_deinit(&text);
    pf_key_free(other);
}
END_TEST

static const struct {
    const char *text, *cause;
} refusals[] = {
    {" \r\n", "empty"},
    {PUBLIC, "only a public key"},
    {"{" JWK_XY "}", "only a public key"},
    {"{\"publicKey\":\"" PUBLIC "\"}", "only a public key"},
    {"{\"publicKey\":\"" PRIVATE "\",\"privateKey\":\"" PUBLIC "\"}", "swapped"},
    {"{\"privateKey\":\"" PUBLIC "\",\"publicKey\":\"" PRIVATE "\"}", "swapped"},
    {"{\"publicKey\":\"BCVx\",\"privateKey\":\"" PRIVATE "\"}", "in the public key"},
    {"{\"a\":{\"privateKey\":\"" PRIVATE "\"},\"b\":{\"privateKey\":\"" PRIVATE_31 "\"}}", "more than one"},
    {"{\"privateKey\":\"" PRIVATE "\"", "not valid JSON"},
    {"{\"other\":1}", "no private key"},
    {"{\"kty\":\"EC\",\"crv\":\"secp256k1\",\"d\":\"" PRIVATE "\"}", "secp256k1"},
    {"{\"kty\":\"RSA\",\"d\":\"" PRIVATE "\"}", "RSA"},
    {"{\"kty\":\"EC\",\"crv\":\"P-256\",\"x\":\"AA\",\"d\":\"" PRIVATE "\"}", "x and y"},
    {"q1dXpw3UpT5VOmu_cf_v6ih07Aems3njxI-JWgLcM9", "cut short"},
    {"q1dXpw3UpT5VOmu/cf/v6ih07Aems3njxI JWgLcM94", "space"},
    {PRIVATE_30, "cut short"},
    {RFC_AUTH, "16 bytes"},
    {"AAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAA", "out of range"},
    {"ffffffff00000000ffffffffffffffffbce6faada7179e84f3b9cac2fc632551", "out of range"},
    {"/etc/pushfan/private.pem", "name of a file"},
    {"vapid_pub_key: " PUBLIC "\nvapid_prv_key: !secret push", "copy only its value"},
    {"WEBPUSH = {\n'VAPID_PRIVATE_KEY': os.environ['KEY'],\n}", "copy only its value"},
    {"PUSH_SIGNING = '" PRIVATE "'", "copy only its value"},
    {"not a key!", "not base64"},
    {"-----BEGIN PRIVATE KEY-----", "cut short"},
    {"-----BEGIN PRIVATE KEY-----\nAAAA\n-----END PRIVATE KEY-----", "damaged"},
    {"-----BEGIN CERTIFICATE-----\nAAAA\n-----END CERTIFICATE-----", "certificate"},
    {"-----BEGIN OPENSSH PRIVATE KEY-----\nAAAA\n-----END OPENSSH PRIVATE KEY-----", "SSH"},
};

START_TEST(refusal_says_what_is_wrong)
{
    check_refused(pf_str_of(refusals[_i].text), PF_EINVAL, refusals[_i].cause);
}
END_TEST

static pf_buf encode(const EVP_PKEY *pair, int selection, const char *type, const char *structure, bool encrypted)
{
    OSSL_ENCODER_CTX *encoder = OSSL_ENCODER_CTX_new_for_pkey(pair, selection, type, structure, NULL);
    uint8_t *bytes = NULL;
    size_t len = 0;
    pf_buf out = {0};

    if (encrypted) {
        ck_assert(OSSL_ENCODER_CTX_set_cipher(encoder, "AES-128-CBC", NULL));
        ck_assert(OSSL_ENCODER_CTX_set_passphrase(encoder, (const uint8_t *)"secret", 6));
    }
    ck_assert(OSSL_ENCODER_to_data(encoder, &bytes, &len));
    pf_buf_add(&out, bytes, len);
    OPENSSL_free(bytes);
    OSSL_ENCODER_CTX_free(encoder);
    ERR_clear_error();
    return out;
}

static EVP_PKEY *new_pair(char public_key[PF_BASE64_SIZE(PF_P256_POINT_LEN)])
{
    EVP_PKEY *pair = EVP_EC_gen("P-256");
    uint8_t point[PF_P256_POINT_LEN];

    ck_assert(EVP_PKEY_get_octet_string_param(pair, OSSL_PKEY_PARAM_PUB_KEY, point, sizeof point, NULL));
    pf_base64url_encode(public_key, point, sizeof point);
    return pair;
}

static const char *const structures[] = {"type-specific", "PrivateKeyInfo"};

START_TEST(sec1_and_pkcs8_are_read_as_pem_der_and_base64)
{
    char public_key[PF_BASE64_SIZE(PF_P256_POINT_LEN)];
    char base64[2048];
    EVP_PKEY *pair = new_pair(public_key);

    if (_i & 2) {
        ck_assert(EVP_PKEY_set_utf8_string_param(pair, OSSL_PKEY_PARAM_EC_POINT_CONVERSION_FORMAT, "compressed"));
    }
    if (_i & 4) {
        ck_assert(EVP_PKEY_set_utf8_string_param(pair, OSSL_PKEY_PARAM_EC_ENCODING, "explicit"));
    }
    pf_buf encoded = encode(pair, EVP_PKEY_KEYPAIR, _i & 8 ? "PEM" : "DER", structures[_i & 1], false);
    check_reads_as(pf_buf_str(&encoded), public_key);
    check_reads_as((pf_str){base64, pf_base64_encode(base64, encoded.ptr, encoded.len)}, public_key);
    check_reads_as((pf_str){base64, pf_base64url_encode(base64, encoded.ptr, encoded.len)}, public_key);
    pf_buf_deinit(&encoded);
    EVP_PKEY_free(pair);
}
END_TEST

static const char *const line_ends[] = {"\r\n", "\\n", "\\r\\n", "\\\\n", " ", "", " \n    "};

START_TEST(pem_is_read_whatever_became_of_its_line_breaks)
{
    char public_key[PF_BASE64_SIZE(PF_P256_POINT_LEN)];
    EVP_PKEY *pair = new_pair(public_key);
    pf_buf pem = encode(pair, EVP_PKEY_KEYPAIR, "PEM", "PrivateKeyInfo", false);
    pf_buf text = {0};

    for (pf_str rest = pf_buf_str(&pem); rest.len > 0;) {
        pf_buf_add_str(&text, pf_str_cut(&rest, '\n'));
        pf_buf_add_text(&text, line_ends[_i]);
    }
    check_reads_as(pf_buf_str(&text), public_key);
    pf_buf_deinit(&text);
    pf_buf_deinit(&pem);
    EVP_PKEY_free(pair);
}
END_TEST

START_TEST(utf16_is_read_in_both_byte_orders)
{
    pf_buf text = {0};

    pf_buf_add_text(&text, _i ? "\xfe\xff" : "\xff\xfe");
    for (const char *c = PRIVATE "\r\n"; *c; c++) {
        pf_buf_add(&text, (char[]){0, *c, 0} + !_i, 2);
    }
    check_reads_as(pf_buf_str(&text), PUBLIC);
    pf_buf_deinit(&text);
}
END_TEST

START_TEST(mismatched_pair_is_refused)
{
    char public_key[PF_BASE64_SIZE(PF_P256_POINT_LEN)];
    EVP_PKEY *pair = new_pair(public_key);
    pf_buf der = encode(pair, EVP_PKEY_KEYPAIR, "DER", "type-specific", false);

    decode(PUBLIC, der.ptr + der.len - PF_P256_POINT_LEN, PF_P256_POINT_LEN);
    check_refused(pf_buf_str(&der), PF_EMISMATCH, "does not match");
    check_refused(PF_STR("{\"publicKey\":\"" RFC_SENDER_PUBLIC "\",\"privateKey\":\"" PRIVATE "\"}"), PF_EMISMATCH,
                  "does not match");
    check_refused(PF_STR("{" JWK_XY ",\"d\":\"" RFC_SENDER_PRIVATE "\"}"), PF_EMISMATCH, "does not match");
    pf_buf_deinit(&der);
    EVP_PKEY_free(pair);
}
END_TEST

static const struct {
    const char *algorithm, *curve, *type, *structure;
    bool encrypted;
    const char *cause;
} wrong_kinds[] = {
    {"EC", "P-384", "PEM", "type-specific", false, "secp384r1"},
    {"EC", "secp256k1", "DER", "PrivateKeyInfo", false, "secp256k1"},
    {"ED25519", NULL, "PEM", "PrivateKeyInfo", false, "ED25519"},
    {"RSA", NULL, "PEM", "PrivateKeyInfo", false, "RSA"},
    {"RSA", NULL, "DER", "type-specific", false, "RSA"},
    {"EC", "P-256", "PEM", "SubjectPublicKeyInfo", false, "only a public key"},
    {"EC", "P-256", "DER", "SubjectPublicKeyInfo", false, "only a public key"},
    {"EC", "P-256", "PEM", "type-specific", true, "encrypted"},
    {"EC", "P-256", "PEM", "PrivateKeyInfo", true, "encrypted"},
    {"EC", "P-256", "DER", "PrivateKeyInfo", true, "encrypted"},
};

START_TEST(other_kind_of_key_is_named)
{
    const char *algorithm = wrong_kinds[_i].algorithm;
    EVP_PKEY *pair =
        algorithm[0] == 'R' ? EVP_RSA_gen(1024) : EVP_PKEY_Q_keygen(NULL, NULL, algorithm, wrong_kinds[_i].curve);
    int selection = wrong_kinds[_i].structure[0] == 'S' ? EVP_PKEY_PUBLIC_KEY : EVP_PKEY_KEYPAIR;
    pf_buf encoded =
        encode(pair, selection, wrong_kinds[_i].type, wrong_kinds[_i].structure, wrong_kinds[_i].encrypted);

    check_refused(pf_buf_str(&encoded), PF_EINVAL, wrong_kinds[_i].cause);
    pf_buf_deinit(&encoded);
    EVP_PKEY_free(pair);
}
END_TEST

START_TEST(export_round_trips_and_restores_a_leading_zero)
{
    char text[PF_KEY_EXPORT_SIZE];
    pf_key *key;

    assert_ok(pf_key_parse(PRIVATE_31, strlen(PRIVATE_31), &key, NULL));
    assert_ok(pf_key_export(key, PF_KEY_JSON, text, NULL));
    ck_assert_str_eq(text, "{\"publicKey\":\"" PUBLIC_31
                           "\",\"privateKey\":\"AFpaWlpaWlpaWlpaWlpaWlpaWlpaWlpaWlpaWlpaWlo\"}\n");
    assert_ok(pf_key_export(key, PF_KEY_PEM, text, NULL));
    ck_assert(pf_str_istarts(pf_str_of(text), "-----BEGIN PRIVATE KEY-----\n"));
    check_reads_as(pf_str_of(text), PUBLIC_31);
    pf_key_free(key);
}
END_TEST

/* About one signature in 128 has a half that starts with a zero, which DER drops. */
START_TEST(signature_with_a_short_half_verifies)
{
    uint8_t signature[PF_SIGNATURE_LEN];
    pf_key *key;

    assert_ok(pf_key_generate(&key, NULL));
    do {
        assert_ok(pf_key_sign(key, PF_STR("data"), signature, NULL));
    } while (signature[_i * PF_SIGNATURE_LEN / 2] != 0);
    assert_ok(pf_signature_verify(pf_key_point(key), PF_STR("data"), signature, NULL));
    ck_assert_int_eq(pf_signature_verify(pf_key_point(key), PF_STR("date"), signature, NULL), PF_ECRYPTO);
    pf_key_free(key);
}
END_TEST

START_TEST(a_scalar_that_was_padded_at_its_end_is_named)
{
    check_refused(PF_STR("{\"publicKey\":\"" PUBLIC_31 "\",\"privateKey\":\"" PRIVATE_31 "A\"}"), PF_EMISMATCH,
                  "a bug in an old generator");
    check_refused(PF_STR("{\"publicKey\":\"" PUBLIC "\",\"privateKey\":\"" PRIVATE_31 "A\"}"), PF_EMISMATCH,
                  "different pairs");
}
END_TEST

void add_tests(TCase *tests)
{
    tcase_add_test(tests, another_services_key_in_the_same_env_file_is_passed_over);
    tcase_add_loop_test(tests, scalar_is_read_in_every_spelling, 0, PF_COUNT(spellings));
    tcase_add_loop_test(tests, refusal_says_what_is_wrong, 0, PF_COUNT(refusals));
    tcase_add_loop_test(tests, sec1_and_pkcs8_are_read_as_pem_der_and_base64, 0, 16);
    tcase_add_loop_test(tests, pem_is_read_whatever_became_of_its_line_breaks, 0, PF_COUNT(line_ends));
    tcase_add_loop_test(tests, utf16_is_read_in_both_byte_orders, 0, 2);
    tcase_add_test(tests, mismatched_pair_is_refused);
    tcase_add_loop_test(tests, other_kind_of_key_is_named, 0, PF_COUNT(wrong_kinds));
    tcase_add_test(tests, export_round_trips_and_restores_a_leading_zero);
    tcase_add_loop_test(tests, signature_with_a_short_half_verifies, 0, 2);
    tcase_add_test(tests, a_scalar_that_was_padded_at_its_end_is_named);
}
