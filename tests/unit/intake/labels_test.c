#include "intake/labels.h"

#include "base/mem.h"
#include "intake/reading.h"

#define WITH(members) "{" members ",\"endpoint\":\"" TEST_URL "\"}"
#define ROW(labels) "- " TEST_URL labels "\n"

static const struct {
    const char *input, *for_list, *for_job;
} cases[] = {
    {WITH("\"user_id\":7,\"tags\":[\"a\",\"b\"],\"locale\":\"de-AT\",\"timeZone\":\"Etc/GMT+1\""),
     ROW(" lang=de-AT tz=Etc/GMT+1 user=7 tags=a,b"), ROW(" lang=de-AT tz=Etc/GMT+1")},
    {"endpoint,tags\n" TEST_URL ",\" a, b ,\"", ROW(" tags=a,b"), ROW("")},
    {"endpoint\ttags\n" TEST_URL "\t{a,\"b c\"}", ROW(" tags=a,b c"), ROW("")},
    {WITH("\"tags\":{\"plan\":\"a,b\"},\"timezone\":3600"), ROW(""), ROW("")},
    {WITH("\"tags\":[],\"user\":null"), ROW(" cleared=24"), ROW("")},
    {"id,endpoint,lang\n," TEST_URL ",\n", ROW(" cleared=33"), ROW("")},
    {WITH("\"state\":\"active\",\"created_at\":\"2026-01-05T10:00:00.250Z\",\"seen_at\":1767607201"),
     ROW(" state=active created=1767607200250 seen=1767607201000"), ROW("")},
};

START_TEST(a_list_takes_every_label_and_a_job_only_language_and_zone)
{
    ck_assert_str_eq(read_bytes(pf_str_of(cases[_i].input), (pf_reader_options){.for_list = true}), cases[_i].for_list);
    ck_assert_str_eq(read_text(cases[_i].input), cases[_i].for_job);
}
END_TEST

START_TEST(a_bad_label_spoils_only_a_lists_row)
{
    const char *row = WITH("\"user\":\"Ren\xe9\"");

    assert_contains(read_bytes(pf_str_of(row), (pf_reader_options){.for_list = true}),
                    "!bad_row line 1: user is not UTF-8");
    ck_assert_str_eq(read_text(row), ROW(""));
}
END_TEST

START_TEST(times_are_read_as_databases_write_them)
{
    const char *const same[] = {"2026-01-05 10:00:00",
                                "2026-01-05 11:00:00.000+01",
                                "2026-01-05 10:00:00 UTC",
                                "2026-01-05T09:00:00-01:00",
                                "1767607200",
                                "1767607200.0",
                                "1767607200000"};
    const char *const none[] = {"", "0", "1", "false", "0000-00-00 00:00:00", "0001-01-01T00:00:00Z", "1970-01-01"};

    for (size_t i = 0; i < PF_COUNT(same); i++) {
        ck_assert_int_eq(pf_labels_time_ms(pf_str_of(same[i])), 1767607200000);
    }
    for (size_t i = 0; i < PF_COUNT(none); i++) {
        ck_assert_int_eq(pf_labels_time_ms(pf_str_of(none[i])), 0);
    }
}
END_TEST

void add_tests(TCase *tests)
{
    tcase_add_loop_test(tests, a_list_takes_every_label_and_a_job_only_language_and_zone, 0, PF_COUNT(cases));
    tcase_add_test(tests, a_bad_label_spoils_only_a_lists_row);
    tcase_add_test(tests, times_are_read_as_databases_write_them);
}
