#include "base/log.h"

#include <sys/mman.h>
#include <unistd.h>

#include "base/json.h"
#include "support/suite.h"

static int real_stderr;

static void set_up(void)
{
    int capture = memfd_create("log", 0);

    real_stderr = dup(STDERR_FILENO);
    ck_assert(capture >= 0 && dup2(capture, STDERR_FILENO) >= 0);
    close(capture);
}

static void tear_down(void)
{
    dup2(real_stderr, STDERR_FILENO);
}

static const char *logged(size_t *lines)
{
    static char text[16384];
    ssize_t len = pread(STDERR_FILENO, text, sizeof text - 1, 0);

    ck_assert_int_ge(len, 0);
    text[len] = '\0';
    *lines = 0;
    for (const char *c = text; *c; c++) {
        *lines += *c == '\n';
    }
    return text;
}

START_TEST(message_cannot_forge_a_line_and_low_levels_are_dropped)
{
    size_t lines;

    pf_log(PF_LOG_DEBUG, "hidden");
    pf_log_repeated(PF_LOG_DEBUG, "topic", "hidden");
    pf_log(PF_LOG_WARN, "a\n%s", "b");
    ck_assert_str_eq(logged(&lines) + strlen("12:00:00"), " warn  a\\x0ab\n");
}
END_TEST

START_TEST(lines_are_json_when_stderr_is_not_a_terminal)
{
    size_t lines;
    pf_json *line;

    pf_log_configure(PF_LOG_DEBUG, PF_LOG_AUTO);
    pf_log(PF_LOG_DEBUG, "\"a\"\n");
    assert_ok(pf_json_parse(pf_str_of(logged(&lines)), &line, NULL));
    ck_assert_uint_eq(lines, 1);
    assert_str(pf_json_get_str(line, "level"), "debug");
    assert_str(pf_json_get_str(line, "message"), "\"a\"\n");
    pf_json_free(line);
}
END_TEST

START_TEST(repeats_are_summed_up_for_each_topic)
{
    size_t lines;

    for (int i = 0; i < 100; i++) {
        pf_log_repeated(PF_LOG_WARN, "dns", "fault %d", i);
    }
    pf_log_repeated(PF_LOG_WARN, "tls", "other");
    assert_contains(logged(&lines), "fault 0\n");
    ck_assert_uint_eq(lines, 2);
    pf_log_flush();
    pf_log_flush();
    assert_contains(logged(&lines), "fault 99 (99 more like this)\n");
    ck_assert_uint_eq(lines, 3);
}
END_TEST

START_TEST(many_topics_are_no_flood_either)
{
    size_t lines;

    for (int i = 0; i < 200; i++) {
        pf_log_repeated(PF_LOG_WARN, (char[]){(char)('a' + i % 20), (char)('a' + i / 20), '\0'}, "fault");
    }
    pf_log_flush();
    assert_contains(logged(&lines), "more like this");
    ck_assert_uint_lt(lines, 40);
}
END_TEST

void add_tests(TCase *tests)
{
    tcase_add_checked_fixture(tests, set_up, tear_down);
    tcase_add_test(tests, message_cannot_forge_a_line_and_low_levels_are_dropped);
    tcase_add_test(tests, lines_are_json_when_stderr_is_not_a_terminal);
    tcase_add_test(tests, repeats_are_summed_up_for_each_topic);
    tcase_add_test(tests, many_topics_are_no_flood_either);
}
