#include <nghttp2/nghttp2.h>

#include "base/mem.h"
#include "http_server/rig.h"

enum {
    SHORT_MS = 80,
    MIB = 1024 * 1024
};

typedef struct {
    size_t to_send, sent;
    uint64_t status, interim_status;
    pf_buf body;
    int32_t id;
    uint32_t error;
    bool endless; /* the request stays open after `to_send` */
    bool unread;  /* the stream's window is not reopened */
    bool answered, closed;
} call;

static rig_client client;
static nghttp2_session *session;
static int64_t goaway_error;

static int on_header(nghttp2_session *from, const nghttp2_frame *frame, const uint8_t *name, size_t name_len,
                     const uint8_t *value, size_t value_len, uint8_t flags, void *context)
{
    call *each = nghttp2_session_get_stream_user_data(from, frame->hd.stream_id);
    (void)flags, (void)context;

    if (each && pf_str_is((pf_str){(const char *)name, name_len}, ":status")) {
        pf_str_to_u64((pf_str){(const char *)value, value_len},
                      value[0] == '1' ? &each->interim_status : &each->status);
    }
    return 0;
}

static int on_data(nghttp2_session *from, uint8_t flags, int32_t id, const uint8_t *bytes, size_t len, void *context)
{
    call *each = nghttp2_session_get_stream_user_data(from, id);
    (void)flags, (void)context;

    pf_buf_add(&each->body, bytes, len);
    return each->unread ? nghttp2_session_consume_connection(from, len) : nghttp2_session_consume(from, id, len);
}

static int on_frame(nghttp2_session *from, const nghttp2_frame *frame, void *context)
{
    call *each = nghttp2_session_get_stream_user_data(from, frame->hd.stream_id);
    (void)context;

    if (frame->hd.type == NGHTTP2_GOAWAY) {
        goaway_error = frame->goaway.error_code;
    } else if (each && frame->hd.type <= NGHTTP2_HEADERS && (frame->hd.flags & NGHTTP2_FLAG_END_STREAM)) {
        each->answered = true;
    }
    return 0;
}

static int on_stream_closed(nghttp2_session *from, int32_t id, uint32_t error, void *context)
{
    call *each = nghttp2_session_get_stream_user_data(from, id);
    (void)context;

    if (each) {
        each->closed = true;
        each->error = error;
    }
    return 0;
}

static ssize_t read_body(nghttp2_session *from, int32_t id, uint8_t *out, size_t size, uint32_t *flags,
                         nghttp2_data_source *source, void *context)
{
    call *each = source->ptr;
    size_t len = MIN(size, each->to_send - each->sent);
    (void)from, (void)id, (void)context;

    memset(out, 'x', len);
    each->sent += len;
    if (each->sent == each->to_send && !each->endless) {
        *flags |= NGHTTP2_DATA_FLAG_EOF;
    }
    return len == 0 && each->endless ? NGHTTP2_ERR_DEFERRED : (ssize_t)len;
}

static void begin(pf_server_options options)
{
    nghttp2_session_callbacks *callbacks;
    nghttp2_session_callbacks_new(&callbacks);
    nghttp2_session_callbacks_set_on_header_callback(callbacks, on_header);
    nghttp2_session_callbacks_set_on_data_chunk_recv_callback(callbacks, on_data);
    nghttp2_session_callbacks_set_on_frame_recv_callback(callbacks, on_frame);
    nghttp2_session_callbacks_set_on_stream_close_callback(callbacks, on_stream_closed);
    nghttp2_option *option;
    nghttp2_option_new(&option);
    nghttp2_option_set_no_auto_window_update(option, 1);
    nghttp2_session_client_new2(&session, callbacks, NULL, option);
    nghttp2_option_del(option);
    nghttp2_session_callbacks_del(callbacks);
    nghttp2_submit_settings(session, NGHTTP2_FLAG_NONE, NULL, 0);

    goaway_error = -1;
    rig_start(options);
    client = rig_connect();
}

