/* What a pool promises its owner. How it copes with each kind of peer is in tests/e2e/transport.test.mjs. */
#include "http_client/pool.h"

#include <unistd.h>

#include "base/mem.h"
#include "client_rig.h"
#include "net/address.h"
#include "support/suite.h"

/* Wants `waiting` requests sent to its `target`. The server answers "/now", and never "/never". */
typedef struct {
    pf_pool *pool;
    const char *target;
    size_t waiting, answered, aborted;
    bool close_on_reply;
    pf_fault unreachable;
} sender;

typedef struct {
    pf_request request;
    sender *owner;
} push;

static client_rig rig;
static size_t requests_seen;

static void on_request(void *context, pf_exchange *exchange)
{
    (void)context;
    requests_seen++;
    if (pf_str_is(exchange->path, "/now")) {
        const pf_header headers[] = {{PF_STR("location"), PF_STR("/m")}, {PF_STR("x-status"), PF_STR("received")}};
        pf_exchange_respond(exchange, 201, headers, PF_COUNT(headers), PF_STR(""));
    }
}

static void stop(sender *s)
{
    if (s->pool) {
        pf_pool_close(s->pool);
        s->pool = NULL;
    }
}

static void on_done(pf_request *request, const pf_reply *reply)
{
    sender *s = PF_CONTAINER(request, push, request)->owner;
    free(request);
    if (reply->fault == PF_FAULT_ABORTED) {
        s->aborted++;
        return;
    }
    ck_assert_msg(reply->code == 201, "%s", reply->fault_text);
    ck_assert_uint_eq(reply->header_count, 1);
    assert_str(reply->headers[0].value, "received");
    s->answered++;
    if (s->close_on_reply) {
        stop(s);
    }
}

static void on_room(void *context)
{
    sender *s = context;
    for (size_t room = pf_pool_room(s->pool); room > 0 && s->waiting > 0; s->waiting--) {
        push *p = PF_NEW(push);
        *p = (push){{.method = "POST", .target = pf_str_of(s->target), .on_done = on_done}, s};
        pf_pool_submit(s->pool, &p->request);
        room--;
        if (pf_pool_room(s->pool) != room) {
            ck_abort_msg("a submission must use exactly one room");
        }
    }
    pf_pool_set_demand(s->pool, s->waiting);
}

static void on_unreachable(void *context, pf_fault fault, const char *text)
{
    sender *s = context;
    ck_assert_str_ne(text, "");
    s->unreachable = fault;
}

static void start(sender *s, unsigned origin_number, const char *target, size_t count, size_t cap)
{
    pf_origin origin = client_rig_origin(&rig, origin_number);
    pf_pool_options options = {cap, cap, false, s, on_room, on_unreachable};
    *s = (sender){.pool = pf_pool_new(rig.client, &origin, &options), .target = target, .waiting = count};
    pf_pool_set_demand(s->pool, count);
}

static size_t connections(const sender *s)
{
    return pf_pool_get_stats(s->pool).connections;
}

static void finish(sender *senders, size_t count)
{
    for (size_t i = 0; i < count; i++) {
        stop(&senders[i]);
    }
    client_rig_deinit(&rig);
}

START_TEST(a_pool_opens_only_what_its_demand_needs_and_aborts_later)
{
    sender s;
    requests_seen = 0;
    client_rig_init(&rig, _i, 100, on_request);
    start(&s, 0, "/never", 25, 50);
    RIG_RUN_UNTIL(&rig, requests_seen == 25);

    pf_pool_stats stats = pf_pool_get_stats(s.pool);
    ck_assert_int_eq(stats.protocol, _i);
    ck_assert_uint_eq(stats.connections_opened, _i == PF_PROTOCOL_HTTP2 ? 3 : 25);
    ck_assert_uint_eq(stats.in_flight, 25);
    stop(&s);
    ck_assert_uint_eq(s.aborted, 0);
    finish(&s, 1);
    ck_assert_uint_eq(s.aborted, 25);
}
END_TEST

