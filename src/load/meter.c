#include "load/meter.h"

#include "base/mem.h"

enum {
    PERIOD_US = PF_METER_PERIOD_MS * 1000,
    MAX_PERIODS_LATE = 3,
    BEHIND_US = 10000,
    BUSY_PERCENT = 90,
};

void pf_meter_init(pf_meter *meter, size_t step_count)
{
    meter->steps = pf_alloc(step_count, sizeof *meter->steps);
    meter->step_count = step_count;
    meter->gauges.running = 1;
    pthread_mutex_init(&meter->lock, NULL);
}

void pf_meter_deinit(pf_meter *meter)
{
    pthread_mutex_destroy(&meter->lock);
    free(meter->steps);
}

void pf_meter_request(pf_meter *meter, size_t step, unsigned code, int64_t sent_us)
{
    pf_load_tally *tally = &meter->steps[step];

    tally->last_sent_us = MAX(tally->last_sent_us, sent_us);
    tally->counts.sent++;
    if (code > 0 && code < PF_LOAD_CODES) {
        tally->codes[code]++;
    }
    pthread_mutex_lock(&meter->lock);
    meter->gauges.recent.sent++;
    pthread_mutex_unlock(&meter->lock);
}

static void count_end(pf_load_counts *counts, size_t cause, int64_t since_us, int64_t now_us, uint64_t times)
{
    *(cause == PF_ACCEPTED_CAUSE ? &counts->accepted : &counts->errors) += times;
    if (since_us != PF_NOT_SENT) {
        pf_latency_add(&counts->latency, now_us - since_us, times);
    }
}

void pf_meter_end(pf_meter *meter, size_t step, size_t cause, int64_t since_us, int64_t now_us, uint64_t times)
{
    pf_load_tally *tally = &meter->steps[step];

    tally->last_ended_us = now_us;
    if (cause == PF_ACCEPTED_CAUSE) {
        tally->last_accepted_us = now_us;
    } else {
        tally->causes[cause] += times;
    }
    count_end(&tally->counts, cause, since_us, now_us, times);
    pthread_mutex_lock(&meter->lock);
    count_end(&meter->gauges.recent, cause, since_us, now_us, times);
    pthread_mutex_unlock(&meter->lock);
}

/* What held the generator back since the last sample. Whenever it is behind, something did, unless an origin is down:
 * that shows in the errors. Failing pushes and shaking hands both keep a loop busy, and neither means that it is too
 * slow to send. */
static pf_load_limit find_limit(const pf_meter *meter, const pf_meter_sample *sample, uint64_t waiting,
                                size_t connections)
{
    int64_t elapsed_us = sample->now_us - meter->sampled_us;
    bool busy = (elapsed_us - (sample->idle_us - meter->idle_us)) * 100 >= elapsed_us * BUSY_PERCENT;
    /* A busy loop that keeps up is only encrypting in smaller batches. One push may have fallen due just now. */
    bool behind = (double)waiting > 1 + sample->rate * BEHIND_US / 1e6;
    /* A sample this late means that the system did not let us run. */
    bool starved = elapsed_us > MAX_PERIODS_LATE * PERIOD_US;

    bool down = false;
    for (size_t i = 0; i < sample->stats->origin_count; i++) {
        down |= sample->stats->origins[i].state != PF_ORIGIN_UP;
    }
    if (connections == 0 && (down || waiting > 0)) {
        return down ? PF_LIMIT_NONE : PF_LIMIT_CONNECTING;
    }
    if (starved || (behind && busy)) {
        return PF_LIMIT_CPU;
    }
    if (!behind) {
        return PF_LIMIT_NONE;
    }
    for (size_t i = 0; i < sample->stats->origin_count; i++) {
        const pf_origin_stats *origin = &sample->stats->origins[i];
        if (origin->queued == 0 || origin->state != PF_ORIGIN_UP) {
            continue;
        }
        if (origin->rate_limit > 0) {
            return PF_LIMIT_CONFIGURED_RATE;
        }
        /* A pool that is still growing has not met its cap. */
        bool opening = origin->connections == 0 || connections > meter->gauges.connections;
        return opening ? PF_LIMIT_CONNECTING : PF_LIMIT_CONNECTIONS;
    }
    /* Nothing is queued for a stream. If there is room, the pushes were waiting only for the loop to get to them. */
    return down ? PF_LIMIT_NONE : sample->full ? PF_LIMIT_UNFINISHED : PF_LIMIT_CPU;
}