static void finish(void)
{
    nghttp2_session_del(session);
    rig_disconnect(&client);
    rig_stop();
}

static void pump(void)
{
    pf_buf output = {0};
    const uint8_t *bytes;
    for (ssize_t len; (len = nghttp2_session_mem_send(session, &bytes)) > 0;) {
        pf_buf_add(&output, bytes, len);
    }
    if (!client.ended) {
        rig_send(&client, pf_buf_str(&output));
    }
    pf_buf_deinit(&output);
    rig_receive(&client);
    if (nghttp2_session_mem_recv(session, (const uint8_t *)client.received.ptr, client.received.len) < 0) {
        ck_abort_msg("the server broke the protocol");
    }
    client.received.len = 0;
}

#define pump_until(condition) \
    while (!(condition)) { \
        pump(); \
    }

static nghttp2_nv field(const char *name, const char *value)
{
    return (nghttp2_nv){(uint8_t *)name, (uint8_t *)value, strlen(name), strlen(value), NGHTTP2_NV_FLAG_NONE};
}

static void submit(call *each, const char *method, const char *path, const char *name, const char *value)
{
    nghttp2_nv fields[] = {field(":method", method), field(":scheme", "http"), field(":authority", "h"),
                           field(":path", path), field(name ? name : "x-none", value ? value : "")};
    nghttp2_data_provider body = {.source.ptr = each, .read_callback = read_body};

    each->id = nghttp2_submit_request(session, NULL, fields, PF_COUNT(fields),
                                      strcmp(method, "POST") == 0 ? &body : NULL, each);
}

/* Waits for the stream to close in good order, and releases its body. */
static void expect(call *each, unsigned status, const char *part)
{
    pump_until(each->closed);
    ck_assert_uint_eq(each->error, NGHTTP2_NO_ERROR);
    ck_assert(each->answered);
    ck_assert_uint_eq(each->status, status);
    assert_contains(pf_buf_text(&each->body), part);
    pf_buf_deinit(&each->body);
}

static void expect_hello(void)
{
    call hello = {0};
    submit(&hello, "GET", "/hello", NULL, NULL);
    expect(&hello, 200, "hello");
}

START_TEST(requests_are_served_by_prior_knowledge)
{
    call post = {.to_send = 3};
    call head = {0};
    begin((pf_server_options){0});
    const uint8_t *preface;
    ssize_t len = nghttp2_session_mem_send(session, &preface);
    for (ssize_t i = 0; i < len; i++) {
        rig_send(&client, (pf_str){(const char *)preface + i, 1});
    }
    submit(&post, "POST", "/echo?q=1", "content-length", "3");
    submit(&head, "HEAD", "/hello", NULL, NULL);
    expect(&post, 200, "POST h q=1 note= length=3 [xxx]");
    pump_until(head.closed);
    ck_assert_uint_eq(head.body.len, 0);
    expect(&head, 200, "");
    finish();
}
END_TEST

START_TEST(a_paused_upload_is_held_to_its_window_and_stalls_no_sibling)
{
    call held = {.to_send = 20 * MIB};
    call sibling = {.to_send = 20 * MIB};
    begin((pf_server_options){0});
    submit(&held, "POST", "/hold", NULL, NULL);
    submit(&sibling, "POST", "/echo", NULL, NULL);
    expect(&sibling, 200, "xx]");
    ck_assert_uint_le(held.sent, MIB / 4);
    ck_assert_uint_eq(rig.held_bytes, 0);

    pf_exchange_pause(rig.held, false);
    expect(&held, 200, "released");
    ck_assert_uint_eq(rig.held_bytes, held.to_send);
    finish();
}
END_TEST

