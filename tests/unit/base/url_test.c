#include "base/url.h"

#include "base/mem.h"
#include "support/suite.h"

static const struct {
    const char *url, *origin, *host, *target;
    uint16_t port;
} good[] = {
    {"https://push.example/a:b", "https://push.example", "push.example", "/a:b", 443},
    {"HTTPS://Push.EXAMPLE:443/A", "https://push.example", "push.example", "/A", 443},
    {"https://push.example:/a", "https://push.example", "push.example", "/a", 443},
    {"https://push.example:80", "https://push.example:80", "push.example", "", 80},
    {"http://push.example:80?x=/@", "http://push.example", "push.example", "?x=/@", 80},
    {"https://a.example/w/?token=%2b%2F+//../x#f", "https://a.example", "a.example", "/w/?token=%2b%2F+//../x", 443},
    {"https://a.example#/x", "https://a.example", "a.example", "", 443},
    {"https://a_b.example.:65535/", "https://a_b.example.:65535", "a_b.example.", "/", 65535},
    {"https://1a.0xg/", "https://1a.0xg", "1a.0xg", "/", 443},
    {"https://Bücher.example/x", "https://xn--bcher-kva.example", "xn--bcher-kva.example", "/x", 443},
    {"https://faß.example/", "https://xn--fa-hia.example", "xn--fa-hia.example", "/", 443},
    {"https://[0:0:0:0:0:0:0:1]:8443/x", "https://[::1]:8443", "::1", "/x", 8443},
    {"https://[::FFFF:7f00:1]/", "https://[::ffff:127.0.0.1]", "::ffff:127.0.0.1", "/", 443},
};

START_TEST(origin_is_normalised_and_target_is_kept_as_given)
{
    pf_origin origin;
    pf_str target;

    assert_ok(pf_url_parse(pf_str_of(good[_i].url), &origin, &target, NULL));
    ck_assert_str_eq(origin.text, good[_i].origin);
    ck_assert_str_eq(origin.host, good[_i].host);
    ck_assert_uint_eq(origin.port, good[_i].port);
    ck_assert(origin.tls == (good[_i].origin[4] == 's'));
    assert_str(target, good[_i].target);
    assert_str(pf_url_target(pf_str_of(good[_i].url)), good[_i].target);
    assert_str(pf_origin_authority(&origin), strstr(good[_i].origin, "//") + 2);
}
END_TEST

static const char *const loopbacks[] = {"127.0.0.1",  "127.1",       "2130706433", "0x7F000001",
                                        "0177.0.0.1", "0x7f.0.0.01", "127.0.0.1.", "１２７。０。０。１"};

START_TEST(address_has_one_spelling)
{
    pf_buf url = {0};
    pf_origin origin;

    pf_buf_printf(&url, "https://%s/x", loopbacks[_i]);
    assert_ok(pf_url_parse(pf_buf_str(&url), &origin, NULL, NULL));
    ck_assert_str_eq(origin.text, "https://127.0.0.1");
    pf_buf_deinit(&url);
}
END_TEST

static const struct {
    const char *url, *cause;
} bad[] = {
    {"", "empty"},
    {"ftp://a.example/SECRET", "https://"},
    {"dx1:APA91bSECRET", "bare FCM token"},
    {"https:\\/\\/a.example\\/SECRET", "escaped for JSON"},
    {"https%3A%2F%2Fa.example%2FSECRET", "percent-encoded"},
    {"\"https://a.example/SECRET\"", "quotes"},
    {" https://a.example/SECRET", "space"},
    {"https:///SECRET", "host is missing"},
    {"https://./SECRET", "host is missing"},
    {"https://a..example/SECRET", "1 to 63"},
    {"https://a.example../SECRET", "1 to 63"},
    {"https://user:SECRET@a.example/", "password"},
    {"https://a.example\\SECRET", "contains \"\\\""},
    {"https://a%2eexample/SECRET", "contains \"%\""},
    {"https://a example/SECRET", "space"},
    {"https://fcm.goo…SECRET", "ellipsis"},
    {"https://a\xff.example/", "UTF-8"},
    {"https://a.example／SECRET", "host"},
    {"https://a.example:0/SECRET", "port"},
    {"https://a.example:65536/SECRET", "port"},
    {"https://a.example:4x/SECRET", "port"},
    {"https://256.0.0.1/", "IPv4"},
    {"https://1.2.3.4.5/", "IPv4"},
    {"https://a.example.1/", "IPv4"},
    {"https://::1/", "brackets"},
    {"https://[::1/", "IPv6"},
    {"https://[/", "IPv6"},
    {"https://[fe80::1%25eth0]/", "IPv6"},
    {"https://a.example/SECRET…xyz", "ellipsis"},
    {"https://a.example/SECRET\r\nX: y", "line break"},
    {"https://a.example/SECRET x", "space"},
    {"https://a.example/SECRET\x7f", "control"},
    {"https://a.example/SECRETé", "outside ASCII"},
};

START_TEST(refusal_names_the_mistake_and_not_the_path)
{
    pf_origin origin;
    pf_why why;

    ck_assert_int_eq(pf_url_parse(pf_str_of(bad[_i].url), &origin, NULL, &why), PF_EINVAL);
    assert_contains(why.text, bad[_i].cause);
    ck_assert(!pf_str_icontains(pf_str_of(why.text), "SECRET"));
}
END_TEST

