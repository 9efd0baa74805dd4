
#include "base/mem.h"
#include "load/arrivals.h"
#include "load/audience.h"
#include "load/sizes.h"
#include "support/suite.h"

typedef struct {
    char bytes[PF_STAMP_LEN];
} payload;

#define TEXT(it) ((pf_str){(it).bytes, PF_STAMP_LEN})

static const pf_absence never_away;

/* A second of warm-up, and one step. */
static void begin(pf_arrivals *arrivals)
{
    pf_schedule schedule;

    assert_ok(pf_schedule_init(&schedule, &(pf_schedule_options){.rate = 10, .warmup_ms = 1000}, NULL));
    pf_arrivals_begin(arrivals, &schedule, 0);
}

static payload stamp(pf_arrivals *arrivals, size_t step, int64_t due_us)
{
    payload made;

    pf_arrivals_stamp(arrivals, step, due_us, made.bytes);
    return made;
}

static pf_load_result *conclude(pf_arrivals *arrivals)
{
    pf_load_result *result = PF_NEW(pf_load_result);

    pf_arrivals_add_to(arrivals, result);
    pf_arrivals_free(arrivals);
    return result;
}

START_TEST(only_an_accepted_push_can_be_lost_whichever_fact_comes_first)
{
    pf_arrivals *arrivals = pf_arrivals_new(100);

    begin(arrivals);
    payload warm = stamp(arrivals, 0, 0);
    payload early = stamp(arrivals, 1, 1000000);
    payload late = stamp(arrivals, 1, 1000000);
    payload unanswered = stamp(arrivals, 1, 1000000);
    payload lost = stamp(arrivals, 1, 1000000);
    stamp(arrivals, 1, 1000000); /* refused */

    pf_arrivals_expect(arrivals, TEXT(warm));
    pf_arrivals_receive(arrivals, TEXT(early), &never_away, 1000100);
    pf_arrivals_expect(arrivals, TEXT(early));
    pf_arrivals_expect(arrivals, TEXT(late));
    pf_arrivals_expect(arrivals, TEXT(lost));
    pf_arrivals_receive(arrivals, TEXT(late), &never_away, 1250000);
    pf_arrivals_receive(arrivals, TEXT(late), &never_away, 9000000);
    pf_arrivals_receive(arrivals, TEXT(unanswered), &never_away, 1000200);

    pf_load_result *result = conclude(arrivals);
    const pf_delivery_counts *total = &result->total.counts.delivery;
    ck_assert(total->received == 3 && total->lost == 1 && total->repeated == 1);
    ck_assert(total->latency.min_us == 100 && total->latency.max_us == 250000);
    ck_assert_uint_eq(result->steps[0].counts.delivery.lost, 1);
    pf_load_result_free(result);
}
END_TEST

START_TEST(pushes_of_an_earlier_run_or_beyond_the_window_count_for_nothing)
{
    pf_arrivals *arrivals = pf_arrivals_new(6);

    begin(arrivals);
    payload stale = stamp(arrivals, 1, 0);
    begin(arrivals);
    pf_arrivals_receive(arrivals, TEXT(stale), &never_away, 1);
    payload overtaken = stamp(arrivals, 1, 0);
    pf_arrivals_expect(arrivals, TEXT(overtaken));
    for (int i = 0; i < 50; i++) {
        payload each = stamp(arrivals, 1, 0);
        pf_arrivals_expect(arrivals, TEXT(each));
        pf_arrivals_receive(arrivals, TEXT(each), &never_away, 1);
    }
    pf_arrivals_receive(arrivals, TEXT(overtaken), &never_away, 1);
    pf_arrivals_receive(arrivals, PF_STR("xxxxxxxxxxxxxxxx"), &never_away, 1);

    pf_load_result *result = conclude(arrivals);
    const pf_delivery_counts *total = &result->total.counts.delivery;
    ck_assert(total->received == 50 && total->lost == 1 && total->repeated == 0);
    pf_load_result_free(result);
}
END_TEST

START_TEST(time_offline_is_not_held_against_the_service)
{
    pf_arrivals *arrivals = pf_arrivals_new(100);
    pf_absence absence = {.returning_us = 60000000, .back_us = 60010000};

    begin(arrivals);
    payload waited = stamp(arrivals, 1, 1000000);
    payload fresh = stamp(arrivals, 1, 61000000);
    pf_arrivals_receive(arrivals, TEXT(waited), &absence, 60030000);
    pf_arrivals_receive(arrivals, TEXT(fresh), &absence, 61002000);

    pf_load_result *result = conclude(arrivals);
    ck_assert(result->browsers.drain.count == 1 && result->browsers.drain.max_us == 30000);
    ck_assert_int_eq(result->total.counts.delivery.latency.max_us, 2000);
    pf_load_result_free(result);
}
END_TEST

START_TEST(sizes_keep_to_their_weights_in_any_stretch)
{
    pf_sizes sizes;

    assert_ok(pf_sizes_parse(&sizes, PF_STR("100:90%, 3000:10%"), NULL));
    for (uint64_t first = 0; first < 300; first += 7) {
        size_t large[2] = {0};
        for (uint64_t i = 0; i < 100; i++) {
            large[i >= 50] += pf_sizes_pick(&sizes, first + i) == 3000;
        }
        ck_assert(large[0] + large[1] == 10 && large[0] >= 3 && large[1] >= 3);
    }
    static const char *const wrong[] = {"", "1,", "3994", "1:", "1:0", "1:0.5", "-1", "1:2:3"};
    for (size_t i = 0; i < PF_COUNT(wrong); i++) {
        ck_assert_msg(pf_sizes_parse(&sizes, pf_str_of(wrong[i]), NULL) != PF_OK, "%s", wrong[i]);
    }
}
END_TEST

START_TEST(the_hosts_that_browsers_connect_to_are_public_too)
{
    static const char *const public[] = {
        "push.services.mozilla.com", "push.services.mozilla.com.", "autopush.stage.mozaws.net", "mtalk.google.com",
        "alt3-mtalk.google.com",     "1-courier.push.apple.com",   "client.wns.windows.com",    "ntfy.sh",
    };
    static const char *const own[] = {"localhost", "ntfy.example.net", "myntfy.sh", "mtalk.example.net"};

    for (size_t i = 0; i < PF_COUNT(public); i++) {
        ck_assert_msg(pf_is_public_service(public[i]), "%s", public[i]);
    }
    for (size_t i = 0; i < PF_COUNT(own); i++) {
        ck_assert_msg(!pf_is_public_service(own[i]), "%s", own[i]);
    }
}
END_TEST

void add_tests(TCase *tests)
{
    tcase_add_test(tests, only_an_accepted_push_can_be_lost_whichever_fact_comes_first);
    tcase_add_test(tests, pushes_of_an_earlier_run_or_beyond_the_window_count_for_nothing);
    tcase_add_test(tests, time_offline_is_not_held_against_the_service);
    tcase_add_test(tests, sizes_keep_to_their_weights_in_any_stretch);
    tcase_add_test(tests, the_hosts_that_browsers_connect_to_are_public_too);
}
