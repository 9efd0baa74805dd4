/* The address policy is tested here, as a pure function, so that no test needs to aim at a forbidden address. */
#include "base/mem.h"
#include "http_client/connector.h"
#include "http_client/dial.h"
#include "support/suite.h"

static pf_address address_of(const char *text)
{
    pf_address address;
    ck_assert_msg(pf_address_parse(text, &address), "%s is not an address", text);
    return address;
}

static const struct {
    const char *address, *kind;
} special[] = {
    {"0.0.0.0", "unspecified"},
    {"0.255.255.255", "unspecified"},
    {"10.0.0.0", "private"},
    {"10.255.255.255", "private"},
    {"100.64.0.0", "carrier-grade NAT"},
    {"100.127.255.255", "carrier-grade NAT"},
    {"127.0.0.1", "loopback"},
    {"127.255.255.255", "loopback"},
    {"168.63.129.16", "cloud platform"},
    {"169.254.169.254", "link-local"},
    {"172.16.0.0", "private"},
    {"172.31.255.255", "private"},
    {"192.0.0.192", "reserved"},
    {"192.0.2.1", "documentation"},
    {"192.88.99.1", "reserved"},
    {"192.168.255.255", "private"},
    {"198.18.0.0", "benchmarking"},
    {"198.19.255.255", "benchmarking"},
    {"198.51.100.1", "documentation"},
    {"203.0.113.1", "documentation"},
    {"224.0.0.0", "multicast"},
    {"255.255.255.255", "reserved"},
    {"2130706433", "loopback"},
    {"0x7f.1", "loopback"},
    {"0177.0.0.01", "loopback"},
    {"10.1", "private"},
    {"127.0.0.1.", "loopback"},
    {"::", "unspecified"},
    {"::1", "loopback"},
    {"::8.8.8.8", "reserved"},
    {"::ffff:127.0.0.1", "loopback"},
    {"::ffff:a9fe:a9fe", "link-local"},
    {"::ffff:0:10.0.0.1", "reserved"},
    {"64:ff9b::10.0.0.1", "private"},
    {"64:ff9b:1::8.8.8.8", "reserved"},
    {"2002:c0a8:101::1", "private"},
    {"2001::1", "reserved"},
    {"2001:1ff::1", "reserved"},
    {"2001:db8::1", "documentation"},
    {"3fff:fff::1", "documentation"},
    {"100::1", "reserved"},
    {"1fff::1", "reserved"},
    {"4000::", "reserved"},
    {"5f00::1", "reserved"},
    {"fc00::", "private"},
    {"fd00:ec2::254", "private"},
    {"fe80::1", "link-local"},
    {"fec0::1", "reserved"},
    {"ff02::1", "multicast"},
};

START_TEST(special_addresses_are_known_in_any_spelling)
{
    pf_address address = address_of(special[_i].address);
    ck_assert_pstr_eq(pf_address_special(&address), special[_i].kind);
}
END_TEST

START_TEST(the_neighbours_of_special_ranges_are_public)
{
    static const char *const neighbours[] = {
        "1.0.0.0",         "9.255.255.255",   "11.0.0.0",          "100.63.255.255",
        "100.128.0.0",     "126.255.255.255", "128.0.0.0",         "169.253.255.255",
        "169.255.0.0",     "172.15.255.255",  "172.32.0.0",        "192.0.1.0",
        "192.167.255.255", "192.169.0.0",     "198.17.255.255",    "198.20.0.0",
        "223.255.255.255", "2000::",          "2001:200::1",       "2001:db9::1",
        "3fff:1000::",     "::ffff:11.0.0.1", "64:ff9b::11.0.0.1", "2002:b00:1::1",
    };
    for (size_t i = 0; i < PF_COUNT(neighbours); i++) {
        pf_address address = address_of(neighbours[i]);
        ck_assert_msg(!pf_address_special(&address), "%s is refused", neighbours[i]);
    }
}
END_TEST

static void check_plan(bool public_only, unsigned rotation, const char *expected)
{
    static const char *const answer[] = {"11.0.0.1", "10.0.0.1", "11.0.0.2", "2600::1", "11.0.0.3", "::1"};
    pf_address found[PF_COUNT(answer)];
    pf_address plan[PF_COUNT(answer)];
    for (size_t i = 0; i < PF_COUNT(answer); i++) {
        found[i] = address_of(answer[i]);
    }
    size_t count = pf_connector_plan(found, PF_COUNT(found), public_only, rotation, plan);

    pf_buf actual = {0};
    for (size_t i = 0; i < count; i++) {
        char text[INET6_ADDRSTRLEN];
        pf_buf_printf(&actual, "%s%s", i > 0 ? " " : "", pf_address_format(&plan[i], text));
    }
    assert_str(pf_buf_str(&actual), expected);
    pf_buf_deinit(&actual);
}

