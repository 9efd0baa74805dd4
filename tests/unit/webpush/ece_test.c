#include "webpush/ece_internal.h"

#include "base/mem.h"
#include "base/random.h"
#include "webpush/vectors.h"

static const pf_encoding encodings[] = {PF_ENCODING_AES128GCM, PF_ENCODING_AESGCM};

static pf_ece *ece;
static uint8_t private_key[PF_P256_SECRET_LEN], p256dh[PF_P256_POINT_LEN], auth[PF_AUTH_LEN], salt[PF_SALT_LEN];
static pf_agreement agreement;
static uint8_t body[PF_MAX_BODY_LEN];
static pf_buf opened;
static pf_why why;

static void set_up(void)
{
    ece = pf_ece_new(PF_CRYPTO_AUTO);
    decode(RFC_BROWSER_PRIVATE, private_key, sizeof private_key);
    decode(RFC_BROWSER_PUBLIC, p256dh, sizeof p256dh);
    decode(RFC_AUTH, auth, sizeof auth);
    decode(RFC_SALT, salt, sizeof salt);
    decode(RFC_SENDER_PUBLIC, agreement.public_key, sizeof agreement.public_key);
    decode(RFC_SECRET, agreement.secret, sizeof agreement.secret);
    agreement.ok = true;
}

static void tear_down(void)
{
    pf_ece_free(ece);
    pf_buf_deinit(&opened);
}

static pf_sealing sealing_of(pf_encoding encoding, pf_str payload, size_t pad_to)
{
    return (pf_sealing){p256dh, auth, payload, pad_to, encoding, .body = body};
}

static pf_err open_sealed(const pf_sealing *sealing)
{
    pf_str sealed = {(const char *)sealing->body, sealing->body_len};
    pf_opening opening = {private_key, p256dh, auth, sealing->encoding, sealed, sealing->salt, sealing->public_key};

    opened.len = 0;
    return pf_ece_open(ece, &opening, &opened, &why);
}

static void check_vector(pf_encoding encoding, size_t padding, const char *expected)
{
    pf_sealing sealing = sealing_of(encoding, PF_STR(RFC_PLAINTEXT), strlen(RFC_PLAINTEXT) + padding);
    char actual[PF_BASE64_SIZE(sizeof body)];

    pf_ece_seal_with(ece, &sealing, &agreement, salt);
    pf_base64url_encode(actual, body, sealing.body_len);
    ck_assert_str_eq(actual, expected);
    assert_ok(open_sealed(&sealing));
    assert_str(pf_buf_str(&opened), RFC_PLAINTEXT);
}

START_TEST(aes128gcm_matches_rfc_8291_byte_for_byte)
{
    check_vector(PF_ENCODING_UNSET, 0,
                 "DGv6ra1nlYgDCS1FRnbzlwAAEABBBP4z9KsN6nGRTbVYI_c7VJSPQTBtkgcy27mlmlMoZIIgDll6e3vCYLocInmYWAmS6TlzAC8w"
                 "EqKK6PBru3jl7A_yl95bQpu6cVPTpK4Mqgkf1CXztLVBSt2Ks3oZwbuwXPXLWyouBWLVWGNWQexSgSxsj_Qulcy4a-fN");
}
END_TEST

/* The expected body is npm http_ece's, for the RFC's keys and salt. */
START_TEST(padded_aesgcm_matches_http_ece_byte_for_byte)
{
    check_vector(PF_ENCODING_AESGCM, 5,
                 "4qlZRDzRuML8v-EPz_3TmeMuOWh-hjio_xV8mZwnkUZcKDZ8YPPpr4C9aTVYpQ-F3_YnkKdf4Mna-Gsxz_OUwg");
}
END_TEST

