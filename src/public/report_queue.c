#include "public/report_queue.h"

#include "base/log.h"
#include "base/mem.h"
#include "store/engagement.h"

enum {
    MAX_WORDS = 32768
};

_Static_assert(PF_RECEIPT_JOB_LEN + 1 == PF_JOB_ID_SIZE, "a receipt has a job's id");

struct pf_report_queue {
    pf_store_thread *store_thread;
    pf_mailbox *mailbox;
    pf_engagement gathering;
    bool busy, closing;

    pf_task task;
    pf_engagement saving;
};

pf_report_queue *pf_report_queue_new(pf_store_thread *store_thread, pf_mailbox *mailbox)
{
    pf_report_queue *queue = PF_NEW(pf_report_queue);
    queue->store_thread = store_thread;
    queue->mailbox = mailbox;
    return queue;
}

bool pf_report_queue_idle(const pf_report_queue *queue)
{
    return !queue->busy && queue->gathering.words.count + queue->saving.words.count == 0;
}

void pf_report_queue_free(pf_report_queue *queue)
{
    free(queue);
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

static void on_saved(pf_task *task)
{
    pf_report_queue *queue = PF_CONTAINER(task, pf_report_queue, task);

    queue->busy = false;
    if (!task->err || queue->closing) {
        pf_engagement_deinit(&queue->saving);
    }
}

void pf_report_queue_flush(pf_report_queue *queue, bool closing)
{
    queue->closing = closing;
    if (queue->busy || pf_report_queue_idle(queue)) {
        return;
    }
    if (queue->saving.words.count == 0) {
        queue->saving = queue->gathering;
        queue->gathering = (pf_engagement){0};
    }
    queue->busy = true;
    queue->task = (pf_task){.run = save, .done = on_saved, .reply_to = queue->mailbox, .alone = true};
    pf_store_thread_post(queue->store_thread, &queue->task);
}
