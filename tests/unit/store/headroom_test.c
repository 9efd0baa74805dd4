#include "store/headroom.h"
#include "support/suite.h"

#define MIB ((int64_t)1 << 20)

START_TEST(an_upload_leaves_the_spare_space_and_room_for_the_log)
{
    pf_usage usage = {.disk = 1000 * MIB, .disk_free = 40 * MIB, .database = 101 * MIB, .file = 100 * MIB};

    ck_assert(pf_headroom_fits_upload(&usage, 3 * MIB));
    ck_assert(!pf_headroom_fits_upload(&usage, 3 * MIB + 1));
    usage.reusable = 4 * MIB;
    ck_assert(pf_headroom_fits_upload(&usage, 4 * MIB));
}
END_TEST

START_TEST(other_writes_may_use_half_of_the_spare_space)
{
    pf_usage usage = {.disk = 64 * MIB, .disk_free = 8 * MIB, .database = 50 * MIB, .file = 50 * MIB};

    ck_assert(!pf_headroom_fits_upload(&usage, 1));
    ck_assert_int_eq(pf_headroom_limit(&usage), 52 * MIB);
    usage.disk_free = 0;
    ck_assert_int_eq(pf_headroom_limit(&usage), 50 * MIB);
}
END_TEST

START_TEST(a_small_disk_gets_a_short_log)
{
    ck_assert_int_eq(pf_headroom_log_bytes(INT64_MAX), 4 * MIB);
    ck_assert_int_eq(pf_headroom_log_bytes(4 * MIB), MIB / 8);
}
END_TEST

void add_tests(TCase *tests)
{
    tcase_add_test(tests, an_upload_leaves_the_spare_space_and_room_for_the_log);
    tcase_add_test(tests, other_writes_may_use_half_of_the_spare_space);
    tcase_add_test(tests, a_small_disk_gets_a_short_log);
}
