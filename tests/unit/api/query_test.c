#include "api/query.h"
#include "base/mem.h"
#include "support/suite.h"

/* Lists have a `state` and a `cursor` of their own. */
#define JOB_PARAMS (~(unsigned)(PF_PARAM_LIST_STATE | PF_PARAM_LIST_CURSOR))

static pf_query parse(const char *text)
{
    pf_query query;
    assert_ok(pf_query_parse(pf_str_of(text), JOB_PARAMS, &query, NULL));
    return query;
}

START_TEST(every_parameter_is_read)
{
    pf_query query = parse("wait=1.5&state=done&&status=%67one,failed&format=csv&limit=10000&cursor=7-999&");

    ck_assert_int_eq(query.wait_ms, 1500);
    ck_assert_int_eq(query.state, PF_JOB_DONE);
    ck_assert_uint_eq(query.statuses, 1U << PF_GONE | 1U << PF_FAILED);
    ck_assert(query.csv);
    ck_assert_uint_eq(query.limit, 10000);
    ck_assert_int_eq(query.cursor.key, 7);
    ck_assert_uint_eq(query.cursor.row, 999);
}
END_TEST

START_TEST(an_absent_query_or_an_empty_cursor_means_the_beginning)
{
    ck_assert_uint_eq(parse(NULL).given, 0);
    ck_assert_int_eq(parse("cursor=").cursor.key, 0);
}
END_TEST

START_TEST(a_wait_may_name_its_unit_and_is_cut_to_the_limit)
{
    ck_assert_int_eq(parse("wait=0").wait_ms, 0);
    ck_assert_int_eq(parse("wait=30s").wait_ms, 30000);
    ck_assert_int_eq(parse("wait=3601").wait_ms, PF_MAX_WAIT_MS);
}
END_TEST

START_TEST(the_largest_cursor_survives_a_round_trip)
{
    char text[PF_PAGE_CURSOR_SIZE + 8] = "cursor=";
    pf_page_cursor_format((pf_page_cursor){INT64_MAX, 999}, text + strlen(text));
    ck_assert_int_eq(parse(text).cursor.key, INT64_MAX);
}
END_TEST

static const struct {
    const char *text, *complaint;
} mistakes[] = {
    {"wait=-1", "wait must be"},
    {"wait=5m", "wait must be"},
    {"wait=5ms", "wait must be"},
    {"wait", "wait must be"},
    {"wait=100000000000000000000000000000000", "wait must be"},
    {"state=finished", "state must be"},
    {"status=", "status must be"},
    {"status=gone,", "status must be"},
    {"status=gone%00", "status must be"},
    {"status=gone&status=failed", "status is given twice"},
    {"format=xml", "format must be"},
    {"limit=0", "limit must be"},
    {"limit=10001", "limit must be"},
    {"cursor=7", "cursor must be"},
    {"cursor=0-0", "cursor must be"},
    {"cursor=7-1000", "cursor must be"},
    {"cursor=9223372036854775808-0", "cursor must be"},
    {"staus=gone", "unknown query parameter \"staus\""},
};

START_TEST(a_mistake_is_named)
{
    pf_query query;
    pf_why why;
    ck_assert_int_eq(pf_query_parse(pf_str_of(mistakes[_i].text), JOB_PARAMS, &query, &why), PF_EINVAL);
    assert_contains(why.text, mistakes[_i].complaint);
}
END_TEST

START_TEST(another_routes_parameter_is_refused)
{
    pf_query query;
    pf_why why;
    ck_assert_int_eq(pf_query_parse(PF_STR("state=done"), PF_PARAM_STATUS | PF_PARAM_LIMIT, &query, &why), PF_EINVAL);
    assert_contains(why.text, "takes status, limit");
}
END_TEST

void add_tests(TCase *tests)
{
    tcase_add_test(tests, every_parameter_is_read);
    tcase_add_test(tests, an_absent_query_or_an_empty_cursor_means_the_beginning);
    tcase_add_test(tests, a_wait_may_name_its_unit_and_is_cut_to_the_limit);
    tcase_add_test(tests, the_largest_cursor_survives_a_round_trip);
    tcase_add_loop_test(tests, a_mistake_is_named, 0, PF_COUNT(mistakes));
    tcase_add_test(tests, another_routes_parameter_is_refused);
}
