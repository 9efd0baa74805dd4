#include "base/siphash.h"

#include <endian.h>
#include <openssl/core_names.h>
#include <openssl/evp.h>

#include "base/random.h"
#include "support/suite.h"

START_TEST(hashes_of_every_length_agree_with_openssl)
{
    pf_prng prng = {1};
    unsigned char message[100];
    for (size_t len = 0; len <= sizeof message; len++) {
        uint64_t key[2] = {pf_prng_next(&prng), pf_prng_next(&prng)};
        for (size_t i = 0; i < len; i++) {
            message[i] = (unsigned char)pf_prng_next(&prng);
        }
        uint64_t expected;
        size_t size = sizeof expected;
        OSSL_PARAM settings[] = {OSSL_PARAM_size_t(OSSL_MAC_PARAM_SIZE, &size), OSSL_PARAM_END};
        ck_assert(EVP_Q_mac(NULL, "SIPHASH", NULL, NULL, settings, key, sizeof key, message, len,
                            (unsigned char *)&expected, sizeof expected, NULL));
        ck_assert_uint_eq(pf_siphash(le64toh(key[0]), le64toh(key[1]), (pf_str){(const char *)message, len}),
                          le64toh(expected));
    }
}
END_TEST

void add_tests(TCase *tests)
{
    tcase_add_test(tests, hashes_of_every_length_agree_with_openssl);
}
