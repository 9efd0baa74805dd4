#include <errno.h>
#include <poll.h>
#include <sys/resource.h>
#include <unistd.h>

#include "base/mem.h"
#include "http_server/rig.h"

#define GET(path) "GET " path " HTTP/1.1\r\nHost: h\r\n\r\n"
#define POST(path, headers) "POST " path " HTTP/1.1\r\nHost: h\r\n" headers "\r\n"

enum {
    SHORT_MS = 80,
    MIB = 1024 * 1024
};

static rig_client client;
static const char zeros[64 * 1024];

static void begin(pf_server_options options, const char *request)
{
    rig_start(options);
    client = rig_connect();
    rig_send(&client, pf_str_of(request));
}

static void finish(void)
{
    rig_disconnect(&client);
    rig_stop();
}

static void expect_problem(rig_client *from, const char *status)
{
    const char *text = rig_read_to_end(from);

    ck_assert_int_eq(from->error, 0);
    assert_contains(text, "content-type: application/problem+json\r\n");
    assert_contains(text, "connection: close\r\n");
    ck_assert_msg(strncmp(text + strlen("HTTP/1.1 "), status, 3) == 0, "%s", text);
}

START_TEST(a_request_is_understood_however_it_is_cut)
{
    const char *request = "POST /echo?a=1&q=x+y%26 HTTP/1.1\r\nHost: h:1\r\nX-Empty:\r\nX-NOTE:  a b \r\n"
                          "Transfer-Encoding: chunked\r\n\r\n3;x=y\r\nabc\r\n2\r\nde\r\n0\r\nX-Note: trailer\r\n\r\n";
    begin((pf_server_options){0}, "");
    for (const char *next = request; *next; next++) {
        rig_send(&client, (pf_str){next, 1});
    }
    const char *text = rig_expect(&client, "\r\n\r\nPOST h:1 q=x y& note=a b length=-1 [abcde]");
    assert_contains(text, "HTTP/1.1 200 OK\r\ndate: ");
    assert_contains(text, " GMT\r\ncontent-length: 42\r\n");
    finish();
}
END_TEST

START_TEST(pipelined_requests_are_answered_in_order)
{
    begin((pf_server_options){0},
          GET("/hold") POST("/hello", "Content-Length: 3\r\n") "abc" GET("http://far/echo?q=3"));
    rig_until(rig.held);
    rig_run_for(10);
    ck_assert_uint_eq(rig.requests, 1);

    pf_exchange_pause(rig.held, false);
    const char *text = rig_expect(&client, "GET far q=3");
    assert_contains(text, "releasedHTTP/1.1 200");
    ck_assert(strstr(text, "released") < strstr(text, "hello"));
    finish();
}
END_TEST

START_TEST(head_gets_the_headers_only)
{
    rig_start((pf_server_options){0});
    rig.stream_len = UINT64_MAX;
    client = rig_connect();
    rig_send(&client,
             PF_STR("HEAD /hello HTTP/1.1\r\nHost: h\r\n\r\nHEAD /stream HTTP/1.1\r\nHost: h\r\n\r\n" GET("/echo")));
    const char *text = rig_expect(&client, "GET h");
    assert_contains(text, "content-length: 5\r\n\r\nHTTP/1.1 200");
    assert_contains(text, "GMT\r\n\r\nHTTP/1.1 200");
    finish();
}
END_TEST

START_TEST(http10_keeps_alive_on_request_and_gets_no_chunks)
{
    begin((pf_server_options){0}, "GET /hello HTTP/1.0\r\nConnection: keep-alive\r\n\r\n");
    rig_expect(&client, "connection: keep-alive\r\n\r\nhello");
    rig.stream_len = 3;
    rig_send(&client, PF_STR("GET /stream HTTP/1.0\r\nConnection: keep-alive\r\n\r\n"));
    ck_assert(pf_str_iends(pf_str_of(rig_read_to_end(&client)), "connection: close\r\n\r\nghi"));
    ck_assert_int_eq(client.error, 0);
    finish();
}
END_TEST

