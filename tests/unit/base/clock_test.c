#include "base/clock.h"

#include <time.h>

#include "base/mem.h"
#include "support/suite.h"

#define NOON_MS INT64_C(1772366400000) /* on 1 March 2026 */

typedef bool (*parser)(pf_str text, int64_t *value_ms);

static void check_parses(parser parse, const char *text, int64_t expected_ms)
{
    int64_t value_ms = -1;

    ck_assert_msg(parse(pf_str_of(text), &value_ms), "\"%s\" was refused", text);
    ck_assert_int_eq(value_ms, expected_ms);
}

static void check_refuses(parser parse, const char *const *texts, size_t count)
{
    int64_t value_ms;

    ck_assert(!parse((pf_str){0}, &value_ms));
    for (size_t i = 0; i < count; i++) {
        ck_assert_msg(!parse(pf_str_of(texts[i]), &value_ms), "\"%s\" was taken", texts[i]);
    }
}

START_TEST(rfc3339_is_read_with_any_offset_in_any_local_zone)
{
    char text[PF_TIME_TEXT_SIZE];

    setenv("TZ", "XXX-9", 1);
    tzset();
    ck_assert_str_eq(pf_rfc3339_format(NOON_MS + 7, text), "2026-03-01T12:00:00.007Z");
    check_parses(pf_rfc3339_parse, text, NOON_MS + 7);
    check_parses(pf_rfc3339_parse, "2026-03-01t12:00:00z", NOON_MS);
    check_parses(pf_rfc3339_parse, "2026-03-01 17:30:00.5+05:30", NOON_MS + 500);
    check_parses(pf_rfc3339_parse, "2026-02-28T23:00:00.123999999999-13:00", NOON_MS + 123);
    check_parses(pf_rfc3339_parse, "2026-03-01T11:59:60Z", NOON_MS - 1000);
}
END_TEST

START_TEST(time_before_1970_is_written_so_that_it_reads_back)
{
    char text[PF_TIME_TEXT_SIZE];

    ck_assert_str_eq(pf_rfc3339_format(-1, text), "1969-12-31T23:59:59.999Z");
    check_parses(pf_rfc3339_parse, text, -1);
}
END_TEST

START_TEST(ambiguous_or_impossible_time_is_refused)
{
    static const char *const bad[] = {"",
                                      "2026-03-01",
                                      "2026-03-01T12:00:00",
                                      "2026-02-29T12:00:00Z",
                                      "2026-03-01T24:00:00Z",
                                      "2026-3-1T12:00:00Z",
                                      "2026-03-01T12:00:00Zx",
                                      "1772366400",
                                      "2026-03-01T12:00:00.Z",
                                      "2026-03-01T12:00:0Z",
                                      "2026-03-01T12:00:00+99:00"};
    check_refuses(pf_rfc3339_parse, bad, PF_COUNT(bad));
}
END_TEST

START_TEST(http_date_is_read_in_all_three_forms)
{
    static const char *const bad[] = {"", "120", "Sun, 01 Mar 2026 12:00:00 PST", "Mon, 30 Feb 2026 12:00:00 GMT"};
    char text[PF_TIME_TEXT_SIZE];

    ck_assert_str_eq(pf_http_date_format(NOON_MS + 999, text), "Sun, 01 Mar 2026 12:00:00 GMT");
    check_parses(pf_http_date_parse, text, NOON_MS);
    check_parses(pf_http_date_parse, "Sunday, 01-Mar-26 12:00:00 GMT", NOON_MS);
    check_parses(pf_http_date_parse, "Sun Mar  1 12:00:00 2026", NOON_MS);
    check_refuses(pf_http_date_parse, bad, PF_COUNT(bad));
}
END_TEST

START_TEST(duration_needs_a_unit_and_is_bounded)
{
    static const char *const bad[] = {"", "10", "s", "-1s", "1e3s", "0x10s", "infs", "1w", "1h30", "1.2.3s", "36526d"};

    check_parses(pf_duration_parse, "0", 0);
    check_parses(pf_duration_parse, " 250MS ", 250);
    check_parses(pf_duration_parse, "1.5 h", 5400000);
    check_parses(pf_duration_parse, "1d 1h1m 1s", 90061000);
    check_parses(pf_duration_parse, "36525d", INT64_C(36525) * 86400000);
    check_refuses(pf_duration_parse, bad, PF_COUNT(bad));
}
END_TEST

START_TEST(duration_is_written_in_its_largest_units)
{
    char text[PF_TIME_TEXT_SIZE];

    ck_assert_str_eq(pf_duration_format(999, text), "999ms");
    ck_assert_str_eq(pf_duration_format(12340, text), "12.3s");
    ck_assert_str_eq(pf_duration_format(303000, text), "5m03s");
    ck_assert_str_eq(pf_duration_format(7500000, text), "2h05m");
    ck_assert_str_eq(pf_duration_format(273600000, text), "3d04h");
}
END_TEST

START_TEST(clocks_count_in_their_stated_units)
{
    int64_t before_us = pf_monotonic_us();
    time_t before_s = time(NULL);

    nanosleep(&(struct timespec){.tv_nsec = 2000000}, NULL);
    ck_assert_int_ge(pf_monotonic_us() - before_us, 2000);
    int64_t now_s = pf_wall_ms() / 1000;
    ck_assert(now_s >= before_s && now_s <= time(NULL) + 1);
}
END_TEST

void add_tests(TCase *tests)
{
    tcase_add_test(tests, rfc3339_is_read_with_any_offset_in_any_local_zone);
    tcase_add_test(tests, time_before_1970_is_written_so_that_it_reads_back);
    tcase_add_test(tests, ambiguous_or_impossible_time_is_refused);
    tcase_add_test(tests, http_date_is_read_in_all_three_forms);
    tcase_add_test(tests, duration_needs_a_unit_and_is_bounded);
    tcase_add_test(tests, duration_is_written_in_its_largest_units);
    tcase_add_test(tests, clocks_count_in_their_stated_units);
}
