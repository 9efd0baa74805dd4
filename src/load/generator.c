/* Pushes are handed to the sender in small groups as they fall due, but only while few of them are waiting there.
 * When a service stalls, the rest of the backlog is therefore just the gap between `next` and the schedule, and takes
 * no memory. Each push's latency still counts from its due time, and one that never goes out is an error that has
 * waited until the end.
 *
 * All times here count from the start of the run. Other threads touch only `stop_us`, and the meter. */
#include "load/generator.h"

#include <errno.h>
#include <stdatomic.h>
#include <sys/timerfd.h>
#include <unistd.h>

#include "base/clock.h"
#include "load/handover.h"
#include "sender/cores.h"

enum {
    MAX_WAITING_ROWS = 1024, /* in groups that have not all left */
    MAX_HELD_ROWS = 50000,   /* with those in flight and those to be retried */
    MIN_TICK_US = 100,       /* sends due closer together than this share a wake-up */
    STOP_GRACE_US = 1000000,
    MAX_BACKLOG_SAMPLES = 10000,
};

struct pf_generator {
    const pf_load_plan *plan;
    pf_arrivals *arrivals;
    pf_sender_context *context; /* shared by the run's generators */
    unsigned number, count;
    int64_t start_us;
    pthread_t thread;
    bool started;
    _Atomic int64_t stop_us;

    uv_loop_t loop;
    uv_poll_t alarm; /* of a timerfd, since libuv's timers are a millisecond coarse */
    int alarm_fd;
    uv_prepare_t refill;
    uv_timer_t watch;
    pf_handover *handover;

    uint64_t next; /* the number of our next push */
    size_t step;   /* flat out: the one we are in */
    bool starved;  /* the last feed stopped for want of room */
    bool closing;  /* everything has been recalled */
    pf_buf scratch;
    char payload[PF_MAX_PAYLOAD_LEN];
    pf_meter meter;
};

static int64_t now_us(const pf_generator *self)
{
    return pf_monotonic_us() - self->start_us;
}

/* Counting. */

static void on_outcome(void *context, const pf_held_push *push)
{
    pf_generator *self = context;
    const pf_delivery *outcome = push->delivery;

    if (outcome->sent_ns != 0) {
        int64_t sent_us = outcome->sent_ns / 1000 - self->start_us;
        *push->since_us = *push->since_us == PF_NOT_SENT ? sent_us : *push->since_us;
        pf_meter_request(&self->meter, push->step, outcome->code, sent_us);
    } else if (outcome->status == PF_FAILED || outcome->status == PF_REJECTED) {
        pf_meter_note_unreachable(&self->meter);
    }
    if (outcome->status == PF_PENDING) {
        return;
    }
    size_t cause = PF_ACCEPTED_CAUSE;
    if (outcome->status != PF_ACCEPTED) {
        cause = outcome->status == PF_EXPIRED && !outcome->reason ? PF_CAUSE_EXPIRED : outcome->reason;
        if (!self->meter.details[cause][0] && outcome->detail) {
            pf_str_copy(self->meter.details[cause], PF_DETAIL_SIZE, pf_str_of(outcome->detail));
        }
    } else if (self->arrivals) {
        pf_arrivals_expect(self->arrivals, outcome->to.payload);
    }
    pf_meter_end(&self->meter, push->step, cause, *push->since_us, outcome->ended_us - self->start_us, 1);
}

static void count_unfinished(pf_generator *self, size_t step, int64_t since_us, uint64_t times)
{
    pf_meter_end(&self->meter, step, PF_CAUSE_UNFINISHED, since_us, now_us(self), times);
}

/* How many of our pushes, from the next one on, have a number below this. */
static uint64_t ours_before(const pf_generator *self, uint64_t number)
{
    return number > self->next ? (number - self->next + self->count - 1) / self->count : 0;
}

