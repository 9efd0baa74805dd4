#include "net/socket_group.h"

#include <pthread.h>

enum {
    MAX_SPARE_CAPACITY = 512 * 1024
};

static pthread_mutex_t hubs_lock = PTHREAD_MUTEX_INITIALIZER;
static pf_list hubs = {&hubs, &hubs};

static void on_awake(uv_idle_t *handle)
{
    (void)handle;
}

static void on_before_poll(uv_prepare_t *handle)
{
    pf_channel_hub *hub = handle->data;

    /* Work added meanwhile waits for the next turn, so that a busy writer cannot keep the loop from reading. */
    pf_list turn;
    pf_list_init(&turn);
    pf_list_splice(&turn, &hub->due);
    while (!pf_list_empty(&turn)) {
        hub->serve(turn.next);
    }
    if (pf_list_empty(&hub->due)) {
        uv_prepare_stop(&hub->before_poll);
        uv_idle_stop(&hub->stay_awake);
    }
}

pf_channel_hub *pf_channel_hub_join(uv_loop_t *loop, void (*serve)(pf_list *link))
{
    pf_channel_hub *hub = NULL;

    pthread_mutex_lock(&hubs_lock);
    PF_LIST_EACH (link, &hubs) {
        if (PF_CONTAINER(link, pf_channel_hub, link)->loop == loop) {
            hub = PF_CONTAINER(link, pf_channel_hub, link);
        }
    }
    if (!hub) {
        hub = PF_NEW(pf_channel_hub);
        hub->loop = loop;
        hub->serve = serve;
        hub->open_handles = 2;
        uv_prepare_init(loop, &hub->before_poll);
        uv_idle_init(loop, &hub->stay_awake);
        hub->before_poll.data = hub;
        hub->stay_awake.data = hub;
        pf_list_init(&hub->due);
        pf_list_append(&hubs, &hub->link);
    }
    pthread_mutex_unlock(&hubs_lock);

    hub->channel_count++;
    return hub;
}

static void on_hub_handle_closed(uv_handle_t *handle)
{
    pf_channel_hub *hub = handle->data;

    if (--hub->open_handles == 0) {
        for (size_t i = 0; i < hub->spare_count; i++) {
            pf_buf_deinit(&hub->spare[i]);
        }
        free(hub);
    }
}

void pf_channel_hub_leave(pf_channel_hub *hub)
{
    if (--hub->channel_count == 0) {
        pthread_mutex_lock(&hubs_lock);
        pf_list_remove(&hub->link);
        pthread_mutex_unlock(&hubs_lock);
        uv_close((uv_handle_t *)&hub->before_poll, on_hub_handle_closed);
        uv_close((uv_handle_t *)&hub->stay_awake, on_hub_handle_closed);
    }
}

void pf_channel_hub_add(pf_channel_hub *hub, pf_buf *buf, pf_str bytes)
{
    if (!buf->ptr && hub->spare_count > 0) {
        *buf = hub->spare[--hub->spare_count];
    }
    pf_buf_add_str(buf, bytes);
}

void pf_channel_hub_give_back(pf_channel_hub *hub, pf_buf *buf)
{
    if (buf->ptr && hub->spare_count < PF_CHANNEL_SPARE_BUFFERS && buf->capacity <= MAX_SPARE_CAPACITY) {
        hub->spare[hub->spare_count++] = (pf_buf){buf->ptr, 0, buf->capacity};
        *buf = (pf_buf){0};
    } else {
        pf_buf_deinit(buf);
    }
}

void pf_channel_hub_schedule(pf_channel_hub *hub, pf_list *link)
{
    pf_list_append(&hub->due, link);
    uv_prepare_start(&hub->before_poll, on_before_poll);
    uv_idle_start(&hub->stay_awake, on_awake);
}
