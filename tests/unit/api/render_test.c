#include "api/render.h"

#include "base/json.h"
#include "store/fixture.h"

static void assert_rendered(void (*render)(pf_buf *, const pf_batch *, uint32_t, bool), pf_row row, pf_outcome outcome,
                            const char *expected)
{
    pf_rows *rows = pf_rows_new(ORIGIN);
    pf_rows_add(rows, &row);
    pf_batch *batch;
    assert_ok(pf_batch_open(rows, (pf_str){0}, 0, &batch, NULL));
    if (row.defect == PF_REASON_NONE) {
        batch->outcomes[0] = outcome;
    }
    pf_buf out = {0};
    render(&out, batch, 0, false);
    ck_assert_str_eq(pf_buf_text(&out), expected);
    pf_buf_deinit(&out);
    pf_batch_free(batch);
}

static const pf_outcome accepted = {.status = PF_ACCEPTED, .code = 201, .attempts = 1};

START_TEST(a_result_is_one_line_with_every_member)
{
    assert_rendered(pf_render_result, (pf_row){.id = PF_STR("u\"1\n"), .endpoint = PF_STR("https://e/1")}, accepted,
                    "{\"index\":0,\"id\":\"u\\\"1\\n\",\"endpoint\":\"https://e/1\",\"status\":\"accepted\","
                    "\"code\":201,\"attempts\":1,\"reason\":null,\"detail\":null}\n");
    assert_rendered(pf_render_result,
                    (pf_row){.index = 7, .defect = PF_REASON_BAD_ROW, .defect_text = PF_STR("line 8")}, accepted,
                    "{\"index\":7,\"id\":null,\"endpoint\":null,\"status\":\"invalid\",\"code\":null,\"attempts\":0,"
                    "\"reason\":\"bad_row\",\"detail\":\"line 8\"}\n");
}
END_TEST

START_TEST(no_csv_cell_can_be_taken_for_a_formula)
{
    static const char *const cases[][2] = {
        {"u-1", "u-1"},
        {"", ""},
        {"=1+1", "\"'=1+1\""},
        {"+1", "\"'+1\""},
        {"-1", "\"'-1\""},
        {"@SUM(A1)", "\"'@SUM(A1)\""},
        {"  =1", "\"'  =1\""},
        {"\tx", "\"'\tx\""},
        {"a;=1", "\"a;'=1\""},
        {"a\n=1", "\"a\n'=1\""},
        {"\x01=1", "\"\xef\xbf\xbd=1\""},
        {"say \"hi\", ok", "\"say \"\"hi\"\", ok\""},
        {"caf\xc3\xa9\xff", "\"caf\xc3\xa9\xef\xbf\xbd\""},
    };
    for (size_t i = 0; i < PF_COUNT(cases); i++) {
        pf_buf line = {0};
        pf_buf_printf(&line, "0,%s,,accepted,201,1,,\r\n", cases[i][1]);
        assert_rendered(pf_render_csv_result, (pf_row){.id = pf_str_of(cases[i][0])}, accepted, pf_buf_text(&line));
        pf_buf_deinit(&line);
    }
}
END_TEST

START_TEST(a_job_shows_all_counts_and_advice_but_no_secret)
{
    pf_job job = {.id = "j1", .state = PF_JOB_SCHEDULED, .spec = default_spec(), .total = 5, .started_ms = 1000};
    assert_ok(pf_message_set_payload(&job.spec.message, PF_STR("hello"), NULL));
    strcpy(job.spec.webhook_url, "https://hooks.example/secret");
    job.spec.send_at_ms = 1000;
    job.tally.rows[PF_ACCEPTED][PF_REASON_NONE] = 2;
    job.tally.rows[PF_REJECTED][PF_REASON_KEY_MISMATCH] = 3;
    pf_buf out = {0};
    pf_render_job(&out, &job);

    const char *text = pf_buf_text(&out);
    assert_contains(text,
                    "{\"id\":\"j1\",\"state\":\"scheduled\",\"total\":5,\"counts\":{\"pending\":0,\"accepted\":2,"
                    "\"gone\":0,\"invalid\":0,\"rejected\":3,\"failed\":0,\"expired\":0,\"cancelled\":0},"
                    "\"reasons\":[{\"status\":\"rejected\",\"reason\":\"key_mismatch\",\"count\":3,\"advice\":\"");
    assert_contains(text, "\"send_at\":\"1970-01-01T00:00:01.000Z\",\"created_at\":null,\"started_at\":null");
    assert_contains(text, "\"message\":{\"payload\":\"hello\",\"ttl\":86400}");
    ck_assert_ptr_null(strstr(text, "secret"));
    pf_json *tree;
    assert_ok(pf_json_parse(pf_buf_str(&out), &tree, NULL));
    pf_json_free(tree);
    pf_buf_deinit(&out);
}
END_TEST

void add_tests(TCase *tests)
{
    tcase_add_test(tests, a_result_is_one_line_with_every_member);
    tcase_add_test(tests, no_csv_cell_can_be_taken_for_a_formula);
    tcase_add_test(tests, a_job_shows_all_counts_and_advice_but_no_secret);
}
