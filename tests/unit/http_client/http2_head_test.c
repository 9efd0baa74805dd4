/* nghttp2's decoder reads back what is written, and keeps the peer's table. */
#include "http_client/http2_head.h"

#include "base/mem.h"
#include "base/random.h"
#include "http_client/network.h"
#include "support/suite.h"

enum {
    MAX_FRAME_LEN = 16384,
    STREAM_ID = 0x01020305,
};

static pf_origin origin;
static pf_http2_head head;
static nghttp2_hd_inflater *peer;
static char filler[3 * MAX_FRAME_LEN];

static void connect_peer(void)
{
    assert_ok(pf_url_parse(PF_STR("https://push.invalid:8443/"), &origin, NULL, NULL));
    pf_http2_head_init(&head, &origin);
    ck_assert_int_eq(nghttp2_hd_inflate_new(&peer), 0);
    for (size_t i = 0; i < sizeof filler; i++) {
        filler[i] = (char)(i == 0 ? '/' : 'a' + i % 23);
    }
}

static void disconnect_peer(void)
{
    pf_http2_head_deinit(&head);
    nghttp2_hd_inflate_del(peer);
}

static void join_frames(pf_str frames, bool ends_stream, pf_buf *block)
{
    for (bool first = true; frames.len > 0; first = false) {
        const uint8_t *header = (const uint8_t *)frames.ptr;
        size_t len = (size_t)header[0] << 16 | (size_t)header[1] << 8 | header[2];
        ck_assert(len <= MAX_FRAME_LEN && PF_HTTP2_FRAME_HEADER_LEN + len <= frames.len);
        pf_buf_add(block, header + PF_HTTP2_FRAME_HEADER_LEN, len);
        frames = pf_str_skip(frames, PF_HTTP2_FRAME_HEADER_LEN + len);

        int flags = (first && ends_stream ? NGHTTP2_FLAG_END_STREAM : 0) | (frames.len ? 0 : NGHTTP2_FLAG_END_HEADERS);
        ck_assert(header[3] == (first ? NGHTTP2_HEADERS : NGHTTP2_CONTINUATION) && header[4] == flags &&
                  memcmp(header + 5, "\1\2\3\5", 4) == 0);
    }
}

static void decode(pf_str block, pf_buf *lines)
{
    for (int flags = 0; !(flags & NGHTTP2_HD_INFLATE_FINAL);) {
        nghttp2_nv field;
        ssize_t len = nghttp2_hd_inflate_hd2(peer, &field, &flags, (const uint8_t *)block.ptr, block.len, 1);
        if (len < 0) {
            ck_abort_msg("%s", nghttp2_strerror((int)len));
        }
        block = pf_str_skip(block, (size_t)len);
        if (flags & NGHTTP2_HD_INFLATE_EMIT) {
            pf_buf_printf(lines, "%.*s %.*s%s\n", (int)field.namelen, field.name, (int)field.valuelen, field.value,
                          field.flags & NGHTTP2_NV_FLAG_NO_INDEX ? " (never indexed)" : "");
        }
    }
    nghttp2_hd_inflate_end_headers(peer);
}

/* Returns the length of its frames. */
static size_t assert_arrives(pf_request request)
{
    pf_call call = {.request = &request, .stream_id = STREAM_ID};
    pf_buf frames = {0}, block = {0}, got = {0}, wanted = {0};

    pf_http2_head_write(&head, &call, request.body.len == 0, &frames);
    join_frames(pf_buf_str(&frames), request.body.len == 0, &block);
    decode(pf_buf_str(&block), &got);

    pf_buf_printf(&wanted, ":method %s\n:scheme https\n:authority push.invalid:8443\n:path %.*s\n", request.method,
                  PF_STR_ARG(request.target));
    for (const pf_header *header = request.headers; header < request.headers + request.header_count; header++) {
        pf_buf_printf(&wanted, "%.*s %.*s%s\n", PF_STR_ARG(header->name), PF_STR_ARG(header->value),
                      pf_str_is(header->name, "authorization") ? " (never indexed)" : "");
    }
    pf_buf_printf(&wanted, "user-agent %s\ncontent-length %zu\n", PF_USER_AGENT, request.body.len);
    ck_assert_msg(pf_str_eq(pf_buf_str(&got), pf_buf_str(&wanted)), "got %.500s", pf_buf_text(&got));

    size_t len = frames.len;
    pf_buf_deinit(&frames);
    pf_buf_deinit(&block);
    pf_buf_deinit(&got);
    pf_buf_deinit(&wanted);
    return len;
}

START_TEST(path_of_any_length_arrives)
{
    static const size_t firsts[] = {1, MAX_FRAME_LEN - 200, 2 * MAX_FRAME_LEN - 200};
    const pf_header ttl = {PF_STR("ttl"), PF_STR("60")};

    connect_peer();
    for (size_t len = firsts[_i]; len < firsts[_i] + 400; len++) {
        assert_arrives((pf_request){.method = "POST", .target = {filler, len}, .headers = &ttl, .header_count = 1});
    }
    disconnect_peer();
}
END_TEST

START_TEST(repeated_field_takes_one_byte)
{
    const pf_header topic = {PF_STR("topic"), PF_STR("the-weather-in-the-north")};
    pf_request request = {.method = "POST", .target = PF_STR("/x"), .headers = &topic, .header_count = 1};

    connect_peer();
    assert_arrives(request);
    size_t with = assert_arrives(request);
    request.header_count = 0;
    ck_assert_uint_eq(with, assert_arrives(request) + 1);
    disconnect_peer();
}
END_TEST

/* Mostly the request before, so that kept fields are used, with changes that add to the table, evict and resize. */
START_TEST(fields_arrive_however_the_table_changes)
{
    static const char *const names[] = {"authorization", "ttl", "topic", "x-a", "x-b", "content-type"};
    static const size_t sizes[] = {0, 60, 200, 4096, 65536};
    pf_header headers[PF_HTTP2_KEPT_FIELDS + 4];
    pf_request request = {.method = "POST", .target = PF_STR("/x"), .headers = headers};
    pf_prng prng = {1};

    connect_peer();
    for (size_t i = 0; i < PF_COUNT(headers); i++) {
        headers[i] = (pf_header){pf_str_of(names[i % PF_COUNT(names)]), {filler + i, i}};
    }
    for (int i = 0; i < 3000; i++) {
        uint64_t change = pf_prng_next(&prng) % 16;
        uint64_t draw = pf_prng_next(&prng) >> 1;
        pf_header *header = &headers[pf_prng_next(&prng) % MAX(request.header_count, 1)];
        if (change < 3) {
            header->value = (pf_str){filler + draw % 5, change == 0 ? draw % 1500 : 4};
        } else if (change == 3) {
            header->name = pf_str_of(names[draw % PF_COUNT(names)]);
        } else if (change == 4) {
            request.header_count = draw % (PF_COUNT(headers) + 1);
            request.body = (pf_str){filler, draw % 2};
            request.method = draw % 5 ? "POST" : "PUT";
        } else if (change == 5) {
            pf_http2_head_limit_table(&head, sizes[draw % PF_COUNT(sizes)]);
            ck_assert_int_eq(nghttp2_hd_inflate_change_table_size(peer, sizes[draw % PF_COUNT(sizes)]), 0);
        }
        assert_arrives(request);
    }
    disconnect_peer();
}
END_TEST

void add_tests(TCase *tests)
{
    tcase_add_loop_test(tests, path_of_any_length_arrives, 0, 3);
    tcase_add_test(tests, repeated_field_takes_one_byte);
    tcase_add_test(tests, fields_arrive_however_the_table_changes);
}
