#include "http_client/fetch.h"

#include <stdio.h>

#include "base/mem.h"
#include "client_rig.h"
#include "support/suite.h"

enum {
    BIG = 3 * 1024 * 1024,
    FIRST_PROTOCOL = PF_PROTOCOL_HTTP1,
    PROTOCOL_END = PF_PROTOCOL_HTTP2 + 1,
};

static client_rig rig;

static struct {
    pf_fetch *fetch;
    size_t to_upload, downloaded;
    bool fail_upload, cancel_in_body;
    unsigned done;
    pf_fault fault;
    unsigned code;
    size_t body_len;
    char echo[32];
} seen;

static void on_echo_body(pf_exchange *exchange, pf_str chunk)
{
    pf_buf_add_str(exchange->context, chunk);
}

static void on_echo_end(pf_exchange *exchange)
{
    pf_header echo = {PF_STR("echo"), pf_header_find(exchange->headers, exchange->header_count, "echo")};
    pf_exchange_respond(exchange, pf_str_is(exchange->path, "/missing") ? 404 : 200, &echo, 1,
                        pf_buf_str(exchange->context));
}

static void on_echo_close(pf_exchange *exchange)
{
    pf_buf_deinit(exchange->context);
    free(exchange->context);
}

static void on_request(void *context, pf_exchange *exchange)
{
    (void)context;
    if (pf_str_is(exchange->path, "/early")) {
        pf_exchange_respond(exchange, 413, NULL, 0, PF_STR("no"));
    } else if (pf_str_is(exchange->path, "/part")) {
        pf_exchange_begin(exchange, 200, NULL, 0);
        pf_exchange_write(exchange, PF_STR("part"));
    } else {
        exchange->context = PF_NEW(pf_buf);
        exchange->on_body = on_echo_body;
        exchange->on_body_end = on_echo_end;
        exchange->on_close = on_echo_close;
    }
}

static ssize_t read_body(void *context, char *out, size_t size)
{
    (void)context;
    size_t len = MIN(size, seen.to_upload);
    memset(out, 'x', len);
    seen.to_upload -= len;
    return len == 0 && seen.fail_upload ? -1 : (ssize_t)len;
}

static bool on_body(void *context, pf_str chunk)
{
    (void)context;
    seen.downloaded += chunk.len;
    if (seen.cancel_in_body) {
        pf_fetch_cancel(seen.fetch);
    }
    return true;
}

static void on_done(void *context, const pf_reply *reply)
{
    (void)context;
    seen.done++;
    seen.fault = reply->fault;
    seen.code = reply->code;
    seen.body_len = reply->body.len;
    snprintf(seen.echo, sizeof seen.echo, "%.*s",
             PF_STR_ARG(pf_header_find(reply->headers, reply->header_count, "echo")));
}

/* Everything that the options point to is gone before the loop turns. */
static void start(int protocol, const char *path, pf_fetch_options options)
{
    memset(&seen, 0, sizeof seen);
    client_rig_init(&rig, protocol, 1, on_request);
    pf_buf url = {0};
    pf_buf_printf(&url, "%s%s", rig.route.origin.text, path);
    char value[] = "hello";
    options.method = "POST";
    options.url = pf_buf_text(&url);
    options.headers = &(pf_header){PF_STR("echo"), pf_str_of(value)};
    options.header_count = 1;
    options.on_done = on_done;
    seen.fetch = pf_fetch_start(rig.client, &options);
    pf_buf_wipe(&url);
    explicit_bzero(value, sizeof value);
}

static void expect(pf_fault fault, unsigned code)
{
    ck_assert_uint_eq(seen.done, 0);
    RIG_RUN_UNTIL(&rig, seen.done);
    client_rig_deinit(&rig);
    ck_assert_uint_eq(seen.done, 1);
    ck_assert_int_eq(seen.fault, fault);
    ck_assert_uint_eq(seen.code, code);
}

START_TEST(a_reply_at_the_limit_comes_with_its_headers)
{
    start(_i, "/", (pf_fetch_options){.body = PF_STR("12345"), .max_body_len = 5});
    expect(PF_FAULT_NONE, 200);
    ck_assert_uint_eq(seen.body_len, 5);
    ck_assert_str_eq(seen.echo, "hello");
}
END_TEST

