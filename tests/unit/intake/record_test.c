#include "base/mem.h"
#include "base/url.h"
#include "intake/reading.h"

#define NAMED(endpoint, p256dh, auth) \
    "{\"id\":\"a\",\"" endpoint "\":\"" TEST_URL "\",\"" p256dh "\":\"" TEST_P256DH "\",\"" auth "\":\"" TEST_AUTH "\"}"
#define WITH(members) "{" members "," JSON_FIELDS "}"
#define KEYED(p256dh, auth) "{\"endpoint\":\"" TEST_URL "\",\"p256dh\":\"" p256dh "\",\"auth\":\"" auth "\"}"
#define AS_TEXT \
    "\"{\\\"endpoint\\\":\\\"" TEST_URL "\\\",\\\"keys\\\":{\\\"p256dh\\\":\\\"" TEST_P256DH \
    "\\\",\\\"auth\\\":\\\"" TEST_AUTH "\\\"}}\""

static const char *const same_row[] = {
    NAMED("endpoint", "p256dh", "auth"),
    NAMED("ENDPOINT", "keys.p256dh", "keys.auth"),
    NAMED("registration_id", "key_p256dh", "key_auth"),
    NAMED("identifier", "web_p256", "web_auth"),
    NAMED("Endpoint", "p256dh_key", "auth_key"),
    NAMED("endpoint", "public_key", "auth_token"),
    NAMED("endpoint", "publicKey", "authToken"),
    "{\"subscription\":{" JSON_FIELDS ",\"id\":\"inner\"},\"identifier\":\"user\",\"auth\":\"sso\",\"id\":\"a\"}",
    "{\"id\":\"a\",\"subscription\":" AS_TEXT "}",
    "{\"id\":\"a\",\"data\":" AS_TEXT "}",
    "{\"id\":\"a\",\"data\":{" JSON_FIELDS "}}",
    "{\"id\":\"a\",\"data\":{\"subscription\":{" JSON_FIELDS "}}}",
    "{\"model\":\"webpush.subscriptioninfo\",\"pk\":\"a\",\"fields\":{" JSON_FIELDS "}}",
    "{\"pk\":\"a\",\"fields\":{\"subscription\":" AS_TEXT "}}",
    "{\"id\":\"a\",\"subscription_info\":" AS_TEXT "}",
    "{\"id\":\"a\",\"pushSubscription\":{" JSON_FIELDS "}}",
    WITH("\"_id\":{\"$numberLong\":\"a\"}"),
    WITH("\"_id\":{\"$oid\":\"a\"}"),
    WITH("\"_id\":\"other\",\"id\":\"a\",\"encoding\":\"utf-8\""),
    WITH("\"id\":\"a\",\"data\":{\"endpoint\":\"https://other.example/\",\"payload\":\"x\"}"),
    WITH("\"id\":\"a\",\"subscription\":\"premium\",\"identifier\":5,\"auth\":true,\"auth_token\":\"session\""),
    WITH("\"id\":\"a\",\"user\":{\"id\":1,\"endpoint\":\"x\",\"keys\":[{}]},\"name\":\"Ren\xe9\",\"payload\":null"),
    KEYED("BFp1L+MGunzPt1Awtf1AHpSXgWWljWRXvfwWtUiUSnfP7uEoF0U2byHdj3xcMdN+OCbRI4GTnU/o\\r\\nNXFW40Py0+M=\\n",
          TEST_AUTH "\\\\n\",\"id\":\"a"),
    KEYED(" BFp1L MGunzPt1Awtf1AHpSXgWWljWRXvfwWtUiUSnfP7uEoF0U2byHdj3xcMdN+OCbRI4GTnU\\/oNXFW40Py0 M=\\n",
          "fik3nF9NMohve4+oAhgceg==\",\"id\":\"a"),
};

START_TEST(fields_are_found_under_every_name_and_nesting)
{
    ck_assert_str_eq(read_text(same_row[_i]), LISTED("a"));
}
END_TEST

