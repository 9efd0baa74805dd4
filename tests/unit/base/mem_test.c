#include "base/mem.h"

#include <signal.h>
#include <sys/resource.h>
#include <sys/wait.h>
#include <unistd.h>

#include "support/suite.h"

START_TEST(memory_starts_zeroed_and_an_empty_request_succeeds)
{
    int *numbers = pf_alloc(2, sizeof *numbers);

    ck_assert(numbers[0] == 0 && numbers[1] == 0);
    numbers[1] = 7;
    numbers = pf_realloc(numbers, 1000, sizeof *numbers);
    ck_assert_int_eq(numbers[1], 7);
    free(pf_realloc(numbers, 0, sizeof *numbers));
    free(pf_alloc(0, 0));
    ck_assert_ptr_null(pf_strdup(NULL));
}
END_TEST

START_TEST(failed_allocation_aborts)
{
    int status;
    pid_t child = fork();

    if (child == 0) {
        setrlimit(RLIMIT_CORE, &(struct rlimit){0});
        close(STDERR_FILENO);
        pf_must(NULL);
        _exit(0);
    }
    ck_assert_int_eq(waitpid(child, &status, 0), child);
    ck_assert(WIFSIGNALED(status) && WTERMSIG(status) == SIGABRT);
}
END_TEST

void add_tests(TCase *tests)
{
    tcase_add_test(tests, memory_starts_zeroed_and_an_empty_request_succeeds);
    tcase_add_test(tests, failed_allocation_aborts);
}