/* A slower machine only makes this truer. */
START_TEST(http1_pools_together_grow_by_16_and_then_one_in_5_ms)
{
    sender senders[4];
    requests_seen = 0;
    client_rig_init(&rig, PF_PROTOCOL_HTTP1, 200, on_request);
    uint64_t began_ms = uv_now(&rig.loop);
    for (unsigned i = 0; i < PF_COUNT(senders); i++) {
        start(&senders[i], i, "/never", 15, 15);
    }
    RIG_RUN_UNTIL(&rig, requests_seen == 60);

    ck_assert_uint_ge(uv_now(&rig.loop) - began_ms, (60 - PF_COUNT(senders) - 16) * 5);
    finish(senders, PF_COUNT(senders));
}
END_TEST

START_TEST(a_reply_may_close_its_pool)
{
    sender s;
    client_rig_init(&rig, _i, 100, on_request);
    start(&s, 0, "/now", 100, 4);
    s.close_on_reply = true;
    RIG_RUN_UNTIL(&rig, !s.pool);
    finish(&s, 1);
    ck_assert_uint_eq(s.answered + s.aborted, 100 - s.waiting);
}
END_TEST

START_TEST(a_pool_may_be_closed_at_any_turn)
{
    sender s;
    client_rig_init(&rig, PF_PROTOCOL_HTTP2, 100, on_request);
    for (int turns = 0; turns < 16; turns++) {
        start(&s, 0, "/now", 30, 4);
        for (int i = 0; i < turns; i++) {
            uv_run(&rig.loop, UV_RUN_NOWAIT);
        }
        stop(&s);
        RIG_RUN_UNTIL(&rig, s.answered + s.aborted == 30 - s.waiting);
    }
    finish(&s, 1);
}
END_TEST

START_TEST(a_refusal_is_reported_on_a_later_turn)
{
    sender s;
    client_rig_init(&rig, PF_PROTOCOL_AUTO, 100, on_request);
    rig.settings.allow_private = false;
    start(&s, 0, "/now", 1, 1);
    ck_assert_int_eq(s.unreachable, PF_FAULT_NONE);
    RIG_RUN_UNTIL(&rig, s.unreachable != PF_FAULT_NONE);
    ck_assert_int_eq(s.unreachable, PF_FAULT_BLOCKED_ADDRESS);
    finish(&s, 1);
}
END_TEST

START_TEST(the_least_recently_used_idle_connection_makes_way)
{
    sender s[4];
    client_rig_init(&rig, PF_PROTOCOL_AUTO, 3, on_request);
    for (unsigned i = 0; i < 3; i++) {
        start(&s[i], i, "/now", 1, 1);
        RIG_RUN_UNTIL(&rig, s[i].answered == 1);
    }
    s[0].waiting = 1;
    pf_pool_set_demand(s[0].pool, 1);
    RIG_RUN_UNTIL(&rig, s[0].answered == 2);

    start(&s[3], 3, "/now", 1, 1);
    RIG_RUN_UNTIL(&rig, s[3].answered == 1);
    for (size_t i = 0; i < PF_COUNT(s); i++) {
        ck_assert_uint_eq(connections(&s[i]), i != 1);
    }
    finish(s, PF_COUNT(s));
}
END_TEST

START_TEST(a_stalled_origin_leaves_sockets_for_others)
{
    sender s[2];
    requests_seen = 0;
    client_rig_init(&rig, PF_PROTOCOL_AUTO, 8, on_request);
    start(&s[0], 0, "/never", 100, 100);
    RIG_RUN_UNTIL(&rig, requests_seen == 6);
    start(&s[1], 1, "/now", 10, 1);
    RIG_RUN_UNTIL(&rig, s[1].answered == 10);
    ck_assert_uint_eq(connections(&s[0]), 6);
    finish(s, PF_COUNT(s));
}
END_TEST

