/* Which points and scalars are let in. */
#include "base/mem.h"
#include "p256/cases.h"
#include "support/suite.h"

START_TEST(points_on_the_curve_are_valid_and_any_flipped_bit_is_caught)
{
    pf_prng prng = {1};
    for (size_t i = 0; i < 8 * 8 * PF_P256_POINT_LEN; i++) {
        p256_point point = p256_random_point(&prng);
        ck_assert(pf_p256_point_valid(point.bytes));
        point.bytes[i / 8 % PF_P256_POINT_LEN] ^= 1 << i % 8;
        ck_assert(!pf_p256_point_valid(point.bytes));
    }
}
END_TEST

START_TEST(points_whose_words_are_all_zeros_or_all_ones_are_valid)
{
    BIGNUM *x = BN_new();
    int found = 0;
    for (unsigned pattern = 0; pattern < 255; pattern++) {
        uint8_t bytes[32];
        for (size_t i = 0; i < sizeof bytes; i++) {
            bytes[i] = pattern >> i / 4 & 1 ? 0xff : 0;
        }
        p256_point point;
        if (p256_point_at(&point, BN_bin2bn(bytes, sizeof bytes, x), pattern & 1)) {
            ck_assert(pf_p256_point_valid(point.bytes));
            found++;
        }
    }
    ck_assert_int_gt(found, 100);
    BN_free(x);
}
END_TEST

static void add_prime(uint8_t coordinate[32])
{
    BIGNUM *value = BN_bin2bn(coordinate, 32, NULL);
    BN_add(value, value, EC_GROUP_get0_field(p256_group()));
    ck_assert_int_eq(BN_bn2binpad(value, coordinate, 32), 32);
    BN_free(value);
}

START_TEST(a_coordinate_of_p_or_more_is_refused)
{
    BIGNUM *x = BN_new();
    p256_point point;

    ck_assert(p256_point_at(&point, x, false) && pf_p256_point_valid(point.bytes));
    add_prime(point.bytes + 1);
    ck_assert(!pf_p256_point_valid(point.bytes));

    /* Here y is 1. */
    BN_hex2bn(&x, "09e78d4ef60d05f750f6636209092bc43cbdd6b47e11a9de20a9feb2a50bb96c");
    ck_assert(p256_point_at(&point, x, true) && pf_p256_point_valid(point.bytes));
    add_prime(point.bytes + 33);
    ck_assert(!pf_p256_point_valid(point.bytes));
    BN_free(x);
}
END_TEST

START_TEST(only_the_uncompressed_form_is_valid)
{
    p256_point point;
    memcpy(point.bytes, pf_p256_generator, sizeof point);
    for (int form = 0; form < 256; form++) {
        point.bytes[0] = (uint8_t)form;
        ck_assert_int_eq(pf_p256_point_valid(point.bytes), form == 0x04);
    }
    ck_assert(!pf_p256_point_valid((uint8_t[PF_P256_POINT_LEN]){0x00}));
    ck_assert(!pf_p256_point_valid((uint8_t[PF_P256_POINT_LEN]){0x04}));
}
END_TEST

START_TEST(scalars_run_from_one_to_just_below_the_order)
{
    pf_scalar scalar = {0};
    ck_assert(!pf_scalar_in_range(&scalar));
    scalar.bytes[31] = 1;
    ck_assert(pf_scalar_in_range(&scalar));

    BN_bn2binpad(EC_GROUP_get0_order(p256_group()), scalar.bytes, sizeof scalar);
    ck_assert(!pf_scalar_in_range(&scalar));
    for (size_t bit = 0; bit < 256; bit++) {
        pf_scalar changed = scalar;
        changed.bytes[bit / 8] ^= 1 << bit % 8;
        ck_assert_int_eq(pf_scalar_in_range(&changed), scalar.bytes[bit / 8] >> bit % 8 & 1);
    }
}
END_TEST

/* A fair bit falls outside these limits less than once in 10^50 runs. */
START_TEST(every_bit_of_a_drawn_scalar_varies)
{
    static pf_scalar scalars[4096];
    pf_scalars_draw(scalars, PF_COUNT(scalars));
    for (size_t bit = 0; bit < 256; bit++) {
        int ones = 0;
        for (size_t i = 0; i < PF_COUNT(scalars); i++) {
            ones += scalars[i].bytes[bit / 8] >> bit % 8 & 1;
        }
        ck_assert_msg(ones > 1536 && ones < 2560, "bit %zu is set in %d scalars", bit, ones);
    }
}
END_TEST

void add_tests(TCase *tests)
{
    tcase_add_test(tests, points_on_the_curve_are_valid_and_any_flipped_bit_is_caught);
    tcase_add_test(tests, points_whose_words_are_all_zeros_or_all_ones_are_valid);
    tcase_add_test(tests, a_coordinate_of_p_or_more_is_refused);
    tcase_add_test(tests, only_the_uncompressed_form_is_valid);
    tcase_add_test(tests, scalars_run_from_one_to_just_below_the_order);
    tcase_add_test(tests, every_bit_of_a_drawn_scalar_varies);
}
