#include "api/auth.h"
#include "base/mem.h"
#include "support/suite.h"

static pf_access judge(const pf_api_settings *settings, const char *authority, const char *name, const char *value)
{
    pf_auth *auth = pf_auth_new(settings);
    pf_header header = {pf_str_of(name), pf_str_of(value)};
    pf_access access = pf_auth_check(auth, pf_str_of(authority), &header, name ? 1 : 0, &(pf_grant *){NULL});
    pf_auth_free(auth);
    return access;
}

static const pf_api_settings with_tokens = {.tokens = (char *[]){"first", "second"}, .token_count = 2};
static const pf_api_settings without_tokens = {
    .allowed_hosts = (char *[]){"push.example", "*.internal.example", "proxy.example:8443"},
    .allowed_host_count = 3,
};

static const struct {
    const char *authorization;
    pf_access access;
} credentials[] = {
    {"Bearer first", PF_ACCESS_GRANTED},     {"bearer  second", PF_ACCESS_GRANTED},
    {"Bearer firs", PF_ACCESS_WRONG_TOKEN},  {"Bearer first1", PF_ACCESS_WRONG_TOKEN},
    {"Bearer FIRST", PF_ACCESS_WRONG_TOKEN}, {"Bearer ", PF_ACCESS_WRONG_TOKEN},
    {"Bearer", PF_ACCESS_NO_TOKEN},          {"Basic first", PF_ACCESS_NO_TOKEN},
    {"first", PF_ACCESS_NO_TOKEN},           {"", PF_ACCESS_NO_TOKEN},
};

START_TEST(only_a_whole_configured_token_is_taken)
{
    ck_assert_int_eq(judge(&with_tokens, "any.example", "authorization", credentials[_i].authorization),
                     credentials[_i].access);
}
END_TEST

START_TEST(loopback_is_no_substitute_for_a_token)
{
    ck_assert_int_eq(judge(&with_tokens, "127.0.0.1:8030", NULL, NULL), PF_ACCESS_NO_TOKEN);
}
END_TEST

static const char *const our_hosts[] = {
    "127.0.0.1:8030", "127.8.9.10",        "[::1]:8030",         "LocalHost:1",        "localhost.",
    "app.localhost",  "push.example:8030", "a.internal.example", "proxy.example:8443", NULL,
};

START_TEST(loopback_and_allowed_hosts_need_no_token)
{
    ck_assert_int_eq(judge(&without_tokens, our_hosts[_i], NULL, NULL), PF_ACCESS_GRANTED);
}
END_TEST

static const char *const foreign_hosts[] = {
    "site.example:8030", "localhost.site.example", "127.0.0.1.site.example", "notlocalhost",   "0.0.0.0:8030",
    "[::]:8030",         "localhost@site.example", "localhost/site.example", "a.push.example", "proxy.example:80",
};

START_TEST(a_rebound_name_is_refused)
{
    ck_assert_int_eq(judge(&without_tokens, foreign_hosts[_i], NULL, NULL), PF_ACCESS_FOREIGN_HOST);
}
END_TEST

static const struct {
    const char *name, *value;
    pf_access access;
} provenances[] = {
    {"sec-fetch-site", "same-origin", PF_ACCESS_GRANTED},
    {"sec-fetch-site", "none", PF_ACCESS_GRANTED},
    {"sec-fetch-site", "same-site", PF_ACCESS_CROSS_SITE},
    {"sec-fetch-site", "cross-site", PF_ACCESS_CROSS_SITE},
    {"origin", "http://localhost:8030", PF_ACCESS_GRANTED},
    {"origin", "https://localhost:8030", PF_ACCESS_GRANTED},
    {"origin", "http://localhost:3000", PF_ACCESS_CROSS_SITE},
    {"origin", "http://localhost:80300", PF_ACCESS_CROSS_SITE},
    {"origin", "https://site.example", PF_ACCESS_CROSS_SITE},
    {"origin", "null", PF_ACCESS_CROSS_SITE},
    {"origin", "", PF_ACCESS_CROSS_SITE},
};

START_TEST(only_our_own_pages_may_call)
{
    ck_assert_int_eq(judge(&without_tokens, "localhost:8030", provenances[_i].name, provenances[_i].value),
                     provenances[_i].access);
}
END_TEST

void add_tests(TCase *tests)
{
    tcase_add_loop_test(tests, only_a_whole_configured_token_is_taken, 0, PF_COUNT(credentials));
    tcase_add_test(tests, loopback_is_no_substitute_for_a_token);
    tcase_add_loop_test(tests, loopback_and_allowed_hosts_need_no_token, 0, PF_COUNT(our_hosts));
    tcase_add_loop_test(tests, a_rebound_name_is_refused, 0, PF_COUNT(foreign_hosts));
    tcase_add_loop_test(tests, only_our_own_pages_may_call, 0, PF_COUNT(provenances));
}
