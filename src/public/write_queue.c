#include "public/write_queue.h"

#include "base/clock.h"
#include "base/map.h"
#include "base/mem.h"

enum {
    MAX_WAITING = 2048,
    KEPT_FOR_LEAVING = 256,
    MAX_USER_WAITING = 64, /* each takes a round, so one user could otherwise keep the queue full */
    ROUND_WRITES = PF_MANY_ENDPOINTS,
};

struct pf_write_queue {
    pf_list_writer *writer;
    const pf_cpu_share *share;
    bool rests;
    uv_timer_t timer;
    pf_list waiting;
    size_t waiting_count, writing_count;
    int64_t round_began_us;
};

static void start_round(uv_timer_t *timer);

static void on_written(pf_list_write *list_write)
{
    pf_queued_write *write = PF_CONTAINER(list_write, pf_queued_write, write);
    pf_write_queue *queue = write->queue;

    write->done(write);
    if (--queue->writing_count == 0) {
        int64_t took_us = pf_monotonic_us() - queue->round_began_us;
        uv_timer_start(&queue->timer, start_round, queue->rests ? pf_cpu_share_rest_ms(queue->share, took_us) : 0, 0);
    }
}

static void start_round(uv_timer_t *timer)
{
    pf_write_queue *queue = timer->data;
    pf_map users = {0};

    queue->round_began_us = pf_monotonic_us();
    for (pf_list *link = queue->waiting.next, *next; link != &queue->waiting && queue->writing_count < ROUND_WRITES;
         link = next) {
        pf_queued_write *write = PF_CONTAINER(link, pf_queued_write, link);
        next = link->next;
        if (write->user.len > 0) {
            if (pf_map_get(&users, write->user)) {
                continue;
            }
            pf_map_put(&users, write->user, write);
        }
        pf_list_remove(link);
        queue->waiting_count--;
        queue->writing_count++;
        pf_list_writer_post(queue->writer, &write->write);
    }
    pf_map_deinit(&users);
}

pf_write_queue *pf_write_queue_new(uv_loop_t *loop, pf_store_thread *store_thread, pf_mailbox *mailbox,
                                   const pf_cpu_share *share)
{
    pf_write_queue *queue = PF_NEW(pf_write_queue);

    queue->writer = pf_list_writer_new(store_thread, mailbox);
    queue->share = share;
    queue->rests = !pf_store_thread_shared(store_thread);
    uv_timer_init(loop, &queue->timer);
    queue->timer.data = queue;
    pf_list_init(&queue->waiting);
    return queue;
}

static void on_closed(uv_handle_t *timer)
{
    free(timer->data);
}

void pf_write_queue_close(pf_write_queue *queue)
{
    pf_list_writer_free(queue->writer);
    uv_close((uv_handle_t *)&queue->timer, on_closed);
}

static size_t count_waiting(const pf_write_queue *queue, pf_str user)
{
    size_t count = 0;
    PF_LIST_EACH (link, &queue->waiting) {
        count += pf_str_eq(PF_CONTAINER(link, pf_queued_write, link)->user, user);
    }
    return count;
}

bool pf_write_queue_post(pf_write_queue *queue, pf_queued_write *write)
{
    if (queue->waiting_count >= MAX_WAITING + (write->leaves ? KEPT_FOR_LEAVING : 0) ||
        (write->user.len > 0 && count_waiting(queue, write->user) >= MAX_USER_WAITING)) {
        return false;
    }
    write->queue = queue;
    write->write.done = on_written;
    pf_list_append(&queue->waiting, &write->link);
    queue->waiting_count++;
    if (queue->writing_count == 0 && !uv_is_active((uv_handle_t *)&queue->timer)) {
        uv_timer_start(&queue->timer, start_round, 0, 0);
    }
    return true;
}