START_TEST(pools_that_are_always_busy_take_turns)
{
    sender s[3];
    client_rig_init(&rig, PF_PROTOCOL_AUTO, 2, on_request);
    for (unsigned i = 0; i < PF_COUNT(s); i++) {
        start(&s[i], i, "/now", SIZE_MAX, 1);
    }
    while (s[2].answered == 0) {
        uv_run(&rig.loop, UV_RUN_ONCE);
        if (connections(&s[0]) + connections(&s[1]) + connections(&s[2]) > 2) {
            ck_abort_msg("the budget was exceeded");
        }
    }
    ck_assert(s[0].answered > 0 && s[1].answered > 0);
    finish(s, PF_COUNT(s));
}
END_TEST

START_TEST(a_slow_loop_is_not_held_against_a_new_connection)
{
    sender s;
    client_rig_init(&rig, _i, 100, on_request);
    rig.settings.connect_timeout_ms = 20;
    start(&s, 0, "/now", 1, 1);
    while (s.waiting > 0 && s.unreachable == PF_FAULT_NONE) {
        uv_sleep(25); /* as if the turn had many other handshakes in it */
        uv_run(&rig.loop, UV_RUN_NOWAIT);
    }
    ck_assert_int_eq(s.unreachable, PF_FAULT_NONE);
    finish(&s, 1);
}
END_TEST

/* A listener whose queue is full ignores further connections, as a black hole would. False without IPv6. */
static bool swallow_ipv6(uint16_t port, int fds[2])
{
    pf_address address;
    pf_address_parse("::1", &address);
    address.v6.sin6_port = htons(port);
    fds[0] = socket(AF_INET6, SOCK_STREAM, 0);
    fds[1] = socket(AF_INET6, SOCK_STREAM, 0);
    return fds[0] >= 0 && fds[1] >= 0 && bind(fds[0], &address.any, sizeof address.v6) == 0 && listen(fds[0], 0) == 0 &&
           connect(fds[1], &address.any, sizeof address.v6) == 0;
}

START_TEST(an_address_that_never_answers_is_passed_over_even_with_one_socket)
{
    sender s;
    int fds[2];
    client_rig_init(&rig, PF_PROTOCOL_AUTO, _i == 0 ? 100 : 1, on_request);
    if (swallow_ipv6(rig.route.origin.port, fds)) {
        start(&s, 0, "/now", 1, 1);
        RIG_RUN_UNTIL(&rig, s.answered == 1 || s.unreachable != PF_FAULT_NONE);
        ck_assert_int_eq(s.unreachable, PF_FAULT_NONE);
        stop(&s);
    }
    close(fds[0]);
    close(fds[1]);
    client_rig_deinit(&rig);
}
END_TEST

void add_tests(TCase *tests)
{
    tcase_add_loop_test(tests, a_pool_opens_only_what_its_demand_needs_and_aborts_later, PF_PROTOCOL_HTTP1,
                        PF_PROTOCOL_HTTP2 + 1);
    tcase_add_test(tests, http1_pools_together_grow_by_16_and_then_one_in_5_ms);
    tcase_add_loop_test(tests, a_reply_may_close_its_pool, PF_PROTOCOL_HTTP1, PF_PROTOCOL_HTTP2 + 1);
    tcase_add_loop_test(tests, a_slow_loop_is_not_held_against_a_new_connection, PF_PROTOCOL_HTTP1,
                        PF_PROTOCOL_HTTP2 + 1);
    tcase_add_loop_test(tests, an_address_that_never_answers_is_passed_over_even_with_one_socket, 0, 2);
    tcase_add_test(tests, a_pool_may_be_closed_at_any_turn);
    tcase_add_test(tests, a_refusal_is_reported_on_a_later_turn);
    tcase_add_test(tests, the_least_recently_used_idle_connection_makes_way);
    tcase_add_test(tests, a_stalled_origin_leaves_sockets_for_others);
    tcase_add_test(tests, pools_that_are_always_busy_take_turns);
}
