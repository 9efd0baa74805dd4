/* Everything a client can say to the sink, and so to the HTTP server under it. The first byte chooses the profile and
 * how the rest is cut into reads. */
#include <arpa/inet.h>
#include <assert.h>
#include <errno.h>
#include <unistd.h>

#include "base/mem.h"
#include "fuzz.h"
#include "sink/sink.h"

static int connect_to(const pf_sink *sink)
{
    uint64_t port = 0;
    pf_str_to_u64(pf_str_of(strrchr(pf_sink_origin(sink), ':') + 1), &port);
    struct sockaddr_in address = {
        .sin_family = AF_INET, .sin_port = htons((uint16_t)port), .sin_addr = {htonl(INADDR_LOOPBACK)}};
    int fd = socket(AF_INET, SOCK_STREAM, 0);

    setsockopt(fd, IPPROTO_TCP, TCP_NODELAY, &(int){1}, sizeof(int));
    /* Closing with a reset leaves no port in TIME_WAIT. */
    setsockopt(fd, SOL_SOCKET, SO_LINGER, &(struct linger){.l_onoff = 1}, sizeof(struct linger));
    /* libFuzzer's alarm can interrupt the wait, and the connection is then made all the same. */
    if (connect(fd, (struct sockaddr *)&address, sizeof address) != 0 && errno != EINTR) {
        abort();
    }
    return fd;
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    static const char *const profiles[] = {"rfc", "fcm", "mozilla", "apple"};

    if (size == 0) {
        return 0;
    }
    uv_loop_t loop;
    uv_loop_init(&loop);
    pf_sink *sink;
    pf_sink_options options = {
        .plain = true, .keep = 4, .track = true, .profile = pf_profile_find(profiles[data[0] % 4])};
    if (pf_sink_start(&loop, &options, &sink, NULL) != PF_OK) {
        abort();
    }

    int fd = connect_to(sink);
    size_t step = 1 + size / (1U + data[0] / 4U);
    for (size_t offset = 1; offset < size; offset += step) {
        send(fd, data + offset, MIN(step, size - offset), MSG_DONTWAIT | MSG_NOSIGNAL);
        uv_run(&loop, UV_RUN_NOWAIT);
    }
    for (int turn = 0; turn < 3; turn++) {
        uv_run(&loop, UV_RUN_NOWAIT);
    }
    close(fd);

    pf_sink_counts counts = pf_sink_get_counts(sink);
    assert(counts.accepted <= counts.requests && counts.distinct + counts.repeated <= counts.accepted);
    pf_sink_close(sink, NULL, NULL);
    uv_run(&loop, UV_RUN_DEFAULT);
    if (uv_loop_close(&loop) != 0) {
        abort();
    }
    return 0;
}
