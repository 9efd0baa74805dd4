#include "base/base64.h"

#include <openssl/evp.h>

#include "base/mem.h"
#include "base/random.h"
#include "support/suite.h"

START_TEST(every_length_agrees_with_openssl_and_round_trips_in_both_alphabets)
{
    uint8_t bytes[100], decoded[100];
    char ours[PF_BASE64_SIZE(sizeof bytes)], theirs[sizeof ours];
    pf_prng prng = {1};
    size_t decoded_len;

    for (size_t len = 0; len <= sizeof bytes; len++) {
        for (size_t i = 0; i < len; i++) {
            bytes[i] = (uint8_t)pf_prng_next(&prng);
        }
        EVP_EncodeBlock((uint8_t *)theirs, bytes, (int)len);
        ck_assert_uint_eq(pf_base64_encode(ours, bytes, len) + 1, PF_BASE64_SIZE(len));
        ck_assert_str_eq(ours, theirs);

        pf_base64url_encode(ours, bytes, len);
        ck_assert_ptr_null(strpbrk(ours, "+/="));
        for (int i = 0; i < 2; i++) {
            memset(decoded, 0, sizeof decoded);
            assert_ok(pf_base64_decode(pf_str_of(i ? ours : theirs), decoded, len, &decoded_len));
            ck_assert(decoded_len == len && memcmp(decoded, bytes, len) == 0);
        }
    }
}
END_TEST

START_TEST(only_the_two_alphabets_and_a_space_for_plus_are_taken)
{
    static const char allowed[] = "ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789+/-_ ";
    uint8_t out[3];
    size_t len;

    for (int c = 0; c < 256; c++) {
        pf_err err = pf_base64_decode((pf_str){(char[]){'A', (char)c, 'A', 'A'}, 4}, out, sizeof out, &len);
        ck_assert_int_eq(err, c && strchr(allowed, c) ? PF_OK : PF_EINVAL);
    }
    assert_ok(pf_base64_decode(PF_STR(" +-A"), out, sizeof out, &len));
    ck_assert_mem_eq(out, "\xfb\xef\x80", 3);
    ck_assert_int_eq(pf_base64_decode(PF_STR("AAAAA"), out, sizeof out, &len), PF_EINVAL);
    ck_assert_int_eq(pf_base64_decode(PF_STR("AA==="), out, sizeof out, &len), PF_EINVAL);
}
END_TEST

START_TEST(too_little_room_gives_the_length_and_writes_nothing_beyond)
{
    char out[] = "....";
    size_t len;

    ck_assert_int_eq(pf_base64_decode(PF_STR("Zm9vYmFy"), out, 2, &len), PF_ETOOBIG);
    ck_assert_uint_eq(len, 6);
    ck_assert_str_eq(out, "fo..");
}
END_TEST

void add_tests(TCase *tests)
{
    tcase_add_test(tests, every_length_agrees_with_openssl_and_round_trips_in_both_alphabets);
    tcase_add_test(tests, only_the_two_alphabets_and_a_space_for_plus_are_taken);
    tcase_add_test(tests, too_little_room_gives_the_length_and_writes_nothing_beyond);
}
