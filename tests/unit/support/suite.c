#include "support/suite.h"

void check_str(pf_str actual, const char *expected, const char *file, int line)
{
    ck_assert_msg(actual.ptr && pf_str_is(actual, expected), "%s:%d: got \"%.*s\", expected \"%s\"", file, line,
                  PF_STR_ARG(actual), expected);
}
