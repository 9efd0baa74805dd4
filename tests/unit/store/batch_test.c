/* The packed formats. */
#include <stdio.h>

#include "base/random.h"
#include "store/fixture.h"
#include "store/spec.h"

#define KEY_65 "\x04pppppppppppppppppppppppppppppppppppppppppppppppppppppppppppppppp"
#define AUTH_16 "aaaaaaaaaaaaaaaa"

/* Stores in the field hold these bytes. If a test of them fails, the change needs a new format number. */
static const char rows_format_1[] = "\x01"
                                    "\x3f\xac\x02\x02u1\x09https://e" KEY_65 AUTH_16 "\x02\x02hi\x03old"
                                    "\xc0\x01\x06\x06line 2"
                                    "\x12\x02\x01x\x00";
static const char outcomes_format_1[] = "\x01\x01\x04slow"
                                        "\x01\x00\x14\x02\xad\x03\x01\xe8\x07"
                                        "\x01\x03\x06\x00\x00\x00"
                                        "\x01\x01\x00\x01\xc9\x01\x00";

static void assert_bytes(const pf_buf *actual, pf_str expected)
{
    ck_assert_uint_eq(actual->len, expected.len);
    ck_assert_mem_eq(actual->ptr, expected.ptr, expected.len);
}

#define LITERAL(array) ((pf_str){array, sizeof(array) - 1})

static pf_err open_bytes(pf_str packed, uint32_t count, pf_str outcomes, pf_batch **batch)
{
    pf_rows *rows = pf_rows_new(ORIGIN);
    rows->count = count;
    pf_buf_add_str(&rows->packed, packed);
    return pf_batch_open(rows, outcomes, 1000, batch, NULL);
}

static pf_batch *full_batch(pf_str outcomes)
{
    pf_batch *batch;
    assert_ok(pf_batch_open(sample_rows(ORIGIN, 0, PF_BATCH_ROWS), outcomes, 0, &batch, NULL));
    return batch;
}

START_TEST(rows_and_outcomes_are_written_in_format_1)
{
    pf_rows *rows = pf_rows_new(ORIGIN);
    pf_rows_add(rows, &(pf_row){300, PF_STR("u1"), PF_STR("https://e"), (const uint8_t *)KEY_65,
                                (const uint8_t *)AUTH_16, PF_ENCODING_AESGCM, PF_STR("hi"), .identity = PF_STR("old")});
    pf_rows_add(rows, &(pf_row){.index = 1, .defect = PF_REASON_BAD_KEYS, .defect_text = PF_STR("line 2")});
    pf_rows_add(rows, &(pf_row){.index = 2, .endpoint = PF_STR("x"), .payload = PF_STR("")});
    assert_bytes(&rows->packed, LITERAL(rows_format_1));

    pf_batch *batch;
    assert_ok(pf_batch_open(rows, (pf_str){0}, 0, &batch, NULL));
    batch->outcomes[0] = (pf_outcome){1000, 429, .reason = PF_REASON_THROTTLED, .attempts = 2};
    pf_batch_set_detail(batch, 0, PF_STR("slow"));
    batch->outcomes[2] = (pf_outcome){.status = PF_ACCEPTED, .code = 201, .attempts = 1};
    pf_buf packed = {0};
    pf_batch_pack_outcomes(batch, &packed);
    assert_bytes(&packed, LITERAL(outcomes_format_1));
    pf_buf_deinit(&packed);
    pf_batch_free(batch);
}
END_TEST

START_TEST(format_1_is_read_with_absent_and_empty_kept_apart)
{
    pf_batch *batch;
    assert_ok(open_bytes(LITERAL(rows_format_1), 3, LITERAL(outcomes_format_1), &batch));
    pf_row row;
    pf_batch_row(batch, 2, &row);
    ck_assert(row.payload.ptr && row.payload.len == 0 && !row.id.ptr && !row.p256dh && !row.auth);
    pf_batch_row(batch, 0, &row);
    ck_assert(row.index == 1300 && row.encoding == PF_ENCODING_AESGCM);
    assert_str(row.id, "u1");
    assert_str(row.endpoint, "https://e");
    assert_str(row.payload, "hi");
    assert_str(row.identity, "old");
    ck_assert_mem_eq(row.p256dh, KEY_65, 65);
    ck_assert_mem_eq(row.auth, AUTH_16, 16);

    ck_assert(batch->outcomes[0].due_ms == 1000 && batch->outcomes[2].code == 201);
    assert_str(pf_batch_detail(batch, 0), "slow");
    assert_str(pf_batch_detail(batch, 1), "line 2");
    ck_assert_ptr_null(pf_batch_detail(batch, 2).ptr);
    pf_batch_free(batch);
}
END_TEST