void pf_meter_take_sample(pf_meter *meter, const pf_meter_sample *sample)
{
    uint64_t waiting = sample->backlog;
    size_t connections = 0;
    size_t in_flight = 0;

    for (size_t i = 0; i < sample->stats->origin_count; i++) {
        const pf_origin_stats *origin = &sample->stats->origins[i];
        connections += origin->connections;
        in_flight += origin->in_flight;
        waiting += origin->queued;
        meter->protocol = MAX(meter->protocol, origin->protocol);
    }
    if (sample->counts) {
        meter->limited_us[find_limit(meter, sample, waiting, connections)] += sample->now_us - meter->sampled_us;
    }
    meter->sampled_us = sample->now_us;
    meter->idle_us = sample->idle_us;
    meter->crypto = sample->stats->crypto;
    meter->connections_opened = sample->stats->counters.connections_opened;

    pthread_mutex_lock(&meter->lock);
    meter->gauges.connections = connections;
    meter->gauges.in_flight = in_flight;
    meter->gauges.waiting = waiting;
    pthread_mutex_unlock(&meter->lock);
}

void pf_meter_note_unreachable(pf_meter *meter)
{
    pthread_mutex_lock(&meter->lock);
    meter->gauges.unreachable = true;
    pthread_mutex_unlock(&meter->lock);
}

void pf_meter_note_finished(pf_meter *meter)
{
    pthread_mutex_lock(&meter->lock);
    meter->gauges.running = 0;
    pthread_mutex_unlock(&meter->lock);
}

void pf_meter_look(pf_meter *meter, pf_load_gauges *sum)
{
    pf_load_gauges *own = &meter->gauges;

    pthread_mutex_lock(&meter->lock);
    pf_load_counts_merge(&sum->recent, &own->recent);
    memset(&own->recent, 0, sizeof own->recent);
    sum->connections += own->connections;
    sum->in_flight += own->in_flight;
    sum->waiting += own->waiting;
    sum->unreachable |= own->unreachable;
    sum->running += own->running;
    pthread_mutex_unlock(&meter->lock);
}

void pf_meter_add_to(const pf_meter *meter, pf_load_result *result)
{
    for (size_t i = 0; i < meter->step_count; i++) {
        pf_load_tally_merge(&result->steps[i], &meter->steps[i]);
        if (i > 0) {
            pf_load_tally_merge(&result->total, &meter->steps[i]);
        }
    }
    for (size_t i = 0; i < PF_CAUSE_COUNT; i++) {
        if (meter->details[i][0]) {
            memcpy(result->details[i], meter->details[i], PF_DETAIL_SIZE);
        }
    }
    for (size_t i = 0; i < PF_LIMIT_COUNT; i++) {
        result->limited_us[i] += meter->limited_us[i];
    }
    pf_str_copy(result->crypto, sizeof result->crypto, pf_str_of(pf_crypto_name(meter->crypto)));
    if (meter->protocol == PF_PROTOCOL_HTTP2 || (meter->protocol == PF_PROTOCOL_HTTP1 && !result->protocol[0])) {
        pf_str_copy(result->protocol, sizeof result->protocol,
                    pf_str_of(meter->protocol == PF_PROTOCOL_HTTP2 ? "HTTP/2" : "HTTP/1.1"));
    }
    result->connections_opened += meter->connections_opened;
}