START_TEST(past_the_limit_a_success_fails_and_an_error_is_cut)
{
    start(_i, "/", (pf_fetch_options){.body = PF_STR("123456"), .max_body_len = 5});
    expect(PF_FAULT_PROTOCOL, 0);
    start(_i, "/missing", (pf_fetch_options){.body = PF_STR("123456"), .max_body_len = 5, .on_body = on_body});
    expect(PF_FAULT_NONE, 404);
    ck_assert_uint_eq(seen.body_len, 5);
    ck_assert_uint_eq(seen.downloaded, 0);
}
END_TEST

START_TEST(large_bodies_stream_both_ways)
{
    start(_i, "/", (pf_fetch_options){.read_body = read_body, .on_body = on_body});
    seen.to_upload = BIG;
    expect(PF_FAULT_NONE, 200);
    ck_assert_uint_eq(seen.downloaded, BIG);
    ck_assert_uint_eq(seen.body_len, 0);
}
END_TEST

START_TEST(a_refusal_ends_an_endless_upload)
{
    start(_i, "/early", (pf_fetch_options){.read_body = read_body});
    seen.to_upload = SIZE_MAX;
    expect(PF_FAULT_NONE, 413);
}
END_TEST

START_TEST(an_upload_that_fails_is_aborted)
{
    start(_i, "/", (pf_fetch_options){.read_body = read_body});
    seen.to_upload = 100;
    seen.fail_upload = true;
    expect(PF_FAULT_ABORTED, 0);
}
END_TEST

START_TEST(part_of_a_body_is_not_a_success)
{
    start(_i, "/part", (pf_fetch_options){.timeout_ms = 100});
    expect(PF_FAULT_TIMEOUT, 0);
}
END_TEST

START_TEST(a_fetch_may_be_cancelled_at_once_or_from_its_own_callback)
{
    start(_i, "/part", (pf_fetch_options){0});
    pf_fetch_cancel(seen.fetch);
    expect(PF_FAULT_ABORTED, 0);

    start(_i, "/part", (pf_fetch_options){.on_body = on_body});
    seen.cancel_in_body = true;
    expect(PF_FAULT_ABORTED, 0);
}
END_TEST

START_TEST(allowed_hosts_applies_unless_waived)
{
    static char *hosts[] = {"push.example"};
    for (int waived = 0; waived <= 1; waived++) {
        start(_i, "/", (pf_fetch_options){.any_host = waived});
        rig.settings.allowed_hosts = hosts;
        rig.settings.allowed_host_count = 1;
        expect(waived ? PF_FAULT_NONE : PF_FAULT_BLOCKED_HOST, waived ? 200 : 0);
    }
}
END_TEST

START_TEST(a_bad_url_is_reported_on_a_later_turn)
{
    start(_i, "x/", (pf_fetch_options){0});
    expect(PF_FAULT_PROTOCOL, 0);
}
END_TEST

void add_tests(TCase *tests)
{
    tcase_add_loop_test(tests, a_reply_at_the_limit_comes_with_its_headers, FIRST_PROTOCOL, PROTOCOL_END);
    tcase_add_loop_test(tests, past_the_limit_a_success_fails_and_an_error_is_cut, FIRST_PROTOCOL, PROTOCOL_END);
    tcase_add_loop_test(tests, large_bodies_stream_both_ways, FIRST_PROTOCOL, PROTOCOL_END);
    tcase_add_loop_test(tests, a_refusal_ends_an_endless_upload, FIRST_PROTOCOL, PROTOCOL_END);
    tcase_add_loop_test(tests, an_upload_that_fails_is_aborted, FIRST_PROTOCOL, PROTOCOL_END);
    tcase_add_loop_test(tests, part_of_a_body_is_not_a_success, FIRST_PROTOCOL, PROTOCOL_END);
    tcase_add_loop_test(tests, a_fetch_may_be_cancelled_at_once_or_from_its_own_callback, FIRST_PROTOCOL, PROTOCOL_END);
    tcase_add_loop_test(tests, allowed_hosts_applies_unless_waived, FIRST_PROTOCOL, PROTOCOL_END);
    tcase_add_loop_test(tests, a_bad_url_is_reported_on_a_later_turn, FIRST_PROTOCOL, PROTOCOL_END);
}
