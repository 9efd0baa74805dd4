#include "http_client/proxy.h"

#include "base/mem.h"
#include "support/suite.h"

static void check_request(const char *url, const char *host, const char *proxy_origin, const char *expected)
{
    pf_proxy proxy;
    pf_buf request = {0};
    assert_ok(pf_proxy_init(&proxy, pf_str_of(url), NULL));
    pf_proxy_add_request(&proxy, host, 443, &request);
    ck_assert_str_eq(proxy.origin.text, proxy_origin);
    assert_str(pf_buf_str(&request), expected);
    pf_buf_deinit(&request);
    pf_proxy_deinit(&proxy);
}

START_TEST(credentials_are_decoded_and_sent_as_basic)
{
    check_request("http://Aladdin:open%20sesame@proxy.example:3128/", "push.example", "http://proxy.example:3128",
                  "CONNECT push.example:443 HTTP/1.1\r\nHost: push.example:443\r\nUser-Agent: pushfan/" PF_VERSION
                  "\r\n"
                  "Proxy-Authorization: Basic QWxhZGRpbjpvcGVuIHNlc2FtZQ==\r\n\r\n");
}
END_TEST

START_TEST(the_scheme_is_optional_and_ipv6_gets_brackets)
{
    check_request("[::1]:3128", "2600::1", "http://[::1]:3128",
                  "CONNECT [2600::1]:443 HTTP/1.1\r\nHost: [2600::1]:443\r\nUser-Agent: pushfan/" PF_VERSION
                  "\r\n\r\n");
}
END_TEST

START_TEST(a_bad_url_is_refused_without_quoting_its_password)
{
    static const char *const urls[] = {"socks5://me:hunter2@proxy", "https://me:hunter2@proxy", "me:hunter2@proxy:x",
                                       "http://me:hunter2@", "http://me:hunter2"};
    for (size_t i = 0; i < PF_COUNT(urls); i++) {
        pf_proxy proxy;
        pf_why why;
        ck_assert_int_eq(pf_proxy_init(&proxy, pf_str_of(urls[i]), &why), PF_EINVAL);
        ck_assert_ptr_null(strstr(why.text, "hunter2"));
    }
}
END_TEST

START_TEST(no_proxy_covers_names_domains_ranges_and_ports)
{
    static const struct {
        const char *list, *host;
        bool covered;
    } cases[] = {
        {NULL, "a.example", false},
        {" , ", "a.example", false},
        {"*", "a.example", true},
        {"b.example, A.Example", "a.example", true},
        {"example", "a.example", true},
        {".example", "example", true},
        {"*.example", "a.b.example", true},
        {"ample", "example", false},
        {"a.example", "example", false},
        {"a.example:443", "a.example", true},
        {"a.example:444", "a.example", false},
        {"11.0.0.0/8", "11.2.3.4", true},
        {"11.0.0.0/9", "11.128.0.0", false},
        {"11.0.0.0/x", "11.0.0.0", false},
        {"0.1", "11.0.0.1", false},
        {"::1", "::1", true},
        {"[::1]:443", "::1", true},
        {"[::1]:80", "::1", false},
        {"2600::/16", "2600:1::1", true},
        {"::/0", "11.0.0.1", false},
    };
    for (size_t i = 0; i < PF_COUNT(cases); i++) {
        ck_assert_msg(pf_proxy_bypassed(cases[i].list, cases[i].host, 443) == cases[i].covered, "case %zu", i);
    }
}
END_TEST

START_TEST(the_tunnel_opens_at_the_end_of_the_final_reply)
{
    pf_str reply = PF_STR("HTTP/1.1 100 Continue\r\n\r\nHTTP/1.0 200 OK\r\nContent-Length: 9\r\n\r\n");
    pf_tunnel tunnel;
    pf_tunnel_init(&tunnel);
    for (size_t i = 0; i < reply.len; i++) {
        ck_assert(!tunnel.open);
        assert_ok(pf_tunnel_feed(&tunnel, &(pf_str){reply.ptr + i, 1}, NULL));
    }
    ck_assert(tunnel.open);

    pf_str more = PF_STR("HTTP/1.1 200 OK\r\n\r\nrest");
    pf_tunnel_init(&tunnel);
    assert_ok(pf_tunnel_feed(&tunnel, &more, NULL));
    assert_str(more, "rest");
}
END_TEST

static void check_refusal(pf_str reply, const char *cause)
{
    pf_tunnel tunnel;
    pf_why why;
    pf_tunnel_init(&tunnel);
    ck_assert_int_ne(pf_tunnel_feed(&tunnel, &reply, &why), PF_OK);
    assert_contains(why.text, cause);
}

START_TEST(refusals_garbage_and_endless_replies_are_errors)
{
    check_refusal(PF_STR("HTTP/1.1 407 No\r\nContent-Length: 100\r\n\r\n"), "user name and password");
    check_refusal(PF_STR("HTTP/1.1 502 No\r\n\r\n"), "502");
    check_refusal(PF_STR("SSH-2.0\r\n"), "not HTTP");

    pf_buf endless = {0};
    pf_buf_printf(&endless, "HTTP/1.1 200 OK\r\nX: %020000d", 0);
    check_refusal(pf_buf_str(&endless), "too long");
    pf_buf_deinit(&endless);
}
END_TEST

void add_tests(TCase *tests)
{
    tcase_add_test(tests, credentials_are_decoded_and_sent_as_basic);
    tcase_add_test(tests, the_scheme_is_optional_and_ipv6_gets_brackets);
    tcase_add_test(tests, a_bad_url_is_refused_without_quoting_its_password);
    tcase_add_test(tests, no_proxy_covers_names_domains_ranges_and_ports);
    tcase_add_test(tests, the_tunnel_opens_at_the_end_of_the_final_reply);
    tcase_add_test(tests, refusals_garbage_and_endless_replies_are_errors);
}
