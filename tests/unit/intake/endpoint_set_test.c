#include "intake/endpoint_set.h"

#include <signal.h>
#include <stdio.h>
#include <sys/resource.h>

#include "support/suite.h"

enum {
    ENDPOINTS = 20000,
    LITTLE_MEMORY = 8192
};

static pf_err add(pf_endpoint_set *set, int n, bool *repeated, pf_why *why)
{
    char endpoint[64];

    snprintf(endpoint, sizeof endpoint, "https://push.example/%d", n);
    return pf_endpoint_set_add(set, pf_str_of(endpoint), repeated, why);
}

START_TEST(repeats_are_exact_in_memory_and_in_the_file)
{
    pf_endpoint_set *set = pf_endpoint_set_new(_i ? LITTLE_MEMORY : PF_ENDPOINT_SET_MEMORY, NULL);
    int right = 0;

    for (int n = 0; n < 2 * ENDPOINTS; n++) {
        bool repeated;
        right += add(set, n % ENDPOINTS, &repeated, NULL) == PF_OK && repeated == (n >= ENDPOINTS);
    }
    ck_assert_int_eq(right, 2 * ENDPOINTS);
    pf_endpoint_set_free(set);
}
END_TEST

START_TEST(a_full_disk_is_an_error)
{
    pf_endpoint_set *set = pf_endpoint_set_new(LITTLE_MEMORY, NULL);
    struct rlimit limit;
    pf_err err = PF_OK;
    bool repeated;
    pf_why why;

    signal(SIGXFSZ, SIG_IGN);
    getrlimit(RLIMIT_FSIZE, &limit);
    setrlimit(RLIMIT_FSIZE, &(struct rlimit){4 * (rlim_t)LITTLE_MEMORY, limit.rlim_max});
    for (int n = 0; n < ENDPOINTS && !err; n++) {
        err = add(set, n, &repeated, &why);
    }
    setrlimit(RLIMIT_FSIZE, &limit);
    ck_assert_int_eq(err, PF_EIO);
    assert_contains(why.text, "temporary file");
    pf_endpoint_set_free(set);
}
END_TEST

void add_tests(TCase *tests)
{
    tcase_add_loop_test(tests, repeats_are_exact_in_memory_and_in_the_file, 0, 2);
    tcase_add_test(tests, a_full_disk_is_an_error);
}
