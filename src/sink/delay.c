#include "base/clock.h"
#include "sink/parts.h"

static void on_due(uv_timer_t *timer);

static void wake_by(pf_sink_delay *delay, int64_t due_us, int64_t now_us)
{
    if (due_us < delay->wake_us) {
        delay->wake_us = due_us;
        uv_update_time(delay->timer.loop);
        uv_timer_start(&delay->timer, on_due, (uint64_t)(due_us - now_us + 999) / 1000, 0);
    }
}

static void on_due(uv_timer_t *timer)
{
    pf_sink_delay *delay = &((pf_sink *)timer->data)->delay;
    int64_t now_us = pf_monotonic_us();

    delay->wake_us = INT64_MAX;
    for (size_t i = 0; i < PF_SINK_DELAY_LANES; i++) {
        PF_LIST_EACH (link, &delay->lanes[i]) {
            pf_sink_request *request = PF_CONTAINER(link, pf_sink_request, link);
            if (request->due_us > now_us) {
                wake_by(delay, request->due_us, now_us);
                break;
            }
            pf_list_remove(link);
            pf_sink_answer_push(request);
        }
    }
}

void pf_sink_delay_init(pf_sink *sink, uv_loop_t *loop)
{
    uv_timer_init(loop, &sink->delay.timer);
    sink->delay.timer.data = sink;
    sink->delay.wake_us = INT64_MAX;
    for (size_t i = 0; i < PF_SINK_DELAY_LANES; i++) {
        pf_list_init(&sink->delay.lanes[i]);
    }
}

void pf_sink_delay_hold(pf_sink_request *request)
{
    pf_sink *sink = request->sink;
    const pf_faults *faults = &sink->options.faults;
    int64_t lane = faults->jitter_ms > 0 ? (int64_t)(pf_prng_next(&sink->prng) % PF_SINK_DELAY_LANES) : 0;
    int64_t now_us = pf_monotonic_us();

    request->due_us = now_us + faults->latency_ms * 1000 + faults->jitter_ms * 1000 * lane / (PF_SINK_DELAY_LANES - 1);
    pf_list_append(&sink->delay.lanes[lane], &request->link);
    wake_by(&sink->delay, request->due_us, now_us);
}
