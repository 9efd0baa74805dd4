#include "public/report_queue.h"

#include "base/clock.h"
#include "base/log.h"
#include "base/mem.h"
#include "store/engagement.h"

enum {
    MAX_WORDS = 131072,
    ROUND_WORDS = 512,
};

_Static_assert(PF_RECEIPT_JOB_LEN + 1 == PF_JOB_ID_SIZE, "a receipt has a job's id");

struct pf_report_queue {
    pf_store_thread *store_thread;
    pf_mailbox *mailbox;
    const pf_cpu_share *share;
    uv_timer_t rest;
    int64_t round_began_us;
    pf_engagement gathering;
    bool busy, closing;

    pf_task task;
    pf_engagement saving;
};

pf_report_queue *pf_report_queue_new(uv_loop_t *loop, pf_store_thread *store_thread, pf_mailbox *mailbox,
                                     const pf_cpu_share *share)
{
    pf_report_queue *queue = PF_NEW(pf_report_queue);
    queue->store_thread = store_thread;
    queue->mailbox = mailbox;
    queue->share = share;
    uv_timer_init(loop, &queue->rest);
    queue->rest.data = queue;
    return queue;
}

bool pf_report_queue_idle(const pf_report_queue *queue)
{
    return !queue->busy && queue->gathering.words.count + queue->saving.words.count == 0;
}

static void on_closed(uv_handle_t *rest)
{
    pf_report_queue *queue = rest->data;

    pf_engagement_deinit(&queue->gathering);
    free(queue);
}

void pf_report_queue_close(pf_report_queue *queue)
{
    uv_close((uv_handle_t *)&queue->rest, on_closed);
}

bool pf_report_queue_add(pf_report_queue *queue, const pf_receipt *receipt, bool clicked)
{
    if (queue->gathering.words.count >= MAX_WORDS) {
        pf_log_repeated(PF_LOG_WARN, "reports", "dropping a report of a shown or clicked push: the store is behind");
        return false;
    }
    pf_engagement_add(&queue->gathering, receipt->job_id, receipt->index, clicked);
    return true;
}

static pf_err save(pf_task *task, pf_store *store)
{
    return pf_engagement_save(store, &PF_CONTAINER(task, pf_report_queue, task)->saving, &task->why);
}

static void on_rested(uv_timer_t *rest)
{
    pf_report_queue *queue = rest->data;

    queue->busy = false;
    pf_report_queue_flush(queue, queue->closing);
}

static void on_saved(pf_task *task)
{
    pf_report_queue *queue = PF_CONTAINER(task, pf_report_queue, task);

    if (!task->err || queue->closing) {
        pf_engagement_deinit(&queue->saving);
    }
    if (task->err && queue->closing) {
        pf_engagement_deinit(&queue->gathering);
    }
    /* Less than a round's worth waits for the next flush. */
    queue->busy = !task->err && queue->gathering.words.count >= ROUND_WORDS;
    if (queue->busy) {
        bool rests = !queue->closing && !pf_store_thread_shared(queue->store_thread);
        uint64_t rest_ms = rests ? pf_cpu_share_rest_ms(queue->share, pf_monotonic_us() - queue->round_began_us) : 0;
        uv_timer_start(&queue->rest, on_rested, rest_ms, 0);
    }
}

void pf_report_queue_flush(pf_report_queue *queue, bool closing)
{
    queue->closing = closing;
    if (queue->busy || pf_report_queue_idle(queue)) {
        return;
    }
    if (queue->saving.words.count == 0) {
        pf_engagement_move(&queue->saving, &queue->gathering, ROUND_WORDS);
    }
    queue->round_began_us = pf_monotonic_us();
    queue->busy = true;
    queue->task = (pf_task){.run = save, .done = on_saved, .reply_to = queue->mailbox, .alone = true};
    pf_store_thread_post(queue->store_thread, &queue->task);
}
