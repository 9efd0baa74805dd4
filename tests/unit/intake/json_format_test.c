#include "base/mem.h"
#include "intake/reading.h"

#define A JSON_ROW("a")
#define B JSON_ROW("b")
#define PRETTY(id) "{\n  \"id\": \"" id "\",\n  " JSON_FIELDS "\n}\n"
#define CUT_SHORT "not valid JSON: it ends too soon, so it was probably cut short"
#define NO_OBJECT "the row is not a JSON object with an endpoint\n"

/* The reader holds back the start of an input, so only what lies beyond that reaches the parser in chunks. */
static const char *read_late(const char *input)
{
    pf_buf text = {0};

    add_repeated(&text, input[0] == '`' ? " " : "\x1e", 33000);
    pf_buf_add_text(&text, input);
    const char *listed = read_text(pf_buf_text(&text));
    pf_buf_deinit(&text);
    return listed;
}

static const char *const two_rows[] = {
    A "\n" B "\n",
    A "\r\n\r\n \t\r\n  " B,
    A "\r" B "\r",
    A B,
    A ",\n" B ",\n",
    A "," B,
    A "\v" B "\n\f\n",
    "```json\n// Exported today\n[\n" A ",\n" B "\n]\n  # the end\n```\n",
    "\x1e" A "\n\x1e" B "\n",
    A "\n\xef\xbb\xbf" B "\n\x1a",
    PRETTY("a") PRETTY("b"),
    "{\n\"id\":\"a\",\n\"subscription\":\n{\n" JSON_FIELDS "}\n}" B,
    "[" A "," B "]",
    "[\n" A ",\n" B "\n]\n",
    "[" A "]\n[]\n[" B "]",
    "{\"count\":2,\"meta\":{\"subscriptions\":[1]},\"subscriptions\":[\n" A ",\n" B "\n],\"next\":{\"id\":[]}}",
    "{\"subscriptions\":[" A "]}\n{\"subscriptions\":[]}\n" B,
    "{\"subscriptions\":[\"news\"],\"id\":\"a\"," JSON_FIELDS "}\n{\"id\":\"b\"," JSON_FIELDS
    ",\"subscriptions\":[{}]}",
    "{\"subscriptions\":[],\"id\":\"a\"," JSON_FIELDS "}\n" B,
    "{\"old\":[" B "],\"subscriptions\":[" A "],\"sample\":" B "}\n" B,
    "{\"subscriptions\":[],\"removed\":[" B "]}\n{\"subscriptions\":[],\"devices\":[" A "," B "]}",
};

START_TEST(every_layout_gives_the_same_rows)
{
    ck_assert_str_eq(read_text(two_rows[_i]), LISTED("a") LISTED("b"));
    ck_assert_str_eq(read_late(two_rows[_i]), LISTED("a") LISTED("b"));
}
END_TEST

static const char *const no_rows[] = {"", " \r\n\n", "[]", "[\n]\n", "\xef\xbb\xbf", "{\"subscriptions\": []}"};

START_TEST(an_empty_input_has_no_rows)
{
    ck_assert_str_eq(read_text(no_rows[_i]), "");
}
END_TEST

START_TEST(what_follows_a_long_list_of_subscriptions_is_ignored)
{
    pf_buf text = {0};
    pf_buf expected = {0};

    pf_buf_add_text(&text, "{\"subscriptions\":[" A);
    pf_buf_add_text(&expected, LISTED("a"));
    while (text.len < 2 * (size_t)PF_MAX_ROW_LEN) {
        pf_buf_add_text(&text, "," A);
        pf_buf_add_text(&expected, LISTED("a"));
    }
    pf_buf_add_text(&text, "],\"removed\":[" B);
    while (text.len < 4 * (size_t)PF_MAX_ROW_LEN) {
        pf_buf_add_text(&text, "," B);
    }
    pf_buf_add_text(&text, "]}");
    ck_assert(strcmp(read_bytes(pf_buf_str(&text), (pf_reader_options){0}), pf_buf_text(&expected)) == 0);
    pf_buf_deinit(&text);
    pf_buf_deinit(&expected);
}
END_TEST

