#include <stdio.h>

#include "base/mem.h"
#include "public/limiter.h"
#include "public/registration.h"
#include "support/suite.h"

START_TEST(a_key_gets_its_burst_and_then_its_rate)
{
    pf_limiter *limiter = pf_limiter_new(5, 20);
    unsigned taken = 0;

    while (pf_limiter_take(limiter, PF_STR("a"), 1000) == 0) {
        taken++;
    }
    ck_assert_uint_eq(taken, 100);
    ck_assert_uint_eq(pf_limiter_take(limiter, PF_STR("a"), 1199), 1);
    ck_assert_uint_eq(pf_limiter_take(limiter, PF_STR("a"), 1200), 0);

    /* A flood of other keys is neither held back by it nor frees it. */
    for (uint32_t other = 0; other < 200000; other++) {
        taken += pf_limiter_take(limiter, (pf_str){(const char *)&other, sizeof other}, 1200) == 0;
    }
    ck_assert_uint_ge(taken, 200000);
    ck_assert_uint_gt(pf_limiter_take(limiter, PF_STR("a"), 1200), 0);
    free(limiter);
}
END_TEST

static const struct {
    const char *peer, *first_header, *second_header, *client;
} clients[] = {
    {"203.0.113.1", "", "198.51.100.1", "203.0.113.1"},
    {"127.0.0.1", "", "198.51.100.1, 203.0.113.1", "203.0.113.1"},
    {"127.0.0.1", "198.51.100.1", "203.0.113.1", "203.0.113.1"},
    {"127.0.0.1", "198.51.100.1,203.0.113.1", "192.0.2.7", "203.0.113.1"},
    {"::ffff:127.0.0.1", "", "203.0.113.1:4711", "203.0.113.1"},
    {"127.0.0.1", "", "[2001:db8::1]:4711", "2001:db8::ffff"},
    {"127.0.0.1", "", "203.0.113.1, unknown", "127.0.0.1"},
    {"127.0.0.1", "", "", "127.0.0.1"},
};

START_TEST(a_client_is_the_last_address_that_is_not_a_trusted_proxy)
{
    char *proxies[] = {(char[]){"127.0.0.1"}, (char[]){"192.0.2.0/24"}};
    const pf_header headers[] = {
        {PF_STR("x-forwarded-for"), pf_str_of(clients[_i].first_header)},
        {PF_STR("x-forwarded-for"), pf_str_of(clients[_i].second_header)},
    };
    pf_client_key found = pf_client_key_of(clients[_i].peer, headers, 2, proxies, 2);
    pf_client_key expected = pf_client_key_of(clients[_i].client, NULL, 0, NULL, 0);

    ck_assert_uint_gt(found.len, 0);
    ck_assert(pf_str_eq((pf_str){found.bytes, found.len}, (pf_str){expected.bytes, expected.len}));
}
END_TEST

static const struct {
    const char *host;
    unsigned refusal;
} hosts[] = {
    {"fcm.googleapis.com", 0},
    {"updates.push.services.mozilla.com", 0},
    {"web.push.apple.com", 0},
    {"wns2-db5p.notify.windows.com", 0},
    {"fcm.googleapis.com.example", 403},
    {"fcm.googleapis.com:8443", 403},
    {"fcm.googleapis.com@push.example", 400},
    {"notpush.apple.com", 403},
    {"localhost", 403},
};

START_TEST(by_default_only_known_push_services_may_be_registered)
{
    static const pf_config config;
    pf_registration registration = {0};
    char body[512];

    /* The keys are those of RFC 8291. */
    snprintf(
        body, sizeof body,
        "{\"subscription\": {\"endpoint\": \"https://%s/x\", \"keys\": {\"auth\": \"BTBZMqHH6r4Tts7J_aSIgg\","
        "\"p256dh\": \"BCVxsr7N_eNgVRqvHtD0zTZsEc6-VV-JvLexhqUzORcxaOzi6-AYWXvTBHm4bjyPjs7Vd8pZGH6SRpkNtoIAiw4\"}}}",
        hosts[_i].host);
    ck_assert_uint_eq(pf_registration_read(&registration, pf_str_of(body), &config, "news", 0, NULL),
                      hosts[_i].refusal);
    pf_registration_deinit(&registration);
}
END_TEST

void add_tests(TCase *tests)
{
    tcase_add_test(tests, a_key_gets_its_burst_and_then_its_rate);
    tcase_add_loop_test(tests, a_client_is_the_last_address_that_is_not_a_trusted_proxy, 0, PF_COUNT(clients));
    tcase_add_loop_test(tests, by_default_only_known_push_services_may_be_registered, 0, PF_COUNT(hosts));
}
