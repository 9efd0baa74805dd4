#include "base/json.h"

#include "base/mem.h"
#include "support/suite.h"

static pf_why why;

static pf_err on_copy(void *out, pf_json_type type, pf_str text)
{
    pf_json_add_event(out, type, text);
    return PF_OK;
}

static const char loose[] =
    " { \"a\\u00e9\" : [ 1.50e3 , true , null , { } , [ ] ] , \"\" : \"\\ud83d\\ude00\\u0000\\/\" } ";
static const char compact[] = "{\"aé\":[1.50e3,true,null,{},[]],\"\":\"😀\\u0000/\"}";

START_TEST(stream_gives_the_same_events_wherever_it_is_cut)
{
    for (size_t cut = 0; cut < sizeof loose; cut++) {
        pf_buf copy = {0};
        pf_json_parser *parser = pf_json_parser_new(false, on_copy, &copy);
        assert_ok(pf_json_parser_feed(parser, (pf_str){loose, cut}, NULL));
        assert_ok(pf_json_parser_feed(parser, pf_str_of(loose + cut), NULL));
        assert_ok(pf_json_parser_finish(parser, NULL));
        assert_str(pf_buf_str(&copy), compact);
        pf_json_parser_free(parser);
        pf_buf_deinit(&copy);
    }
}
END_TEST

static pf_err on_value_until_null(void *count, pf_json_type type, pf_str text)
{
    (void)text;
    ++*(int *)count;
    return type == PF_JSON_NULL ? PF_EFULL : PF_OK;
}

START_TEST(callback_can_stop_a_stream_of_many_values)
{
    int count = 0;
    pf_json_parser *parser = pf_json_parser_new(true, on_value_until_null, &count);

    ck_assert_int_eq(pf_json_parser_feed(parser, PF_STR("1\n2 null 3 "), NULL), PF_EFULL);
    ck_assert_int_eq(count, 3);
    ck_assert_uint_eq(pf_json_parser_offset(parser), strlen("1\n2 null"));
    pf_json_parser_free(parser);
}
END_TEST

START_TEST(tree_is_written_back_compactly)
{
    pf_json *tree;
    pf_buf out = {0};

    assert_ok(pf_json_parse(pf_str_of(loose), &tree, NULL));
    pf_json_tree(&out, NULL, tree);
    assert_str(pf_buf_str(&out), compact);
    pf_json_free(tree);
    pf_buf_deinit(&out);
}
END_TEST

START_TEST(lookups_take_the_last_repeat_and_tolerate_wrong_types)
{
    pf_json *tree;
    double number;

    assert_ok(pf_json_parse(PF_STR("{\"a\":\"x\",\"n\":-2.5,\"a\":\"y\",\"list\":[1]}"), &tree, NULL));
    assert_str(pf_json_get_str(tree, "a"), "y");
    ck_assert(pf_json_to_double(pf_json_get(tree, "n"), &number) && number == -2.5);
    ck_assert(!pf_json_to_double(pf_json_get(tree, "a"), &number) && !pf_json_to_double(NULL, &number));
    ck_assert(!pf_json_get_str(tree, "n").ptr && !pf_json_get(NULL, "a") &&
              !pf_json_get(pf_json_get(tree, "list"), ""));
    pf_json_free(tree);
}
END_TEST

START_TEST(bad_syntax_is_refused_without_being_quoted)
{
    static const char *const bad[] = {NULL,           "",   "{\"SECRET\":", "[1,]", "{} {}", "{'SECRET':1}",
                                      "\"SECRET\n\"", "01", "/**/1"};
    pf_json *tree;

    for (size_t i = 0; i < PF_COUNT(bad); i++) {
        ck_assert_msg(pf_json_parse(pf_str_of(bad[i]), &tree, &why) == PF_EINVAL && !tree, "case %zu", i);
        assert_contains(why.text, "not valid JSON: ");
        ck_assert(!strstr(why.text, "SECRET") && !strchr(why.text, '\n'));
    }
}
END_TEST

START_TEST(nesting_is_limited)
{
    char text[2 * (PF_JSON_MAX_DEPTH + 1)];
    pf_json *tree;

    memset(text, '[', sizeof text / 2);
    memset(text + sizeof text / 2, ']', sizeof text / 2);
    ck_assert_int_eq(pf_json_parse((pf_str){text, sizeof text}, &tree, NULL), PF_ETOOBIG);
    assert_ok(pf_json_parse((pf_str){text + 1, sizeof text - 2}, &tree, NULL));
    pf_json_free(tree);
}
END_TEST

START_TEST(half_a_surrogate_pair_harms_nothing_beside_it)
{
    const char halves[] =
        "[\"\\ud83d\\u2026\",\"\\uD83D...\",\"\\ude00 a\",\"\\ud83d\",\"\\ud83d\\ud83d\\uDE00\\ude00\","
        "\"\\\\ud83d\\\\\\ud83d\\n\",\"\\ud7ff\"]";

    for (size_t step = 1; step < sizeof halves; step++) {
        pf_buf copy = {0};
        pf_json_parser *parser = pf_json_parser_new(false, on_copy, &copy);
        for (size_t at = 0; at < strlen(halves); at += step) {
            assert_ok(pf_json_parser_feed(parser, (pf_str){halves + at, MIN(step, strlen(halves) - at)}, NULL));
        }
        assert_ok(pf_json_parser_finish(parser, NULL));
        assert_str(pf_buf_str(&copy), "[\"\ufffd…\",\"\ufffd...\",\"\ufffd a\",\"\ufffd\",\"\ufffd😀\ufffd\","
                                      "\"\\\\ud83d\\\\\ufffd\\n\",\"\ud7ff\"]");
        pf_json_parser_free(parser);
        pf_buf_deinit(&copy);
    }
}
END_TEST

void add_tests(TCase *tests)
{
    tcase_add_test(tests, stream_gives_the_same_events_wherever_it_is_cut);
    tcase_add_test(tests, callback_can_stop_a_stream_of_many_values);
    tcase_add_test(tests, tree_is_written_back_compactly);
    tcase_add_test(tests, lookups_take_the_last_repeat_and_tolerate_wrong_types);
    tcase_add_test(tests, bad_syntax_is_refused_without_being_quoted);
    tcase_add_test(tests, nesting_is_limited);
    tcase_add_test(tests, half_a_surrogate_pair_harms_nothing_beside_it);
}
