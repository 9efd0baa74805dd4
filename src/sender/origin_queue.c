#include "sender/origin_queue.h"

#include <assert.h>

#include "base/log.h"
#include "sender/retry.h"
#include "webpush/screen.h"

enum {
    REVIEW_PERIOD_US = 250000,
    MAX_BOUNCES = 200,
    /* An origin that has turned everything away this many times running is not going to process it. */
    MAX_ROUNDS_UNANSWERED = 8,
    /* ntfy's answer for a subscription that nobody listens to. It is retried, but shows that the origin is working. */
    CODE_NO_SUBSCRIBER = 507,
};

static const pf_verdict expired = {.status = PF_EXPIRED, .detail = PF_EXPIRED_UNSENT};

void pf_origin_queue_init(pf_origin_queue *queue, pf_origin_limits *limits, pf_outbox *outbox)
{
    *queue = (pf_origin_queue){.limits = limits, .outbox = outbox};
    pf_send_queue_init(&queue->queue);
}

static void give_up_probe(pf_origin_queue *queue)
{
    if (queue->probe_claimed) {
        queue->probe_claimed = false;
        pf_origin_limits_end_probe(queue->limits);
    }
}

void pf_origin_queue_deinit(pf_origin_queue *queue)
{
    assert(queue->slices == 0 && queue->answers.count == 0);
    give_up_probe(queue);
    pf_send_queue_deinit(&queue->queue);
}

/* Outcomes. */

static void note_if_drained(pf_origin_queue *queue, pf_slice *slice)
{
    if (slice->waiting_count == 0 && !slice->drained) {
        slice->drained = true;
        pf_list_append(&queue->outbox->drained, &slice->outbox_link);
        queue->outbox->urgent = true;
    }
}

static void hand_back(pf_origin_queue *queue, pf_delivery *delivery, int64_t now_us)
{
    pf_slice *slice = delivery->slice;

    delivery->ended_us = now_us;
    pf_list_append(&queue->outbox->deliveries, &delivery->link);
    note_if_drained(queue, slice);
    if (--slice->unfinished == 0) {
        queue->slices--;
        queue->outbox->urgent = true;
    }
}

/* A row pays an attempt for a request or a pending verdict, unless `level` says otherwise: see pf_setback. */
static void record(pf_origin_queue *queue, pf_delivery *delivery, const pf_verdict *verdict, unsigned code,
                   unsigned level, int64_t now_us)
{
    const pf_send_job *job = delivery->slice->job;
    pf_status status = verdict->status;

    level = job->ttl_s > 0 ? level : 0;
    if (level == 0 && (delivery->sent_ns != 0 || status == PF_PENDING)) {
        delivery->attempts++;
    }
    if (status == PF_PENDING) {
        pf_setback setback = {
            delivery->attempts,
            verdict->retry_after_ms,
            delivery->slice->jitter,
            job->ttl_s,
            delivery->slice->started_us / 1000,
            level,
        };
        int64_t due_ms = 0;
        status = pf_retry_plan(&queue->limits->dispatch->retry, &setback, now_us / 1000, &due_ms);
        delivery->due_us = due_ms * 1000;
    }
    /* A row that expires between attempts keeps the story of its last one. */
    if (verdict->status != PF_EXPIRED || delivery->reason == PF_REASON_NONE) {
        delivery->code = (uint16_t)code;
        delivery->reason = (uint8_t)verdict->reason;
        free(delivery->detail);
        delivery->detail = verdict->detail[0] ? pf_strdup(verdict->detail) : NULL;
    }
    delivery->status = (uint8_t)status;
    delivery->changed = true;
    atomic_fetch_add_explicit(&delivery->slice->identity->results[status], 1, memory_order_relaxed);
    if (status == PF_PENDING) {
        queue->counters.retries++;
    } else {
        queue->counters.results[status]++;
    }
    hand_back(queue, delivery, now_us);
}

static void settle_waiting(pf_origin_queue *queue, pf_delivery *delivery, const pf_verdict *verdict, unsigned code,
                           int64_t now_us)
{
    pf_send_queue_remove(&queue->queue, delivery);
    record(queue, delivery, verdict, code, 0, now_us);
}

