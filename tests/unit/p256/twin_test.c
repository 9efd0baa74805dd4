/* The plain C twin stands in for IFMA only if it goes wrong where the hardware would. */
#include "p256/portable.c" /* NOLINT(bugprone-suspicious-include): its multiplier is static */

#include "support/suite.h"

START_TEST(a_factor_that_was_not_carried_loses_its_high_bits)
{
    lane uncarried = lane_set((UINT64_C(1) << LIMB_BITS) + (UINT64_C(1) << 51));
    lane six = lane_set(6), sum = lane_set(100);

    ck_assert_uint_eq(lane_mul_high(sum, uncarried, six).value[0], 103);
    ck_assert_uint_eq(lane_mul_high(sum, six, uncarried).value[0], 103);
    ck_assert_uint_eq(lane_mul_low(sum, uncarried, lane_set(1)).value[0], 100 + (UINT64_C(1) << 51));
}
END_TEST

void add_tests(TCase *tests)
{
    tcase_add_test(tests, a_factor_that_was_not_carried_loses_its_high_bits);
}