START_TEST(only_visible_ascii_passes_at_any_place_in_the_path)
{
    for (size_t at = 10; at < 30; at++) {
        for (int c = 0; c < 256; c++) {
            char url[] = "https://a/01234567890123456789";
            pf_origin origin;
            url[at] = (char)c;
            bool passed = pf_url_parse((pf_str){url, sizeof url - 1}, &origin, NULL, NULL) == PF_OK;
            ck_assert_msg(passed == (c > 0x20 && c < 0x7f), "byte %d at %zu", c, at);
        }
    }
}
END_TEST

START_TEST(lengths_are_limited)
{
    char url[PF_MAX_URL_LEN + 1] = "https://";
    pf_origin origin;

    memset(url + 8, 'a', sizeof url - 8);
    assert_ok(pf_url_parse((pf_str){url, 8 + 63}, &origin, NULL, NULL));
    ck_assert_int_eq(pf_url_parse((pf_str){url, 8 + 64}, &origin, NULL, NULL), PF_EINVAL);
    for (size_t dot = 50; dot < 250; dot += 50) {
        url[8 + dot] = '.';
    }
    assert_ok(pf_url_parse((pf_str){url, 8 + 253}, &origin, NULL, NULL));
    ck_assert_int_eq(pf_url_parse((pf_str){url, 8 + 254}, &origin, NULL, NULL), PF_EINVAL);
    url[20] = '/';
    assert_ok(pf_url_parse((pf_str){url, PF_MAX_URL_LEN}, &origin, NULL, NULL));
    ck_assert_int_eq(pf_url_parse((pf_str){url, PF_MAX_URL_LEN + 1}, &origin, NULL, NULL), PF_EINVAL);
}
END_TEST

START_TEST(audience_uses_the_unicode_host)
{
    static const char *const cases[][2] = {
        {"https://xn--bcher-kva.example:8443/x", "https://bücher.example:8443"},
        {"https://BÜCHER.example:443", "https://bücher.example"},
        {"https://[::1]:1/", "https://[::1]:1"},
    };
    for (size_t i = 0; i < PF_COUNT(cases); i++) {
        pf_origin origin;
        pf_buf audience = {0};
        assert_ok(pf_url_parse(pf_str_of(cases[i][0]), &origin, NULL, NULL));
        pf_origin_add_unicode(&origin, &audience);
        assert_str(pf_buf_str(&audience), cases[i][1]);
        pf_buf_deinit(&audience);
    }
}
END_TEST

START_TEST(host_and_port_are_split)
{
    static const char *const refused[] = {"", "8030", "a", "a:", "a:65536", "::1:80", "[::1]", "http://a:80"};
    char host[PF_HOST_SIZE];
    uint16_t port;

    assert_ok(pf_host_port_parse(PF_STR("LocalHost:0"), host, &port, NULL));
    ck_assert(strcmp(host, "localhost") == 0 && port == 0);
    assert_ok(pf_host_port_parse(PF_STR("[::]:8030"), host, &port, NULL));
    ck_assert(strcmp(host, "::") == 0 && port == 8030);
    assert_ok(pf_host_port_parse(PF_STR(":65535"), host, &port, NULL));
    ck_assert(host[0] == '\0' && port == 65535);
    for (size_t i = 0; i < PF_COUNT(refused); i++) {
        ck_assert_msg(pf_host_port_parse(pf_str_of(refused[i]), host, &port, NULL) == PF_EINVAL, "%s", refused[i]);
    }
}
END_TEST

START_TEST(wildcard_matches_only_whole_labels_below_it)
{
    ck_assert(pf_host_matches("a.example.", "A.Example"));
    ck_assert(pf_host_matches("b.a.example", "*.example."));
    ck_assert(!pf_host_matches("example", "*.example"));
    ck_assert(!pf_host_matches("badexample", "*.example"));
    ck_assert(!pf_host_matches("b.a.example", "a.example"));
    ck_assert(!pf_host_matches("a.example", "*."));
}
END_TEST

START_TEST(decoding_keeps_broken_escapes)
{
    pf_buf out = {0};

    pf_url_decode(PF_STR("a%20b%2f%2F+%zz%4%41%"), &out);
    assert_str(pf_buf_str(&out), "a b//+%zz%4A%");
    pf_buf_deinit(&out);
}
END_TEST

void add_tests(TCase *tests)
{
    tcase_add_loop_test(tests, origin_is_normalised_and_target_is_kept_as_given, 0, PF_COUNT(good));
    tcase_add_loop_test(tests, address_has_one_spelling, 0, PF_COUNT(loopbacks));
    tcase_add_loop_test(tests, refusal_names_the_mistake_and_not_the_path, 0, PF_COUNT(bad));
    tcase_add_test(tests, only_visible_ascii_passes_at_any_place_in_the_path);
    tcase_add_test(tests, lengths_are_limited);
    tcase_add_test(tests, audience_uses_the_unicode_host);
    tcase_add_test(tests, host_and_port_are_split);
    tcase_add_test(tests, wildcard_matches_only_whole_labels_below_it);
    tcase_add_test(tests, decoding_keeps_broken_escapes);
}
