#include "base/random.h"

#include "support/suite.h"

START_TEST(seeded_generator_is_splitmix64)
{
    pf_prng prng = {0};

    ck_assert_uint_eq(pf_prng_next(&prng), 0xe220a8397b1dcdaf);
    ck_assert_uint_eq(pf_prng_next(&prng), 0x6e789e6aa1b965f4);
}
END_TEST

START_TEST(units_fill_zero_to_one_evenly)
{
    unsigned tenths[10] = {0};
    pf_prng prng = {1};

    for (int i = 0; i < 10000; i++) {
        double unit = pf_prng_unit(&prng);
        ck_assert(unit >= 0 && unit < 1);
        tenths[(int)(unit * 10)]++;
    }
    for (int i = 0; i < 10; i++) {
        ck_assert(tenths[i] > 850 && tenths[i] < 1150);
    }
}
END_TEST

START_TEST(secret_bytes_differ_to_their_end)
{
    uint8_t first[64] = {0}, second[64] = {0};

    pf_random_bytes(first, sizeof first);
    pf_random_bytes(second, sizeof second);
    ck_assert_mem_ne(first + 48, second + 48, 16);
}
END_TEST

void add_tests(TCase *tests)
{
    tcase_add_test(tests, seeded_generator_is_splitmix64);
    tcase_add_test(tests, units_fill_zero_to_one_evenly);
    tcase_add_test(tests, secret_bytes_differ_to_their_end);
}