START_TEST(an_upgrade_is_ignored_and_its_body_kept)
{
    begin((pf_server_options){0},
          POST("/echo",
               "Connection: Upgrade, HTTP2-Settings\r\nUpgrade: h2c\r\nContent-Length: 2\r\n") "ab" GET("/hello"));
    assert_contains(rig_expect(&client, "hello"), "[ab]");
    finish();
}
END_TEST

START_TEST(continue_waits_for_the_handler_and_never_follows_an_answer)
{
    begin((pf_server_options){0}, POST("/hold", "Expect: 100-continue\r\nContent-Length: 2\r\n"));
    rig_until(rig.held);
    rig_run_for(10);
    rig_receive(&client);
    ck_assert_uint_eq(client.received.len, 0);
    pf_exchange_pause(rig.held, false);
    rig_expect(&client, "HTTP/1.1 100 Continue\r\n\r\n");
    rig_send(&client, PF_STR("ab"));
    rig_expect(&client, "released");

    client.received.len = 0;
    rig_send(&client, PF_STR(POST("/hello", "Expect: 100-continue\r\nContent-Length: 2\r\n")));
    ck_assert(pf_str_istarts(pf_str_of(rig_read_to_end(&client)), "HTTP/1.1 200"));
    finish();
}
END_TEST

static const struct {
    const char *request, *status;
} refusals[] = {
    {"\x16\x03\x01 not HTTP", "400"},
    {"GET / HTTP/1.1\r\n\r\n", "400"},
    {"GET / HTTP/1.1\r\nHost: a\r\nHost: b\r\n\r\n", "400"},
    {"GET / HTTP/2.0\r\nHost: a\r\n\r\n", "505"},
    {"CONNECT a:443 HTTP/1.1\r\nHost: a\r\n\r\n", "400"},
    {POST("/echo", "Content-Length: 1\r\nContent-Length: 2\r\n"), "400"},
    {POST("/echo", "Content-Length: -1\r\n"), "400"},
    {POST("/echo", "Content-Length: 18446744073709551615\r\n"), "400"},
    {POST("/echo", "Content-Length: 1\r\nTransfer-Encoding: chunked\r\n"), "400"},
    {POST("/echo", "Transfer-Encoding: gzip, chunked\r\n"), "400"},
    {POST("/echo", "Transfer-Encoding : chunked\r\n"), "400"},
    {POST("/echo", "Transfer-Encoding: chunked\r\n") "zz\r\n", "400"},
    {POST("/echo", "Expect: magic\r\nContent-Length: 1\r\n"), "417"},
};

START_TEST(a_malformed_request_gets_a_problem_and_ends_the_connection)
{
    begin((pf_server_options){0}, refusals[_i].request);
    expect_problem(&client, refusals[_i].status);
    finish();
}
END_TEST

START_TEST(the_head_is_limited_to_the_byte)
{
    /* The target and each of two fields count 32 besides their text. */
    pf_server_options options = {.max_header_bytes = 3 * 32 + strlen("/helloHosthXabc")};

    begin(options, "GET /hello HTTP/1.1\r\nHost: h\r\nX: abc\r\n\r\n");
    rig_expect(&client, "hello");
    client.received.len = 0;
    rig_send(&client, PF_STR("GET /hello HTTP/1.1\r\nHost: h\r\nX: abcd\r\n\r\n"));
    expect_problem(&client, "431");
    finish();

    begin((pf_server_options){.max_header_bytes = 40}, GET("/a-long-target"));
    expect_problem(&client, "414");
    finish();
}
END_TEST

START_TEST(a_header_cannot_split_a_response)
{
    begin((pf_server_options){0}, GET("/split"));
    ck_assert_ptr_null(strstr(rig_expect(&client, "hello"), "forged"));
    finish();
}
END_TEST

