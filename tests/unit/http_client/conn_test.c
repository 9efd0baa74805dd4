/* When a timeout costs an HTTP/2 connection its life. The clock moves only when the test moves it. */
#include "http_client/conn.h"

#include <sys/socket.h>
#include <sys/syscall.h>
#include <unistd.h>

#include "base/mem.h"
#include "support/suite.h"

enum {
    TIMEOUT_S = 30
};

static time_t virtual_now_s; /* 0 outside a test */
static pf_fault last_fault;

/* Takes the place of the C library's, for libuv too. */
/* NOLINTNEXTLINE(readability-inconsistent-declaration-parameter-name) */
__attribute__((visibility("default"))) int clock_gettime(clockid_t id, struct timespec *now)
{
    *now = (struct timespec){.tv_sec = virtual_now_s};
    return virtual_now_s ? 0 : (int)syscall(SYS_clock_gettime, id, now);
}

static void on_done(pf_request *request, const pf_reply *reply)
{
    (void)request;
    last_fault = reply->fault;
}

static void let_pass(uv_loop_t *loop, time_t seconds)
{
    virtual_now_s += seconds;
    uv_run(loop, UV_RUN_NOWAIT);
}

static void send_empty_frame(uv_loop_t *loop, int fd, uint8_t type)
{
    const uint8_t frame[9] = {[3] = type};
    ck_assert_int_eq(write(fd, frame, sizeof frame), sizeof frame);
    uv_run(loop, UV_RUN_NOWAIT);
}

static const struct {
    time_t heard_s;     /* how long after each request the peer makes a noise */
    unsigned survivals; /* of timeouts in a row */
} peers[] = {{TIMEOUT_S / 2, 0}, {TIMEOUT_S / 2 + 1, 2}};

START_TEST(a_stalled_stream_ends_a_quiet_connection_and_three_end_a_noisy_one)
{
    static const pf_network_settings settings = {
        .connect_timeout_ms = 10000, .request_timeout_ms = TIMEOUT_S * 1000, .idle_timeout_ms = 180000};
    static const pf_origin origin = {.port = 80, .host = "push.invalid", .text = "http://push.invalid"};
    const uint8_t settings_frame = 4;
    const uint8_t unknown_frame = 0xfa;
    uv_loop_t loop;
    pf_network *network;
    pf_client *client;
    int ends[2];

    virtual_now_s = 1000;
    ck_assert_int_eq(uv_loop_init(&loop), 0);
    assert_ok(pf_network_new(&settings, NULL, 0, &network, NULL));
    assert_ok(pf_client_new(&loop, network, 1, &client, NULL));
    ck_assert_int_eq(socketpair(AF_UNIX, SOCK_STREAM | SOCK_NONBLOCK, 0, ends), 0);
    pf_conn *conn = pf_conn_new(client, pf_socket_new(&loop, ends[0], &(pf_socket_events){0}, NULL), PF_PROTOCOL_HTTP2,
                                &(pf_conn_options){.origin = &origin, .max_streams = 10});
    send_empty_frame(&loop, ends[1], settings_frame);

    for (unsigned i = 0; i <= peers[_i].survivals; i++) {
        pf_request request = {.method = "POST", .on_done = on_done};
        ck_assert_int_eq(conn->state, PF_CONN_OPEN);
        last_fault = PF_FAULT_NONE;
        pf_conn_submit(conn, &request, NULL);
        let_pass(&loop, 0);
        let_pass(&loop, peers[_i].heard_s);
        send_empty_frame(&loop, ends[1], unknown_frame);
        let_pass(&loop, TIMEOUT_S - peers[_i].heard_s);
        ck_assert_int_eq(last_fault, PF_FAULT_TIMEOUT);
    }
    ck_assert_int_eq(conn->state, PF_CONN_CLOSED);

    virtual_now_s = 0;
    pf_conn_free(conn);
    pf_client_close(client);
    uv_run(&loop, UV_RUN_DEFAULT);
    ck_assert_int_eq(uv_loop_close(&loop), 0);
    pf_network_free(network);
    close(ends[1]);
}
END_TEST

void add_tests(TCase *tests)
{
    tcase_add_loop_test(tests, a_stalled_stream_ends_a_quiet_connection_and_three_end_a_noisy_one, 0, PF_COUNT(peers));
}