START_TEST(a_stream_waits_for_its_window_and_arrives_whole)
{
    call download = {.unread = true};
    begin((pf_server_options){0});
    rig.stream_len = 4 * MIB;
    submit(&download, "GET", "/stream", NULL, NULL);
    pump_until(download.body.len == NGHTTP2_INITIAL_WINDOW_SIZE);
    expect_hello();
    ck_assert_uint_lt(rig.streamed, MIB / 2);

    download.unread = false;
    nghttp2_session_consume_stream(session, download.id, download.body.len);
    pump_until(download.closed);
    size_t wrong = 0;
    for (size_t i = 0; i < download.body.len; i++) {
        wrong += download.body.ptr[i] != rig_pattern(i);
    }
    ck_assert_uint_eq(wrong, 0);
    ck_assert_uint_eq(download.body.len, rig.stream_len);
    expect(&download, 200, "");
    finish();
}
END_TEST

START_TEST(an_answered_upload_is_discarded_and_then_stopped_without_error)
{
    call finite = {.to_send = 2 * MIB};
    begin((pf_server_options){0});
    submit(&finite, "POST", "/hold", NULL, NULL);
    pump_until(rig.held && finite.sent == MIB / 4);
    pf_exchange_respond_problem(rig.held, 413, "too much");
    expect(&finite, 413, "too much");
    ck_assert_uint_eq(rig.held_bytes, 0);
    finish();

    call endless = {.to_send = SIZE_MAX};
    begin((pf_server_options){.client_timeout_ms = SHORT_MS});
    submit(&endless, "POST", "/hello", NULL, NULL);
    pump_until(endless.answered);
    ck_assert_uint_eq(rig.closes, 1);
    expect(&endless, 200, "hello");
    finish();
}
END_TEST

START_TEST(continue_is_sent_unless_the_handler_has_answered)
{
    call wanted = {.endless = true};
    call unwanted = {.endless = true};
    begin((pf_server_options){0});
    submit(&wanted, "POST", "/echo", "expect", "100-continue");
    submit(&unwanted, "POST", "/hello", "expect", "100-continue");
    pump_until(wanted.interim_status == 100 && unwanted.answered);
    ck_assert_uint_eq(unwanted.interim_status, 0);
    pf_buf_deinit(&unwanted.body);
    finish();
}
END_TEST

START_TEST(a_bad_request_spoils_only_its_stream)
{
    char large[2000] = "";
    memset(large, 'a', sizeof large - 1);
    call oversized = {0};
    call lying = {.to_send = 5};
    call aborted = {0};
    begin((pf_server_options){.max_header_bytes = 1000});
    submit(&oversized, "GET", "/hello", "x-large", large);
    submit(&lying, "POST", "/echo", "content-length", "3");
    submit(&aborted, "GET", "/abort", NULL, NULL);
    expect(&oversized, 431, "\"status\":431");
    pump_until(lying.closed && aborted.closed);
    ck_assert_uint_eq(lying.error, NGHTTP2_PROTOCOL_ERROR);
    ck_assert_uint_eq(aborted.error, NGHTTP2_INTERNAL_ERROR);
    ck_assert(!lying.answered && !aborted.answered);
    pf_buf_deinit(&aborted.body);
    expect_hello();
    finish();
}
END_TEST

START_TEST(stalled_streams_time_out_and_a_slow_handlers_does_not)
{
    call held = {.to_send = MIB};
    call silent = {.to_send = 10, .endless = true};
    call unread = {.unread = true};
    begin((pf_server_options){.client_timeout_ms = 2 * SHORT_MS});
    rig.stream_len = UINT64_MAX;
    submit(&held, "POST", "/hold", NULL, NULL);
    submit(&silent, "POST", "/echo", NULL, NULL);
    submit(&unread, "GET", "/stream", NULL, NULL);
    expect(&silent, 408, "too slowly");
    pump_until(unread.closed);
    ck_assert_uint_eq(unread.error, NGHTTP2_CANCEL);
    pf_buf_deinit(&unread.body);

    pf_exchange_pause(rig.held, false);
    expect(&held, 200, "released");
    finish();
}
END_TEST

