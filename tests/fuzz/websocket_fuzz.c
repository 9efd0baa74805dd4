/* What a peer can send on a WebSocket: a browser's frames, or a server's answer to the handshake. The first byte
 * chooses the side, and how the rest is cut into reads. Messages are echoed, and "x" closes from inside the callback.
 */
#include <assert.h>
#include <sys/socket.h>
#include <unistd.h>

#include "base/mem.h"
#include "fuzz.h"
#include "websocket/websocket.h"

static void hang_up(pf_websocket **websocket)
{
    assert(*websocket);
    pf_websocket_close(*websocket, PF_CLOSE_NORMAL, "");
    *websocket = NULL;
}

static void on_open(void *context)
{
    (void)context;
    abort(); /* the input cannot know our random key */
}

static void on_message(void *context, pf_str text)
{
    pf_websocket **websocket = context;

    assert(text.len <= PF_WEBSOCKET_MAX_MESSAGE_LEN && pf_utf8_valid(text));
    pf_websocket_send(*websocket, text);
    if (pf_str_is(text, "x")) {
        hang_up(websocket);
    }
}

static void on_end(void *context, const char *cause)
{
    assert(cause[0]);
    hang_up(context);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    static const pf_websocket_events events = {on_open, on_message, on_end};
    static uv_loop_t loop;
    int fds[2];

    if (size == 0) {
        return 0;
    }
    if ((!loop.data && uv_loop_init(&loop) != 0) || socketpair(AF_UNIX, SOCK_STREAM | SOCK_NONBLOCK, 0, fds) != 0) {
        abort();
    }
    loop.data = &loop;
    pf_socket *sock = pf_must(pf_socket_new(&loop, fds[0], &(pf_socket_events){0}, NULL));
    pf_handshake_request request = {.authority = PF_STR("a"), .target = PF_STR("/")};
    pf_websocket *websocket;
    websocket = data[0] % 2 ? pf_websocket_connect(sock, &request, &events, &websocket)
                            : pf_websocket_serve(sock, &events, &websocket);

    size_t step = 1 + size / (1U + data[0] / 2U);
    for (size_t offset = 1; offset < size; offset += step) {
        send(fds[1], data + offset, MIN(step, size - offset), MSG_NOSIGNAL);
        uv_run(&loop, UV_RUN_NOWAIT);
    }
    close(fds[1]);
    uv_run(&loop, UV_RUN_DEFAULT);
    assert(!websocket);
    return 0;
}
