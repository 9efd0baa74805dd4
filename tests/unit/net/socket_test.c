#include <arpa/inet.h>
#include <openssl/pem.h>
#include <unistd.h>

#include "base/mem.h"
#include "base/random.h"
#include "net/certificate.h"
#include "net/socket.h"
#include "support/suite.h"

enum {
    MIB = 1024 * 1024
};

typedef struct {
    pf_socket *sock;
    pf_buf received;
    pf_str to_send; /* written as the socket asks for it */
    size_t peak_backlog;
    bool pause_when_secure;
    unsigned secures, ends;
    char error[200];
} side;

static uv_loop_t loop;
static side near, far;

static void on_secure(void *context)
{
    side *self = context;

    self->secures++;
    pf_socket_pause_reading(self->sock, self->pause_when_secure);
}

static void on_read(void *context, pf_str bytes)
{
    pf_buf_add_str(&((side *)context)->received, bytes);
}

static void on_writable(void *context)
{
    side *self = context;
    size_t len = MIN(self->to_send.len, 50000);

    pf_socket_write(self->sock, (pf_str){self->to_send.ptr, len});
    self->to_send = (pf_str){self->to_send.ptr + len, self->to_send.len - len};
    self->peak_backlog = MAX(self->peak_backlog, pf_socket_backlog(self->sock));
    if (self->to_send.len > 0) {
        pf_socket_want_write(self->sock);
    }
}

static void on_end(void *context, const char *error)
{
    side *self = context;

    self->ends++;
    pf_str_copy(self->error, sizeof self->error, pf_str_of(error ? error : ""));
}

static void connect_sides(void)
{
    static const pf_socket_events events = {on_secure, on_read, on_writable, on_end};
    struct sockaddr_in address = {.sin_family = AF_INET, .sin_addr = {htonl(INADDR_LOOPBACK)}};
    socklen_t len = sizeof address;
    int listener = socket(AF_INET, SOCK_STREAM, 0);
    int fd = socket(AF_INET, SOCK_STREAM, 0);

    ck_assert(bind(listener, (struct sockaddr *)&address, len) == 0 && listen(listener, 1) == 0 &&
              getsockname(listener, (struct sockaddr *)&address, &len) == 0 &&
              connect(fd, (struct sockaddr *)&address, len) == 0);
    uv_loop_init(&loop);
    near = (side){.sock = pf_socket_new(&loop, fd, &events, &near)};
    far = (side){.sock = pf_socket_new(&loop, accept(listener, NULL, NULL), &events, &far)};
    close(listener);
}

/* `far` is the server, with a certificate for push.example that `near` trusts. */
static void start_tls(const char *expected_host, int version)
{
    pf_buf cert_pem = {0};
    pf_buf key_pem = {0};
    pf_certificate_request request = {.hosts = (const char *[]){"push.example"}, .host_count = 1, .days = 1};
    assert_ok(pf_certificate_make(&request, &cert_pem, &key_pem, NULL));
    X509 *certificate = pf_certificate_parse(pf_buf_str(&cert_pem));
    BIO *bio = BIO_new_mem_buf(key_pem.ptr, (int)key_pem.len);
    EVP_PKEY *key = PEM_read_bio_PrivateKey(bio, NULL, NULL, NULL);

    SSL_CTX *context = SSL_CTX_new(TLS_method());
    SSL_CTX_set_max_proto_version(context, version);
    X509_STORE_add_cert(SSL_CTX_get_cert_store(context), certificate);
    SSL *server = SSL_new(context);
    ck_assert(SSL_use_cert_and_key(server, certificate, key, NULL, 1));
    SSL_set_accept_state(server);
    pf_socket_start_tls(far.sock, server);
    SSL *client = SSL_new(context);
    SSL_set_verify(client, SSL_VERIFY_PEER, NULL);
    SSL_set1_host(client, expected_host);
    SSL_set_connect_state(client);
    pf_socket_start_tls(near.sock, client);

    SSL_CTX_free(context);
    EVP_PKEY_free(key);
    BIO_free(bio);
    X509_free(certificate);
    pf_buf_deinit(&cert_pem);
    pf_buf_deinit(&key_pem);
}

static const int versions[] = {0, TLS1_2_VERSION, TLS1_3_VERSION};

static void connect_with(int version)
{
    connect_sides();
    if (version) {
        start_tls("push.example", version);
    }
}

#define run_until(condition) \
    while (!(condition)) { \
        uv_run(&loop, UV_RUN_NOWAIT); \
    }

static void run_turns(int count)
{
    run_until(count-- == 0);
}

/* Pass the sockets that are still open. */
static void finish(pf_socket *one, pf_socket *other)
{
    if (one) {
        pf_socket_close(one);
    }
    if (other) {
        pf_socket_close(other);
    }
    uv_run(&loop, UV_RUN_DEFAULT);
    ck_assert_int_eq(uv_loop_close(&loop), 0);
    ck_assert(near.ends <= 1 && far.ends <= 1);
    pf_buf_deinit(&near.received);
    pf_buf_deinit(&far.received);
}

static pf_buf noise(size_t len)
{
    pf_buf bytes = {0};
    pf_prng prng = {1};

    while (bytes.len < len) {
        pf_buf_add(&bytes, &(uint64_t){pf_prng_next(&prng)}, sizeof(uint64_t));
    }
    return bytes;
}