START_TEST(pausing_stops_an_upload_and_is_not_the_clients_fault)
{
    const size_t total = 64 * MIB;
    begin((pf_server_options){.client_timeout_ms = 4 * SHORT_MS}, POST("/hold", "Content-Length: 67108864\r\n"));
    size_t sent = rig_flood(&client, (pf_str){zeros, sizeof zeros}, total);
    ck_assert_uint_lt(sent, total / 2);
    rig_run_for(6 * SHORT_MS);
    ck_assert_uint_eq(rig.held_bytes, 0);

    pf_exchange_pause(rig.held, false);
    while (sent < total) {
        sent += rig_flood(&client, (pf_str){zeros, sizeof zeros}, total - sent);
    }
    rig_expect(&client, "released");
    ck_assert_uint_eq(rig.held_bytes, total);
    finish();
}
END_TEST

START_TEST(an_early_answer_reaches_a_client_that_only_reads_after_sending)
{
    begin((pf_server_options){0}, POST("/hold", "Content-Length: 33554432\r\n"));
    size_t sent = rig_flood(&client, (pf_str){zeros, sizeof zeros}, 32 * MIB);
    pf_exchange_respond_problem(rig.held, 413, "too much");
    while (sent < 32 * MIB) {
        sent += rig_flood(&client, (pf_str){zeros, sizeof zeros}, 32 * MIB - sent);
    }
    expect_problem(&client, "413");
    ck_assert_uint_eq(rig.held_bytes, 0);
    finish();
}
END_TEST

START_TEST(a_stream_waits_for_its_reader_and_arrives_whole)
{
    rig_start((pf_server_options){0});
    rig.stream_len = 24 * MIB;
    client = rig_connect();
    rig_send(&client, PF_STR("GET /stream HTTP/1.1\r\nHost: h\r\nConnection: close\r\n\r\n"));
    rig_run_for(SHORT_MS);
    ck_assert_uint_lt(rig.streamed, rig.stream_len / 2);

    char *next = strstr(rig_read_to_end(&client), "\r\n\r\n") + 2;
    uint64_t offset = 0;
    size_t wrong = 0;
    for (size_t len; (len = strtoul(next + 2, &next, 16)) > 0;) {
        for (next += 2; len > 0; len--) {
            wrong += *next++ != rig_pattern(offset++);
        }
    }
    ck_assert_uint_eq(wrong, 0);
    ck_assert_uint_eq(offset, rig.stream_len);
    ck_assert_str_eq(next, "\r\n\r\n");
    finish();
}
END_TEST

START_TEST(unread_responses_stop_a_pipeline_and_then_end_it)
{
    pf_buf block = {0};
    for (int i = 0; i < 1000; i++) {
        pf_buf_add_text(&block, GET("/hello"));
    }
    begin((pf_server_options){0}, "");
    size_t sent = rig_flood(&client, pf_buf_str(&block), 64 * MIB);
    ck_assert_uint_lt(sent, 64 * MIB);
    ck_assert_uint_lt(rig.requests, sent / strlen(GET("/hello")));
    pf_buf_deinit(&block);
    finish();

    rig_start((pf_server_options){.client_timeout_ms = SHORT_MS});
    rig.stream_len = UINT64_MAX;
    client = rig_connect();
    rig_send(&client, PF_STR(GET("/stream")));
    rig_until(rig.closes == 1);
    rig_read_to_end(&client);
    ck_assert_int_eq(client.error, ECONNRESET);
    finish();
}
END_TEST

START_TEST(an_aborted_response_cannot_pass_for_a_whole_one)
{
    begin((pf_server_options){0}, GET("/abort"));
    ck_assert(pf_str_iends(pf_str_of(rig_read_to_end(&client)), "7\r\npartial\r\n"));
    finish();

    begin((pf_server_options){0}, "GET /abort HTTP/1.0\r\n\r\n");
    rig_read_to_end(&client);
    ck_assert_int_eq(client.error, ECONNRESET);
    finish();
}
END_TEST

static const char *const trickled[] = {"GET / HTTP/1.1\r\nX: ", POST("/echo", "Content-Length: 100000\r\n")};