static const struct {
    const char *input, *listed;
} cases[] = {
    {WITH("\"id\":12345678901234567890123"), "12345678901234567890123 https"},
    {WITH("\"id\":1.50"), "1.50 https"},
    {WITH("\"id\":\"NULL\""), "NULL https"},
    {WITH("\"payload\":\"\""), " payload=\n"},
    {WITH("\"payload\":\" caf\\u00e9\""), " payload= caf\xc3\xa9\n"},
    {WITH("\"payload\":{ \"id\": [1.0, {\"a\":null}], \"b\":\"\\\"\" }"),
     " payload={\"id\":[1.0,{\"a\":null}],\"b\":\"\\\"\"}\n"},
    {WITH("\"payload_base64\":\"AP8\""), " payload=\\x00\\xff\n"},
    {WITH("\"identity\":\"old\",\"contentEncoding\":\"aesgcm\""), " identity=old encoding=aesgcm\n"},
    {"{\"endpoint\":\" " TEST_URL "\\n\",\"keys\":{\"p256dh\":\"\",\"auth\":null}}", "- " TEST_URL "\n"},

    {WITH("\"encoding\":\"aesgcm\""), " encoding=aesgcm\n"},

    {"{}", "!bad_endpoint line 1: endpoint is missing"},
    {"{\"endpoint\":null,\"data\":{" JSON_FIELDS "}}", "!bad_endpoint line 1: endpoint is missing"},
    {"{\"endpoint\":7}", "!bad_endpoint line 1: endpoint must be a string"},
    {WITH("\"endpoint\":\"https://other.example/\""), "!bad_endpoint line 1: endpoint is given twice"},
    {"{\"id\":\"a\",\"subscription\":\"{\\\"endpoint\\\":\\\"https://\"}",
     "a !bad_row line 1: subscription is not valid JSON"},
    {WITH("\"identity\":\"default\\u0000x\""), "!bad_row line 1: identity holds a NUL character"},
    {WITH("\"id\":[1]"), "- !bad_row line 1: id must be a string or a number"},
    {WITH("\"id\":\"Ren\xe9\""), "!bad_row line 1: id is not UTF-8; save the file as UTF-8, or name its code page"},
    {WITH("\"content_encoding\":\"gzip\""), "!bad_row line 1: content_encoding must be"},
    {WITH("\"payload\":5"), "!bad_payload line 1: payload must be a string or an object"},
    {WITH("\"payload\":{\"a\":\"\xe9\"}"), "!bad_payload line 1: payload is not UTF-8"},
    {WITH("\"payload\":\"a\",\"payload_base64\":\"YQ\""), "!bad_payload line 1: give payload or payload_base64"},
    {WITH("\"payload_base64\":\"*\""), "!bad_payload line 1: payload_base64 is not base64"},
    {"{\"endpoint\":\"" TEST_URL "\",\"payload\":\"\"}", "!bad_keys line 1: the keys p256dh and auth are missing"},
    {KEYED(TEST_P256DH, ""), "!bad_keys line 1: auth is missing"},
    {KEYED("", TEST_AUTH), "!bad_keys line 1: p256dh is missing"},
    {KEYED(TEST_AUTH, TEST_P256DH), "are swapped"},
    {KEYED(TEST_P256DH, "ZmlrM25GOU5Nb2h2ZTQtb0FoZ2NlZw=="), "auth was base64-encoded twice"},
    {KEYED(TEST_P256DH, "7e29379c5f4d32886f7b8fa802181c7a"), "auth is in hexadecimal"},
    {KEYED(TEST_P256DH, TEST_AUTH "%3D%3D"), "auth is not base64; it seems to be percent-encoded"},
    {KEYED(TEST_P256DH, "#NAME?"), "auth was taken for a formula"},
    {KEYED(TEST_P256DH, TEST_P256DH), "auth has 65 bytes instead of 16"},
    {KEYED("BFp1L-MGu", TEST_AUTH), "p256dh has 6 bytes instead of 65; it was probably cut short"},
    {KEYED("BFp1L...", TEST_AUTH), "cut short by whatever displayed it"},
    {KEYED("A1p1L-MGunzPt1Awtf1AHpSXgWWljWRXvfwWtUiUSnfP", TEST_AUTH), "p256dh is a compressed point"},
    {KEYED("BFp1L-MGunzPt1Awtf1AHpSXgWWljWRXvfwWtUiUSnfP7uEoF0U2byHdj3xcMdN-OCbRI4GTnU_oNXFW40Py1-M", TEST_AUTH),
     "p256dh is not a point on the P-256 curve"},
};