START_TEST(a_mixed_answer_loses_its_special_addresses)
{
    check_plan(true, 0, "2600::1 11.0.0.1 11.0.0.2 11.0.0.3");
}
END_TEST

START_TEST(families_take_turns_and_each_is_rotated)
{
    check_plan(false, 0, "2600::1 11.0.0.1 ::1 10.0.0.1 11.0.0.2 11.0.0.3");
    check_plan(false, 1, "::1 10.0.0.1 2600::1 11.0.0.2 11.0.0.3 11.0.0.1");
}
END_TEST

static pf_origin origin_of(const char *url)
{
    pf_origin origin;
    assert_ok(pf_url_parse(pf_str_of(url), &origin, NULL, NULL));
    return origin;
}

static pf_fault screen(pf_network_settings settings, const char *url)
{
    pf_route route = {.origin = origin_of("https://10.0.0.9"), .connect_to = "127.0.0.1:9443"};
    pf_origin origin = origin_of(url);
    pf_network *network = NULL;
    assert_ok(pf_network_new(&settings, &route, 1, &network, NULL));
    pf_fault fault = pf_dial_screen(network, &(pf_dial_options){.origin = &origin}, NULL);
    pf_network_free(network);
    return fault;
}

START_TEST(literals_are_judged_even_behind_a_proxy)
{
    pf_network_settings proxied = {.proxy = "127.0.0.1:3128"};
    ck_assert_int_eq(screen(proxied, "https://169.254.169.254/"), PF_FAULT_BLOCKED_ADDRESS);
    ck_assert_int_eq(screen(proxied, "https://[::ffff:10.0.0.1]/"), PF_FAULT_BLOCKED_ADDRESS);
    ck_assert_int_eq(screen(proxied, "https://a.LOCALHOST./"), PF_FAULT_BLOCKED_ADDRESS);
    ck_assert_int_eq(screen(proxied, "https://push.example/"), PF_FAULT_NONE);
}
END_TEST

START_TEST(each_setting_lifts_only_its_own_refusal)
{
    ck_assert_int_eq(screen((pf_network_settings){.allow_private = true}, "https://10.0.0.1"), PF_FAULT_NONE);
    ck_assert_int_eq(screen((pf_network_settings){.allow_private = true}, "http://10.0.0.1"), PF_FAULT_INSECURE);
    ck_assert_int_eq(screen((pf_network_settings){.allow_http = true}, "http://push.example"), PF_FAULT_NONE);
    ck_assert_int_eq(screen((pf_network_settings){.allow_http = true}, "http://10.0.0.1"), PF_FAULT_BLOCKED_ADDRESS);

    pf_network_settings listed = {.allowed_hosts = (char *[]){"*.example", "10.0.0.1"}, .allowed_host_count = 2};
    ck_assert_int_eq(screen(listed, "https://push.example"), PF_FAULT_NONE);
    ck_assert_int_eq(screen(listed, "https://push.example.test"), PF_FAULT_BLOCKED_HOST);
    ck_assert_int_eq(screen(listed, "https://10.0.0.1"), PF_FAULT_BLOCKED_ADDRESS);
}
END_TEST

START_TEST(connect_to_exempts_exactly_its_origin)
{
    ck_assert_int_eq(screen((pf_network_settings){0}, "https://10.0.0.9"), PF_FAULT_NONE);
    ck_assert_int_eq(screen((pf_network_settings){0}, "https://10.0.0.9:8443"), PF_FAULT_BLOCKED_ADDRESS);
}
END_TEST

void add_tests(TCase *tests)
{
    tcase_add_loop_test(tests, special_addresses_are_known_in_any_spelling, 0, PF_COUNT(special));
    tcase_add_test(tests, the_neighbours_of_special_ranges_are_public);
    tcase_add_test(tests, a_mixed_answer_loses_its_special_addresses);
    tcase_add_test(tests, families_take_turns_and_each_is_rotated);
    tcase_add_test(tests, literals_are_judged_even_behind_a_proxy);
    tcase_add_test(tests, each_setting_lifts_only_its_own_refusal);
    tcase_add_test(tests, connect_to_exempts_exactly_its_origin);
}
