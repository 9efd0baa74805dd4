#include "load/run.h"

#include "base/clock.h"
#include "base/log.h"
#include "base/mem.h"
#include "base/random.h"
#include "load/generator.h"
#include "load/live.h"

enum {
    LOOK_US = 50000,
    MIN_POINT_LOOKS = 2,
    MAX_POINT_LOOKS = 20,
    WANTED_POINTS = 100,
    LINGER_US = 100000,      /* after the last push has arrived, for copies of it */
    STOP_GRACE_US = 1000000, /* for pushes to arrive after a signal */
};

typedef struct {
    const pf_run_options *options;
    const pf_load_plan *plan;
    pf_dispatch_settings settings;
    pf_header (*headers)[PF_MAX_ORIGIN_HEADERS]; /* of each origin in `settings` */
    pf_generator **generators;
    unsigned count;
    pf_load_result *result;

    int64_t start_us; /* monotonic; other times count from it */
    int64_t stopped_us;
    bool reached; /* a request has gone out */
    bool measuring;
    enum {
        ONLINE,
        OFFLINE,
        BACK
    } absentees;
    int64_t settling_us; /* since when nothing more is to be sent and nobody is offline */
    int64_t complete_us; /* since when nothing has been missing */
} run;

/* Setting up. */

/* The plan's headers take the place of configured ones with their names, and an Authorization that of the token. */
static pf_err add_headers(const pf_load_plan *plan, pf_origin_settings *origin, pf_header *room, pf_why *why)
{
    size_t count = plan->header_count;

    memcpy(room, plan->headers, sizeof plan->headers);
    for (size_t i = 0; i < origin->header_count; i++) {
        if (pf_header_find(plan->headers, plan->header_count, origin->headers[i].name.ptr).ptr) {
            continue;
        }
        if (count == PF_MAX_ORIGIN_HEADERS) {
            return pf_fail(why, PF_ETOOBIG, "--header and the origin's configured headers are more than %d together",
                           PF_MAX_ORIGIN_HEADERS);
        }
        room[count++] = origin->headers[i];
    }
    origin->headers = room;
    origin->header_count = count;
    origin->vapid &= !pf_header_find(room, count, "authorization").ptr;
    return PF_OK;
}

/* Copies the settings, with an entry for each origin of the audience that carries the plan's choices. */
static pf_err adapt_settings(run *self, pf_why *why)
{
    const pf_load_plan *plan = self->plan;
    const pf_dispatch_settings *given = plan->settings;
    pf_dispatch_settings *settings = &self->settings;
    pf_err err = PF_OK;

    *settings = *given;
    settings->relentless = true;
    settings->origin_count = pf_audience_origin_count(plan->audience);
    settings->routes = pf_alloc(settings->origin_count, sizeof *settings->routes);
    settings->origins = pf_alloc(settings->origin_count, sizeof *settings->origins);
    self->headers = pf_alloc(settings->origin_count, sizeof *self->headers);
    for (size_t i = 0; i < settings->origin_count && !err; i++) {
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
        err = add_headers(plan, origin, self->headers[i], why);
    }
    return err;
}

static void describe(const pf_load_plan *plan, pf_load_result *result)
{
    size_t origins = pf_audience_origin_count(plan->audience);
    pf_buf text = {0};

    pf_buf_printf(&text, "%zu origins", origins);
    pf_str_copy(result->target, sizeof result->target,
                origins == 1 ? pf_str_of(pf_audience_origin(plan->audience, 0)->text) : pf_buf_str(&text));
    text.len = 0;
    pf_schedule_describe(&plan->schedule, &text);
    pf_str_copy(result->plan, sizeof result->plan, pf_buf_str(&text));
    text.len = 0;
    pf_sizes_describe(&plan->sizes, &text);
    pf_str_copy(result->payloads, sizeof result->payloads, pf_buf_str(&text));
    pf_buf_deinit(&text);
}

