/* What a service may send on a connection, in either protocol. Every request must end exactly once.
 * The first byte chooses the protocol and how much arrives in each turn of the loop. */
#include <assert.h>
#include <sys/socket.h>
#include <unistd.h>

#include "fuzz.h"
#include "http_client/conn.h"

enum {
    MAX_REQUESTS = 6
};

static size_t ended;

static void on_done(pf_request *request, const pf_reply *reply)
{
    assert(request->method);
    request->method = NULL;
    assert(reply->fault ? reply->fault_text[0] != '\0' : reply->code >= 200 && reply->body.len <= 1024);
    ended++;
}

static pf_network *shared_network(void)
{
    static const pf_network_settings settings = {
        .connect_timeout_ms = 10000, .request_timeout_ms = 30000, .idle_timeout_ms = 180000};
    static pf_network *network;
    if (!network && pf_network_new(&settings, NULL, 0, &network, NULL) != PF_OK) {
        abort();
    }
    return network;
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    static const pf_origin origin = {.port = 80, .host = "push.example", .text = "http://push.example"};
    if (size == 0) {
        return 0;
    }
    uv_loop_t loop;
    pf_client *client = NULL;
    int ends[2];
    if (uv_loop_init(&loop) != 0 || pf_client_new(&loop, shared_network(), 1, &client, NULL) != PF_OK ||
        socketpair(AF_UNIX, SOCK_STREAM | SOCK_NONBLOCK, 0, ends) != 0) {
        abort();
    }
    pf_socket *sock = pf_socket_new(&loop, ends[0], &(pf_socket_events){0}, NULL);
    pf_conn *conn = pf_conn_new(client, sock, data[0] & 1 ? PF_PROTOCOL_HTTP2 : PF_PROTOCOL_HTTP1,
                                &(pf_conn_options){.origin = &origin, .max_streams = 3});

    pf_request requests[MAX_REQUESTS];
    size_t submitted = 0;
    size_t step = (size_t)data[0] / 2 + 1;
    ended = 0;
    for (size_t at = 1; at < size && conn->state != PF_CONN_CLOSED; at += step) {
        for (; submitted < MAX_REQUESTS && pf_conn_room(conn) > 0; submitted++) {
            requests[submitted] = (pf_request){.method = "POST", .body = PF_STR("body"), .on_done = on_done};
            pf_conn_submit(conn, &requests[submitted], NULL);
        }
        send(ends[1], data + at, MIN(step, size - at), MSG_NOSIGNAL);
        uv_run(&loop, UV_RUN_NOWAIT);
    }
    shutdown(ends[1], SHUT_WR);
    while (conn->state != PF_CONN_CLOSED) {
        uv_run(&loop, UV_RUN_NOWAIT);
    }

    pf_conn_free(conn);
    pf_client_close(client);
    uv_run(&loop, UV_RUN_DEFAULT);
    close(ends[1]);
    int busy = uv_loop_close(&loop);
    assert(!busy && ended == submitted);
    return 0;
}
