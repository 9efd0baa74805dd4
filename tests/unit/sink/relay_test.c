#include <stdio.h>

#include "base/buf.h"
#include "sink/relay.h"
#include "support/suite.h"

#define CHANNEL PF_STR("00000000-0000-4000-8000-000000000000")

typedef struct {
    pf_relay_session session;
    char uaid[40];
    uint64_t number;
    pf_buf inbox;
} browser;

static void on_send(pf_relay_session *session, pf_str text)
{
    pf_buf_add_str(&PF_CONTAINER(session, browser, session)->inbox, text);
}

static void on_superseded(pf_relay_session *session)
{
    on_send(session, PF_STR("!"));
}

static void on_acknowledged(void *context, uint64_t message_id)
{
    (void)context, (void)message_id;
}

static pf_relay *new_relay(pf_relay_limits limits)
{
    return pf_relay_new(&limits, &(pf_relay_events){NULL, on_send, on_superseded, on_acknowledged});
}

static void arrive(pf_relay *relay, browser *it, int64_t now_ms)
{
    const char *uaid = pf_relay_begin_session(relay, &it->session, pf_str_of(it->uaid));

    ck_assert_ptr_nonnull(uaid);
    snprintf(it->uaid, sizeof it->uaid, "%s", uaid);
    it->number = pf_relay_subscribe(relay, &it->session, CHANNEL);
    pf_relay_resume(relay, &it->session, now_ms);
}

/* A letter is both the message's text and its id. */
static void push(pf_relay *relay, const browser *to, char letter, uint64_t ttl_s, const char *topic, int64_t now_ms)
{
    pf_relay_deliver(relay, &(pf_relay_push){(uint64_t)letter, to->number, ttl_s, pf_str_of(topic), {&letter, 1}},
                     now_ms);
}

static void acknowledge(pf_relay *relay, browser *it, char letter, int64_t now_ms)
{
    pf_relay_acknowledge(relay, &it->session, (uint64_t)letter, false);
    pf_relay_resume(relay, &it->session, now_ms);
}

#define assert_got(it, expected) (assert_str(pf_buf_str(&(it).inbox), expected), pf_buf_deinit(&(it).inbox))

START_TEST(a_message_waits_for_exactly_its_ttl)
{
    pf_relay *relay = new_relay(pf_relay_default_limits);
    browser it = {0};

    arrive(relay, &it, 0);
    pf_relay_end_session(relay, &it.session);
    push(relay, &it, 'a', 10, NULL, 0);
    push(relay, &it, 'b', 10, NULL, 1);
    push(relay, &it, 'c', 0, NULL, 10000);
    arrive(relay, &it, 10000);
    assert_got(it, "b");
    push(relay, &it, 'd', 0, NULL, 10000);
    assert_got(it, "d");

    pf_relay_tick(relay, 40000);
    assert_got(it, "");
    pf_relay_counts counts = pf_relay_count(relay, 40000);
    ck_assert_uint_eq(counts.totals.expired, 4);
    ck_assert_uint_eq(counts.waiting, 0);
    pf_relay_end_session(relay, &it.session);
    pf_relay_free(relay);
}
END_TEST

START_TEST(a_topic_replaces_within_one_subscription_and_brings_its_own_ttl)
{
    pf_relay *relay = new_relay(pf_relay_default_limits);
    browser it = {0};

    arrive(relay, &it, 0);
    browser other_site = {.number =
                              pf_relay_subscribe(relay, &it.session, PF_STR("11111111-0000-4000-8000-000000000000"))};
    pf_relay_end_session(relay, &it.session);
    push(relay, &it, 'a', 100, "x", 0);
    push(relay, &other_site, 'b', 100, "x", 0);
    push(relay, &it, 'c', 100, "y", 0);
    push(relay, &it, 'd', 100, "x", 0);
    push(relay, &it, 'e', 1, "y", 0);
    arrive(relay, &it, 5000);
    assert_got(it, "bd");
    pf_relay_end_session(relay, &it.session);
    pf_relay_free(relay);
}
END_TEST

