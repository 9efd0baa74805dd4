#include "posh/cache.h"

#include "support/suite.h"

static pf_posh_cache *cache;
static pf_posh_answer answer;

static const pf_posh_fingerprints fingerprints = {.count = 1};
static const pf_posh_result minute = {.fingerprints = &fingerprints, .lifetime_s = 60};
static const pf_posh_result failure = {.fault = PF_FAULT_POSH_UNAVAILABLE, .text = "no document"};

static void set_up(void)
{
    cache = pf_posh_cache_new(&(pf_posh_source){0});
}

static void tear_down(void)
{
    pf_posh_cache_free(cache);
}

static pf_posh_advice ask(uint64_t doubted, int64_t now_ms)
{
    return pf_posh_cache_ask(cache, doubted, now_ms, &answer);
}

static void fetch(uint64_t doubted, int64_t now_ms, const pf_posh_result *result)
{
    ck_assert_int_eq(ask(doubted, now_ms), PF_POSH_FETCH);
    pf_posh_cache_store(cache, result, now_ms);
}

/* 0 for a failure. */
static uint64_t edition(uint64_t doubted, int64_t now_ms)
{
    ck_assert_int_eq(ask(doubted, now_ms), PF_POSH_ANSWERED);
    ck_assert_uint_eq(answer.fingerprints.count, answer.fault == PF_FAULT_NONE);
    return answer.edition;
}

START_TEST(one_caller_fetches_and_another_takes_over_if_it_gives_up)
{
    ck_assert_int_eq(ask(0, 1), PF_POSH_FETCH);
    ck_assert_int_eq(ask(0, 1), PF_POSH_WAIT);
    pf_posh_cache_store(cache, NULL, 1);
    fetch(0, 1, &minute);
    ck_assert_uint_eq(edition(0, 1), 1);
}
END_TEST

START_TEST(stale_fingerprints_are_never_given_even_if_the_fetch_fails)
{
    fetch(0, 0, &minute);
    ck_assert_uint_eq(edition(0, 59999), 1);
    fetch(0, 60000, &failure);
    ck_assert_uint_eq(edition(0, 60000 + PF_POSH_FAILURE_PAUSE_MS - 1), 0);
    ck_assert_str_eq(answer.why.text, "no document");
    fetch(0, 60000 + PF_POSH_FAILURE_PAUSE_MS, &minute);
    ck_assert_uint_eq(edition(0, 62000), 2);
}
END_TEST

START_TEST(a_mismatch_prompts_one_refetch_and_then_a_pause)
{
    fetch(0, 0, &minute);
    ck_assert_int_eq(ask(1, 0), PF_POSH_FETCH);
    ck_assert_int_eq(ask(1, 0), PF_POSH_WAIT);
    ck_assert_uint_eq(edition(0, 0), 1);
    pf_posh_cache_store(cache, &minute, 0);

    ck_assert_uint_eq(edition(1, 0), 2);
    ck_assert_uint_eq(edition(2, PF_POSH_REFETCH_PAUSE_MS - 1), 2);
    ck_assert_int_eq(ask(2, PF_POSH_REFETCH_PAUSE_MS), PF_POSH_FETCH);
}
END_TEST

START_TEST(a_failed_refetch_leaves_fresh_fingerprints_in_force)
{
    fetch(0, 0, &minute);
    fetch(1, 10, &failure);
    ck_assert_uint_eq(edition(1, 10), 1);
}
END_TEST

void add_tests(TCase *tests)
{
    tcase_add_checked_fixture(tests, set_up, tear_down);
    tcase_add_test(tests, one_caller_fetches_and_another_takes_over_if_it_gives_up);
    tcase_add_test(tests, stale_fingerprints_are_never_given_even_if_the_fetch_fails);
    tcase_add_test(tests, a_mismatch_prompts_one_refetch_and_then_a_pause);
    tcase_add_test(tests, a_failed_refetch_leaves_fresh_fingerprints_in_force);
}
