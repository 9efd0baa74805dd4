/* Subscriptions that names do not settle. tests/e2e/layouts.test.mjs has the layouts that are read; these are mostly
 * the ones that must not be guessed at. */
#include "base/mem.h"
#include "intake/reading.h"

#define OTHER_URL "https://push.example/b"
#define OTHER_AUTH "AAAAAAAAAAAAAAAAAAAAAA"
#define PAIR(name, value) "\"" name "\":\"" value "\""
#define ENDPOINT PAIR("endpoint", TEST_URL)
#define POINT PAIR("p256dh", TEST_P256DH)
#define SUB "{" JSON_FIELDS "}"
#define OTHER "{" PAIR("endpoint", OTHER_URL) "," JSON_KEYS "}"
#define OTHER_LISTED(id) id " " OTHER_URL " " TEST_P256DH " " TEST_AUTH "\n"
#define BAD(id, text) id " !bad_row line 1: " text "\n"
#define KEY_CELLS "," TEST_P256DH "," TEST_AUTH "\n"

static const struct {
    const char *input, *listed, *map;
} cases[] = {
    /* Found. */
    {"// Exported\n[\n {\n  \"fields\": {\n   " JSON_FIELDS "\n  }\n }\n]\n", LISTED("-"), NULL},
    {"{\"" TEST_URL "\":{" JSON_KEYS "}}", LISTED("-"), NULL},
    {"[[\"" TEST_URL "\",{" JSON_KEYS "}]]", LISTED("-"), NULL},
    {"{\"rows\":[\n" SUB ",\n" OTHER "\n]}", LISTED("-") OTHER_LISTED("-"), NULL},
    {"{\"u1\":[" SUB "],\"u2\":[" OTHER "],\"u3\":[]}", LISTED("u1") OTHER_LISTED("u2"), NULL},
    {"{\"id\":\"a\",\"old\":" SUB ",\"new\":" SUB "}", LISTED("a"), NULL},
    {"{\"id\":\"a\"," JSON_FIELDS ",\"devices\":[" SUB "," OTHER "]}", LISTED("a") OTHER_LISTED("a"), NULL},
    {"{" ENDPOINT "," POINT ",\"auth_token\":\"session\"," PAIR("push_auth", TEST_AUTH) "}", LISTED("-"), NULL},
    {"{\"Items\":[" SUB ",{" ENDPOINT "}]}", LISTED("-") "- " TEST_URL "\n", NULL},
    {"{\"id\":{\"String\":\"a\",\"Valid\":true},\"active\":{\"Bool\":false,\"Valid\":false}," JSON_FIELDS "}",
     LISTED("a"), NULL},
    {"user:1\n" SUB "\n3) \"user:2\"\n" OTHER "\n", LISTED("user:1") OTHER_LISTED("user:2"), NULL},
    {"7\t" SUB "\n8\t" OTHER "\n", LISTED("-") OTHER_LISTED("-"), NULL},
    {"Export,,,\nid,link,key,push_auth\n0,,,\na," TEST_URL KEY_CELLS "id,link,key,push_auth\n",
     "0 !bad_endpoint line 3: endpoint is missing\n" LISTED("a"), NULL},
    {"{\"Items\":[],\"Count\":0}", "", NULL},

    /* A payload is kept unless it is the subscription. */
    {"{" JSON_FIELDS ",\"payload\":{" ENDPOINT "}}",
     "- " TEST_URL " " TEST_P256DH " " TEST_AUTH " payload={" ENDPOINT "}\n", NULL},
    {"{" JSON_FIELDS ",\"payload\":{\"S\":\"x\"}}",
     "- " TEST_URL " " TEST_P256DH " " TEST_AUTH " payload={\"S\":\"x\"}\n", NULL},
    {"{" ENDPOINT ",\"payload\":{" JSON_KEYS "}}", LISTED("-"), NULL},
    {"{" JSON_FIELDS ",\"payload\":\"{'endpoint': '" TEST_URL "', 'p256dh': '" TEST_P256DH "', 'auth': '" TEST_AUTH
     "'}\"}",
     LISTED("-"), NULL},

    /* In doubt. */
    {"{" ENDPOINT "," POINT "," PAIR("secret", TEST_AUTH) "}",
     "- !bad_keys line 1: auth is missing, though p256dh is there; if it has another name, give --map auth=COLUMN\n",
     NULL},
    {"{" PAIR("url", TEST_URL) "," PAIR("key", TEST_P256DH) "," PAIR("secret", TEST_AUTH) "}",
     BAD("-", "key looks like p256dh, but no name says which value is auth; give --map auth=COLUMN"), NULL},
    {"{" ENDPOINT "," POINT "," PAIR("auth_token", OTHER_AUTH) "," PAIR("push_auth", TEST_AUTH) "}",
     BAD("-", "auth_token and push_auth could each be the auth, and they differ; choose one with --map auth=COLUMN"),
     NULL},
    {"{" ENDPOINT "," POINT ",\"auth\":\"fik3nF9NMoh\"," PAIR("login_auth", OTHER_AUTH) "}",
     "- !bad_keys line 1: auth has 8 bytes instead of 16; it was probably cut short\n", NULL},
    {"{\"id\":\"a\",\"old\":" SUB ",\"new\":" OTHER "}",
     BAD("a", "old and new hold different subscriptions; choose one with --map subscription=COLUMN"), NULL},
    {"{" ENDPOINT ",\"attributes\":" OTHER "}",
     BAD("-", "endpoint and attributes hold different subscriptions; choose one with --map subscription=COLUMN"), NULL},
    {"{" JSON_FIELDS ",\"payload\":" OTHER "}",
     BAD("-", "endpoint and payload hold different subscriptions; choose one with --map subscription=COLUMN"), NULL},
    {"{\"users\":[{" PAIR("url", TEST_URL) "},{" JSON_KEYS "}]}", "- !bad_endpoint line 1: endpoint is missing\n",
     NULL},
    {"{\"hooks\":[{" ENDPOINT "}]}",
     "- !bad_endpoint line 1: the endpoint is nested and has no keys, so it may be any URL; if it is a subscription's, "
     "give --map subscription=COLUMN\n",
     NULL},

    /* Never without a result. */
    {"{\"id\":\"a\",\"subscription\":" SUB ",\"old\":" OTHER "}",
     LISTED("a")
         BAD("a", "old holds a second subscription, which is not sent; to send it, give --map subscription=COLUMN"),
     NULL},
    {"{\"Items\":[" SUB ",{\"id\":\"x\",\"subscription\":\"{\\\"endp\"}]}",
     LISTED("-") BAD("x", "Items[].subscription is not valid JSON; it may have been cut short, or its quotes changed"),
     NULL},
    {"{\"a\":[{\"id\":\"x\",\"endpoint\":null," JSON_KEYS "}]}", "x !bad_endpoint line 1: endpoint is missing\n", NULL},
    {SUB "\n{\"id\":\"x\",\"devices\":[" SUB ",\n" OTHER "\n" SUB,
     LISTED("-") "x !bad_row line 2: not valid JSON: it ends too soon, so it was probably cut short\n" OTHER_LISTED("-")
         LISTED("-"),
     NULL},
    {"{\"Items\":[\n" SUB ",\n" OTHER ",\n",
     "error: line 3: not valid JSON: it ends too soon, so it was probably cut short", NULL},

    /* Mapped. */
    {"{\"id\":\"a\",\"old\":" SUB ",\"new\":" OTHER "}", OTHER_LISTED("a"), "subscription=new"},
    {"{\"id\":\"a\",\"subscription\":" SUB ",\"old\":" OTHER "}", OTHER_LISTED("a"), "subscription=old"},
    {"{\"hooks\":[{" ENDPOINT "}]}", "- " TEST_URL "\n", "subscription=hooks"},
    {"{\"a\":{" PAIR("v", TEST_URL) "},\"b\":{" PAIR("v", TEST_AUTH) "}," POINT ",\"user_id\":7}", LISTED("7"),
     "endpoint=a.v,auth=B.V,id=user_id"},
    {"endpoint,auth,p256dh\n" TEST_URL KEY_CELLS, LISTED("-"), "p256dh=auth,auth=p256dh"},
    {"a," TEST_URL KEY_CELLS, LISTED("a"), "id=1,endpoint=2,p256dh=3,auth=4"},
    {"{\"active\":false,\"on\":\"no\"," JSON_FIELDS "}", LISTED("-"), "active="},
    {"{\"on\":\"no\"," JSON_FIELDS "}", "- !opted_out line 1: on marks it as inactive, unsubscribed or deleted\n",
     "active=on"},
    {SUB, "error: map takes auth=COLUMN once, with a name of under 128 bytes", "auth"},
};

