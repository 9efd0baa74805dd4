/* The inward half of a lane: turning replies and faults into outcomes, and into news for the gate. */
#include "dispatch/lane.h"

#include "base/log.h"
#include "dispatch/retry.h"
#include "dispatch/screen.h"

enum {
    /* An origin that has turned everything away this many times running is not going to process it. */
    MAX_ROUNDS_UNANSWERED = 8,
    /* ntfy's answer for a subscription that nobody listens to. It is retried, but shows that the origin is working. */
    CODE_NO_SUBSCRIBER = 507,
};

static void judge_fault(pf_fault fault, const char *text, pf_verdict *verdict)
{
    static const struct {
        pf_status status;
        pf_reason reason;
    } meanings[] = {
        [PF_FAULT_BLOCKED_ADDRESS] = {PF_REJECTED, PF_REASON_BLOCKED_ADDRESS},
        [PF_FAULT_BLOCKED_HOST] = {PF_REJECTED, PF_REASON_BLOCKED_HOST},
        [PF_FAULT_INSECURE] = {PF_REJECTED, PF_REASON_INSECURE_ENDPOINT},
        [PF_FAULT_DNS] = {PF_PENDING, PF_REASON_DNS},
        [PF_FAULT_CONNECT] = {PF_PENDING, PF_REASON_CONNECT},
        [PF_FAULT_PROXY] = {PF_PENDING, PF_REASON_PROXY},
        [PF_FAULT_TLS] = {PF_PENDING, PF_REASON_TLS},
        [PF_FAULT_POSH_UNAVAILABLE] = {PF_PENDING, PF_REASON_POSH_UNAVAILABLE},
        [PF_FAULT_POSH_INVALID] = {PF_PENDING, PF_REASON_POSH_INVALID},
        [PF_FAULT_POSH_MISMATCH] = {PF_PENDING, PF_REASON_POSH_MISMATCH},
        [PF_FAULT_TIMEOUT] = {PF_PENDING, PF_REASON_TIMEOUT},
        [PF_FAULT_CONNECTION_LOST] = {PF_PENDING, PF_REASON_CONNECTION_LOST},
        [PF_FAULT_PROTOCOL] = {PF_PENDING, PF_REASON_PROTOCOL},
        [PF_FAULT_UNPROCESSED] = {PF_PENDING, PF_REASON_CONNECTION_LOST},
        [PF_FAULT_ABORTED] = {PF_PENDING, PF_REASON_CONNECTION_LOST},
    };
    pf_verdict_set(verdict, meanings[fault].status, meanings[fault].reason, "%s", text ? text : "");
}

static void judge_reply(const pf_lane *lane, const pf_push *push, const pf_reply *reply, pf_verdict *verdict)
{
    if (reply->fault) {
        judge_fault(reply->fault, reply->fault_text, verdict);
        return;
    }
    const pf_header *headers = reply->headers;
    size_t count = reply->header_count;
    pf_service_reply said = {
        .service = lane->service,
        .code = reply->code,
        .body = reply->body,
        .retry_after = pf_header_find(headers, count, "retry-after"),
        .date = pf_header_find(headers, count, "date"),
        .wns_status = pf_header_find(headers, count, "x-wns-status"),
        .wns_error = pf_header_find(headers, count, "x-wns-error-description"),
        .endpoint = push->endpoint,
        .now_ms = lane->courier->now_ms,
    };
    if (!said.wns_status.ptr) {
        said.wns_status = pf_header_find(headers, count, "x-wns-notificationstatus");
    }
    pf_verdict_of(&said, verdict);
}

static void record(pf_pass *pass, uint32_t row, const pf_verdict *verdict, unsigned code, int64_t sent_us)
{
    pf_lane *lane = pass->lane;
    pf_courier *courier = lane->courier;
    bool attempted = sent_us != 0 || verdict->status == PF_PENDING;

    pf_status status =
        pf_pass_record(pass, row, verdict, code, attempted, &courier->depot->settings->retry, courier->now_ms);
    if (status == PF_PENDING) {
        lane->counters.retries++;
    } else {
        lane->counters.results[status]++;
    }
    if (courier->events.on_outcome) {
        courier->events.on_outcome(courier->events.context, pass->parcel, row, sent_us);
    }
}

void pf_lane_settle(pf_pass *pass, uint32_t row, const pf_verdict *verdict)
{
    record(pass, row, verdict, 0, 0);
}

static void end_push(pf_push *push)
{
    pf_pass *pass = push->pass;
    pf_lane *lane = pass->lane;
    pf_courier *courier = lane->courier;

    if (push->probe) {
        lane->probe = PF_PROBE_NONE;
        lane->news.probe_ended = true;
    }
    pf_token_unref(push->token);
    pf_list_append(courier->spare_pushes.next, &push->link);
    pass->in_flight--;
    lane->in_flight--;
    courier->in_flight--;
    pf_courier_check_pass(courier, pass);
    pf_courier_wake(courier, lane);
}

void pf_lane_withdraw(pf_push *push, const pf_verdict *verdict)
{
    pf_lane_settle(push->pass, push->row, verdict);
    end_push(push);
}

