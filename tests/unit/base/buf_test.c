#include "base/buf.h"

#include "support/suite.h"

static pf_buf buf;

static void set_up(void)
{
    buf = (pf_buf){0};
}

static void tear_down(void)
{
    pf_buf_deinit(&buf);
}

START_TEST(zeroed_or_wiped_buffer_is_empty_and_ready)
{
    assert_str(pf_buf_str(&buf), "");
    pf_buf_add(&buf, NULL, 0);
    pf_buf_consume(&buf, 0);
    ck_assert_ptr_nonnull(pf_buf_reserve(&buf, 0));
    pf_buf_add_text(&buf, "secret");
    pf_buf_wipe(&buf);
    ck_assert_str_eq(pf_buf_text(&buf), "");
}
END_TEST

START_TEST(contents_survive_growth_and_consumption)
{
    for (int i = 0; i < 1000; i++) {
        pf_buf_printf(&buf, "%03d", i);
        pf_buf_add_char(&buf, ',');
        ck_assert_uint_eq(strlen(pf_buf_text(&buf)), buf.len);
    }
    pf_buf_consume(&buf, 998 * 4);
    assert_str(pf_buf_str(&buf), "998,999,");
}
END_TEST

START_TEST(numbers_cover_the_whole_range)
{
    pf_buf_add_u64(&buf, 0);
    pf_buf_add_u64(&buf, UINT64_MAX);
    assert_str(pf_buf_str(&buf), "018446744073709551615");
}
END_TEST

START_TEST(printable_text_cannot_control_a_terminal)
{
    pf_buf_add_printable(&buf, PF_STR("é\033[2J\n\0\x7f\xc2\x9b\xff€"));
    assert_str(pf_buf_str(&buf), "é\\x1b[2J\\x0a\\x00\\x7f\\xc2\\x9b\\xff€");
}
END_TEST

void add_tests(TCase *tests)
{
    tcase_add_checked_fixture(tests, set_up, tear_down);
    tcase_add_test(tests, zeroed_or_wiped_buffer_is_empty_and_ready);
    tcase_add_test(tests, contents_survive_growth_and_consumption);
    tcase_add_test(tests, numbers_cover_the_whole_range);
    tcase_add_test(tests, printable_text_cannot_control_a_terminal);
}
