#include "public/cpu_share.h"

#include "base/mem.h"
#include "support/suite.h"

enum {
    STEP_US = 1000,
    STEPS = 20000,
};

static const struct {
    unsigned cores;
    double listener, others; /* the cores that each would like */
    double least, most;      /* that the listener may end up with */
    uint64_t rest_ms;        /* after 10 ms */
} cases[] = {
    {1, 1, 0, 0.74, 0.76, 21},   {1, 1, 1, 0.09, 0.12, 91}, {1, 0.05, 1, 0.0499, 0.0501, 91},
    {4, 1, 1, 0.999, 1.001, 21}, {4, 1, 4, 0.39, 0.42, 91}, {16, 1, 16, 0.999, 1.001, 91},
};

/* The system gives the listener half of a core at least, for as long as it is awake, and the others what is left. */
START_TEST(the_listener_takes_what_is_idle_and_at_least_a_tenth)
{
    pf_cpu_share share = {.cores = cases[_i].cores};
    pf_cpu_clocks now = {0};
    int64_t wakes_us = 0;

    for (int step = 0; step < STEPS; step++) {
        bool awake = now.wall_us >= wakes_us;
        double fair = share.cores > 1 || cases[_i].others == 0 ? 1 : 0.5;
        double own = awake ? MIN(cases[_i].listener, fair) : 0;
        now.wall_us += STEP_US;
        now.thread_us += (int64_t)(own * STEP_US);
        now.process_us += (int64_t)(MIN(own + cases[_i].others, share.cores) * STEP_US);
        wakes_us = awake ? now.wall_us + pf_cpu_share_update(&share, now) : wakes_us;
    }
    ck_assert_double_ge((double)now.thread_us / (double)now.wall_us, cases[_i].least);
    ck_assert_double_le((double)now.thread_us / (double)now.wall_us, cases[_i].most);
    ck_assert_uint_eq(pf_cpu_share_rest_ms(&share, 10000), cases[_i].rest_ms);
}
END_TEST

void add_tests(TCase *tests)
{
    tcase_add_loop_test(tests, the_listener_takes_what_is_idle_and_at_least_a_tenth, 0, PF_COUNT(cases));
}
