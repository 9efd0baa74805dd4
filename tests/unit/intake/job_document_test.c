#include "intake/job_document.h"

#include "base/mem.h"
#include "intake/reading.h"

#define JOB(members) "{\"subscriptions\":[],\"message\":{}," members "}"
#define MESSAGE(members) "{\"subscriptions\":[],\"message\":{" members "}}"
#define EVERYTHING \
    "\"identity\":\"old\",\"priority\":\"high\",\"send_at\":\"2030-01-01T01:00:00.5+01:00\",\"rate\":2.5," \
    "\"webhook_url\":\"http://hooks.example/x\",\"draft\":true,\"message\":{\"payload\":{\"a\": [1, " \
    "{\"ttl\":\"b\"}]}," \
    "\"ttl\":0,\"urgency\":\"low\",\"topic\":\"news\",\"encoding\":\"aesgcm\",\"pad_to\":100.0}"

static pf_job_spec spec;

static const char *read_job(const char *text)
{
    return read_bytes(pf_str_of(text), (pf_reader_options){.spec = &spec});
}

static void assert_everything(void)
{
    ck_assert_str_eq(spec.identity, "old");
    ck_assert_int_eq(spec.priority, PF_PRIORITY_HIGH);
    ck_assert_int_eq(spec.send_at_ms, 1893456000500);
    ck_assert_double_eq(spec.rate, 2.5);
    ck_assert_str_eq(spec.webhook_url, "http://hooks.example/x");
    ck_assert(spec.draft);
    assert_str(pf_message_payload(&spec.message), "{\"a\":[1,{\"ttl\":\"b\"}]}");
    ck_assert_int_eq(spec.message.ttl_s, 0);
    ck_assert_int_eq(spec.message.urgency, PF_URGENCY_LOW);
    ck_assert_str_eq(spec.message.topic, "news");
    ck_assert_int_eq(spec.message.encoding, PF_ENCODING_AESGCM);
    ck_assert_int_eq(spec.message.pad_to, 100);
}

START_TEST(members_come_in_any_order)
{
    ck_assert_str_eq(read_job("{" EVERYTHING ",\"subscriptions\":[" JSON_ROW("a") "]}\n"), LISTED("a"));
    assert_everything();
    assert_contains(read_job("\xef\xbb\xbf {\"subscriptions\":[null,\n" JSON_ROW("a") "]," EVERYTHING "}"),
                    "- !bad_row line 1: the row is not a JSON object with an endpoint\n" LISTED("a"));
    assert_everything();
}
END_TEST

START_TEST(a_written_job_reads_back_the_same)
{
    pf_buf written = {0};

    ck_assert_str_eq(read_job("{" EVERYTHING "}"), "");
    pf_job_document_write(&written, &spec);
    ck_assert_str_eq(read_job(pf_buf_text(&written)), "");
    assert_everything();

    written.len = 0;
    pf_job_spec_init(&spec);
    spec.draft = true;
    pf_job_document_write(&written, &spec);
    ck_assert_str_eq(read_job(pf_buf_text(&written)), "");
    ck_assert(!spec.message.has_payload);
    pf_buf_deinit(&written);
}
END_TEST

START_TEST(null_means_absent)
{
    ck_assert_str_eq(read_job("{\"subscriptions\":null,\"draft\":true,\"rate\":null,\"identity\":null,"
                              "\"message\":{\"payload\":null,\"payload_base64\":\"AP8=\",\"ttl\":null}}"),
                     "");
    ck_assert_str_eq(spec.identity, PF_DEFAULT_IDENTITY);
    ck_assert_int_eq(spec.message.ttl_s, PF_DEFAULT_TTL_S);
    ck_assert(pf_str_eq(pf_message_payload(&spec.message), PF_STR("\0\xff")));
}
END_TEST

START_TEST(send_at_takes_unix_seconds)
{
    ck_assert_str_eq(read_job(JOB("\"send_at\":1893456000.25")), "");
    ck_assert_int_eq(spec.send_at_ms, 1893456000250);
}
END_TEST

