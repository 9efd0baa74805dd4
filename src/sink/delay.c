#include "sink/delay.h"

#include "base/clock.h"

static void on_timer(uv_timer_t *timer);

static void wake_by(pf_delay *delay, int64_t due_us, int64_t now_us)
{
    if (due_us < delay->wake_us) {
        delay->wake_us = due_us;
        uv_update_time(delay->timer.loop);
        uv_timer_start(&delay->timer, on_timer, (uint64_t)(due_us - now_us + 999) / 1000, 0);
    }
}

static void on_timer(uv_timer_t *timer)
{
    pf_delay *delay = PF_CONTAINER(timer, pf_delay, timer);
    int64_t now_us = pf_monotonic_us();

    delay->wake_us = INT64_MAX;
    for (size_t i = 0; i < PF_DELAY_QUEUES; i++) {
        PF_LIST_EACH (link, &delay->queues[i]) {
            pf_delayed *item = PF_CONTAINER(link, pf_delayed, link);
            if (item->due_us > now_us) {
                wake_by(delay, item->due_us, now_us);
                break;
            }
            pf_list_remove(link);
            delay->on_due(item);
        }
    }
}

void pf_delay_init(pf_delay *delay, uv_loop_t *loop, int64_t latency_ms, int64_t jitter_ms,
                   void (*on_due)(pf_delayed *item))
{
    *delay = (pf_delay){.latency_ms = latency_ms, .jitter_ms = jitter_ms, .on_due = on_due, .wake_us = INT64_MAX};
    uv_timer_init(loop, &delay->timer);
    for (size_t i = 0; i < PF_DELAY_QUEUES; i++) {
        pf_list_init(&delay->queues[i]);
    }
}

void pf_delay_hold(pf_delay *delay, pf_delayed *item, pf_prng *prng)
{
    if (delay->latency_ms == 0 && delay->jitter_ms == 0) {
        delay->on_due(item);
        return;
    }
    int64_t queue = delay->jitter_ms > 0 ? (int64_t)(pf_prng_next(prng) % PF_DELAY_QUEUES) : 0;
    int64_t now_us = pf_monotonic_us();

    item->due_us = now_us + delay->latency_ms * 1000 + delay->jitter_ms * 1000 * queue / (PF_DELAY_QUEUES - 1);
    pf_list_append(&delay->queues[queue], &item->link);
    wake_by(delay, item->due_us, now_us);
}