START_TEST(a_row_with_more_fields_makes_its_batch_format_2)
{
    static const char packed[] = "\x02\x02\x00\x01x"
                                 "\x80\x7f\x02nl\x03UTC\x01u\x03x,y\x01\x02\x05\x06\x02\x01\x01y"
                                 "\x02\x02\x01z";
    pf_rows *rows = pf_rows_new("https://e");
    pf_row row = {.index = 1,
                  .endpoint = PF_STR("y"),
                  .lang = PF_STR("nl"),
                  .tz = PF_STR("UTC"),
                  .user = PF_STR("u"),
                  .tags = PF_STR("x,y"),
                  .cleared = PF_ROW_ID,
                  .state = PF_ROW_GONE,
                  .created_ms = 5,
                  .seen_ms = 6};
    pf_batch *batch;

    pf_rows_add(rows, &(pf_row){.endpoint = PF_STR("x")});
    pf_rows_add(rows, &row);
    pf_rows_add(rows, &(pf_row){.index = 2, .endpoint = PF_STR("z")});
    assert_bytes(&rows->packed, LITERAL(packed));

    assert_ok(pf_batch_open(rows, (pf_str){0}, 0, &batch, NULL));
    pf_batch_row(batch, 2, &row);
    ck_assert(!row.lang.ptr && !row.tz.ptr && !row.user.ptr && !row.tags.ptr && !row.cleared && !row.seen_ms);
    pf_batch_row(batch, 1, &row);
    assert_str(row.endpoint, "y");
    assert_str(row.lang, "nl");
    assert_str(row.tz, "UTC");
    assert_str(row.user, "u");
    assert_str(row.tags, "x,y");
    ck_assert(row.cleared == PF_ROW_ID && row.state == PF_ROW_GONE && row.created_ms == 5 && row.seen_ms == 6);
    pf_batch_free(batch);
}
END_TEST

#define SPEC_FIELDS "\x3c\x04\x02\x01t\x09\x01\x02hi\x01k\x02\x05\x80\x80\x80\x80\x04\x00\x01w\x00"

START_TEST(specs_are_written_in_format_2_and_read_in_both)
{
    pf_job_spec spec = {.identity = "k", .priority = PF_PRIORITY_LOW, .send_at_ms = 5, .rate = 2, .webhook_url = "w"};
    spec.message = (pf_message){60, PF_URGENCY_HIGH, PF_ENCODING_AESGCM, "t", 9, true, 2, "hi"};
    spec.pause_on_trouble = true;
    pf_buf packed = {0};
    pf_spec_pack(&spec, &packed);
    assert_bytes(&packed, PF_STR("\x02" SPEC_FIELDS "\x01\x01"));
    ck_assert(pf_spec_unpack(pf_buf_str(&packed), &spec) && spec.pause_on_trouble);

    ck_assert(pf_spec_unpack(PF_STR("\x01" SPEC_FIELDS), &spec));
    packed.len = 0;
    pf_spec_pack(&spec, &packed);
    assert_bytes(&packed, PF_STR("\x02" SPEC_FIELDS));
    pf_buf_deinit(&packed);

    ck_assert(!pf_spec_unpack(PF_STR("\x01" SPEC_FIELDS "\x01\x01"), &spec));
    ck_assert(!pf_spec_unpack(PF_STR("\x02" SPEC_FIELDS "\x01"), &spec));
    ck_assert(!pf_spec_unpack(PF_STR("\x02" SPEC_FIELDS "\x7f\x01"), &spec));
    ck_assert(!pf_spec_unpack(PF_STR("\x03" SPEC_FIELDS), &spec));
}
END_TEST

START_TEST(tallies_are_written_in_format_1)
{
    pf_buf packed = {0};
    pf_tally_pack(&(pf_tally){.rows[PF_ACCEPTED][0] = 300, .rows[PF_GONE][PF_REASON_NOT_FOUND] = 1}, &packed);
    assert_bytes(&packed, PF_STR("\x01\x01\x00\xac\x02\x02\x02\x01"));
    pf_buf_deinit(&packed);
}
END_TEST

START_TEST(cut_miscounted_and_later_formats_are_refused)
{
    pf_str rows = LITERAL(rows_format_1);
    pf_str outcomes = LITERAL(outcomes_format_1);
    pf_batch *batch;
    for (size_t len = 0; len < rows.len; len++) {
        ck_assert_int_eq(open_bytes((pf_str){rows.ptr, len}, 3, outcomes, &batch), PF_EINVAL);
    }
    for (size_t len = 1; len < outcomes.len; len++) {
        ck_assert_int_eq(open_bytes(rows, 3, (pf_str){outcomes.ptr, len}, &batch), PF_EINVAL);
    }
    ck_assert_int_eq(open_bytes(rows, 2, (pf_str){0}, &batch), PF_EINVAL);
    ck_assert_int_eq(open_bytes(rows, PF_BATCH_ROWS + 1, (pf_str){0}, &batch), PF_EINVAL);
    ck_assert_int_eq(open_bytes(PF_STR("\x03\x00\x00"), 1, (pf_str){0}, &batch), PF_EINVAL);
    ck_assert_int_eq(open_bytes(rows, 3, PF_STR("\x02\x00\x03\x01\x00\x00\x00\x00"), &batch), PF_EINVAL);
    ck_assert_int_eq(open_bytes(rows, 3, PF_STR("\x01\x00\x03\x08\x00\x00\x00\x00"), &batch), PF_EINVAL);
}
END_TEST

