#include "base/json_write.h"

#include <math.h>

#include "base/json.h"
#include "support/suite.h"

START_TEST(commas_are_placed_between_values_of_every_type)
{
    pf_buf out = {0};

    pf_json_open(&out, NULL, '{');
    pf_json_open(&out, "a", '[');
    pf_json_int(&out, NULL, INT64_MIN);
    pf_json_uint(&out, NULL, UINT64_MAX);
    pf_json_double(&out, NULL, 0.25);
    pf_json_double(&out, NULL, NAN);
    pf_json_int(&out, NULL, 0);
    pf_json_close(&out, ']');
    pf_json_text(&out, "b", "{ ");
    pf_json_text(&out, "c", NULL);
    pf_json_time(&out, "d", 0);
    pf_json_time(&out, "e", 1);
    pf_json_name(&out, PF_STR("\""));
    pf_json_bool(&out, NULL, false);
    pf_json_close(&out, '}');
    pf_buf_add_char(&out, '\n');
    pf_json_raw(&out, NULL, PF_STR("[]"));
    assert_str(pf_buf_str(&out),
               "{\"a\":[-9223372036854775808,18446744073709551615,0.25,null,0],\"b\":\"{ \",\"c\":null,"
               "\"d\":null,\"e\":\"1970-01-01T00:00:00.001Z\",\"\\\"\":false}\n[]");
    pf_buf_deinit(&out);
}
END_TEST

START_TEST(any_byte_at_any_place_reads_back_or_becomes_a_replacement)
{
    for (int i = 0; i < 256 * 17; i++) {
        char text[] = "abcdefghijklmnopq";
        size_t at = (size_t)i / 256;
        pf_buf out = {0};
        pf_buf expected = {0};
        pf_json *tree;

        text[at] = (char)i;
        pf_buf_add(&expected, text, at);
        pf_buf_add_str(&expected, i & 0x80 ? PF_STR("\xef\xbf\xbd") : (pf_str){text + at, 1});
        pf_buf_add_text(&expected, text + at + 1);
        pf_json_str(&out, NULL, (pf_str){text, sizeof text - 1});
        ck_assert(pf_json_parse(pf_buf_str(&out), &tree, NULL) == PF_OK &&
                  pf_str_eq(tree->text, pf_buf_str(&expected)));
        pf_json_free(tree);
        pf_buf_deinit(&expected);
        pf_buf_deinit(&out);
    }
}
END_TEST

void add_tests(TCase *tests)
{
    tcase_add_test(tests, commas_are_placed_between_values_of_every_type);
    tcase_add_test(tests, any_byte_at_any_place_reads_back_or_becomes_a_replacement);
}
