#include "server/webhook_limits.h"

#include <stdio.h>

#include "base/mem.h"
#include "support/suite.h"

enum {
    PLACES = 1024
};

static pf_webhook_limits limits;
static pf_webhook_place places[PLACES];
static size_t taken;

static void begin(void)
{
    limits = (pf_webhook_limits){.free_places = PLACES};
    taken = 0;
}

static void finish(void)
{
    while (taken > 0) {
        pf_webhook_limits_give_back(&limits, &places[--taken], 0);
    }
    ck_assert_uint_eq(limits.free_places, PLACES);
    ck_assert_uint_eq(limits.receivers.count, 0);
    pf_webhook_limits_deinit(&limits);
}

/* Offers `count` webhooks, at `prefix` followed by a number and `suffix`. Returns how many got a place. */
static size_t offer(const char *prefix, const char *suffix, size_t count)
{
    size_t before = taken;
    for (size_t i = 0; i < count; i++) {
        char url[100];
        pf_webhook_place place;
        snprintf(url, sizeof url, "%s%zu%s", prefix, i, suffix);
        if (pf_webhook_limits_take(&limits, url, 0, 0, &place) == 0) {
            places[taken++] = place;
        }
    }
    return taken - before;
}

START_TEST(a_hanging_endpoint_leaves_places_for_its_neighbours_on_the_host)
{
    begin();
    ck_assert_uint_eq(offer("https://a.example/hook?job=", "", 5000), PF_WEBHOOKS_PER_ENDPOINT);
    ck_assert_uint_eq(offer("https://a.example/other?job=", "", 1), 1);
    finish();
}
END_TEST

START_TEST(each_hanging_origin_takes_half_of_what_is_left)
{
    begin();
    ck_assert_uint_eq(offer("https://a.example/jobs/", "", 5000), PLACES / 2);
    ck_assert_uint_eq(offer("HTTPS://A.example:443/more/", "", 1), 0);
    ck_assert_uint_eq(offer("https://b.example/jobs/", "", 5000), PLACES / 4);
    ck_assert_uint_eq(offer("https://host", ".example/", 5000), PLACES / 4);
    finish();
}
END_TEST

START_TEST(a_backlog_is_postponed_at_the_pace_of_its_receiver)
{
    pf_webhook_place place;
    int64_t wait_ms = 0;
    begin();
    offer("https://a.example/hook?job=", "", PF_WEBHOOKS_PER_ENDPOINT);

    /* Its attempts have lasted a second so far, so it gets through 640 in ten at best. */
    for (int i = 0; i < 640; i++) {
        int64_t next_ms = pf_webhook_limits_take(&limits, "https://a.example/hook", 1000, 0, &place);
        ck_assert_int_gt(next_ms, wait_ms);
        wait_ms = next_ms;
    }
    ck_assert(wait_ms >= 10000 && wait_ms < 10100);
    for (int i = 0; i < 100000; i++) {
        wait_ms = MAX(wait_ms, pf_webhook_limits_take(&limits, "https://a.example/hook", 1000, 0.999, &place));
    }
    ck_assert(wait_ms > PF_WEBHOOK_MAX_POSTPONEMENT_MS / 2 && wait_ms <= PF_WEBHOOK_MAX_POSTPONEMENT_MS);
    finish();
}
END_TEST

START_TEST(a_url_that_does_not_parse_still_gets_its_attempt)
{
    begin();
    ck_assert_uint_eq(offer("nonsense", "", 1), 1);
    finish();
}
END_TEST

void add_tests(TCase *tests)
{
    tcase_add_test(tests, a_hanging_endpoint_leaves_places_for_its_neighbours_on_the_host);
    tcase_add_test(tests, each_hanging_origin_takes_half_of_what_is_left);
    tcase_add_test(tests, a_backlog_is_postponed_at_the_pace_of_its_receiver);
    tcase_add_test(tests, a_url_that_does_not_parse_still_gets_its_attempt);
}