START_TEST(each_layout_gives_its_rows_or_says_why_not)
{
    ck_assert_str_eq(read_bytes(pf_str_of(cases[_i].input), (pf_reader_options){.map = cases[_i].map}),
                     cases[_i].listed);
}
END_TEST

static const char *const left[] = {
    "\"active\":false",
    "\"is_active\":0",
    "\"Enabled\":\"f\"",
    "\"subscribed\":\"No\"",
    "\"unsubscribed\":true",
    "\"isDeleted\":\"1\"",
    "\"status\":\"Unsubscribed\"",
    "\"state\":\"gone\"",
    "\"deleted_at\":{\"$date\":\"2020-01-01T00:00:00Z\"},\"active\":true",
    "\"unsubscribed_at\":1600000000,\"subscribed_at\":\"2019-01-01\"",
};
static const char *const stayed[] = {
    "\"active\":null",
    "\"active\":\"\"",
    "\"active\":\"maybe\"",
    "\"enabled\":{\"email\":false}",
    "\"deleted\":0",
    "\"unsubscribed\":[\"sport\"]",
    "\"status\":\"cancelled\"",
    "\"status\":0",
    "\"state\":\"NY\"",
    "\"email_enabled\":false",
    "\"prefs\":{\"enabled\":false}",
    "\"deleted_at\":\"0000-00-00 00:00:00\"",
    "\"deleted_at\":\"9999-12-31\"",
    "\"deleted_at\":1",
    "\"unsubscribed_at\":\"2020-01-01\",\"subscribed\":true",
    "\"unsubscribed_at\":\"2020-01-01\",\"subscribed_at\":\"2021-01-01\"",
};

