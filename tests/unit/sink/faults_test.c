#include "base/mem.h"
#include "sink/faults.h"
#include "support/suite.h"

START_TEST(each_fault_gets_its_share_of_all_pushes)
{
    enum {
        DRAWS = 100000
    };
    pf_faults faults = {0};
    assert_ok(pf_faults_parse(&faults, PF_STR(" 429 = 10%, 410=0.5,"), NULL));
    assert_ok(pf_faults_parse(&faults, PF_STR("Reset=.25,503=0\n"), NULL));

    pf_prng prng = {1};
    pf_prng fates = {2};
    double by_code[600] = {0};
    double by_mishap[PF_MISHAP_COUNT] = {0};
    for (int i = 0; i < DRAWS; i++) {
        pf_fault_share drawn = pf_faults_draw(&faults, pf_prng_unit(&fates), &prng);
        by_code[drawn.code] += 1.0 / DRAWS;
        by_mishap[drawn.mishap] += 1.0 / DRAWS;
    }
    ck_assert_double_eq_tol(by_code[429], 0.10, 0.005);
    ck_assert_double_eq_tol(by_code[410], 0.50, 0.005);
    ck_assert_double_eq_tol(by_mishap[PF_MISHAP_RESET], 0.25, 0.005);
    ck_assert_double_eq_tol(by_mishap[PF_MISHAP_NONE], 0.15, 0.005);
    ck_assert_double_eq(by_code[503], 0);
}
END_TEST

static const char *const bad_lists[][2] = {
    {"201=1", "from 300 to 599"}, {"600=1", "from 300 to 599"}, {"status=1", "nor reset"},
    {"429", "needs a share"},     {"429=%", "needs a share"},   {"429=5", "needs a share"},
    {"429=-1%", "needs a share"}, {"429=nan", "needs a share"}, {"429=60%,500=41%", "101%"},
};

START_TEST(a_bad_list_is_explained_and_changes_nothing)
{
    pf_faults faults = {0};
    pf_why why;

    ck_assert_int_eq(pf_faults_parse(&faults, pf_str_of(bad_lists[_i][0]), &why), PF_EINVAL);
    assert_contains(why.text, bad_lists[_i][1]);
    ck_assert_uint_eq(faults.share_count, 0);
}
END_TEST

START_TEST(the_list_is_bounded)
{
    pf_faults faults = {0};

    for (int i = 0; i < PF_MAX_FAULT_SHARES; i++) {
        assert_ok(pf_faults_parse(&faults, PF_STR("500=1%"), NULL));
    }
    ck_assert_int_eq(pf_faults_parse(&faults, PF_STR("500=1%"), NULL), PF_ETOOBIG);
}
END_TEST

static unsigned passes(pf_rate_gate *gate, int64_t now_us)
{
    unsigned count = 0;

    while (pf_rate_gate_pass(gate, 100, now_us)) {
        count++;
    }
    return count;
}

START_TEST(the_gate_refills_at_its_rate_and_saves_one_second_at_most)
{
    pf_rate_gate gate = {0};

    ck_assert_uint_eq(passes(&gate, 0), 100);
    ck_assert_uint_eq(passes(&gate, 250000), 25);
    ck_assert_uint_eq(passes(&gate, 60000000), 100);
}
END_TEST

void add_tests(TCase *tests)
{
    tcase_add_test(tests, each_fault_gets_its_share_of_all_pushes);
    tcase_add_loop_test(tests, a_bad_list_is_explained_and_changes_nothing, 0, PF_COUNT(bad_lists));
    tcase_add_test(tests, the_list_is_bounded);
    tcase_add_test(tests, the_gate_refills_at_its_rate_and_saves_one_second_at_most);
}