START_TEST(values_are_kept_or_their_mistake_is_named)
{
    const char *listed = read_text(cases[_i].input);

    assert_contains(listed, cases[_i].listed);
    if (strchr(listed, '!')) {
        ck_assert(!strstr(listed, "BFp1L") && !strstr(listed, "fik3n"));
    }
}
END_TEST

static const char *read_with_value(const char *start, size_t len)
{
    pf_buf text = {0};

    pf_buf_printf(&text, "{" JSON_KEYS ",%s", start);
    add_repeated(&text, "A", len);
    pf_buf_add_text(&text, "\"}");
    const char *listed = read_text(pf_buf_text(&text));
    pf_buf_deinit(&text);
    return listed;
}

static const struct {
    const char *start;
    size_t longest;
} limits[] = {
    {"\"endpoint\":\"" TEST_URL, PF_MAX_URL_LEN - (sizeof TEST_URL - 1)},
    {"\"endpoint\":\"" TEST_URL "\",\"id\":\"", PF_MAX_ID_LEN},
    {"\"endpoint\":\"" TEST_URL "\",\"identity\":\"", PF_IDENTITY_SIZE - 1},
    {"\"endpoint\":\"" TEST_URL "\",\"payload\":\"", PF_MAX_PAYLOAD_LEN},
    {"\"endpoint\":\"" TEST_URL "\",\"payload_base64\":\"", PF_MAX_PAYLOAD_LEN / 3 * 4},
};

START_TEST(each_value_may_reach_its_limit_but_not_pass_it)
{
    ck_assert(!strchr(read_with_value(limits[_i].start, limits[_i].longest), '!'));
    ck_assert(strchr(read_with_value(limits[_i].start, limits[_i].longest + 1), '!'));
}
END_TEST

START_TEST(a_bad_endpoint_of_a_columns_width_gets_a_hint)
{
    assert_contains(read_with_value("\"endpoint\":\"", 255), "exactly 255 characters long, so a database column");
    assert_contains(read_with_value("\"endpoint\":\"", 191), "exactly 191 characters");
    assert_contains(read_with_value("\"endpoint\":\"", 300), "exactly 300 characters");
    assert_contains(read_with_value("\"endpoint\":\"", 500), "exactly 500 characters");
    ck_assert(!strstr(read_with_value("\"endpoint\":\"", 256), "database column"));
}
END_TEST

START_TEST(broken_json_text_leaves_nothing_for_the_next_row)
{
    const char *listed = read_text("{\"subscription\":\"{\\\"payload\\\":{\\\"a\\\":[\"}\n"
                                   "{\"subscription\":\"{} 1\"}\n"
                                   "{\"id\":\"a\",\"subscription\":" AS_TEXT "}");

    assert_contains(listed, "line 1: subscription is not valid JSON");
    assert_contains(listed, "line 2: subscription is not valid JSON");
    assert_contains(listed, "\n" LISTED("a"));
}
END_TEST

void add_tests(TCase *tests)
{
    tcase_add_loop_test(tests, fields_are_found_under_every_name_and_nesting, 0, PF_COUNT(same_row));
    tcase_add_loop_test(tests, values_are_kept_or_their_mistake_is_named, 0, PF_COUNT(cases));
    tcase_add_loop_test(tests, each_value_may_reach_its_limit_but_not_pass_it, 0, PF_COUNT(limits));
    tcase_add_test(tests, a_bad_endpoint_of_a_columns_width_gets_a_hint);
    tcase_add_test(tests, broken_json_text_leaves_nothing_for_the_next_row);
}