START_TEST(an_unfinished_header_block_ends_the_connection)
{
    begin((pf_server_options){.client_timeout_ms = SHORT_MS});
    expect_hello();
    pump();
    rig_send(&client, PF_STR("\0\0\1\1\0\0\0\0\3\x82")); /* HEADERS on stream 3, without END_HEADERS */
    pump_until(client.ended);
    ck_assert_int_eq(goaway_error, NGHTTP2_ENHANCE_YOUR_CALM);
    finish();
}
END_TEST

START_TEST(a_few_resets_are_fine_and_a_flood_ends_the_connection)
{
    static call calls[5000];
    begin((pf_server_options){.max_streams = 10});
    for (size_t i = 0; i < PF_COUNT(calls) && goaway_error < 0; i++) {
        submit(&calls[i], "GET", "/hold", NULL, NULL);
        pump_until(rig.requests > i || goaway_error >= 0);
        nghttp2_submit_rst_stream(session, NGHTTP2_FLAG_NONE, calls[i].id, NGHTTP2_CANCEL);
    }
    ck_assert_int_eq(goaway_error, NGHTTP2_ENHANCE_YOUR_CALM);
    ck_assert_uint_gt(rig.requests, 120);
    pump_until(client.ended);
    finish();
}
END_TEST

START_TEST(pings_do_not_keep_an_idle_connection)
{
    begin((pf_server_options){.idle_timeout_ms = SHORT_MS});
    expect_hello();
    while (goaway_error < 0) {
        nghttp2_submit_ping(session, NGHTTP2_FLAG_NONE, NULL);
        pump();
    }
    ck_assert_int_eq(goaway_error, NGHTTP2_NO_ERROR);
    pump_until(client.ended);
    finish();
}
END_TEST

START_TEST(a_connection_over_the_limit_gets_503)
{
    call refused = {0};
    begin((pf_server_options){.max_connections = 1});
    rig_client first = client;
    rig_send(&first, PF_STR("GET /hold HTTP/1.1\r\nHost: a\r\n\r\n"));
    rig_until(rig.held);
    client = rig_connect();
    submit(&refused, "GET", "/hello", NULL, NULL);
    expect(&refused, 503, "too many connections");
    pump_until(client.ended);
    rig_disconnect(&first);
    finish();
}
END_TEST

START_TEST(closing_says_goaway_and_serves_only_what_came_before)
{
    call before = {0};
    call after = {0};
    begin((pf_server_options){0});
    submit(&before, "GET", "/hold", NULL, NULL);
    pump_until(rig.held);
    rig_close_server(INT32_MAX);
    submit(&after, "GET", "/hello", NULL, NULL);
    pump_until(after.closed);
    ck_assert_uint_eq(after.error, NGHTTP2_REFUSED_STREAM);
    ck_assert_uint_eq(rig.requests, 1);

    pf_exchange_pause(rig.held, false);
    expect(&before, 200, "released");
    pump_until(rig.closed);
    finish();
}
END_TEST

void add_tests(TCase *tests)
{
    tcase_add_test(tests, requests_are_served_by_prior_knowledge);
    tcase_add_test(tests, a_paused_upload_is_held_to_its_window_and_stalls_no_sibling);
    tcase_add_test(tests, a_stream_waits_for_its_window_and_arrives_whole);
    tcase_add_test(tests, an_answered_upload_is_discarded_and_then_stopped_without_error);
    tcase_add_test(tests, continue_is_sent_unless_the_handler_has_answered);
    tcase_add_test(tests, a_bad_request_spoils_only_its_stream);
    tcase_add_test(tests, stalled_streams_time_out_and_a_slow_handlers_does_not);
    tcase_add_test(tests, an_unfinished_header_block_ends_the_connection);
    tcase_add_test(tests, a_few_resets_are_fine_and_a_flood_ends_the_connection);
    tcase_add_test(tests, pings_do_not_keep_an_idle_connection);
    tcase_add_test(tests, a_connection_over_the_limit_gets_503);
    tcase_add_test(tests, closing_says_goaway_and_serves_only_what_came_before);
}