START_TEST(a_whole_job_is_refused_where_only_rows_are_read)
{
    assert_contains(read_text("{\"message\":{},\"subscriptions\":[" A "]}"), "error: line 1: this is a whole job");
    assert_contains(read_text("{\"subscriptions\":[" A "],\"message\":{}}"), "error: line 1: this is a whole job");
    ck_assert_str_eq(read_text("{\"message\":\"ok\",\"subscriptions\":[" A "]}"), LISTED("a"));
    ck_assert_str_eq(read_text("{\"message\":{},\"id\":\"a\"," JSON_FIELDS "}\n{\"subscriptions\":[" B "]}"),
                     LISTED("a") LISTED("b"));
}
END_TEST

START_TEST(a_line_cut_anywhere_is_one_invalid_row)
{
    const char row[] = "{\"id\":7,\"tags\":[true,{\"a\":\"\\u00e9\"}]," JSON_FIELDS "}";

    for (int len = 1; len < (int)strlen(row); len++) {
        pf_buf text = {0};
        pf_buf_printf(&text, "%.*s\n" A "\n%.*s\r\n\r\n" B "\n%.*s", len, row, len, row, len, row);
        pf_str rest = pf_str_of(read_text(pf_buf_text(&text)));
        ck_assert(pf_str_icontains(pf_str_cut(&rest, '\n'), "!bad_row line 1: not valid JSON"));
        ck_assert(pf_str_istarts(pf_str_cut(&rest, '\n'), "a " TEST_URL));
        ck_assert(pf_str_icontains(pf_str_cut(&rest, '\n'), "!bad_row line 3: not valid JSON"));
        ck_assert(pf_str_istarts(pf_str_cut(&rest, '\n'), "b " TEST_URL));
        ck_assert(pf_str_icontains(pf_str_cut(&rest, '\n'), "!bad_row line 6: not valid JSON"));
        assert_str(rest, "");
        pf_buf_deinit(&text);
    }
}
END_TEST

START_TEST(a_comma_is_suspected_only_where_one_can_be_at_fault)
{
    assert_contains(read_late("{\"id\":1,}\n"), "a name in double quotes is missing; is there a comma too many?");
    assert_contains(read_late("{\"id\":\"cut}\n"), "not valid JSON: invalid character inside string");
    assert_contains(read_late("{\"id\":1 \"}x\"}\n"), "I expect ',' or '}'");
    assert_contains(read_late("{\"tags\":[1}\n"), "I expect ',' or ']'");
}
END_TEST

START_TEST(each_line_that_is_no_object_is_an_invalid_row)
{
    ck_assert_str_eq(read_late(A "\nnull\n[INFO] done\n" B " 12\n"),
                     LISTED("a") "- !bad_row line 2: " NO_OBJECT
                                 "- !bad_row line 3: " NO_OBJECT LISTED("b") "- !bad_row line 4: " NO_OBJECT);
    ck_assert_str_eq(read_text("Warning: deprecated\n" A), "- !bad_row line 1: " NO_OBJECT LISTED("a"));
}
END_TEST

START_TEST(a_broken_row_of_many_lines_is_one_invalid_row)
{
    ck_assert_str_eq(read_late("{\n  \"id\": \"x\",\n" PRETTY("b")), "x !bad_row line 1: " CUT_SHORT "\n" LISTED("b"));
    ck_assert_str_eq(read_late("{\n  \"id\": \"x\",\n  oops:\n  {\n  }\n}\n" PRETTY("b")),
                     "x !bad_row line 1: not valid JSON: invalid char in json text\n" LISTED("b"));
}
END_TEST

START_TEST(elements_that_are_no_objects_are_invalid_rows)
{
    ck_assert_str_eq(read_late("[" A ",\n1,\n[[1]],\n\"{\\\"endpoint\\\":\\\"" TEST_URL "\\\"}\"]"),
                     LISTED("a") "- !bad_row line 2: " NO_OBJECT "- !bad_row line 3: " NO_OBJECT "- " TEST_URL "\n");
}
END_TEST