/* Waiting rows. */

/* One look at every slice. */
typedef struct {
    pf_origin_queue *queue;
    int64_t now_us;
    const pf_verdict *verdict;
} sweep;

static void settle_slice(void *context, pf_slice *slice)
{
    const sweep *s = context;
    PF_LIST_EACH (link, &slice->waiting) {
        settle_waiting(s->queue, PF_CONTAINER(link, pf_delivery, link), s->verdict, 0, s->now_us);
    }
}

static void return_if_recalled(void *context, pf_slice *slice)
{
    const sweep *s = context;
    while (slice->recalled && slice->waiting_count > 0) {
        pf_delivery *delivery = PF_CONTAINER(slice->waiting.next, pf_delivery, link);
        pf_send_queue_remove(&s->queue->queue, delivery);
        hand_back(s->queue, delivery, s->now_us);
    }
}

/* Expires the slice's rows, or charges them for trouble that they need not be sent to find. */
static void review_slice(void *context, pf_slice *slice)
{
    const sweep *s = context;
    pf_fault_record fault;

    if (s->now_us >= pf_send_job_expiry_us(slice->job, slice->started_us)) {
        settle_slice(&(sweep){s->queue, s->now_us, &expired}, slice);
    } else if (pf_origin_limits_charges(slice, s->now_us, &fault)) {
        PF_LIST_EACH (link, &slice->waiting) {
            pf_delivery *delivery = PF_CONTAINER(link, pf_delivery, link);
            if (delivery->due_us <= fault.confirmed_us) {
                settle_waiting(s->queue, delivery, &fault.verdict, fault.code, s->now_us);
            }
        }
    }
}

static void screen_slice(pf_origin_queue *queue, pf_slice *slice, pf_keyring *keyring, int64_t now_us)
{
    pf_service service = pf_service_of(queue->limits->origin.host);
    pf_str identity = pf_str_of(slice->identity->name);
    bool unknown = keyring && slice->own_identity && !pf_keyring_has(keyring, identity);
    pf_verdict verdict;

    PF_LIST_EACH (link, &slice->waiting) {
        pf_delivery *delivery = PF_CONTAINER(link, pf_delivery, link);
        bool sendable = pf_recipient_screen(&delivery->to, slice->job->payload.ptr != NULL, service, &verdict);
        if (sendable && unknown) {
            pf_verdict_unknown_identity(&verdict, identity);
        }
        if (!sendable || unknown) {
            settle_waiting(queue, delivery, &verdict, 0, now_us);
        }
    }
}

void pf_origin_queue_add(pf_origin_queue *queue, pf_slice *slice, pf_keyring *keyring, int64_t now_us)
{
    sweep s = {queue, now_us, NULL};

    slice->queue = queue;
    queue->slices++;
    pf_send_queue_add(&queue->queue, slice);
    return_if_recalled(&s, slice);
    screen_slice(queue, slice, keyring, now_us);
    review_slice(&s, slice);
}

void pf_origin_queue_check_recalls(pf_origin_queue *queue, int64_t now_us)
{
    pf_send_queue_each(&queue->queue, return_if_recalled, &(sweep){queue, now_us, NULL});
}

/* Sending. */

void pf_origin_queue_flush(pf_origin_queue *queue, int64_t now_us)
{
    if (queue->answers.count > 0) {
        pf_origin_limits_answered(&queue->answers, now_us);
        queue->answers = (pf_answers){0};
    }
}

