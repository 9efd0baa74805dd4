#include "store/prune_policy.h"

#include "base/random.h"
#include "support/suite.h"

enum {
    BATCHES = 100
};

/* A job's answers from an origin with this share of dead subscriptions, which calls a stretch of rows gone as well. */
static pf_gone_verdict judge(pf_prng *prng, double dead, uint32_t fault_from, uint32_t fault_rows)
{
    pf_origin_answers answers = {0};
    for (uint32_t batch = 0, row = 0; batch < BATCHES; batch++) {
        pf_outcome outcomes[PF_BATCH_ROWS];
        for (uint32_t i = 0; i < PF_BATCH_ROWS; i++, row++) {
            bool gone = pf_prng_unit(prng) < dead || row - fault_from < fault_rows;
            outcomes[i].status = gone ? PF_GONE : row % 50 == 0 ? PF_FAILED : PF_ACCEPTED;
        }
        pf_origin_answers_add(&answers, outcomes, PF_BATCH_ROWS);
    }
    return pf_origin_answers_judge(&answers);
}

START_TEST(a_list_may_be_mostly_dead_and_still_be_pruned)
{
    pf_prng prng = {1};
    for (unsigned percent = 1; percent <= 85; percent += 4) {
        ck_assert_int_eq(judge(&prng, percent / 100.0, 0, 0), PF_GONE_BELIEVED);
    }
}
END_TEST

START_TEST(a_fault_is_noticed_even_if_it_lasts_for_only_part_of_the_job)
{
    pf_prng prng = {2};
    ck_assert_int_eq(judge(&prng, 1, 0, 0), PF_GONE_SUSPECT);
    ck_assert_int_eq(judge(&prng, 0.95, 0, 0), PF_GONE_SUSPECT);
    ck_assert_int_eq(judge(&prng, 0.02, 50000, 50000), PF_GONE_SUSPECT);
    ck_assert_int_eq(judge(&prng, 0.02, 0, 80000), PF_GONE_SUSPECT);
    ck_assert_int_eq(judge(&prng, 0.02, 995, 10), PF_GONE_SUSPECT);
}
END_TEST

START_TEST(a_few_are_believed_only_beside_an_acceptance)
{
    ck_assert_int_eq(pf_origin_answers_judge(&(pf_origin_answers){.gone = 1, .longest_run = 1}), PF_GONE_UNPROVEN);
    ck_assert_int_eq(pf_origin_answers_judge(&(pf_origin_answers){.accepted = 1, .gone = 2, .longest_run = 2}),
                     PF_GONE_BELIEVED);
}
END_TEST

START_TEST(a_few_are_not_believed_where_many_would_not_be)
{
    ck_assert_int_eq(pf_origin_answers_judge(&(pf_origin_answers){.accepted = 1, .gone = 19, .longest_run = 19}),
                     PF_GONE_UNPROVEN);
    pf_prng prng = {3};
    ck_assert_int_eq(judge(&prng, 0, 500, 15), PF_GONE_UNPROVEN);
}
END_TEST

START_TEST(the_young_the_returned_and_the_restored_are_spared)
{
    const int64_t started_ms = 1000;
    pf_subscription one = {.row = {.state = PF_ROW_ACTIVE, .seen_ms = 899}};
    ck_assert(pf_prune_applies(&one, started_ms, 100));
    ck_assert(!pf_prune_applies(&one, started_ms, 101));
    one.state_ms = started_ms;
    ck_assert(!pf_prune_applies(&one, started_ms, 0));
    one = (pf_subscription){.row = {.state = PF_ROW_ACTIVE, .seen_ms = started_ms}};
    ck_assert(!pf_prune_applies(&one, started_ms, 0));
}
END_TEST

void add_tests(TCase *tests)
{
    tcase_add_test(tests, a_list_may_be_mostly_dead_and_still_be_pruned);
    tcase_add_test(tests, a_fault_is_noticed_even_if_it_lasts_for_only_part_of_the_job);
    tcase_add_test(tests, a_few_are_believed_only_beside_an_acceptance);
    tcase_add_test(tests, a_few_are_not_believed_where_many_would_not_be);
    tcase_add_test(tests, the_young_the_returned_and_the_restored_are_spared);
}