static void check_mark(const char *members, bool has_left)
{
    const char *const layouts[][2] = {
        {"{", "," JSON_FIELDS "}"}, {"{\"devices\":[" SUB "],", "}"}, {"{\"subscription\":{" JSON_FIELDS ",", "}}"}};

    for (size_t i = 0; i < PF_COUNT(layouts); i++) {
        pf_buf text = {0};
        pf_buf_printf(&text, "%s%s%s", layouts[i][0], members, layouts[i][1]);
        assert_contains(read_text(pf_buf_text(&text)), has_left ? "- !opted_out line 1: " : LISTED("-"));
        ck_assert_str_eq(read_bytes(pf_buf_str(&text), (pf_reader_options){.include_opted_out = true}), LISTED("-"));
        ck_assert_int_eq(strstr(read_bytes(pf_buf_str(&text), (pf_reader_options){.for_list = true}), " state=gone") !=
                             NULL,
                         has_left);
        pf_buf_deinit(&text);
    }
}

START_TEST(an_unmistakable_mark_cancels_its_row)
{
    check_mark(left[_i], true);
}
END_TEST

START_TEST(nothing_else_does)
{
    check_mark(stayed[_i], false);
}
END_TEST

START_TEST(a_list_of_any_length_keeps_what_came_before_it)
{
    pf_buf text = {0};
    pf_buf expected = {0};

    pf_buf_add_text(&text, "{\"meta\":[");
    add_repeated(&text, "1,", PF_MAX_ROW_LEN);
    pf_buf_add_text(&text, "1],\"users\":[{\"id\":\"a\",\"devices\":[");
    add_repeated(&text, SUB ",", 4000);
    pf_buf_add_text(&text, "{\"id\":\"x\"," JSON_FIELDS ",\"log\":[");
    add_repeated(&text, "1,", 3 * (size_t)PF_MAX_ROW_LEN);
    pf_buf_add_text(&text, "1]}]},{\"id\":\"b\",\"devices\":[" OTHER "]}]}");
    add_repeated(&expected, LISTED("a"), 4000);
    pf_buf_add_text(&expected, BAD("x", "the row is longer than 256 KiB") OTHER_LISTED("b"));
    ck_assert(strcmp(read_text(pf_buf_text(&text)), pf_buf_text(&expected)) == 0);
    pf_buf_deinit(&text);
    pf_buf_deinit(&expected);
}
END_TEST

START_TEST(a_repeat_is_cancelled_only_if_the_first_can_be_sent)
{
    pf_str input = PF_STR("{" ENDPOINT "}\n{\"active\":false," JSON_FIELDS "}\n" JSON_ROW("a") OTHER JSON_ROW("b"));
    const char *listed = read_bytes(input, (pf_reader_options){.repeats = PF_REPEATS_CANCEL, .needs_keys = true});

    assert_contains(listed, "deleted\n" LISTED("a") OTHER_LISTED("-") "b !duplicate \n");
}
END_TEST

void add_tests(TCase *tests)
{
    tcase_add_loop_test(tests, each_layout_gives_its_rows_or_says_why_not, 0, PF_COUNT(cases));
    tcase_add_loop_test(tests, an_unmistakable_mark_cancels_its_row, 0, PF_COUNT(left));
    tcase_add_loop_test(tests, nothing_else_does, 0, PF_COUNT(stayed));
    tcase_add_test(tests, a_list_of_any_length_keeps_what_came_before_it);
    tcase_add_test(tests, a_repeat_is_cancelled_only_if_the_first_can_be_sent);
}