/* Counts the pushes that fell due and never reached the sender. There can be billions, so they go in groups. */
static void write_off_backlog(pf_generator *self, int64_t end_us)
{
    const pf_schedule *schedule = &self->plan->schedule;

    for (size_t step = 0; step < schedule->step_count; step++) {
        uint64_t left = ours_before(self, pf_schedule_count_due(schedule, MIN(end_us, schedule->steps[step].to_us)));
        for (uint64_t group = left / MAX_BACKLOG_SAMPLES + 1; left > 0; left -= group) {
            group = MIN(group, left);
            count_unfinished(self, step, pf_schedule_due_us(schedule, self->next), group);
            self->next += group * self->count;
        }
    }
}

/* Flat out, a push that was never sent was never due either. */
static void on_dropped(void *context, const pf_held_push *push)
{
    if (*push->since_us != PF_NOT_SENT) {
        count_unfinished(context, push->step, *push->since_us, 1);
    }
}

/* Feeding the sender. */

/* `since_us` is when the push was due. Flat out, it becomes when it was first sent. */
static void add_next_push(pf_generator *self, size_t step, int64_t since_us)
{
    pf_row row;
    size_t origin = pf_audience_row(self->plan->audience, self->next, &self->scratch, &row);
    size_t size = pf_sizes_pick(&self->plan->sizes, self->next);

    if (!row.payload.ptr && size > 0) {
        row.payload = (pf_str){self->payload, size};
    }
    if (self->arrivals) {
        pf_arrivals_stamp(self->arrivals, step, self->start_us + (since_us == PF_NOT_SENT ? now_us(self) : since_us),
                          self->payload);
    }
    pf_handover_add(self->handover, origin, &row, step, since_us);
    self->next += self->count;
}

static bool has_room(const pf_generator *self, size_t rows)
{
    return pf_handover_waiting(self->handover) + rows <= MAX_WAITING_ROWS &&
           pf_handover_held(self->handover) + rows <= MAX_HELD_ROWS;
}

static int64_t end_us(pf_generator *self)
{
    int64_t stop_us = atomic_load(&self->stop_us);
    return MIN(self->plan->schedule.end_us, stop_us);
}

/* PF_NEVER_US once we have none left. */
static int64_t next_due_us(pf_generator *self)
{
    const pf_schedule *schedule = &self->plan->schedule;
    int64_t due_us = self->next < schedule->total ? pf_schedule_due_us(schedule, self->next) : PF_NEVER_US;

    return due_us < end_us(self) ? due_us : PF_NEVER_US;
}

/* Returns when to feed again. */
static int64_t feed_paced(pf_generator *self, int64_t now)
{
    int64_t due_us;

    while ((due_us = next_due_us(self)) <= now && has_room(self, 1)) {
        add_next_push(self, pf_schedule_step_at(&self->plan->schedule, due_us), due_us);
    }
    self->starved = due_us <= now;
    return self->starved ? PF_NEVER_US : MAX(due_us, now + MIN_TICK_US);
}

static bool more_flat_out(const pf_generator *self)
{
    return self->step == 0 || self->next < self->plan->schedule.requests;
}

static int64_t feed_flat_out(pf_generator *self, int64_t now)
{
    const pf_schedule *schedule = &self->plan->schedule;

    if (self->step == 0 && now >= schedule->steps[1].from_us) {
        pf_handover_recall(self->handover);
        self->step = 1;
        self->next = self->number;
    }
    /* Topping up in whole groups keeps encryption in full batches. */
    while (more_flat_out(self) && has_room(self, PF_HANDOVER_GROUP)) {
        for (size_t i = 0; i < PF_HANDOVER_GROUP && more_flat_out(self); i++) {
            add_next_push(self, self->step, PF_NOT_SENT);
        }
    }
    self->starved = more_flat_out(self);
    return schedule->steps[self->step].to_us;
}

static void set_alarm(pf_generator *self, int64_t at_us)
{
    int64_t us = self->start_us + at_us;
    struct itimerspec when = {.it_value = {us / 1000000, us % 1000000 * 1000}};

    /* Setting it also clears the last expiry, so the descriptor is never read. */
    timerfd_settime(self->alarm_fd, TFD_TIMER_ABSTIME, at_us < PF_NEVER_US ? &when : &(struct itimerspec){0}, NULL);
}