/* An origin that is down, or has no stream free, books none of a job's rate: other origins can use it. */
static size_t count_allowed(pf_origin_queue *queue, bool has_room, int64_t now_us, int64_t *wake_us)
{
    pf_origin_limits *limits = queue->limits;
    size_t allowed = queue->queue.waiting;

    if (!limits->down) {
        give_up_probe(queue);
    } else if (allowed > 0) {
        int64_t again_us = INT64_MAX;
        if (!queue->probe_claimed && (queue->probe || !pf_origin_limits_claim_probe(limits, now_us, &again_us))) {
            *wake_us = MIN(*wake_us, again_us);
            return 0;
        }
        queue->probe_claimed = true;
        allowed = 1;
    }
    if (!pf_send_queue_ready(&queue->queue, has_room, now_us, wake_us)) {
        return 0;
    }
    double rate = pf_origin_limits_configured_rate(limits);
    if (rate > 0 && (allowed = pf_pace_allow(&limits->pace, &queue->credit, rate, allowed, now_us)) == 0) {
        *wake_us = MIN(*wake_us, queue->credit.from_us);
    }
    return allowed;
}

size_t pf_origin_queue_ready(pf_origin_queue *queue, bool has_room, int64_t now_us, int64_t *wake_us)
{
    pf_origin_queue_flush(queue, now_us);
    unsigned confirmations = queue->limits->confirmations;
    if (now_us >= queue->review_due_us || confirmations != queue->confirmations) {
        queue->review_due_us = now_us + REVIEW_PERIOD_US;
        queue->confirmations = confirmations;
        pf_send_queue_each(&queue->queue, review_slice, &(sweep){queue, now_us, NULL});
    }
    *wake_us = queue->queue.waiting > 0 ? now_us + PF_LONGEST_SLEEP_US : INT64_MAX;
    size_t allowed = count_allowed(queue, has_room, now_us, wake_us);
    if (allowed == 0) {
        give_up_probe(queue);
    }
    return allowed;
}

/* Neighbouring rows often fail alike, as when they are the oldest in a table. Probing with the next in line could pass
 * them off as an outage, so probes are spread over the slice, by steps of the golden ratio. */
static pf_delivery *choose_row(pf_origin_queue *queue, const pf_slice *slice)
{
    pf_list *link = slice->waiting.next;

    if (queue->probe_claimed) {
        queue->probe_spot += 0x9e3779b9;
        for (uint64_t skip = (uint64_t)queue->probe_spot * slice->waiting_count >> 32; skip > 0; skip--) {
            link = link->next;
        }
    }
    return PF_CONTAINER(link, pf_delivery, link);
}

/* False, having settled or postponed the row, if it may not go after all. */
static bool admit(pf_origin_queue *queue, pf_delivery *delivery, int64_t now_us)
{
    int64_t expiry_us = pf_send_job_expiry_us(delivery->slice->job, delivery->slice->started_us);
    int64_t hold_us = pf_origin_limits_hold(queue->limits, delivery->to.endpoint, delivery->slice->turned_away, now_us);

    if (MAX(now_us, hold_us) >= expiry_us || (hold_us > now_us && delivery->slice->job->ttl_s == 0)) {
        settle_waiting(queue, delivery, &expired, 0, now_us);
    } else if (hold_us > now_us) {
        pf_send_queue_remove(&queue->queue, delivery);
        delivery->due_us = hold_us + 1000; /* the store keeps milliseconds */
        delivery->changed = true;
        hand_back(queue, delivery, now_us);
    } else {
        return true;
    }
    return false;
}

pf_delivery *pf_origin_queue_take(pf_origin_queue *queue, int64_t now_us)
{
    for (pf_slice *slice; (slice = pf_send_queue_next(&queue->queue, now_us));) {
        pf_delivery *delivery = choose_row(queue, slice);
        if (!admit(queue, delivery, now_us)) {
            continue;
        }
        pf_send_queue_take(&queue->queue, delivery, queue->probe_claimed, now_us);
        note_if_drained(queue, slice);
        if (queue->probe_claimed) {
            queue->probe_claimed = false;
            queue->probe = delivery;
        }
        queue->credit.messages -= queue->credit.messages > 0;
        queue->in_flight++;
        delivery->sent_ns = queue->last_sent_ns = MAX(now_us * 1000, queue->last_sent_ns + 1);
        return delivery;
    }
    return NULL;
}

/* Replies. */

static void end_flight(pf_origin_queue *queue, const pf_delivery *delivery)
{
    queue->in_flight--;
    if (queue->probe == delivery) {
        queue->probe = NULL;
        pf_origin_limits_end_probe(queue->limits);
    }
}

