#include "webpush/outcome.h"

#include "base/file.h"
#include "support/suite.h"

START_TEST(stored_numbers_keep_their_names)
{
    pf_buf names = {0};
    pf_status parsed;

    for (int i = 0; i < PF_STATUS_COUNT; i++) {
        ck_assert(pf_status_parse(pf_str_of(pf_status_name(i)), &parsed) && (int)parsed == i);
        pf_buf_printf(&names, "%s ", pf_status_name(i));
    }
    for (int i = 1; i < PF_REASON_COUNT; i++) {
        pf_buf_printf(&names, "%s ", pf_reason_name(i));
    }
    assert_str(pf_buf_str(&names),
               "pending accepted gone invalid rejected failed expired cancelled "
               "unsubscribed not_found placeholder bad_row bad_endpoint bad_keys bad_payload unknown_identity "
               "key_mismatch auth too_large bad_request redirect sender_blocked permanent_error dropped "
               "blocked_address blocked_host insecure_endpoint throttled server_error dns connect proxy tls timeout "
               "connection_lost protocol posh_unavailable posh_invalid posh_mismatch opted_out duplicate old_gcm "
               "left_audience ");
    ck_assert(!pf_status_parse(PF_STR("done"), &parsed));
    ck_assert_ptr_null(pf_reason_name(PF_REASON_NONE));
    ck_assert_str_eq(pf_reason_name(PF_REASON_COUNT), "unknown");
    pf_buf_deinit(&names);
}
END_TEST

START_TEST(every_reason_has_advice_and_is_in_the_manual)
{
    pf_buf manual = {0};

    assert_ok(pf_file_read(PF_SOURCE_DIR "/docs/push-services.md", 1 << 20, &manual, NULL));
    for (int i = 1; i < PF_REASON_COUNT; i++) {
        pf_buf cell = {0};
        pf_buf_printf(&cell, "| `%s` |", pf_reason_name(i));
        ck_assert_msg(strstr(pf_buf_text(&manual), cell.ptr), "the manual lacks %s", cell.ptr);
        ck_assert_str_ne(pf_outcome_advice(PF_FAILED, i), pf_outcome_advice(PF_FAILED, PF_REASON_NONE));
        pf_buf_deinit(&cell);
    }
    pf_buf_deinit(&manual);
}
END_TEST

START_TEST(there_is_no_advice_when_nothing_is_to_be_done)
{
    ck_assert_ptr_null(pf_outcome_advice(PF_ACCEPTED, PF_REASON_NONE));
    ck_assert_ptr_null(pf_outcome_advice(PF_PENDING, PF_REASON_THROTTLED));
    ck_assert_ptr_null(pf_outcome_advice(PF_CANCELLED, PF_REASON_DNS));
    assert_contains(pf_outcome_advice(PF_EXPIRED, PF_REASON_NONE), "TTL");
}
END_TEST

void add_tests(TCase *tests)
{
    tcase_add_test(tests, stored_numbers_keep_their_names);
    tcase_add_test(tests, every_reason_has_advice_and_is_in_the_manual);
    tcase_add_test(tests, there_is_no_advice_when_nothing_is_to_be_done);
}
