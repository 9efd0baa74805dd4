/* What all the sockets of a loop share. The group has the input buffers, lends output buffers, and serves the sockets
 * that have work just before the loop polls. So an idle socket owns no buffer and costs the loop nothing. */
#ifndef PF_NET_SOCKET_GROUP_H
#define PF_NET_SOCKET_GROUP_H

#include <openssl/ssl.h>
#include <uv.h>

#include "base/buf.h"
#include "base/list.h"

enum {
    PF_SOCKET_READ_SIZE = 64 * 1024,
    PF_SOCKET_SPARE_BUFFERS = 256, /* HTTP/1.1 fills one for each push of a loop turn */
};

typedef struct {
    pf_list link;
    uv_loop_t *loop;
    size_t socket_count;
    unsigned open_handles;
    uv_prepare_t before_poll;
    uv_idle_t stay_awake; /* active while `due` has members, since one may be added after before_poll has run */
    pf_list due;
    void (*serve)(pf_list *link);
    pf_buf spare[PF_SOCKET_SPARE_BUFFERS];
    size_t spare_count, spare_bytes;
    char received[PF_SOCKET_READ_SIZE];
    char
        decrypted[PF_SOCKET_READ_SIZE + 2 * SSL3_RT_MAX_PLAIN_LENGTH]; /* also fits a record begun in an earlier read */
} pf_socket_group;

/* The loop's group, which lasts until its last socket leaves. `serve` must take the link it is given off its list. */
pf_socket_group *pf_socket_group_join(uv_loop_t *loop, void (*serve)(pf_list *link));
void pf_socket_group_leave(pf_socket_group *group);

/* Has `link`, which is in no list, served before the loop next sleeps. */
void pf_socket_group_schedule(pf_socket_group *group, pf_list *link);

/* Lending gives `buf` a spare buffer if it has no memory, and returns it. Giving back leaves `buf` empty. */
pf_buf *pf_socket_group_lend(pf_socket_group *group, pf_buf *buf);
void pf_socket_group_give_back(pf_socket_group *group, pf_buf *buf);

#endif
