#ifndef PF_TESTS_SUITE_H
#define PF_TESTS_SUITE_H

#include <check.h>

#include "base/err.h"
#include "base/str.h"

/* Every test program defines this; support/main.c runs what it adds. */
void add_tests(TCase *tests);

/* For add_tests(): says which test it leaves out and why, and counts it as skipped. */
PF_PRINTF(1, 2) void skip_test(const char *format, ...);

#define assert_ok(call) ck_assert_int_eq((call), PF_OK)
#define assert_str(actual, expected) check_str((actual), (expected), __FILE__, __LINE__)
#define assert_contains(text, part) ck_assert_msg(strstr((text), (part)), "\"%s\" lacks \"%s\"", (text), (part))

void check_str(pf_str actual, const char *expected, const char *file, int line);

#endif