static const struct {
    const char *input, *cause;
} mistakes[] = {
    {"", "the job is empty"},
    {"[" JSON_ROW("a") "]", "a job is a JSON object"},
    {"id,endpoint\n", "a job is a JSON object"},
    {"{\"subscriptions\":[]}", "no \"message\""},
    {"{\"subscriptions\":[],\"message\":null}", "no \"message\""},
    {"{\"message\":{},\"draft\":false}", "no \"subscriptions\""},
    {"{\"message\":{},\"subscriptions\":[", "cut short"},
    {"{\"message\":\"Hello\"}", "message must be an object"},
    {"{\"subscriptions\":{}}", "subscriptions must be an array"},
    {MESSAGE("") " x", "more after the job's end"},
    {MESSAGE("") MESSAGE(""), "more after the job's end"},
    {MESSAGE("\n\"paylod\":\"x\""), "line 2: the message has no member \"paylod\"; did you mean \"payload\"?"},
    {MESSAGE("\"title\":\"x\",\"b\":1"), "no member \"title\""},
    {MESSAGE("\"colour\":\"x\""), "it takes payload, payload_base64"},
    {MESSAGE("\"rate\":1"), "did you mean \"rate\", outside \"message\"?"},
    {JOB("\"TTL\":1"), "did you mean \"ttl\", inside \"message\"?"},
    {JOB("\"\\u001b\":1"), "no member \"\\x1b\""},
    {JOB("\"subscriptions\":[]"), "\"subscriptions\" is given twice"},
    {MESSAGE("\"payload\":\"a\",\"payload_base64\":\"\""), "not both"},
    {MESSAGE("\"payload\":1"), "message.payload must be a string or an object"},
    {MESSAGE("\"payload\":\"\xe9\""), "payload is not UTF-8"},
    {MESSAGE("\"payload\":{\"\xe9\":1}"), "payload is not UTF-8"},
    {MESSAGE("\"payload_base64\":\"*\""), "payload_base64 must be"},
    {MESSAGE("\"ttl\":\"60\""), "message.ttl must be a number"},
    {MESSAGE("\"ttl\":-1"), "ttl"},
    {MESSAGE("\"ttl\":1.50"), "ttl must be a whole number"},
    {MESSAGE("\"topic\":\"a b\""), "topic"},
    {MESSAGE("\"urgency\":\"now\""), "urgency"},
    {JOB("\"priority\":\"top\""), "priority"},
    {JOB("\"identity\":\"\""), "identity must be"},
    {JOB("\"rate\":0"), "rate must be"},
    {JOB("\"rate\":1e999"), "rate must be"},
    {JOB("\"draft\":\"true\""), "draft must be true or false"},
    {JOB("\"send_at\":1893456000000"), "not milliseconds"},
    {JOB("\"send_at\":\"2030-01-01T00:00:00\""), "with its offset"},
    {JOB("\"webhook_url\":\"ftp://hooks.example/\""), "webhook_url: "},
};

START_TEST(a_mistake_fails_the_job_and_is_named)
{
    const char *listed = read_job(mistakes[_i].input);

    assert_contains(listed, "error: line ");
    assert_contains(listed, mistakes[_i].cause);
}
END_TEST

START_TEST(an_object_payload_is_measured_once_compact)
{
    for (size_t extra = 0; extra < 2; extra++) {
        pf_buf text = {0};
        pf_buf_add_text(&text, "{\"draft\":true,\"message\":{\"payload\":{ \"a\" : \"");
        add_repeated(&text, "x", PF_MAX_PAYLOAD_LEN - strlen("{\"a\":\"\"}") + extra);
        pf_buf_add_text(&text, "\" }}}");
        ck_assert_int_eq(strstr(read_job(pf_buf_text(&text)), "error") != NULL, extra);
        pf_buf_deinit(&text);
    }
}
END_TEST

void add_tests(TCase *tests)
{
    tcase_add_test(tests, members_come_in_any_order);
    tcase_add_test(tests, a_written_job_reads_back_the_same);
    tcase_add_test(tests, null_means_absent);
    tcase_add_test(tests, send_at_takes_unix_seconds);
    tcase_add_loop_test(tests, a_mistake_fails_the_job_and_is_named, 0, PF_COUNT(mistakes));
    tcase_add_test(tests, an_object_payload_is_measured_once_compact);
}
