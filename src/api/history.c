#include "api/history.h"

#include "base/clock.h"
#include "base/json_write.h"

enum {
    INTERVAL_MS = 1000,
    SAMPLES = 301,
};

typedef struct {
    int64_t time_ms;
    uint64_t accepted, requests;
} sample;

struct pf_history {
    const pf_services *services;
    uv_timer_t timer;
    sample ring[SAMPLES];
    size_t taken;
};

static void on_tick(uv_timer_t *timer)
{
    pf_history *history = PF_CONTAINER(timer, pf_history, timer);
    pf_counters totals = pf_engine_counters(history->services->engine);
    history->ring[history->taken++ % SAMPLES] = (sample){pf_wall_ms(), totals.results[PF_ACCEPTED], totals.requests};
}

pf_history *pf_history_new(const pf_services *services)
{
    pf_history *history = PF_NEW(pf_history);
    history->services = services;
    history->ring[history->taken++].time_ms = pf_wall_ms();
    uv_timer_init(services->loop, &history->timer);
    uv_timer_start(&history->timer, on_tick, INTERVAL_MS, INTERVAL_MS);
    return history;
}

static void on_closed(uv_handle_t *timer)
{
    free(PF_CONTAINER(timer, pf_history, timer));
}

void pf_history_close(pf_history *history)
{
    uv_close((uv_handle_t *)&history->timer, on_closed);
}

void pf_history_render(const pf_history *history, pf_buf *json)
{
    pf_json_open(json, "samples", '[');
    for (size_t i = history->taken - MIN(history->taken, SAMPLES); i < history->taken; i++) {
        const sample *one = &history->ring[i % SAMPLES];
        pf_json_open(json, NULL, '{');
        pf_json_time(json, "time", one->time_ms);
        pf_json_uint(json, "accepted", one->accepted);
        pf_json_uint(json, "requests", one->requests);
        pf_json_close(json, '}');
    }
    pf_json_close(json, ']');
}
