#include "webpush/message.h"

#include "base/mem.h"
#include "support/suite.h"

static pf_message message;
static pf_why why;

static void set_up(void)
{
    pf_message_init(&message);
}

START_TEST(payload_may_be_absent_empty_or_up_to_3993_bytes)
{
    static const char bytes[3994] = {0, 'a'};

    ck_assert_ptr_null(pf_message_payload(&message).ptr);
    assert_ok(pf_message_set_payload(&message, PF_STR(""), NULL));
    assert_str(pf_message_payload(&message), "");
    assert_ok(pf_message_set_payload(&message, (pf_str){bytes, 3993}, NULL));
    ck_assert_int_eq(pf_message_set_payload(&message, (pf_str){bytes, 3994}, &why), PF_ETOOBIG);
    assert_contains(why.text, "payload is 3994 bytes");
    ck_assert(pf_str_eq(pf_message_payload(&message), (pf_str){bytes, 3993}));
}
END_TEST

static const struct {
    pf_err (*set)(pf_message *, pf_str, pf_why *);
    const char *field;
    const char *good[3], *bad[5];
} fields[] = {
    {pf_message_set_ttl, "ttl", {"0", "060", "2147483647"}, {"", "-1", "1.5", "1h", "2147483648"}},
    {pf_message_set_pad_to, "pad_to", {"0", "1", "3993"}, {"", "-1", "x", "3994", "65536"}},
    {pf_message_set_topic,
     "topic",
     {"", "aZ0-_", "12345678901234567890123456789012"},
     {"a b", "a=", "é", "a\r\nX: y", "123456789012345678901234567890123"}},
};

START_TEST(field_takes_its_whole_range_and_a_refusal_names_it)
{
    for (size_t i = 0; i < PF_COUNT(fields[_i].good); i++) {
        assert_ok(fields[_i].set(&message, pf_str_of(fields[_i].good[i]), NULL));
    }
    for (size_t i = 0; i < PF_COUNT(fields[_i].bad); i++) {
        ck_assert_int_eq(fields[_i].set(&message, pf_str_of(fields[_i].bad[i]), &why), PF_EINVAL);
        assert_contains(why.text, fields[_i].field);
    }
    ck_assert_uint_eq(message.ttl_s, _i == 0 ? 2147483647 : 86400);
    ck_assert_uint_eq(message.pad_to, _i == 1 ? 3993 : 0);
    ck_assert_str_eq(message.topic, _i == 2 ? fields[2].good[2] : "");
}
END_TEST

START_TEST(urgencies_and_encodings_round_trip_by_name)
{
    static const char *const urgencies[] = {"very-low", "low", "normal", "high"};

    ck_assert_ptr_null(pf_urgency_name(message.urgency));
    for (size_t i = 0; i < PF_COUNT(urgencies); i++) {
        assert_ok(pf_urgency_parse(pf_str_of(urgencies[i]), &message.urgency, NULL));
        ck_assert_str_eq(pf_urgency_name(message.urgency), urgencies[i]);
    }
    ck_assert_int_eq(pf_urgency_parse(PF_STR("urgent"), &message.urgency, NULL), PF_EINVAL);

    ck_assert_str_eq(pf_encoding_name(message.encoding), "aes128gcm");
    assert_ok(pf_encoding_parse(PF_STR("aesgcm"), &message.encoding, NULL));
    ck_assert_str_eq(pf_encoding_name(message.encoding), "aesgcm");
    ck_assert_int_eq(pf_encoding_parse(PF_STR("aesgcm128"), &message.encoding, NULL), PF_EINVAL);
}
END_TEST

START_TEST(warnings_start_exactly_at_each_service_limit)
{
    const char *warnings[PF_MAX_WARNINGS];

    message = (pf_message){.ttl_s = 28 * 86400, .topic = "twelve-chars", .payload_len = 2912};
    ck_assert_uint_eq(pf_message_warnings(&message, warnings), 0);

    message = (pf_message){.ttl_s = 28 * 86400 + 1, .topic = "thirteen-char", .pad_to = 2913};
    ck_assert_uint_eq(pf_message_warnings(&message, warnings), 3);
    assert_contains(warnings[0], "Apple");
    assert_contains(warnings[1], "2912");
    assert_contains(warnings[2], "28");

    message.encoding = PF_ENCODING_AESGCM;
    message.pad_to = 2820;
    ck_assert_uint_eq(pf_message_warnings(&message, warnings), 3);
    message.payload_len = 2821;
    ck_assert_uint_eq(pf_message_warnings(&message, warnings), 4);
}
END_TEST

void add_tests(TCase *tests)
{
    tcase_add_checked_fixture(tests, set_up, NULL);
    tcase_add_test(tests, payload_may_be_absent_empty_or_up_to_3993_bytes);
    tcase_add_loop_test(tests, field_takes_its_whole_range_and_a_refusal_names_it, 0, PF_COUNT(fields));
    tcase_add_test(tests, urgencies_and_encodings_round_trip_by_name);
    tcase_add_test(tests, warnings_start_exactly_at_each_service_limit);
}