START_TEST(every_size_and_padding_round_trips_within_4096_bytes)
{
    static const size_t lens[] = {0, 1, 15, 16, 17, 256, PF_MAX_PAYLOAD_LEN - 1, PF_MAX_PAYLOAD_LEN};
    static const size_t pads[] = {0, 16, 300, PF_MAX_PAYLOAD_LEN, PF_MAX_PAYLOAD_LEN + 1, SIZE_MAX};
    char payload[PF_MAX_PAYLOAD_LEN];
    pf_prng prng = {1};

    /* These bytes look like padding and delimiters. */
    for (size_t i = 0; i < sizeof payload; i++) {
        payload[i] = (char)(pf_prng_next(&prng) % 3);
    }
    for (size_t i = 0; i < PF_COUNT(lens) * PF_COUNT(pads); i++) {
        pf_sealing sealing =
            sealing_of(encodings[_i], (pf_str){payload, lens[i % PF_COUNT(lens)]}, pads[i / PF_COUNT(lens)]);
        size_t padded_len = MIN(MAX(sealing.payload.len, sealing.pad_to), 3993);

        pf_ece_seal(ece, &sealing, 1);
        ck_assert(sealing.ok);
        ck_assert_uint_eq(sealing.body_len, padded_len + (encodings[_i] == PF_ENCODING_AESGCM ? 18 : 103));
        ck_assert_uint_eq(sealing.body_len, pf_ece_body_len(sealing.encoding, sealing.payload.len, sealing.pad_to));
        assert_ok(open_sealed(&sealing));
        ck_assert(pf_str_eq(pf_buf_str(&opened), sealing.payload));
    }
}
END_TEST

START_TEST(each_message_has_its_own_key_and_salt_and_a_bad_point_spoils_no_other)
{
    enum {
        COUNT = 2 * PF_P256_BATCH + 3,
        BAD = PF_P256_BATCH + 1
    };
    static pf_sealing sealings[COUNT];
    static uint8_t bodies[COUNT][128];
    static const uint8_t off_curve[PF_P256_POINT_LEN] = {4, 1};

    for (size_t i = 0; i < COUNT; i++) {
        sealings[i] = sealing_of(encodings[i % 2], PF_STR("hi"), 0);
        sealings[i].body = bodies[i];
    }
    sealings[BAD].p256dh = off_curve;
    pf_ece_seal(ece, sealings, COUNT);

    ck_assert(!sealings[BAD].ok && sealings[BAD].body_len == 0);
    for (size_t i = 0; i < COUNT; i++) {
        if (i != BAD) {
            assert_ok(open_sealed(&sealings[i]));
            assert_str(pf_buf_str(&opened), "hi");
        }
        for (size_t j = 0; j < i; j++) {
            ck_assert(memcmp(sealings[i].salt, sealings[j].salt, PF_SALT_LEN) != 0 &&
                      memcmp(sealings[i].public_key, sealings[j].public_key, PF_P256_POINT_LEN) != 0);
        }
    }
}
END_TEST

START_TEST(shared_secret_is_wiped_after_sealing)
{
    static const uint8_t zeros[PF_P256_SECRET_LEN];
    pf_sealing sealing = sealing_of(PF_ENCODING_AES128GCM, PF_STR("hi"), 0);

    pf_ece_seal(ece, &sealing, 1);
    ck_assert(sealing.ok);
    ck_assert_mem_eq(ece->agreements[0].secret, zeros, sizeof zeros);
}
END_TEST

START_TEST(altered_or_shortened_body_is_refused)
{
    pf_sealing sealing = sealing_of(encodings[_i], PF_STR("hello"), 0);

    pf_ece_seal(ece, &sealing, 1);
    for (size_t i = 0; i < sealing.body_len; i++) {
        bool is_rs = sealing.encoding == PF_ENCODING_AES128GCM && i >= PF_ECE_RS_AT && i < PF_ECE_KEY_LEN_AT;
        body[i] ^= 1;
        ck_assert_msg(is_rs || (open_sealed(&sealing) != PF_OK && opened.len == 0), "byte %zu", i);
        body[i] ^= 1;
    }
    auth[0] ^= 1;
    ck_assert_int_eq(open_sealed(&sealing), PF_ECRYPTO);
    auth[0] ^= 1;
    assert_ok(open_sealed(&sealing));
    while (sealing.body_len-- > 0) {
        ck_assert_int_ne(open_sealed(&sealing), PF_OK);
    }
}
END_TEST

