#include "server/watch.h"

#include <pthread.h>

enum {
    MAX_UNREAD = 256
};

struct pf_watch {
    pf_store_thread *store_thread;
    pf_store_listener listener;
    uv_async_t bell;
    void (*on_finished)(void *context, int64_t job_seq);
    void *context;

    pthread_mutex_t lock;
    int64_t unread[MAX_UNREAD];
    size_t unread_count;
};

static void on_event(void *context, pf_store_event event, int64_t job_seq)
{
    pf_watch *watch = context;
    if (event != PF_EVENT_FINISHED) {
        return;
    }
    pthread_mutex_lock(&watch->lock);
    if (watch->unread_count == MAX_UNREAD) {
        /* "Any job" stands in for them all. */
        watch->unread_count = 0;
        job_seq = 0;
    }
    watch->unread[watch->unread_count++] = job_seq;
    pthread_mutex_unlock(&watch->lock);
    uv_async_send(&watch->bell);
}

static void on_bell(uv_async_t *bell)
{
    pf_watch *watch = bell->data;
    int64_t seqs[MAX_UNREAD];

    pthread_mutex_lock(&watch->lock);
    size_t count = watch->unread_count;
    memcpy(seqs, watch->unread, count * sizeof seqs[0]);
    watch->unread_count = 0;
    pthread_mutex_unlock(&watch->lock);

    for (size_t i = 0; i < count; i++) {
        watch->on_finished(watch->context, seqs[i]);
    }
}

pf_watch *pf_watch_new(uv_loop_t *loop, pf_store_thread *store_thread,
                       void (*on_finished)(void *context, int64_t job_seq), void *context)
{
    pf_watch *watch = PF_NEW(pf_watch);
    watch->store_thread = store_thread;
    watch->on_finished = on_finished;
    watch->context = context;
    watch->listener = (pf_store_listener){.on_event = on_event, .context = watch};
    pthread_mutex_init(&watch->lock, NULL);
    uv_async_init(loop, &watch->bell, on_bell);
    watch->bell.data = watch;
    pf_store_thread_listen(store_thread, &watch->listener);
    return watch;
}

static void on_closed(uv_handle_t *bell)
{
    pf_watch *watch = bell->data;
    pthread_mutex_destroy(&watch->lock);
    free(watch);
}

void pf_watch_close(pf_watch *watch)
{
    pf_store_thread_unlisten(watch->store_thread, &watch->listener);
    uv_close((uv_handle_t *)&watch->bell, on_closed);
}
