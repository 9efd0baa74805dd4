#include "base/mem.h"
#include "intake/reading.h"

#define HEADER(s) "id" s "endpoint" s "p256dh" s "auth"
#define CELLS(id, s) id s TEST_URL s TEST_P256DH s TEST_AUTH
#define TABLE(s, end) \
    HEADER(s) end CELLS("a", s) \
    end CELLS("b", s) end
#define TOP HEADER(",") "\n"
#define A CELLS("a", ",")
#define B CELLS("b", ",")
#define ESCAPED_JSON \
    "{\"\"endpoint\"\":\"\"" TEST_URL "\"\",\"\"p256dh\"\":\"\"" TEST_P256DH "\"\",\"\"auth\"\":\"\"" TEST_AUTH "\"\"" \
    "}"
#define UNCLOSED "a quote is opened and not closed, or its cell spans over 100 lines\n"

static const char *const two_rows[] = {
    TABLE(",", "\n"),
    TABLE(";", "\r\n"),
    TABLE("\t", "\r"),
    TABLE(",", "\r\r\n"),
    TABLE(" , ", " \n "),
    TABLE("\xc2\xa0;", "\xc2\xa0\n"),
    TABLE(",", ",,\n,,,,,\n\n"),
    TOP A "\n" B,
    "```csv\n" TABLE(",", "\n") "```\n",
    TOP A "\n\xef\xbb\xbf" TOP B "\n\x1a",
    "\"" HEADER("\",\"") "\"\n\"" CELLS("a", "\", \"") "\"\n\"" CELLS("b", "\" ,\"") "\"\n",
    "sep=;\r\n" TABLE(";", "\r\n"),
    "sep=^\n" TABLE("^", "\n"),
    "Subscription\n\nFrom \"the shop, 5\" wide; see https://shop.example\n" TABLE(",", "\n"),
    "Exported from,https://shop.example/\n" TABLE(",", "\n"),
    "[Export]\n# data\n" TABLE(";", "\n"),
    "#TYPE System.Object\n" TABLE(",", "\n"),
    " " HEADER(" | ") "\n----+----\n " CELLS("a", " | ") "\n " CELLS("b", " | ") "\n(2 rows)\n",
    "+--+\n| " HEADER(" | ") " |\n+--+\n| " CELLS("a", " | ") " |\n| " CELLS("b",
                                                                             " | ") " |\n2 rows in set (0.00 sec)\n",
    "ID,Registration ID,Public Key,Auth-Token,,\n" A "\n" B "\n",
    "note," TOP "\"two\r\nlines, \"\"quoted\"\"\"," A "\n5\" caf\xe9," B "\n",
    "id,subscription\na,\"" ESCAPED_JSON "\"\nb,\"" ESCAPED_JSON "\"\n",
    "id\tdata\na\t{" JSON_FIELDS "}\nb\t{" JSON_FIELDS "}\n",
    "id,endpoint,keys\na," TEST_URL ",\"" ESCAPED_JSON "\"\nb," TEST_URL ",\"" ESCAPED_JSON "\"\n",
    HEADER(",") ",subscription\n" A ",Subscription\n" HEADER(",") ",subscription\n" B ",one-off\n",
    "agent\t" HEADER("\t") "\n\"Bob\" Smith\t" CELLS("a", "\t") "\n\"Chromium\";v=1\t" CELLS("b", "\t") "\n",
    "id\tsubscription\na\t{\"endpoint\":\"https:\\\\/\\\\/push.example\\\\/a\"," JSON_KEYS "}\n"
    "b\t{\\n\\t\"note\":\"5\\\\\"\",\\n\\t" JSON_FIELDS "\\n}\n",
    "id\tsubscription\na\t{\"note\":\"C:\\\\\\n\"," JSON_FIELDS "}\nb\t{" JSON_FIELDS "}\n",
    HEADER(",") ",data,payload\n" A ",{broken,NULL\n" B ",,\\N\n",
};

START_TEST(every_layout_gives_the_same_rows)
{
    ck_assert_str_eq(read_text(two_rows[_i]), LISTED("a") LISTED("b"));
}
END_TEST

START_TEST(rows_beyond_the_sniffed_start_read_the_same)
{
    pf_buf text = {0};

    pf_buf_add_text(&text, "note," TOP);
    add_repeated(&text, "\n", 33000);
    pf_buf_add_text(&text, "\"x\r\ny\"," A "\r\n,x,nonsense\n," B);
    const char *listed = read_text(pf_buf_text(&text));
    assert_contains(listed, LISTED("a") "x !bad_endpoint line 33004: endpoint: ");
    assert_contains(listed, LISTED("b"));
    pf_buf_deinit(&text);
}
END_TEST

START_TEST(missing_keys_are_fine)
{
    ck_assert_str_eq(read_text(TOP "a," TEST_URL ",NULL,\\N\n," TEST_URL ",,\nc," TEST_URL "\n"),
                     "a " TEST_URL "\n- " TEST_URL "\nc " TEST_URL "\n");
    ck_assert_str_eq(read_text("endpoint\n" TEST_URL), "- " TEST_URL "\n");
    ck_assert_str_eq(read_text(TOP), "");
}
END_TEST