START_TEST(a_trickle_gets_408)
{
    begin((pf_server_options){.client_timeout_ms = SHORT_MS}, trickled[_i]);
    while (client.received.len == 0) {
        rig_send(&client, PF_STR("x"));
        rig_run_for(2);
        rig_receive(&client);
    }
    expect_problem(&client, "408");
    finish();
}
END_TEST

START_TEST(a_slow_but_steady_upload_may_outlast_the_timeout)
{
    begin((pf_server_options){.client_timeout_ms = SHORT_MS}, POST("/hold", "Content-Length: 102400\r\n"));
    rig_until(rig.held);
    pf_exchange_pause(rig.held, false);
    for (int i = 0; i < 50; i++) {
        rig_send(&client, (pf_str){zeros, 2048});
        rig_run_for(SHORT_MS / 16);
    }
    rig_expect(&client, "released");
    finish();
}
END_TEST

START_TEST(silent_and_idle_connections_are_closed_without_a_word)
{
    begin((pf_server_options){.client_timeout_ms = SHORT_MS}, "");
    ck_assert_str_eq(rig_read_to_end(&client), "");
    finish();

    begin((pf_server_options){.idle_timeout_ms = SHORT_MS}, GET("/hold"));
    rig_until(rig.held);
    rig_run_for(2 * SHORT_MS);
    pf_exchange_pause(rig.held, false);
    ck_assert(pf_str_iends(pf_str_of(rig_read_to_end(&client)), "released"));
    finish();
}
END_TEST

START_TEST(a_half_closed_client_is_answered_and_one_that_left_is_noticed)
{
    begin((pf_server_options){0}, GET("/hold"));
    shutdown(client.fd, SHUT_WR);
    rig_run_for(10);
    rig_until(rig.held);
    pf_exchange_pause(rig.held, false);
    assert_contains(rig_read_to_end(&client), "released");
    rig_disconnect(&client);

    client = rig_connect();
    rig_send(&client, PF_STR(GET("/hold")));
    rig_until(rig.held);
    rig_disconnect(&client);
    rig_until(!rig.held);
    rig_stop();
}
END_TEST

START_TEST(connections_over_the_limit_get_503_until_there_is_room)
{
    begin((pf_server_options){.max_connections = 1}, GET("/hold"));
    rig_until(rig.held);
    rig_client extra = rig_connect();
    rig_client silent = rig_connect();
    rig_send(&extra, PF_STR(GET("/hello")));
    expect_problem(&extra, "503");
    assert_contains(extra.received.ptr, "retry-after: 1\r\n");
    expect_problem(&silent, "503");
    rig_disconnect(&extra);
    rig_disconnect(&silent);

    pf_exchange_pause(rig.held, false);
    rig_send(&client, PF_STR("GET / HTTP/1.0\r\n\r\n"));
    rig_read_to_end(&client);
    extra = rig_connect();
    rig_send(&extra, PF_STR(GET("/hello")));
    rig_expect(&extra, "hello");
    rig_disconnect(&extra);
    finish();
}
END_TEST

START_TEST(the_connection_idle_longest_makes_room)
{
    begin((pf_server_options){.max_connections = 3}, GET("/hold"));
    rig_until(rig.held);
    rig_client first = rig_connect();
    rig_client second = rig_connect();
    rig_send(&second, PF_STR(GET("/hello")));
    rig_expect(&second, "hello");
    rig_send(&first, PF_STR(GET("/hello")));
    rig_expect(&first, "hello");
    rig_run_for(1100);

    rig_client extra = rig_connect();
    rig_send(&extra, PF_STR(GET("/hello")));
    ck_assert_ptr_null(strstr(rig_expect(&extra, "hello"), "connection: close"));
    rig_read_to_end(&second);
    rig_send(&first, PF_STR(GET("/echo?q=3")));
    rig_expect(&first, "q=3");
    pf_exchange_pause(rig.held, false);
    rig_expect(&client, "released");
    rig_disconnect(&first);
    rig_disconnect(&second);
    rig_disconnect(&extra);
    finish();
}
END_TEST