START_TEST(a_batch_is_full_by_rows_or_by_bytes)
{
    pf_rows *rows = sample_rows(ORIGIN, 0, PF_BATCH_ROWS - 1);
    ck_assert(!pf_rows_full(rows));
    pf_rows_add(rows, &(pf_row){0});
    ck_assert(pf_rows_full(rows));
    pf_rows_free(rows);

    static const char payload[PF_BATCH_BYTES];
    rows = pf_rows_new(ORIGIN);
    pf_rows_add(rows, &(pf_row){.payload = {payload, sizeof payload}});
    ck_assert(pf_rows_full(rows));
    pf_rows_free(rows);
}
END_TEST

START_TEST(a_thousand_acceptances_take_ten_bytes_whatever_went_before)
{
    pf_batch *batch = full_batch((pf_str){0});
    for (uint32_t i = 0; i < batch->count; i++) {
        pf_batch_set_detail(batch, i, PF_STR("try again"));
        batch->outcomes[i] = (pf_outcome){.due_ms = i, .status = PF_ACCEPTED, .code = 201, .attempts = 1};
    }
    pf_buf packed = {0};
    pf_batch_pack_outcomes(batch, &packed);
    ck_assert_uint_eq(packed.len, 10);
    pf_buf_deinit(&packed);
    pf_batch_free(batch);
}
END_TEST

START_TEST(details_survive_any_number_of_changes)
{
    static char expected[PF_BATCH_ROWS][16];
    pf_batch *batch = full_batch((pf_str){0});
    pf_prng prng = {1};
    for (unsigned n = 0; n < 100000; n++) {
        uint32_t i = (uint32_t)(pf_prng_next(&prng) % PF_BATCH_ROWS);
        snprintf(expected[i], sizeof expected[i], "%.0u", n % 10 < 3 ? n % 10 : n);
        pf_batch_set_detail(batch, i, pf_str_of(expected[i]));
    }
    pf_buf packed = {0};
    pf_batch_pack_outcomes(batch, &packed);
    pf_batch *copy = full_batch(pf_buf_str(&packed));
    for (uint32_t i = 0; i < PF_BATCH_ROWS; i++) {
        ck_assert(pf_str_is(pf_batch_detail(batch, i), expected[i]) &&
                  pf_str_is(pf_batch_detail(copy, i), expected[i]));
    }
    pf_buf_deinit(&packed);
    pf_batch_free(batch);
    pf_batch_free(copy);
}
END_TEST

START_TEST(events_from_other_nodes_are_checked_and_bounded)
{
    pf_buf events = {0};
    pf_events_parse(&events, 7, PF_STR("8 0:17 3:1 x 1: 2:99999999999999999999\n7 1:5\n\nx 1:6\n9 2:16\n"));
    ck_assert_uint_eq(pf_events_count(&events), 2);
    ck_assert(pf_events_at(&events, 0).event == PF_EVENT_WORK && pf_events_at(&events, 0).job_seq == 17);
    ck_assert(pf_events_at(&events, 1).event == PF_EVENT_FINISHED && pf_events_at(&events, 1).job_seq == 16);
    for (int i = 0; i < 10000; i++) {
        pf_events_parse(&events, 7, PF_STR("8 0:1"));
    }
    ck_assert_uint_lt(pf_events_count(&events), 5000);
    ck_assert(pf_events_at(&events, 2).event == PF_EVENT_FINISHED && pf_events_at(&events, 2).job_seq == 0);
    pf_buf_deinit(&events);
}
END_TEST

void add_tests(TCase *tests)
{
    tcase_add_test(tests, rows_and_outcomes_are_written_in_format_1);
    tcase_add_test(tests, format_1_is_read_with_absent_and_empty_kept_apart);
    tcase_add_test(tests, a_row_with_more_fields_makes_its_batch_format_2);
    tcase_add_test(tests, specs_are_written_in_format_2_and_read_in_both);
    tcase_add_test(tests, tallies_are_written_in_format_1);
    tcase_add_test(tests, cut_miscounted_and_later_formats_are_refused);
    tcase_add_test(tests, a_batch_is_full_by_rows_or_by_bytes);
    tcase_add_test(tests, a_thousand_acceptances_take_ten_bytes_whatever_went_before);
    tcase_add_test(tests, details_survive_any_number_of_changes);
    tcase_add_test(tests, events_from_other_nodes_are_checked_and_bounded);
}
