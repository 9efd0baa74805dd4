/* A stalled request costs its own stream, and no more. */
#include "base/mem.h"
#include "client_rig.h"
#include "http_client/pool.h"
#include "support/suite.h"

typedef struct {
    pf_request request;
    bool done;
    pf_fault fault;
    uint64_t sent_ms, done_ms;
} push;

static client_rig rig;
static size_t unreachable_count;

static void on_request(void *context, pf_exchange *exchange)
{
    (void)context;
    if (pf_str_is(exchange->path, "/now")) {
        pf_exchange_respond(exchange, 201, NULL, 0, PF_STR(""));
    }
}

static void on_done(pf_request *request, const pf_reply *reply)
{
    push *p = PF_CONTAINER(request, push, request);
    p->done = true;
    p->fault = reply->fault;
    p->done_ms = uv_now(&rig.loop);
}

static void on_room(void *context)
{
    (void)context;
}

static void on_unreachable(void *context, pf_fault fault, const char *text)
{
    (void)context, (void)fault, (void)text;
    unreachable_count++;
}

static pf_pool *open_pool(unsigned origin_number, size_t cap)
{
    pf_origin origin = client_rig_origin(&rig, origin_number);
    unreachable_count = 0;
    return pf_pool_new(rig.client, &origin, &(pf_pool_options){cap, cap, false, NULL, on_room, on_unreachable});
}

/* Turns the loop until there is room. Never sleeps once there is. */
static void submit(pf_pool *pool, push *p, const char *target)
{
    pf_pool_set_demand(pool, 1);
    while (pf_pool_room(pool) == 0) {
        ck_assert_uint_eq(unreachable_count, 0);
        uv_run(&rig.loop, UV_RUN_ONCE);
    }
    *p = (push){{.method = "POST", .target = pf_str_of(target), .on_done = on_done}, .sent_ms = uv_now(&rig.loop)};
    pf_pool_submit(pool, &p->request);
    pf_pool_set_demand(pool, 0);
}

static void send_one(pf_pool *pool)
{
    push p;
    submit(pool, &p, "/now");
    RIG_RUN_UNTIL(&rig, p.done);
    ck_assert_int_eq(p.fault, PF_FAULT_NONE);
}

START_TEST(a_pool_grows_past_connections_full_of_stalls)
{
    push stalled[30];
    size_t count = _i == PF_PROTOCOL_HTTP2 ? 30 : 3;
    client_rig_init(&rig, _i, 100, on_request);
    pf_pool *pool = open_pool(0, 4);
    for (size_t i = 0; i < count; i++) {
        submit(pool, &stalled[i], "/never");
        send_one(pool);
    }
    pf_pool_stats stats = pf_pool_get_stats(pool);
    ck_assert_uint_eq(stats.in_flight, count);
    ck_assert_uint_eq(stats.connections_opened, 4);
    pf_pool_close(pool);
    client_rig_deinit(&rig);
}
END_TEST

START_TEST(a_timeout_on_a_quiet_connection_leaves_other_streams_their_whole_time)
{
    push first;
    push second;
    client_rig_init(&rig, PF_PROTOCOL_HTTP2, 100, on_request);
    rig.settings.request_timeout_ms = 300;
    pf_pool *pool = open_pool(0, 1);
    submit(pool, &first, "/never");
    while (uv_now(&rig.loop) < first.sent_ms + 200) {
        uv_sleep(1);
        uv_run(&rig.loop, UV_RUN_NOWAIT);
    }
    submit(pool, &second, "/never");
    RIG_RUN_UNTIL(&rig, second.done);
    ck_assert_uint_ge(second.done_ms - second.sent_ms, 300);
    pf_pool_close(pool);
    client_rig_deinit(&rig);
}
END_TEST

START_TEST(stalls_on_new_connections_do_not_make_an_origin_unreachable)
{
    push stalled[5];
    client_rig_init(&rig, PF_PROTOCOL_HTTP1, 100, on_request);
    rig.settings.request_timeout_ms = 10;
    pf_pool *pool = open_pool(0, 1);
    for (size_t i = 0; i < PF_COUNT(stalled); i++) {
        submit(pool, &stalled[i], "/never");
    }
    ck_assert_uint_eq(unreachable_count, 0);
    pf_pool_close(pool);
    client_rig_deinit(&rig);
}
END_TEST

START_TEST(a_working_origin_gets_past_a_stall_when_only_first_connections_get_sockets)
{
    push stalled[3];
    client_rig_init(&rig, PF_PROTOCOL_HTTP1, 4, on_request);
    pf_pool *hanging = open_pool(1, 2);
    submit(hanging, &stalled[0], "/never");
    submit(hanging, &stalled[1], "/never");

    pf_pool *working = open_pool(0, 8);
    send_one(working);
    submit(working, &stalled[2], "/never");
    send_one(working);
    ck_assert(!stalled[2].done);
    pf_pool_close(hanging);
    pf_pool_close(working);
    client_rig_deinit(&rig);
}
END_TEST

void add_tests(TCase *tests)
{
    tcase_add_loop_test(tests, a_pool_grows_past_connections_full_of_stalls, PF_PROTOCOL_HTTP1, PF_PROTOCOL_HTTP2 + 1);
    tcase_add_test(tests, a_timeout_on_a_quiet_connection_leaves_other_streams_their_whole_time);
    tcase_add_test(tests, stalls_on_new_connections_do_not_make_an_origin_unreachable);
    tcase_add_test(tests, a_working_origin_gets_past_a_stall_when_only_first_connections_get_sockets);
}