START_TEST(much_data_crosses_intact_with_a_bounded_backlog)
{
    pf_buf data = noise(16 * MIB);
    connect_with(versions[_i]);
    near.to_send = far.to_send = pf_buf_str(&data);
    pf_socket_want_write(near.sock);
    pf_socket_want_write(far.sock);
    run_until(near.received.len == data.len && far.received.len == data.len);

    ck_assert(pf_str_eq(pf_buf_str(&near.received), pf_buf_str(&data)));
    ck_assert(pf_str_eq(pf_buf_str(&far.received), pf_buf_str(&data)));
    ck_assert_uint_lt(near.peak_backlog, MIB / 8);
    ck_assert_uint_eq(near.secures, versions[_i] != 0);
    pf_buf_deinit(&data);
    finish(near.sock, far.sock);
}
END_TEST

START_TEST(small_writes_share_full_records)
{
    connect_with(TLS1_3_VERSION);
    run_until(far.secures);
    uint64_t before = pf_socket_sent(near.sock);
    for (int i = 0; i < 2 * 16384; i++) {
        pf_socket_write(near.sock, PF_STR("x"));
    }
    run_until(far.received.len == 2 * 16384);
    ck_assert_uint_eq(pf_socket_sent(near.sock) - before, 2 * (5 + 16384 + 1 + 16));
    finish(near.sock, far.sock);
}
END_TEST

START_TEST(pausing_holds_back_data_and_the_end)
{
    connect_with(versions[_i]);
    far.pause_when_secure = true;
    pf_socket_pause_reading(far.sock, versions[_i] == 0);
    pf_socket_write(near.sock, PF_STR("early"));
    run_until(pf_socket_backlog(near.sock) == 0);
    pf_socket_end_output(near.sock);
    run_turns(20);
    ck_assert(far.received.len == 0 && far.ends == 0);

    pf_socket_pause_reading(far.sock, false);
    run_until(far.ends);
    assert_str(pf_buf_str(&far.received), "early");
    ck_assert_str_eq(far.error, "");

    pf_socket_write(far.sock, PF_STR("still open"));
    run_until(near.received.len == strlen("still open"));
    finish(near.sock, far.sock);
}
END_TEST

START_TEST(last_words_are_delivered_before_a_failed_write_is_reported)
{
    connect_with(versions[_i]);
    pf_socket_write(near.sock, PF_STR("hello"));
    run_until(far.received.len > 0);
    pf_socket_pause_reading(near.sock, true);
    pf_socket_write(far.sock, PF_STR("go away"));
    run_until(pf_socket_backlog(far.sock) == 0);
    pf_socket_reset(far.sock);

    pf_socket_pause_reading(near.sock, false);
    pf_socket_write(near.sock, PF_STR("unaware"));
    run_until(near.ends);
    assert_str(pf_buf_str(&near.received), "go away");
    assert_contains(near.error, "reset");
    finish(near.sock, NULL);
}
END_TEST

START_TEST(ending_the_output_sends_everything_and_leaves_the_input_open)
{
    pf_buf data = noise(8 * MIB);
    connect_with(versions[_i]);
    run_until(versions[_i] == 0 || near.secures);
    pf_socket_write(near.sock, pf_buf_str(&data));
    pf_socket_end_output(near.sock);
    pf_socket_write(near.sock, PF_STR("too late"));
    run_until(far.ends);
    ck_assert_str_eq(far.error, "");
    ck_assert(pf_str_eq(pf_buf_str(&far.received), pf_buf_str(&data)));

    pf_socket_write(far.sock, PF_STR("reply"));
    run_until(near.received.len > 0);
    assert_str(pf_buf_str(&near.received), "reply");
    pf_buf_deinit(&data);
    finish(near.sock, far.sock);
}
END_TEST

static void write_late(uv_prepare_t *handle)
{
    pf_socket_write(near.sock, PF_STR("late"));
    uv_close((uv_handle_t *)handle, NULL);
}

START_TEST(output_added_just_before_the_loop_sleeps_still_leaves)
{
    uv_prepare_t last_phase;
    connect_sides();
    uv_prepare_init(&loop, &last_phase);
    uv_prepare_start(&last_phase, write_late);
    while (far.received.len == 0) {
        uv_run(&loop, UV_RUN_ONCE);
    }
    assert_str(pf_buf_str(&far.received), "late");
    finish(near.sock, far.sock);
}
END_TEST

START_TEST(a_failed_handshake_says_why_on_both_sides_and_leaks_no_output)
{
    connect_sides();
    start_tls("other.example", TLS1_3_VERSION);
    pf_socket_write(near.sock, PF_STR("secret"));
    run_until(near.ends && far.ends);
    assert_contains(near.error, "certificate verify failed: hostname mismatch");
    assert_contains(far.error, "alert");
    ck_assert(near.secures == 0 && far.received.len == 0);
    finish(near.sock, far.sock);
}
END_TEST

START_TEST(a_close_during_the_handshake_is_an_error)
{
    connect_with(TLS1_3_VERSION);
    pf_socket_pause_reading(far.sock, true);
    pf_socket_end_output(far.sock);
    run_until(near.ends);
    assert_contains(near.error, "during the TLS handshake");
    finish(near.sock, far.sock);
}
END_TEST

void add_tests(TCase *tests)
{
    tcase_add_loop_test(tests, much_data_crosses_intact_with_a_bounded_backlog, 0, PF_COUNT(versions));
    tcase_add_test(tests, small_writes_share_full_records);
    tcase_add_loop_test(tests, pausing_holds_back_data_and_the_end, 0, PF_COUNT(versions));
    tcase_add_loop_test(tests, last_words_are_delivered_before_a_failed_write_is_reported, 0, PF_COUNT(versions));
    tcase_add_loop_test(tests, ending_the_output_sends_everything_and_leaves_the_input_open, 0, PF_COUNT(versions));
    tcase_add_test(tests, output_added_just_before_the_loop_sleeps_still_leaves);
    tcase_add_test(tests, a_failed_handshake_says_why_on_both_sides_and_leaks_no_output);
    tcase_add_test(tests, a_close_during_the_handshake_is_an_error);
}