static void note_answer(pf_origin_queue *queue, const pf_delivery *delivery, int64_t now_us)
{
    pf_answers *answers = &queue->answers;
    const pf_slice *slice = delivery->slice;

    if (answers->identity != slice->identity || answers->turned_away != slice->turned_away) {
        pf_origin_queue_flush(queue, now_us);
    }
    answers->identity = slice->identity;
    answers->turned_away = slice->turned_away;
    answers->count++;
    answers->sent_ns = MAX(answers->sent_ns, delivery->sent_ns);
    if (delivery->reason != PF_REASON_NONE) {
        answers->relented = delivery->reason == PF_REASON_THROTTLED;
        answers->recovered = delivery->to.endpoint;
        pf_origin_queue_flush(queue, now_us);
    }
}

void pf_origin_queue_replied(pf_origin_queue *queue, pf_delivery *delivery, const pf_verdict *verdict, unsigned code,
                             int64_t now_us)
{
    pf_origin_limits *limits = queue->limits;
    unsigned level = 0;

    if (verdict->status != PF_PENDING || code == CODE_NO_SUBSCRIBER || limits->dispatch->relentless) {
        note_answer(queue, delivery, now_us);
    } else {
        pf_origin_queue_flush(queue, now_us);
        level =
            pf_origin_limits_failed(delivery, &(pf_fault_record){*verdict, code, 0}, queue->probe == delivery, now_us);
    }
    if (verdict->status == PF_REJECTED) {
        pf_log_repeated(PF_LOG_WARN, pf_reason_name(verdict->reason), "%s rejected a push: %s", limits->origin.text,
                        pf_reason_name(verdict->reason));
    }
    if (code != 0) {
        queue->rounds_unanswered = 0;
    }
    queue->counters.requests++;
    atomic_fetch_add_explicit(&delivery->slice->identity->requests, 1, memory_order_relaxed);
    pf_histogram_add(&queue->counters.request_latency, (double)(now_us * 1000 - delivery->sent_ns) / 1e9);
    end_flight(queue, delivery);
    record(queue, delivery, verdict, code, level, now_us);
}

void pf_origin_queue_bounced(pf_origin_queue *queue, pf_delivery *delivery, const pf_verdict *verdict, int64_t now_us)
{
    if (delivery->sent_ns > queue->round_from_ns) {
        queue->round_from_ns = queue->last_sent_ns;
        queue->rounds_unanswered++;
    }
    if (delivery->slice->recalled) {
        pf_origin_queue_aborted(queue, delivery, now_us);
    } else if (queue->rounds_unanswered > MAX_ROUNDS_UNANSWERED || delivery->bounces++ >= MAX_BOUNCES) {
        pf_origin_queue_replied(queue, delivery, verdict, 0, now_us);
    } else {
        end_flight(queue, delivery);
        delivery->sent_ns = 0;
        pf_send_queue_put_back(&queue->queue, delivery);
    }
}

void pf_origin_queue_withdraw(pf_origin_queue *queue, pf_delivery *delivery, const pf_verdict *verdict, int64_t now_us)
{
    end_flight(queue, delivery);
    delivery->sent_ns = 0;
    record(queue, delivery, verdict, 0, 0, now_us);
}

void pf_origin_queue_aborted(pf_origin_queue *queue, pf_delivery *delivery, int64_t now_us)
{
    end_flight(queue, delivery);
    hand_back(queue, delivery, now_us);
}

void pf_origin_queue_unreachable(pf_origin_queue *queue, const pf_verdict *verdict, int64_t now_us)
{
    if (verdict->status == PF_PENDING) {
        pf_origin_queue_flush(queue, now_us);
        pf_origin_limits_unreachable(queue->limits, &(pf_fault_record){*verdict, 0, 0}, now_us);
    } else {
        pf_log_repeated(PF_LOG_WARN, "blocked", "not sending to %s: %s", queue->limits->origin.text, verdict->detail);
        pf_send_queue_each(&queue->queue, settle_slice, &(sweep){queue, now_us, verdict});
    }
    give_up_probe(queue);
}
