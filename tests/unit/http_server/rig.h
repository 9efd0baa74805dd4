/* A real server and its clients on one thread, so that a test decides when each side moves.
 *
 *   /hello    answers at once                    /echo     answers with the request line and the body
 *   /hold     pauses, and becomes `rig.held`     /stream   streams `rig.stream_len` bytes of rig_pattern()
 *   /abort    begins a response and breaks off   /split    tries to put a line break in a header */
#ifndef PF_TESTS_SERVER_RIG_H
#define PF_TESTS_SERVER_RIG_H

#include "http_server/server.h"
#include "support/suite.h"

typedef struct {
    uv_loop_t loop;
    pf_server *server;
    bool closing, closed;
    unsigned requests, closes;
    pf_exchange *held;   /* until it closes */
    uint64_t held_bytes; /* of body delivered to /hold */
    uint64_t stream_len, streamed;
} server_rig;

extern server_rig rig;

void rig_start(pf_server_options options);
void rig_close_server(int64_t grace_ms);

/* Closes the server, and checks that every request was closed and nothing is left on the loop. */
void rig_stop(void);

/* One turn of the loop, which waits a moment if there is nothing to do. */
void rig_turn(void);
void rig_run_for(int64_t ms);

#define rig_until(condition) \
    while (!(condition)) { \
        rig_turn(); \
    }

char rig_pattern(uint64_t offset);

typedef struct {
    int fd;
    pf_buf received;
    bool ended;
    int error; /* how it ended, or 0 for an orderly close */
} rig_client;

rig_client rig_connect(void);
void rig_disconnect(rig_client *client);

/* Runs the loop until the kernel has taken it all. */
void rig_send(rig_client *client, pf_str bytes);

/* Sends `block` again and again until the server has stopped taking it, or `limit` is reached. Returns how much. */
size_t rig_flood(rig_client *client, pf_str block, size_t limit);

/* Runs the loop once, and reads what has come. */
void rig_receive(rig_client *client);

/* Each returns all that has been received. Expecting fails if the connection ends first. */
const char *rig_expect(rig_client *client, const char *text);
const char *rig_read_to_end(rig_client *client);

#endif
