#include "base/err.h"

#include "support/suite.h"

START_TEST(failure_gathers_context_and_needs_no_listener)
{
    pf_why why;

    ck_assert_int_eq(pf_fail(&why, PF_EINVAL, "ttl is %s", "100%s"), PF_EINVAL);
    pf_why_prefix(&why, "line %d", 3);
    ck_assert_str_eq(why.text, "line 3: ttl is 100%s");
    ck_assert_int_eq(pf_fail(NULL, PF_EIO, "unheard"), PF_EIO);
    pf_why_prefix(NULL, "unheard");
}
END_TEST

START_TEST(long_explanation_is_cut_to_fit)
{
    pf_why why;
    char cause[1000] = "";

    memset(cause, 'x', sizeof cause - 1);
    pf_why_set(&why, "%s", cause);
    pf_why_prefix(&why, "file");
    ck_assert_uint_eq(strlen(why.text), sizeof why.text - 1);
    ck_assert(pf_str_istarts(pf_str_of(why.text), "file: xxx"));
}
END_TEST

void add_tests(TCase *tests)
{
    tcase_add_test(tests, failure_gathers_context_and_needs_no_listener);
    tcase_add_test(tests, long_explanation_is_cut_to_fit);
}
