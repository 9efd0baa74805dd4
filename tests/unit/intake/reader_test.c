#include <iconv.h>

#include "base/mem.h"
#include "intake/reading.h"
#include "intake/text.h"

#define TABLE(id) "id,endpoint\n" id "," TEST_URL "\n"
#define WIDE_ID "\xc3\xa9\xf0\x9f\x94\x94" /* one character that takes a surrogate pair */

static const char *read_buf(const pf_buf *input)
{
    return read_bytes(pf_buf_str(input), (pf_reader_options){0});
}

static void add_encoded(pf_buf *out, const char *encoding, const char *text)
{
    iconv_t converter = iconv_open(encoding, "UTF-8");
    char *in = (char *)text;
    size_t left = strlen(text);
    size_t room = 4 * left;
    char *end = pf_buf_reserve(out, room);

    ck_assert_uint_eq(iconv(converter, &in, &left, &end, &room), 0);
    out->len = end - out->ptr;
    iconv_close(converter);
}

static const char *const encodings[] = {"UTF-8", "UTF-16LE", "UTF-16BE", "UTF-32LE", "UTF-32BE"};

START_TEST(unicode_is_known_with_or_without_its_mark)
{
    const char *const texts[] = {TABLE(WIDE_ID), "\xef\xbb\xbf" TABLE(WIDE_ID), "\xe8\xa1\xa8\n" TABLE(WIDE_ID)};

    for (size_t i = 0; i < PF_COUNT(texts); i++) {
        pf_buf input = {0};
        pf_buf zipped = {0};
        add_encoded(&input, encodings[_i], texts[i]);
        add_gzip(&zipped, pf_buf_str(&input));
        ck_assert_str_eq(read_buf(&input), WIDE_ID " " TEST_URL "\n");
        ck_assert_str_eq(read_buf(&zipped), WIDE_ID " " TEST_URL "\n");
        pf_buf_deinit(&input);
        pf_buf_deinit(&zipped);
    }
}
END_TEST

static const char *read_as(const char *charset, const char *text)
{
    return read_bytes(pf_str_of(text), (pf_reader_options){.charset = charset});
}

START_TEST(a_code_page_is_never_guessed)
{
    assert_contains(read_as(NULL, TABLE("\xe9")), "line 2: id is not UTF-8");
    assert_contains(read_as("windows-1252", TABLE("\xe9")), "\xc3\xa9 https");
    assert_contains(read_as("Windows-1251", TABLE("\xe9")), "\xd0\xb9 https");
    assert_contains(read_as("shift_jis", TABLE("\x95\x5c")), "\xe8\xa1\xa8 https");
    assert_contains(read_as("windows-1252", TABLE("\x81")), "line 2: id is not UTF-8");
    assert_contains(read_as("windows-1252", "\xef\xbb\xbf" TABLE("\xc3\xa9")), "\xc3\xa9 https");
    assert_contains(read_as("klingon", ""), "error: charset is not known");
    assert_contains(read_as("latin1//IGNORE", TABLE("a")), "error: charset is not known");
}
END_TEST

START_TEST(what_cannot_be_decoded_stays_visible)
{
    pf_buf out = {0};

    assert_ok(pf_text_decode(PF_STR("\xff\xfek\0\0\xd8m\0n"), NULL, &out, NULL));
    assert_str(pf_buf_str(&out), "k\ufffdm\xff");
    pf_buf_deinit(&out);
}
END_TEST

START_TEST(gzip_members_join_and_may_be_padded)
{
    pf_buf input = {0};

    add_gzip(&input, PF_STR(JSON_ROW("a") "\n{\"id\":"));
    add_gzip(&input, PF_STR(""));
    add_gzip(&input, PF_STR("\"b\"," JSON_FIELDS "}"));
    pf_buf_add(&input, "\0\0\0", 3);
    ck_assert_str_eq(read_buf(&input), LISTED("a") LISTED("b"));
    pf_buf_deinit(&input);
}
END_TEST

START_TEST(cut_or_damaged_gzip_fails)
{
    pf_buf input = {0};

    add_gzip(&input, PF_STR(JSON_ROW("a") "\n"));
    for (size_t len = 1; len < input.len; len += 7) {
        assert_contains(read_bytes((pf_str){input.ptr, len}, (pf_reader_options){0}),
                        "error: the gzip data ends too soon");
    }
    input.ptr[input.len - 6] ^= 1;
    assert_contains(read_buf(&input), "error: the gzip data is damaged");
    pf_buf_deinit(&input);
}
END_TEST

static void count_row(void *context, const pf_row *row, const char *origin)
{
    (void)origin;
    *(uint64_t *)context = row->index + 1;
}

START_TEST(a_gzip_bomb_is_taken_in_steps_and_stopped_at_the_limit)
{
    pf_buf text = {0};
    pf_buf zipped = {0};
    uint64_t rows = 0;
    pf_why why;

    add_repeated(&text, "{}             \n", 1 << 17);
    add_gzip(&zipped, pf_buf_str(&text));
    pf_str input = pf_buf_str(&zipped);
    pf_reader *reader =
        pf_reader_new(&(pf_reader_options){.max_bytes = 1 << 20, .on_row = count_row, .context = &rows});
    pf_err err = pf_reader_feed(reader, &input, &why);
    ck_assert(rows > 0 && rows <= 256 * 1024 / 16);
    while (err == PF_OK && input.len > 0) {
        err = pf_reader_feed(reader, &input, &why);
    }
    ck_assert_int_eq(err, PF_ETOOBIG);
    ck_assert_str_eq(why.text, "the input is over the limit of 1048576 bytes once unzipped");
    pf_reader_free(reader);
    pf_buf_deinit(&text);
    pf_buf_deinit(&zipped);
}
END_TEST

START_TEST(an_input_may_reach_its_limit_but_not_pass_it)
{
    ck_assert_str_eq(read_bytes(PF_STR("[ ]"), (pf_reader_options){.max_bytes = 3}), "");
    assert_contains(read_bytes(PF_STR("[ ] "), (pf_reader_options){.max_bytes = 3}), "over the limit of 3 bytes");
}
END_TEST

START_TEST(other_kinds_of_file_are_named)
{
    assert_contains(read_text("PK\3\4\x14"), "error: the input is a zip archive or a workbook");
    assert_contains(read_text("SQLite format 3"), "error: the input is a SQLite database");
    assert_contains(read_text("CREATE TABLE t (\n  id int,\n  endpoint,\n  auth);"), "error: the input is an SQL dump");
    assert_contains(read_text("INSERT INTO t (id, endpoint, auth) VALUES\n(1, 'x', 'y');"),
                    "error: the input is an SQL dump");
    assert_contains(read_text("<!doctype html>"), "error: the input is HTML or XML");
    assert_contains(read_bytes(PF_STR("\x89PNG\r\n\x1a\n\0"), (pf_reader_options){0}), "error: the input is not text");
}
END_TEST

void add_tests(TCase *tests)
{
    tcase_add_loop_test(tests, unicode_is_known_with_or_without_its_mark, 0, PF_COUNT(encodings));
    tcase_add_test(tests, a_code_page_is_never_guessed);
    tcase_add_test(tests, what_cannot_be_decoded_stays_visible);
    tcase_add_test(tests, gzip_members_join_and_may_be_padded);
    tcase_add_test(tests, cut_or_damaged_gzip_fails);
    tcase_add_test(tests, a_gzip_bomb_is_taken_in_steps_and_stopped_at_the_limit);
    tcase_add_test(tests, an_input_may_reach_its_limit_but_not_pass_it);
    tcase_add_test(tests, other_kinds_of_file_are_named);
}