static void take_sample(pf_generator *self, int64_t now)
{
    const pf_schedule *schedule = &self->plan->schedule;
    pf_stats stats;
    pf_meter_sample sample = {
        .now_us = now,
        .idle_us = (int64_t)(uv_metrics_idle_time(&self->loop) / 1000),
        .stats = &stats,
        .counts = now > schedule->steps[1].from_us && !self->closing,
        .full = pf_handover_held(self->handover) + PF_HANDOVER_GROUP > MAX_HELD_ROWS,
    };

    if (schedule->paced) {
        sample.backlog = ours_before(self, pf_schedule_count_due(schedule, MIN(now, end_us(self))));
        sample.rate = pf_schedule_rate_at(schedule, MIN(now, schedule->end_us - 1)) / self->count;
    }
    pf_sender_stats(pf_handover_sender(self->handover), &stats);
    pf_meter_take_sample(&self->meter, &sample);
    pf_stats_deinit(&stats);
}

static void wind_down(pf_generator *self, int64_t now)
{
    const pf_load_plan *plan = self->plan;
    int64_t stop_us = atomic_load(&self->stop_us);
    int64_t last_us = plan->schedule.paced ? MIN(plan->schedule.end_us + plan->drain_ms * 1000, stop_us + STOP_GRACE_US)
                                           : end_us(self);

    if (!self->closing && now >= last_us) {
        take_sample(self, now); /* the last that counts */
        self->closing = true;
        self->starved = false;
        pf_handover_recall(self->handover);
        if (plan->schedule.paced) {
            write_off_backlog(self, end_us(self));
        }
    }
}

static void feed(pf_generator *self)
{
    int64_t now = now_us(self);
    int64_t again_us = PF_NEVER_US;

    wind_down(self, now);
    if (!self->closing) {
        again_us = self->plan->schedule.paced ? feed_paced(self, now) : feed_flat_out(self, now);
    }
    pf_handover_flush(self->handover);
    set_alarm(self, again_us);
}

static void on_alarm(uv_poll_t *alarm, int status, int events)
{
    (void)status, (void)events;
    feed(alarm->data);
}

static void on_refill(uv_prepare_t *refill)
{
    pf_generator *self = refill->data;

    if (self->starved && has_room(self, PF_HANDOVER_GROUP)) {
        feed(self);
    }
}

/* Watching. */

static void close_handles(pf_generator *self)
{
    uv_close((uv_handle_t *)&self->alarm, NULL);
    uv_close((uv_handle_t *)&self->refill, NULL);
    uv_close((uv_handle_t *)&self->watch, NULL);
    if (self->handover) {
        pf_handover_close(self->handover);
    }
}

static void on_watch(uv_timer_t *watch)
{
    pf_generator *self = watch->data;
    int64_t now = now_us(self);

    take_sample(self, now);
    feed(self);
    pf_handover_retry(self->handover);
    if (self->closing && now >= atomic_load(&self->stop_us) + STOP_GRACE_US && self->meter.gauges.in_flight > 0) {
        if (!self->plan->schedule.paced) {
            count_unfinished(self, self->step, PF_NOT_SENT, self->meter.gauges.in_flight);
        }
        pf_sender_abort(pf_handover_sender(self->handover));
    }
    bool more = self->plan->schedule.paced ? next_due_us(self) < PF_NEVER_US : more_flat_out(self);
    if (pf_handover_held(self->handover) == 0 && (self->closing || !more)) {
        close_handles(self);
    }
}

/* The thread. */

static void *run(void *context)
{
    pf_generator *self = context;

    uv_poll_start(&self->alarm, UV_READABLE, on_alarm);
    uv_prepare_start(&self->refill, on_refill);
    uv_update_time(&self->loop);
    uv_timer_start(&self->watch, on_watch, PF_METER_PERIOD_MS, PF_METER_PERIOD_MS);
    feed(self);
    uv_run(&self->loop, UV_RUN_DEFAULT);
    pf_meter_note_finished(&self->meter);
    return NULL;
}