static void note_verdict(pf_lane *lane, const pf_push *push, const pf_verdict *verdict, unsigned code)
{
    pf_gate_news *news = &lane->news;
    double weight = push->pass->parcel->batch->outcomes[push->row].attempts == 0 ? 1 : PF_REPEAT_WEIGHT;
    bool considerate = !lane->courier->depot->settings->relentless;
    bool throttled = considerate && verdict->reason == PF_REASON_THROTTLED;

    if (considerate && verdict->status == PF_PENDING && !throttled && code != CODE_NO_SUBSCRIBER) {
        news->faults += weight;
        news->probe_failed |= push->probe;
        news->trouble = (pf_trouble){*verdict, code};
        return;
    }
    news->answered = true;
    news->faults = 0;
    news->probe_failed = false;
    if (push->sent_us >= lane->cut_us) {
        /* If the whole origin was throttled lately, having been refused before says nothing about a subscription. */
        weight = pf_throttle_remembers(lane->cut_us, lane->courier->now_us) ? 1 : weight;
        pf_throttle_sample sample = {!throttled, throttled ? weight : 0, verdict->retry_after_ms};
        pf_throttle_sample_add(&news->replies, &sample);
    }
    if (verdict->status == PF_REJECTED) {
        pf_log_repeated(PF_LOG_WARN, pf_reason_name(verdict->reason), "%s rejected a push: %s", lane->gate->origin.text,
                        pf_reason_name(verdict->reason));
    }
}

/* Requeues a push that the service did not process, unless that has stopped leading anywhere. */
static bool bounce(pf_lane *lane, pf_push *push)
{
    if (push->round == lane->round) {
        lane->round++;
        lane->rounds_unanswered++;
    }
    if (push->pass->recalled) {
        return true;
    }
    if (lane->rounds_unanswered > MAX_ROUNDS_UNANSWERED || !pf_pass_may_bounce(push->pass, push->row)) {
        return false;
    }
    pf_queue_put_back(&lane->queue, push->pass, push->row);
    return true;
}

void pf_lane_on_reply(pf_request *request, const pf_reply *reply)
{
    pf_push *push = PF_CONTAINER(request, pf_push, request);
    pf_lane *lane = push->pass->lane;

    pf_courier_tick(lane->courier);
    if (reply->fault != PF_FAULT_ABORTED && !(reply->fault == PF_FAULT_UNPROCESSED && bounce(lane, push))) {
        unsigned code = reply->fault ? 0 : reply->code;
        pf_verdict verdict;
        judge_reply(lane, push, reply, &verdict);
        note_verdict(lane, push, &verdict, code);
        if (!reply->fault) {
            lane->rounds_unanswered = 0;
        }
        lane->counters.requests++;
        pf_histogram_add(&lane->counters.request_latency, (double)(lane->courier->now_us - push->sent_us) / 1e6);
        record(push->pass, push->row, &verdict, code, push->sent_us);
    }
    end_push(push);
}

/* One verdict for all the waiting rows that were due by some time. */
typedef struct {
    const pf_verdict *verdict;
    int64_t due_by_ms;
    unsigned code;
} sentence;

static bool sentence_row(void *context, pf_pass *pass, uint32_t row)
{
    const sentence *passed = context;

    if (pass->parcel->batch->outcomes[row].due_ms > passed->due_by_ms) {
        return false;
    }
    record(pass, row, passed->verdict, passed->code, 0);
    return true;
}

static void sentence_pass(void *context, pf_pass *pass)
{
    pf_queue_sift(&pass->lane->queue, pass, sentence_row, context);
    pf_courier_check_pass(pass->lane->courier, pass);
}

static void expire_pass(void *context, pf_pass *pass)
{
    const pf_courier *courier = context;
    const pf_order *order = pass->parcel->order;
    uint32_t ttl_s;

    if (!pf_ttl_left(order->message.ttl_s, order->started_ms, courier->now_ms, &ttl_s)) {
        sentence_pass(&(sentence){&pf_expired_verdict, INT64_MAX, 0}, pass);
    }
}

void pf_lane_expire(pf_lane *lane)
{
    pf_queue_each(&lane->queue, expire_pass, lane->courier);
}

static void charge_pass(void *context, pf_pass *pass)
{
    const sentence *passed = context;
    pf_order *order = pass->parcel->order;

    if (pass->spared_ms == passed->due_by_ms || order->started_ms > passed->due_by_ms) {
        return;
    }
    if (!pf_order_afford_charge(order, pass->waiting, pass->lane->courier->now_us)) {
        return;
    }
    pass->spared_ms = passed->due_by_ms;
    sentence_pass(context, pass);
}

void pf_lane_charge(pf_lane *lane, const pf_trouble *trouble, int64_t confirmed_ms)
{
    pf_queue_each(&lane->queue, charge_pass, &(sentence){&trouble->verdict, confirmed_ms, trouble->code});
}

void pf_lane_on_unreachable(void *context, pf_fault fault, const char *text)
{
    pf_lane *lane = context;
    pf_verdict verdict;

    pf_courier_tick(lane->courier);
    judge_fault(fault, text, &verdict);
    if (verdict.status == PF_REJECTED) {
        pf_log_repeated(PF_LOG_WARN, "blocked", "not sending to %s: %s", lane->gate->origin.text, verdict.detail);
        pf_queue_each(&lane->queue, sentence_pass, &(sentence){&verdict, INT64_MAX, 0});
    } else {
        lane->news.probe_failed = true;
        lane->news.trouble = (pf_trouble){verdict, 0};
    }
    pf_lane_give_up_probe(lane);
    pf_courier_wake(lane->courier, lane);
}
