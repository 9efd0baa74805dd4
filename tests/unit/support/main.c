#include <errno.h>
#include <signal.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>

#include "support/suite.h"

/* Generous, because sanitizers on a busy machine are slow. No test passes or fails by the clock. */
enum {
    TIMEOUT_S = 180
};

static int skipped;

void skip_test(const char *format, ...)
{
    va_list args;

    va_start(args, format);
    fputs("SKIPPED: ", stderr);
    vfprintf(stderr, format, args);
    fputc('\n', stderr);
    va_end(args);
    skipped++;
}

/* scripts/test adds up the lines of this file. */
static void add_to_tally(int run, int failed)
{
    const char *path = getenv("TEST_TALLY");
    FILE *tally = path ? fopen(path, "ae") : NULL;

    if (tally) {
        fprintf(tally, "%d %d %d\n", run - failed, failed, skipped);
        fclose(tally);
    }
}

int main(void)
{
    signal(SIGPIPE, SIG_IGN);

    TCase *tests = tcase_create("all");
    tcase_set_timeout(tests, TIMEOUT_S);
    add_tests(tests);

    Suite *suite = suite_create(program_invocation_short_name);
    suite_add_tcase(suite, tests);
    SRunner *runner = srunner_create(suite);
    srunner_run_all(runner, CK_ENV);
    int run = srunner_ntests_run(runner), failed = srunner_ntests_failed(runner);
    srunner_free(runner);
    add_to_tally(run, failed);
    return run + skipped > 0 && failed == 0 ? EXIT_SUCCESS : EXIT_FAILURE;
}