static void finish(pf_generator *self, pf_load_result *result)
{
    if (self->started) {
        pthread_join(self->thread, NULL);
        pf_meter_add_to(&self->meter, result);
    } else {
        close_handles(self);
        uv_run(&self->loop, UV_RUN_DEFAULT);
    }
    uv_loop_close(&self->loop);
    close(self->alarm_fd);
    pf_meter_deinit(&self->meter);
    pf_buf_deinit(&self->scratch);
    free(self);
}

static pf_err new_generator(const pf_load_plan *plan, pf_sender_context *context, unsigned number, unsigned count,
                            pf_generator **generator, pf_why *why)
{
    pf_generator *self = PF_NEW(pf_generator);

    self->alarm_fd = timerfd_create(CLOCK_BOOTTIME, TFD_NONBLOCK | TFD_CLOEXEC); /* pf_monotonic_us()'s clock */
    int status = self->alarm_fd < 0 ? uv_translate_sys_error(errno) : uv_loop_init(&self->loop);
    if (status < 0) {
        if (self->alarm_fd >= 0) {
            close(self->alarm_fd);
        }
        free(self);
        return pf_fail(why, PF_EIO, "cannot start a thread's loop: %s", uv_strerror(status));
    }
    self->plan = plan;
    self->context = context;
    memset(self->payload, 'x', sizeof self->payload);
    self->next = self->number = number;
    self->count = count;
    pf_meter_init(&self->meter, plan->schedule.step_count);
    atomic_init(&self->stop_us, PF_NEVER_US);
    uv_loop_configure(&self->loop, UV_METRICS_IDLE_TIME);
    uv_poll_init(&self->loop, &self->alarm, self->alarm_fd);
    uv_prepare_init(&self->loop, &self->refill);
    uv_timer_init(&self->loop, &self->watch);
    self->alarm.data = self->refill.data = self->watch.data = self;

    pf_handover_events events = {self, on_outcome, on_dropped};
    pf_err err = pf_handover_new(plan, &self->loop, context, number, &events, &self->handover, why);
    if (err) {
        finish(self, NULL);
        return err;
    }
    *generator = self;
    return PF_OK;
}

void pf_generator_start(pf_generator *generator, int64_t start_us)
{
    generator->start_us = start_us;
    generator->started = true;
    if (pthread_create(&generator->thread, NULL, run, generator) != 0) {
        abort();
    }
}

void pf_generator_stop(pf_generator *generator, int64_t at_us)
{
    atomic_store(&generator->stop_us, at_us);
}

void pf_generator_look(pf_generator *generator, pf_load_gauges *gauges)
{
    pf_meter_look(&generator->meter, gauges);
}

unsigned pf_generators_count(const pf_dispatch_settings *settings)
{
    unsigned count = settings->threads ? settings->threads : pf_usable_cores();

    for (size_t i = 0; i < settings->origin_count; i++) {
        unsigned cap = settings->origins[i].max_connections;
        count = cap ? MIN(count, cap) : count;
    }
    return count;
}

pf_err pf_generators_new(const pf_load_plan *plan, const pf_dispatch_settings *settings, pf_arrivals *arrivals,
                         pf_generator **generators, unsigned count, pf_why *why)
{
    pf_sender_context *context = NULL;
    pf_err err = pf_sender_context_new(settings, plan->keyring, count, &context, why);
    unsigned made = 0;

    while (!err && made < count && !(err = new_generator(plan, context, made, count, &generators[made], why))) {
        generators[made++]->arrivals = arrivals;
    }
    if (err) {
        while (made > 0) {
            finish(generators[--made], NULL);
        }
        pf_sender_context_free(context);
    }
    return err;
}

void pf_generators_finish(pf_generator **generators, unsigned count, pf_load_result *result)
{
    pf_sender_context *context = generators[0]->context;

    for (unsigned i = 0; i < count; i++) {
        finish(generators[i], result);
    }
    pf_sender_context_free(context);
}
