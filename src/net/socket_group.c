#include "net/socket_group.h"

#include <pthread.h>

enum {
    MAX_SPARE_CAPACITY = 512 * 1024,
    MAX_SPARE_BYTES = 8 * 1024 * 1024,
};

static pthread_mutex_t groups_lock = PTHREAD_MUTEX_INITIALIZER;
static pf_list groups = {&groups, &groups};

static void on_awake(uv_idle_t *handle)
{
    (void)handle;
}

static void on_before_poll(uv_prepare_t *handle)
{
    pf_socket_group *group = handle->data;

    /* Work added meanwhile waits for the next turn, so that a busy writer cannot keep the loop from reading. */
    pf_list turn;
    pf_list_init(&turn);
    pf_list_splice(&turn, &group->due);
    while (!pf_list_empty(&turn)) {
        group->serve(turn.next);
    }
    if (pf_list_empty(&group->due)) {
        uv_prepare_stop(&group->before_poll);
        uv_idle_stop(&group->stay_awake);
    }
}

pf_socket_group *pf_socket_group_join(uv_loop_t *loop, void (*serve)(pf_list *link))
{
    pf_socket_group *group = NULL;

    pthread_mutex_lock(&groups_lock);
    PF_LIST_EACH (link, &groups) {
        if (PF_CONTAINER(link, pf_socket_group, link)->loop == loop) {
            group = PF_CONTAINER(link, pf_socket_group, link);
        }
    }
    if (!group) {
        group = PF_NEW(pf_socket_group);
        group->loop = loop;
        group->serve = serve;
        group->open_handles = 2;
        uv_prepare_init(loop, &group->before_poll);
        uv_idle_init(loop, &group->stay_awake);
        group->before_poll.data = group;
        group->stay_awake.data = group;
        pf_list_init(&group->due);
        pf_list_append(&groups, &group->link);
    }
    pthread_mutex_unlock(&groups_lock);

    group->socket_count++;
    return group;
}

static void on_group_handle_closed(uv_handle_t *handle)
{
    pf_socket_group *group = handle->data;

    if (--group->open_handles == 0) {
        for (size_t i = 0; i < group->spare_count; i++) {
            pf_buf_deinit(&group->spare[i]);
        }
        free(group);
    }
}

void pf_socket_group_leave(pf_socket_group *group)
{
    if (--group->socket_count == 0) {
        pthread_mutex_lock(&groups_lock);
        pf_list_remove(&group->link);
        pthread_mutex_unlock(&groups_lock);
        uv_close((uv_handle_t *)&group->before_poll, on_group_handle_closed);
        uv_close((uv_handle_t *)&group->stay_awake, on_group_handle_closed);
    }
}

pf_buf *pf_socket_group_lend(pf_socket_group *group, pf_buf *buf)
{
    if (!buf->ptr && group->spare_count > 0) {
        *buf = group->spare[--group->spare_count];
        group->spare_bytes -= buf->capacity;
    }
    return buf;
}

void pf_socket_group_give_back(pf_socket_group *group, pf_buf *buf)
{
    if (buf->ptr && group->spare_count < PF_SOCKET_SPARE_BUFFERS && buf->capacity <= MAX_SPARE_CAPACITY &&
        group->spare_bytes + buf->capacity <= MAX_SPARE_BYTES) {
        group->spare_bytes += buf->capacity;
        group->spare[group->spare_count++] = (pf_buf){buf->ptr, 0, buf->capacity};
        *buf = (pf_buf){0};
    } else {
        pf_buf_deinit(buf);
    }
}

void pf_socket_group_schedule(pf_socket_group *group, pf_list *link)
{
    pf_list_append(&group->due, link);
    uv_prepare_start(&group->before_poll, on_before_poll);
    uv_idle_start(&group->stay_awake, on_awake);
}