START_TEST(a_broken_array_fails_with_its_line)
{
    assert_contains(read_late("[\n" A ",\n]"), "error: line 3: not valid JSON: a value is missing; is there a comma");
    assert_contains(read_late("[\n" A "\n" B "\n]"), "error: line 3: not valid JSON");
    ck_assert_str_eq(read_late("[\n" A ",\n"), LISTED("a") "error: line 2: " CUT_SHORT);
    ck_assert_str_eq(read_late("{\"subscriptions\":[" A "]"), "error: line 1: " CUT_SHORT);
    assert_contains(read_late("{\"Items\":[" A "]"), "error: line 1: " CUT_SHORT);
}
END_TEST

static const char *read_padded_row(const char *before, size_t row_len, const char *after)
{
    const char start[] = "{\"id\":\"x\"," JSON_FIELDS ",\"note\":\"";
    pf_buf text = {0};

    pf_buf_printf(&text, "%s%s", before, start);
    add_repeated(&text, "n", row_len - strlen(start) - 2);
    pf_buf_printf(&text, "\"}%s", after);
    const char *listed = read_text(pf_buf_text(&text));
    pf_buf_deinit(&text);
    return listed;
}

START_TEST(an_oversized_row_is_invalid_and_the_rest_go_on)
{
    const char *refused = "x !bad_row line 1: the row is longer than 256 KiB\n" LISTED("b");

    ck_assert_str_eq(read_padded_row("", PF_MAX_ROW_LEN, "\n" B), LISTED("x") LISTED("b"));
    ck_assert_str_eq(read_padded_row("", PF_MAX_ROW_LEN + 1, "\n" B), refused);
    ck_assert_str_eq(read_padded_row("[", PF_MAX_ROW_LEN + 1, "," B "]"), refused);
}
END_TEST

START_TEST(an_endless_value_is_not_kept)
{
    ck_assert_str_eq(read_padded_row("", 1100000, "\n" B),
                     "x !bad_row line 1: a JSON value is longer than 1024 KiB\n" LISTED("b"));
    ck_assert_str_eq(read_padded_row("[", 1100000, "]"), "error: line 1: a JSON value is longer than 1024 KiB");
}
END_TEST

START_TEST(deep_nesting_spoils_only_its_line)
{
    pf_buf text = {0};

    pf_buf_add_text(&text, "{\"id\":\"x\",\"a\":");
    add_repeated(&text, "[", 1000);
    pf_buf_add_text(&text, "\n" B);
    ck_assert_str_eq(read_text(pf_buf_text(&text)),
                     "x !bad_row line 1: JSON is nested more than 64 deep\n" LISTED("b"));
    pf_buf_deinit(&text);
}
END_TEST

void add_tests(TCase *tests)
{
    tcase_add_loop_test(tests, every_layout_gives_the_same_rows, 0, PF_COUNT(two_rows));
    tcase_add_loop_test(tests, an_empty_input_has_no_rows, 0, PF_COUNT(no_rows));
    tcase_add_test(tests, what_follows_a_long_list_of_subscriptions_is_ignored);
    tcase_add_test(tests, a_whole_job_is_refused_where_only_rows_are_read);
    tcase_add_test(tests, a_line_cut_anywhere_is_one_invalid_row);
    tcase_add_test(tests, a_comma_is_suspected_only_where_one_can_be_at_fault);
    tcase_add_test(tests, each_line_that_is_no_object_is_an_invalid_row);
    tcase_add_test(tests, a_broken_row_of_many_lines_is_one_invalid_row);
    tcase_add_test(tests, elements_that_are_no_objects_are_invalid_rows);
    tcase_add_test(tests, a_broken_array_fails_with_its_line);
    tcase_add_test(tests, an_oversized_row_is_invalid_and_the_rest_go_on);
    tcase_add_test(tests, an_endless_value_is_not_kept);
    tcase_add_test(tests, deep_nesting_spoils_only_its_line);
}