static pf_load_result *new_result(const pf_load_plan *plan, unsigned threads)
{
    pf_load_result *result = PF_NEW(pf_load_result);
    int64_t looks = plan->schedule.end_us < PF_NEVER_US ? plan->schedule.end_us / WANTED_POINTS / LOOK_US : 0;

    describe(plan, result);
    pf_random_bytes(&result->ids[result->run_count++], sizeof *result->ids);
    result->thresholds = plan->thresholds;
    result->threads = threads;
    result->browsers.count = plan->browsers.count;
    result->browsers.offline = plan->browsers.offline;
    result->timeline.interval_us = MIN(MAX(looks, MIN_POINT_LOOKS), MAX_POINT_LOOKS) * LOOK_US;
    return result;
}

/* Waiting for the start. */

bool pf_run_sleep(const sigset_t *signals, int64_t us)
{
    return sigtimedwait(signals, NULL, &(struct timespec){us / 1000000, us % 1000000 * 1000}) > 0;
}

/* With no warm-up to wait for, the offline browsers are gone before the first push. */
static bool send_off_early(run *self)
{
    const pf_browser_plan *browsers = &self->plan->browsers;
    pf_receivers_state state;

    if (browsers->offline == 0 || self->plan->schedule.steps[1].from_us > 0) {
        return true;
    }
    self->absentees = OFFLINE;
    pf_receivers_set_offline(self->options->receivers, true);
    do {
        if (pf_run_sleep(self->options->signals, LOOK_US / 10)) {
            return false;
        }
        pf_receivers_look(self->options->receivers, &state);
    } while (state.connected > browsers->count - browsers->offline);
    return true;
}

/* By the wall clock, which may be set meanwhile. */
static bool wait_for_start(run *self)
{
    int64_t at_ms = self->plan->start_at_ms;
    int64_t left_ms = at_ms - pf_wall_ms();
    char time[PF_TIME_TEXT_SIZE];

    if (at_ms > 0 && left_ms < 0) {
        pf_log(PF_LOG_WARN, "starting now, %s after --start-at", pf_duration_format(-left_ms, time));
    } else if (at_ms > 0) {
        pf_log(PF_LOG_INFO, "ready; starting in %s", pf_duration_format(left_ms, time));
    }
    for (; left_ms > 0; left_ms = at_ms - pf_wall_ms()) {
        if (pf_run_sleep(self->options->signals, MIN(left_ms, 1000) * 1000)) {
            return false;
        }
    }
    return true;
}

/* Running. */

static void stop(run *self, int64_t now_us)
{
    self->stopped_us = MIN(self->stopped_us, now_us);
    for (unsigned i = 0; i < self->count; i++) {
        pf_generator_stop(self->generators[i], self->stopped_us);
    }
}

static void move_absentees(run *self, bool sending, int64_t now_us)
{
    const pf_browser_plan *browsers = &self->plan->browsers;
    int64_t offline_us = now_us - self->plan->schedule.steps[1].from_us;
    bool over = browsers->offline_ms > 0 ? offline_us >= browsers->offline_ms * 1000 : !sending;

    if (self->absentees == ONLINE && browsers->offline > 0 && offline_us >= 0) {
        self->absentees = OFFLINE;
        pf_receivers_set_offline(self->options->receivers, true);
    } else if (self->absentees == OFFLINE && (over || self->stopped_us < PF_NEVER_US)) {
        self->absentees = BACK;
        pf_receivers_set_offline(self->options->receivers, false);
    }
}

