/* Puts a server on loopback at a distance.
 *
 *     delay_proxy PORT ROUND_TRIP_US
 *
 * Prints the port that it listens on, and passes each connection on to PORT, with half the delay in each direction.
 * Each direction has a thread, since an event loop's timers are no finer than a millisecond. */
#include <arpa/inet.h>
#include <netinet/tcp.h>
#include <poll.h>
#include <pthread.h>
#include <signal.h>
#include <stdio.h>
#include <sys/prctl.h>
#include <unistd.h>

#include "base/clock.h"
#include "base/file.h"
#include "base/list.h"

enum {
    READ_BYTES = 256 * 1024,
    WINDOW_BYTES = 8 * 1024 * 1024, /* the most that is on its way */
};

typedef struct {
    pf_list link;
    int64_t due_us;
    size_t len;
    char bytes[];
} chunk;

typedef struct {
    int from, to;
    pf_list chunks;
    size_t held;
    char buffer[READ_BYTES];
} direction;

static int64_t one_way_us;

static bool take_in(direction *self)
{
    ssize_t len = read(self->from, self->buffer, sizeof self->buffer);
    if (len > 0) {
        chunk *next = pf_realloc(NULL, 1, sizeof *next + (size_t)len);
        next->due_us = pf_monotonic_us() + one_way_us;
        next->len = (size_t)len;
        memcpy(next->bytes, self->buffer, next->len);
        pf_list_append(&self->chunks, &next->link);
        self->held += next->len;
    }
    return len > 0;
}

static void *carry(void *context)
{
    direction *self = context;
    for (bool open = true; open || self->held > 0;) {
        chunk *first = self->held > 0 ? PF_CONTAINER(self->chunks.next, chunk, link) : NULL;
        int64_t wait_us = first ? first->due_us - pf_monotonic_us() : 0;
        if (first && wait_us <= 0) {
            open &= pf_write_all(self->to, (pf_str){first->bytes, first->len});
            self->held -= first->len;
            free(PF_CONTAINER(pf_list_pop(&self->chunks), chunk, link));
            continue;
        }
        struct pollfd input = {.fd = open && self->held < WINDOW_BYTES ? self->from : -1, .events = POLLIN};
        struct timespec wait = {wait_us / 1000000, wait_us % 1000000 * 1000};
        if (ppoll(&input, 1, first ? &wait : NULL, NULL) > 0) {
            open = take_in(self);
        }
    }
    shutdown(self->to, SHUT_WR);
    close(self->from);
    close(self->to);
    free(self);
    return NULL;
}

static void start_direction(int from, int to)
{
    setsockopt(to, IPPROTO_TCP, TCP_NODELAY, &(int){1}, sizeof(int));
    direction *self = PF_NEW(direction);
    self->from = dup(from);
    self->to = dup(to);
    pf_list_init(&self->chunks);
    pthread_t thread;
    if (pthread_create(&thread, NULL, carry, self) != 0) {
        abort();
    }
    pthread_detach(thread);
}

int main(int argc, char **argv)
{
    uint64_t port;
    uint64_t round_trip_us;
    if (argc != 3 || !pf_str_to_u64(pf_str_of(argv[1]), &port) || port > UINT16_MAX ||
        !pf_str_to_u64(pf_str_of(argv[2]), &round_trip_us)) {
        fputs("usage: delay_proxy PORT ROUND_TRIP_US\n", stderr);
        return 2;
    }
    one_way_us = (int64_t)(round_trip_us / 2);
    signal(SIGPIPE, SIG_IGN);
    prctl(PR_SET_TIMERSLACK, 1000);

    struct sockaddr_in address = {.sin_family = AF_INET, .sin_addr.s_addr = htonl(INADDR_LOOPBACK)};
    socklen_t len = sizeof address;
    int listener = socket(AF_INET, SOCK_STREAM, 0);
    if (bind(listener, (struct sockaddr *)&address, len) != 0 || listen(listener, 64) != 0 ||
        getsockname(listener, (struct sockaddr *)&address, &len) != 0) {
        perror("delay_proxy");
        return 1;
    }
    fprintf(stderr, "listening on %u\n", ntohs(address.sin_port));

    address.sin_port = htons((uint16_t)port);
    for (int client; (client = accept(listener, NULL, NULL)) >= 0; close(client)) {
        int server = socket(AF_INET, SOCK_STREAM, 0);
        if (connect(server, (struct sockaddr *)&address, len) == 0) {
            start_direction(client, server);
            start_direction(server, client);
        }
        close(server);
    }
    perror("delay_proxy");
    return 1;
}
