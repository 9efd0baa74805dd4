/* The calling thread's part in a run: starts the generators, keeps the timeline, and takes signals. */
#include "load/load.h"

#include <signal.h>

#include "base/clock.h"
#include "base/log.h"
#include "base/mem.h"
#include "load/generator.h"
#include "load/live.h"

enum {
    LOOK_MS = 50,
    MIN_POINT_LOOKS = 2,
    MAX_POINT_LOOKS = 20,
    WANTED_POINTS = 100,
};

typedef struct {
    const pf_load_plan *plan;
    pf_dispatch_settings settings;
    pf_depot *depot;
    pf_generator **generators;
    unsigned count;
    pf_load_result *result;
} rig;

/* Copies the settings, with an entry for each origin of the audience that carries the plan's choices. */
static void adapt_settings(const pf_load_plan *plan, pf_dispatch_settings *settings)
{
    const pf_dispatch_settings *given = plan->settings;

    *settings = *given;
    settings->relentless = true;
    settings->origin_count = pf_audience_origin_count(plan->audience);
    settings->routes = pf_alloc(settings->origin_count, sizeof *settings->routes);
    settings->origins = pf_alloc(settings->origin_count, sizeof *settings->origins);
    for (size_t i = 0; i < settings->origin_count; i++) {
        pf_route *route = &settings->routes[i];
        pf_origin_settings *origin = &settings->origins[i];

        route->origin = *pf_audience_origin(plan->audience, i);
        origin->vapid = true;
        for (size_t j = 0; j < given->origin_count; j++) {
            if (strcmp(given->routes[j].origin.text, route->origin.text) == 0) {
                *route = given->routes[j];
                *origin = given->origins[j];
            }
        }
        origin->max_connections = plan->connections ? plan->connections : origin->max_connections;
        route->max_streams = plan->streams ? plan->streams : route->max_streams;
        route->protocol = plan->protocol ? plan->protocol : route->protocol;
    }
}

/* Every thread sends to every origin, so each needs a connection to it. */
static unsigned thread_count(const pf_dispatch_settings *settings)
{
    unsigned count = settings->threads ? settings->threads : pf_usable_cores();

    for (size_t i = 0; i < settings->origin_count; i++) {
        unsigned cap = settings->origins[i].max_connections;
        count = cap ? MIN(count, cap) : count;
    }
    return count;
}

static pf_err assemble(rig *self, pf_why *why)
{
    adapt_settings(self->plan, &self->settings);
    unsigned count = thread_count(&self->settings);
    pf_err err = pf_depot_new(&self->settings, self->plan->keyring, count, &self->depot, why);

    self->generators = pf_alloc(count, sizeof(pf_generator *));
    while (!err && self->count < count) {
        err = pf_generator_new(self->plan, self->depot, self->count, count, &self->generators[self->count], why);
        self->count += !err;
    }
    return err;
}

static void dismantle(rig *self)
{
    for (unsigned i = 0; i < self->count; i++) {
        pf_generator_finish(self->generators[i], self->result);
    }
    pf_depot_free(self->depot);
    free(self->generators);
    free(self->settings.routes);
    free(self->settings.origins);
}

static void stop(rig *self, int64_t now_us)
{
    self->result->stopped_us = MIN(self->result->stopped_us, now_us);
    for (unsigned i = 0; i < self->count; i++) {
        pf_generator_stop(self->generators[i], self->result->stopped_us);
    }
}

static void supervise(rig *self, const sigset_t *signals, int64_t start_us)
{
    pf_load_result *result = self->result;
    pf_load_gauges gauges;
    pf_live live = {0};
    bool reached = false;

    do {
        bool signalled = sigtimedwait(signals, NULL, &(struct timespec){.tv_nsec = LOOK_MS * 1000000}) > 0;
        gauges = (pf_load_gauges){0};
        for (unsigned i = 0; i < self->count; i++) {
            pf_generator_look(self->generators[i], &gauges);
        }
        int64_t now_us = pf_monotonic_us() - start_us;
        pf_load_timeline_add(&result->timeline, &gauges.recent, now_us);
        result->peak_connections = MAX(result->peak_connections, gauges.connections);
        result->interrupted |= signalled;

        /* A wrong address or certificate is not worth the rest of the run. */
        reached |= gauges.recent.sent > 0 || gauges.in_flight > 0;
        if (signalled || (!reached && gauges.unreachable && self->settings.origin_count == 1)) {
            stop(self, now_us);
        }
        if (self->plan->live) {
            pf_live_update(&live, result, &gauges, now_us);
        }
        pf_log_tick();
    } while (gauges.running > 0);
    pf_live_erase(&live);
}

static pf_load_result *result_new(const pf_load_plan *plan, unsigned threads)
{
    pf_load_result *result = PF_NEW(pf_load_result);
    int64_t looks = plan->schedule.end_us < PF_NEVER_US ? plan->schedule.end_us / WANTED_POINTS / (LOOK_MS * 1000) : 0;

    result->plan = plan;
    result->threads = threads;
    result->started_ms = pf_wall_ms();
    result->stopped_us = PF_NEVER_US;
    result->timeline.interval_us = MIN(MAX(looks, MIN_POINT_LOOKS), MAX_POINT_LOOKS) * LOOK_MS * 1000;
    return result;
}

pf_err pf_load_run(const pf_load_plan *plan, pf_load_result **result, pf_why *why)
{
    rig self = {.plan = plan};
    sigset_t signals;
    sigset_t before;

    /* New threads inherit the mask, which leaves these signals to sigtimedwait(). */
    sigemptyset(&signals);
    sigaddset(&signals, SIGINT);
    sigaddset(&signals, SIGTERM);
    pthread_sigmask(SIG_BLOCK, &signals, &before);

    pf_err err = assemble(&self, why);
    if (!err) {
        self.result = result_new(plan, self.count);
        int64_t start_us = pf_monotonic_us();
        for (unsigned i = 0; i < self.count; i++) {
            pf_generator_start(self.generators[i], start_us);
        }
        supervise(&self, &signals, start_us);
    }
    dismantle(&self);
    while (sigtimedwait(&signals, NULL, &(struct timespec){0}) > 0) {
        /* A late Ctrl-C is not to cost the report. */
    }
    pthread_sigmask(SIG_SETMASK, &before, NULL);
    *result = self.result;
    return err;
}