/* Returns whether pushes may still arrive. */
static bool watch_browsers(run *self, pf_live_view *view, bool sending, bool signalled)
{
    pf_load_browsers *browsers = &self->result->browsers;
    int64_t now_us = view->now_us;
    pf_receivers_state state;

    if (!self->measuring && now_us >= self->plan->schedule.steps[1].from_us) {
        self->measuring = true;
        pf_receivers_reset_counts(self->options->receivers);
    }
    pf_receivers_look(self->options->receivers, &state);
    view->browsers_connected = state.connected;
    browsers->disconnections = state.disconnections;
    memcpy(browsers->trouble, state.trouble, sizeof browsers->trouble);
    if (sending) {
        browsers->busy_share = state.busy_share; /* an idle wait for lost pushes would water it down */
    }

    move_absentees(self, sending, now_us);
    if (sending || self->absentees == OFFLINE || signalled) {
        self->settling_us = now_us;
    }
    if (sending || view->missing > 0) {
        self->complete_us = now_us;
    }
    int64_t patience_us = self->plan->drain_ms * 1000;
    patience_us = self->result->interrupted ? MIN(patience_us, STOP_GRACE_US) : patience_us;
    return self->absentees == OFFLINE ||
           (now_us - self->complete_us < LINGER_US && now_us - self->settling_us < patience_us);
}

/* Returns whether the run goes on. */
static bool look(run *self, pf_live *live, bool signalled)
{
    pf_load_result *result = self->result;
    pf_load_gauges gauges = {0};
    pf_live_view view = {.schedule = &self->plan->schedule, .result = result, .gauges = &gauges};

    for (unsigned i = 0; i < self->count; i++) {
        pf_generator_look(self->generators[i], &gauges);
    }
    if (self->options->arrivals) {
        view.missing = pf_arrivals_look(self->options->arrivals, &gauges.recent.delivery);
    }
    view.now_us = pf_monotonic_us() - self->start_us;
    pf_load_timeline_add(&result->timeline, &gauges.recent, view.now_us);
    result->peak_connections = MAX(result->peak_connections, gauges.connections);
    bool first_signal = signalled && !result->interrupted;
    result->interrupted |= signalled;

    /* A wrong address or certificate is not worth the rest of the run. */
    self->reached |= gauges.recent.sent > 0 || gauges.in_flight > 0;
    if (signalled || (!self->reached && gauges.unreachable && self->settings.origin_count == 1)) {
        stop(self, view.now_us);
    }
    bool sending = gauges.running > 0;
    bool arriving = self->options->receivers && watch_browsers(self, &view, sending, first_signal);
    if (self->plan->live) {
        view.ending = !sending || view.now_us >= MIN(self->plan->schedule.end_us, self->stopped_us);
        pf_live_update(live, &view);
    }
    pf_log_tick();
    return sending || arriving;
}

static void supervise(run *self)
{
    pf_live live = {0};

    self->result = new_result(self->plan, self->count);
    self->result->started_ms = pf_wall_ms();
    self->start_us = pf_monotonic_us();
    if (self->options->receivers) {
        pf_arrivals_begin(self->options->arrivals, &self->plan->schedule, self->start_us);
        pf_receivers_reset_counts(self->options->receivers);
        self->measuring = self->plan->schedule.steps[1].from_us == 0;
    }
    for (unsigned i = 0; i < self->count; i++) {
        pf_generator_start(self->generators[i], self->start_us);
    }
    while (look(self, &live, pf_run_sleep(self->options->signals, LOOK_US))) {
    }
    pf_live_erase(&live);
}

pf_err pf_run(const pf_run_options *options, pf_load_result **result, pf_why *why)
{
    run self = {.options = options, .plan = options->plan, .stopped_us = PF_NEVER_US};
    pf_err err = adapt_settings(&self, why);

    self.count = pf_generators_count(&self.settings);
    self.generators = pf_alloc(self.count, sizeof(pf_generator *));
    if (!err &&
        !(err = pf_generators_new(self.plan, &self.settings, options->arrivals, self.generators, self.count, why))) {
        if (send_off_early(&self) && wait_for_start(&self)) {
            supervise(&self);
        } else {
            err = pf_fail(why, PF_EIO, "interrupted before the start");
        }
        pf_generators_finish(self.generators, self.count, self.result);
    }
    if (self.result) {
        if (options->arrivals) {
            pf_arrivals_add_to(options->arrivals, self.result);
        }
        pf_load_result_close(self.result, &self.plan->schedule, self.stopped_us);
    }
    free(self.generators);
    free(self.settings.routes);
    free(self.settings.origins);
    free(self.headers);
    *result = self.result;
    return err;
}
