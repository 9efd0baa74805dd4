#include <errno.h>
#include <signal.h>
#include <stdlib.h>

#include "support/suite.h"

/* Generous, because sanitizers on a busy machine are slow. No test passes or fails by the clock. */
enum {
    TIMEOUT_S = 180
};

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
    bool passed = srunner_ntests_run(runner) > 0 && srunner_ntests_failed(runner) == 0;
    srunner_free(runner);
    return passed ? EXIT_SUCCESS : EXIT_FAILURE;
}