START_TEST(messages_come_again_in_order_and_within_the_window)
{
    pf_relay_limits limits = pf_relay_default_limits;
    limits.window = 2;
    pf_relay *relay = new_relay(limits);
    browser it = {0};
    browser stranger = {0};

    arrive(relay, &it, 0);
    arrive(relay, &stranger, 0);
    for (const char *letter = "abcd"; *letter; letter++) {
        push(relay, &it, *letter, 3600, NULL, 0);
    }
    acknowledge(relay, &stranger, 'a', 0);
    acknowledge(relay, &it, 'd', 0);
    pf_relay_tick(relay, 29999);
    assert_got(it, "ab");
    pf_relay_tick(relay, 30000);
    assert_got(it, "ab");
    acknowledge(relay, &it, 'b', 30000);
    assert_got(it, "c");

    browser again = it;
    again.session = (pf_relay_session){0};
    arrive(relay, &again, 30000);
    assert_got(it, "!");
    acknowledge(relay, &again, 'a', 30000);
    assert_got(again, "acd");
    pf_relay_end_session(relay, &again.session);
    pf_relay_end_session(relay, &stranger.session);
    pf_relay_free(relay);
}
END_TEST

START_TEST(a_full_backlog_drops_the_expired_and_then_the_oldest)
{
    pf_relay_limits limits = pf_relay_default_limits;
    limits.browser_backlog = 3;
    pf_relay *relay = new_relay(limits);
    browser it = {0};

    arrive(relay, &it, 0);
    pf_relay_end_session(relay, &it.session);
    push(relay, &it, 'a', 100, NULL, 0);
    push(relay, &it, 'b', 100, NULL, 0);
    push(relay, &it, 'c', 1, NULL, 0);
    push(relay, &it, 'd', 100, NULL, 2000);
    push(relay, &it, 'e', 100, NULL, 2000);
    arrive(relay, &it, 2000);
    assert_got(it, "bde");
    ck_assert_uint_eq(pf_relay_count(relay, 2000).totals.dropped, 1);
    pf_relay_end_session(relay, &it.session);
    pf_relay_free(relay);
}
END_TEST

START_TEST(memory_and_browsers_are_bounded)
{
    static const char large[10000];
    pf_relay_limits limits = pf_relay_default_limits;
    limits.browsers = 2;
    limits.stored_bytes = 35000;
    pf_relay *relay = new_relay(limits);
    browser all[3] = {0};

    arrive(relay, &all[0], 0);
    arrive(relay, &all[1], 0);
    ck_assert_ptr_null(pf_relay_begin_session(relay, &all[2].session, (pf_str){0}));
    pf_relay_end_session(relay, &all[1].session);
    pf_relay_end_session(relay, &all[0].session);
    for (uint64_t id = 1; id <= 10; id++) {
        pf_relay_deliver(relay, &(pf_relay_push){id, all[id % 2].number, 60, .text = {large, sizeof large}}, 0);
    }
    ck_assert_uint_eq(pf_relay_count(relay, 0).waiting, 3);

    arrive(relay, &all[2], 0);
    ck_assert_ptr_nonnull(pf_relay_channel(relay, all[0].number));
    ck_assert_ptr_null(pf_relay_channel(relay, all[1].number));
    ck_assert(pf_relay_owns(all[1].number));
    pf_relay_end_session(relay, &all[2].session);
    pf_relay_free(relay);
}
END_TEST

void add_tests(TCase *tests)
{
    tcase_add_test(tests, a_message_waits_for_exactly_its_ttl);
    tcase_add_test(tests, a_topic_replaces_within_one_subscription_and_brings_its_own_ttl);
    tcase_add_test(tests, messages_come_again_in_order_and_within_the_window);
    tcase_add_test(tests, a_full_backlog_drops_the_expired_and_then_the_oldest);
    tcase_add_test(tests, memory_and_browsers_are_bounded);
}