START_TEST(without_descriptors_it_neither_spins_nor_loses_a_client)
{
    begin((pf_server_options){0}, GET("/hello"));
    rig_expect(&client, "hello");
    rig_client late = rig_connect();

    struct rlimit usual;
    getrlimit(RLIMIT_NOFILE, &usual);
    int lowest_free = dup(late.fd);
    close(lowest_free);
    ck_assert_int_eq(setrlimit(RLIMIT_NOFILE, &(struct rlimit){(rlim_t)lowest_free, usual.rlim_max}), 0);
    rig_send(&late, PF_STR(GET("/hello")));
    rig_send(&client, PF_STR(GET("/echo")));
    rig_expect(&client, "GET h");
    /* A loop that spun on the listener would never have nothing to do. */
    rig_until(poll(&(struct pollfd){.fd = uv_backend_fd(&rig.loop), .events = POLLIN}, 1, 0) == 0);
    ck_assert_uint_eq(pf_server_connections_opened(rig.server), 1);

    setrlimit(RLIMIT_NOFILE, &usual);
    rig_expect(&late, "hello");
    rig_disconnect(&late);
    finish();
}
END_TEST

START_TEST(closing_lets_exchanges_end_within_the_grace)
{
    begin((pf_server_options){0}, GET("/hold"));
    rig_client idle = rig_connect();
    rig_send(&idle, PF_STR(GET("/hello")));
    rig_expect(&idle, "hello");
    rig_until(rig.held);

    rig_close_server(INT32_MAX);
    rig_read_to_end(&idle);
    ck_assert(!rig.closed);
    pf_exchange_pause(rig.held, false);
    assert_contains(rig_read_to_end(&client), "connection: close\r\n\r\nreleased");
    rig_until(rig.closed);
    rig_disconnect(&idle);
    finish();

    begin((pf_server_options){0}, GET("/hold"));
    rig_until(rig.held);
    rig_close_server(SHORT_MS);
    rig_until(rig.closed);
    ck_assert_str_eq(rig_read_to_end(&client), "");
    finish();
}
END_TEST

void add_tests(TCase *tests)
{
    tcase_add_test(tests, a_request_is_understood_however_it_is_cut);
    tcase_add_test(tests, pipelined_requests_are_answered_in_order);
    tcase_add_test(tests, head_gets_the_headers_only);
    tcase_add_test(tests, http10_keeps_alive_on_request_and_gets_no_chunks);
    tcase_add_test(tests, an_upgrade_is_ignored_and_its_body_kept);
    tcase_add_test(tests, continue_waits_for_the_handler_and_never_follows_an_answer);
    tcase_add_loop_test(tests, a_malformed_request_gets_a_problem_and_ends_the_connection, 0, PF_COUNT(refusals));
    tcase_add_test(tests, the_head_is_limited_to_the_byte);
    tcase_add_test(tests, a_header_cannot_split_a_response);
    tcase_add_test(tests, pausing_stops_an_upload_and_is_not_the_clients_fault);
    tcase_add_test(tests, an_early_answer_reaches_a_client_that_only_reads_after_sending);
    tcase_add_test(tests, a_stream_waits_for_its_reader_and_arrives_whole);
    tcase_add_test(tests, unread_responses_stop_a_pipeline_and_then_end_it);
    tcase_add_test(tests, an_aborted_response_cannot_pass_for_a_whole_one);
    tcase_add_loop_test(tests, a_trickle_gets_408, 0, PF_COUNT(trickled));
    tcase_add_test(tests, a_slow_but_steady_upload_may_outlast_the_timeout);
    tcase_add_test(tests, silent_and_idle_connections_are_closed_without_a_word);
    tcase_add_test(tests, a_half_closed_client_is_answered_and_one_that_left_is_noticed);
    tcase_add_test(tests, connections_over_the_limit_get_503_until_there_is_room);
    tcase_add_test(tests, the_connection_idle_longest_makes_room);
    tcase_add_test(tests, without_descriptors_it_neither_spins_nor_loses_a_client);
    tcase_add_test(tests, closing_lets_exchanges_end_within_the_grace);
}