START_TEST(a_payload_keeps_its_quoted_spaces_and_line_breaks)
{
    assert_contains(read_text("payload," TOP "\" a,\r\n\"\"b\"\" \"," A), " payload= a,\\x0d\\x0a\"b\" \n");
}
END_TEST

START_TEST(a_payload_between_tabs_keeps_quotes_that_do_not_enclose_it)
{
    assert_contains(read_text(HEADER("\t") "\tpayload\n" CELLS("a", "\t") "\t\"Jaws\" or \"Alien\"\n"),
                    " payload=\"Jaws\" or \"Alien\"\n");
    assert_contains(read_text(HEADER("\t") "\tpayload\n" CELLS("a", "\t") "\t\"cut sho"), "a !bad_row line 2: a quote");
}
END_TEST

START_TEST(a_plus_that_became_a_leading_space_is_restored)
{
    const char *listed = read_text(TOP "a," TEST_URL "," TEST_P256DH ", ik3nF9NMohve4 oAhgceg\n"
                                       "b," TEST_URL "," TEST_P256DH ",   k3nF9NMohve4 oAhgceg==\n"
                                       "c," TEST_URL "," TEST_P256DH ", fik3nF9NMohve4-oAhgce\n");

    assert_contains(listed, " -ik3nF9NMohve4-oAhgceg\nb ");
    assert_contains(listed, " --k3nF9NMohve4-oAhgceg\nc !bad_keys line 4: auth has 15 bytes");
}
END_TEST

START_TEST(a_stray_quote_swallows_no_other_row)
{
    ck_assert_str_eq(read_text(TOP "x,\"" TEST_URL "\n" A "\n" B),
                     "x !bad_row line 2: " UNCLOSED LISTED("a") LISTED("b"));
    ck_assert_str_eq(read_text("id,agent,endpoint\nx,\"Moz," TEST_URL "\ny,\"Moz\"," TEST_URL "\n"),
                     "x !bad_row line 2: " UNCLOSED "y " TEST_URL "\n");

    pf_buf text = {0};
    pf_buf expected = {0};
    pf_buf_add_text(&text, TOP "x,\"\n");
    add_repeated(&text, A "\n", 150);
    pf_buf_add_text(&expected, "x !bad_row line 2: " UNCLOSED);
    add_repeated(&expected, LISTED("a"), 150);
    ck_assert(strcmp(read_text(pf_buf_text(&text)), pf_buf_text(&expected)) == 0);
    pf_buf_deinit(&text);
    pf_buf_deinit(&expected);
}
END_TEST

START_TEST(shifted_or_lost_cells_make_the_row_invalid)
{
    assert_contains(read_text(TOP "Doe, " A "\n" B), "Doe !bad_row line 2: the row has 5 cells, but the header has 4");
    assert_contains(read_text(TOP A "\nx,https://push.example/"), "x !bad_row line 3: the input ends within this row");
}
END_TEST

START_TEST(columns_of_one_name_must_agree_but_for_the_ids_of_a_join)
{
    ck_assert_str_eq(read_text("endpoint," TOP TEST_URL "," A "\nx," B),
                     LISTED("a") "b !bad_endpoint line 3: endpoint is given twice, with different values\n");
    ck_assert_str_eq(read_text("id," TOP "x," A), LISTED("x"));
}
END_TEST

START_TEST(an_oversized_line_is_one_invalid_row)
{
    pf_buf text = {0};

    pf_buf_add_text(&text, TOP "w,\"\nx,");
    add_repeated(&text, "long", PF_MAX_ROW_LEN / 2);
    pf_buf_add_text(&text, "\n" B "\ny,\n");
    ck_assert_str_eq(read_text(pf_buf_text(&text)),
                     "w !bad_row line 2: " UNCLOSED "x !bad_row line 3: the row is longer than 256 KiB\n" LISTED(
                         "b") "y !bad_endpoint line 5: endpoint is missing\n");
    pf_buf_deinit(&text);
}
END_TEST

START_TEST(rows_without_a_header_above_them_are_refused)
{
    assert_contains(read_text(A "\n" B), "error: the input is not JSON, and has no header");
    assert_contains(read_text(A "\n" TOP B), "error: the input is not JSON, and has no header");
}
END_TEST

void add_tests(TCase *tests)
{
    tcase_add_loop_test(tests, every_layout_gives_the_same_rows, 0, PF_COUNT(two_rows));
    tcase_add_test(tests, rows_beyond_the_sniffed_start_read_the_same);
    tcase_add_test(tests, missing_keys_are_fine);
    tcase_add_test(tests, a_payload_keeps_its_quoted_spaces_and_line_breaks);
    tcase_add_test(tests, a_payload_between_tabs_keeps_quotes_that_do_not_enclose_it);
    tcase_add_test(tests, a_plus_that_became_a_leading_space_is_restored);
    tcase_add_test(tests, a_stray_quote_swallows_no_other_row);
    tcase_add_test(tests, shifted_or_lost_cells_make_the_row_invalid);
    tcase_add_test(tests, columns_of_one_name_must_agree_but_for_the_ids_of_a_join);
    tcase_add_test(tests, an_oversized_line_is_one_invalid_row);
    tcase_add_test(tests, rows_without_a_header_above_them_are_refused);
}
