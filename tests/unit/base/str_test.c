#include "base/str.h"

#include "base/mem.h"
#include "support/suite.h"

START_TEST(case_is_ignored_for_ascii_letters_only)
{
    ck_assert(pf_str_iis(PF_STR("AZ"), "az") && !pf_str_iis(PF_STR("[@"), "{`") && !pf_str_iis(PF_STR("a"), "ab"));
    ck_assert(pf_str_istarts(PF_STR("Abc"), "aB") && !pf_str_istarts((pf_str){"abc", 1}, "ab"));
    ck_assert(pf_str_iends(PF_STR("abC"), "Bc") && !pf_str_iends(PF_STR("c"), "bc"));
    ck_assert(pf_str_icontains(PF_STR("aaB"), "Ab") && !pf_str_icontains((pf_str){"aab", 2}, "ab"));
    ck_assert(pf_str_icontains((pf_str){0}, "") && pf_str_iends((pf_str){0}, "") && !pf_str_iis((pf_str){0}, "a"));
}
END_TEST

START_TEST(cutting_tells_an_empty_last_piece_from_none)
{
    pf_str rest = pf_str_trim(PF_STR(" \t\r\na b,,\n"));

    assert_str(pf_str_cut(&rest, ','), "a b");
    assert_str(pf_str_cut(&rest, ','), "");
    assert_str(pf_str_cut(&rest, ','), "");
    ck_assert_ptr_null(rest.ptr);
    ck_assert_ptr_null(pf_str_cut(&rest, ',').ptr);
}
END_TEST

START_TEST(number_is_digits_only_and_never_wraps)
{
    static const char *const bad[] = {"", "+1", "-1", " 1", "1.0", "1:", "18446744073709551616"};
    uint64_t value;

    ck_assert(pf_str_to_u64(PF_STR("018446744073709551615"), &value) && value == UINT64_MAX);
    for (size_t i = 0; i < PF_COUNT(bad); i++) {
        ck_assert(!pf_str_to_u64(pf_str_of(bad[i]), &value));
    }
    char room[PF_U64_DIGITS];
    assert_str(pf_str_from_u64(0, room), "0");
    assert_str(pf_str_from_u64(UINT64_MAX, room), "18446744073709551615");
    char text[PF_COUNT_TEXT_SIZE];
    ck_assert_str_eq(pf_count_text(999, text), "999");
    ck_assert_str_eq(pf_count_text(UINT64_MAX, text), "18,446,744,073,709,551,615");
}
END_TEST

START_TEST(copies_are_terminated_and_report_a_cut)
{
    char out[4];
    char *copy = pf_str_dup((pf_str){"abc", 2});

    ck_assert_str_eq(copy, "ab");
    free(copy);
    ck_assert_ptr_null(pf_str_dup((pf_str){0}));
    ck_assert(pf_str_copy(out, sizeof out, PF_STR("abc")) && !pf_str_copy(out, sizeof out, PF_STR("wxyz")));
    ck_assert_str_eq(out, "wxy");
}
END_TEST

START_TEST(utf8_is_strict_at_every_boundary)
{
    static const char *const bad[] = {"\x80",
                                      "\xc1\xbf",
                                      "\xe0\x9f\xbf",
                                      "\xed\xa0\x80",
                                      "\xed\xbf\xbf",
                                      "\xf0\x8f\xbf\xbf",
                                      "\xf4\x90\x80\x80",
                                      "\xf8\x88\x80\x80",
                                      "\xe2\x82",
                                      "\xc3("};

    ck_assert(
        pf_utf8_valid(PF_STR("\0\x7f\xc2\x80\xe0\xa0\x80\xed\x9f\xbf\xee\x80\x80\xf0\x90\x80\x80\xf4\x8f\xbf\xbf")));
    for (size_t i = 0; i < PF_COUNT(bad); i++) {
        ck_assert_msg(!pf_utf8_valid(pf_str_of(bad[i])), "case %zu", i);
    }
}
END_TEST

START_TEST(distance_counts_edits_in_the_first_64_bytes)
{
    static const char zeros[100];

    ck_assert_uint_eq(pf_str_distance(PF_STR("Kitten"), PF_STR("sitting")), 3);
    ck_assert_uint_eq(pf_str_distance(PF_STR("TTL"), PF_STR("ttl")), 0);
    ck_assert_uint_eq(pf_str_distance(PF_STR("abc"), PF_STR("")), 3);
    ck_assert_uint_eq(pf_str_distance(PF_STR(""), (pf_str){zeros, sizeof zeros}), 64);
}
END_TEST

void add_tests(TCase *tests)
{
    tcase_add_test(tests, case_is_ignored_for_ascii_letters_only);
    tcase_add_test(tests, cutting_tells_an_empty_last_piece_from_none);
    tcase_add_test(tests, number_is_digits_only_and_never_wraps);
    tcase_add_test(tests, copies_are_terminated_and_report_a_cut);
    tcase_add_test(tests, utf8_is_strict_at_every_boundary);
    tcase_add_test(tests, distance_counts_edits_in_the_first_64_bytes);
}