START_TEST(rs_must_exceed_the_record)
{
    pf_sealing sealing = sealing_of(PF_ENCODING_AES128GCM, PF_STR("hello"), 0);

    pf_ece_seal(ece, &sealing, 1);
    body[PF_ECE_RS_AT + 2] = 0;
    body[PF_ECE_RS_AT + 3] = 5 + 1 + 16 + 1;
    assert_ok(open_sealed(&sealing));
    body[PF_ECE_RS_AT + 3]--;
    ck_assert_int_eq(open_sealed(&sealing), PF_EINVAL);
    assert_contains(why.text, "rs is 22");
}
END_TEST

static const struct {
    pf_encoding encoding;
    uint8_t record[4];
    pf_err expected;
} records[] = {
    {PF_ENCODING_AES128GCM, {'a', 2, 0, 0}, PF_OK},     {PF_ENCODING_AES128GCM, {'a', 1, 0, 0}, PF_EINVAL},
    {PF_ENCODING_AES128GCM, {'a', 2, 0, 9}, PF_EINVAL}, {PF_ENCODING_AES128GCM, {0, 0, 0, 0}, PF_EINVAL},
    {PF_ENCODING_AESGCM, {0, 2, 0, 0}, PF_OK},          {PF_ENCODING_AESGCM, {0, 3, 0, 0}, PF_EINVAL},
    {PF_ENCODING_AESGCM, {0, 1, 9, 'a'}, PF_EINVAL},
};

START_TEST(authentic_record_with_wrong_padding_is_refused)
{
    pf_encoding encoding = records[_i].encoding;
    pf_sealing sealing = sealing_of(encoding, encoding == PF_ENCODING_AESGCM ? PF_STR("ab") : PF_STR("abc"), 0);
    pf_content_keys keys;
    EVP_CIPHER_CTX *gcm = EVP_CIPHER_CTX_new();
    int len;

    pf_ece_seal_with(ece, &sealing, &agreement, salt);
    pf_content_keys_derive(&(pf_key_material){encoding, agreement.secret, auth, salt, p256dh, agreement.public_key},
                           &keys);
    uint8_t *tag = body + sealing.body_len - PF_ECE_TAG_LEN;
    ck_assert(EVP_EncryptInit(gcm, EVP_aes_128_gcm(), keys.key, keys.nonce) &&
              EVP_EncryptUpdate(gcm, tag - 4, &len, records[_i].record, 4) && EVP_EncryptFinal(gcm, tag, &len) &&
              EVP_CIPHER_CTX_ctrl(gcm, EVP_CTRL_AEAD_GET_TAG, PF_ECE_TAG_LEN, tag));
    EVP_CIPHER_CTX_free(gcm);
    ck_assert_int_eq(open_sealed(&sealing), records[_i].expected);
}
END_TEST

void add_tests(TCase *tests)
{
    tcase_add_checked_fixture(tests, set_up, tear_down);
    tcase_add_test(tests, aes128gcm_matches_rfc_8291_byte_for_byte);
    tcase_add_test(tests, padded_aesgcm_matches_http_ece_byte_for_byte);
    tcase_add_loop_test(tests, every_size_and_padding_round_trips_within_4096_bytes, 0, PF_COUNT(encodings));
    tcase_add_test(tests, each_message_has_its_own_key_and_salt_and_a_bad_point_spoils_no_other);
    tcase_add_test(tests, shared_secret_is_wiped_after_sealing);
    tcase_add_loop_test(tests, altered_or_shortened_body_is_refused, 0, PF_COUNT(encodings));
    tcase_add_test(tests, rs_must_exceed_the_record);
    tcase_add_loop_test(tests, authentic_record_with_wrong_padding_is_refused, 0, PF_COUNT(records));
}
