/* How long after leaving its list a subscriber can still be sent a job: the real scheduler, store and origin queue,
 * under a virtual clock, with one modelled stream. */
#include <sys/syscall.h>
#include <time.h>

#include "base/random.h"
#include "scheduler/scheduler.h"
#include "scheduler/world.h"
#include "sender/origin_queue.h"
#include "store/sample_list.h"

#define PROMISE (5 * SECOND)
#define TICK (10 * MILLISECOND)

enum {
    SUBSCRIBERS = 60
};

typedef struct {
    unsigned subscribers;
    double job_rate;
    int64_t reply_us;
    int64_t
        reconnect_us; /* if not 0, each row is first turned away unprocessed, and there is no stream for this long */
    int64_t round_us; /* from when a round reads the store until the scheduler has its rows */
} conditions;

static const conditions all_conditions[] = {
    {SUBSCRIBERS, .reply_us = 400 * MILLISECOND},
    {SUBSCRIBERS, .job_rate = 2},
    {SUBSCRIBERS, .reply_us = 400 * MILLISECOND, .round_us = SECOND},
    {1, .reply_us = 100 * MILLISECOND, .reconnect_us = 20 * SECOND},
};

static struct {
    conditions given;
    pf_store *store;
    pf_scheduler *scheduler;
    pf_origin_queue queue;
    pf_outbox outbox;
    bool reporting;
    int64_t round_end_us;

    pf_delivery *in_flight;
    int64_t stream_free_us;
    int64_t left_us[SUBSCRIBERS];
    bool turned_away[SUBSCRIBERS];
    unsigned sent;
} sim;

/* Every clock in this program is the virtual one, while that runs. */
int clock_gettime(clockid_t id, struct timespec *now) /* NOLINT(readability-inconsistent-declaration-parameter-name) */
{
    *now = (struct timespec){virtual_now_us / SECOND, virtual_now_us % SECOND * 1000};
    return virtual_now_us ? 0 : (int)syscall(SYS_clock_gettime, id, now);
}

static void give(void *context, unsigned worker, pf_slice *slice)
{
    (void)context, (void)worker;
    pf_origin_queue_add(&sim.queue, slice, NULL, virtual_now_us);
}

static void check_recalls(void *context, unsigned worker)
{
    (void)context, (void)worker;
    pf_origin_queue_check_recalls(&sim.queue, virtual_now_us);
}

static void receipt(void *context, unsigned worker)
{
    (void)context, (void)worker;
    sim.reporting = false;
}

static void renewed(void *context, int64_t began_us)
{
    (void)context, (void)began_us;
}

static void end_request(void)
{
    pf_delivery *delivery = sim.in_flight;
    bool *turned_away = &sim.turned_away[subscriber_at(delivery->to.endpoint)];

    sim.in_flight = NULL;
    if (sim.given.reconnect_us && !*turned_away) {
        *turned_away = true;
        sim.stream_free_us += sim.given.reconnect_us;
        pf_origin_queue_bounced(&sim.queue, delivery, &(pf_verdict){.status = PF_PENDING}, virtual_now_us);
    } else {
        sim.sent++;
        pf_origin_queue_replied(&sim.queue, delivery, &(pf_verdict){.status = PF_ACCEPTED}, 201, virtual_now_us);
    }
}

static void step_worker(void)
{
    int64_t wake_us;
    if (sim.in_flight && virtual_now_us >= sim.stream_free_us) {
        end_request();
    }
    bool has_room = virtual_now_us >= sim.stream_free_us;
    if (pf_origin_queue_ready(&sim.queue, has_room, virtual_now_us, &wake_us) > 0 && has_room &&
        (sim.in_flight = pf_origin_queue_take(&sim.queue, virtual_now_us))) {
        int64_t late_us = virtual_now_us - sim.left_us[subscriber_at(sim.in_flight->to.endpoint)];
        ck_assert_msg(late_us <= PROMISE, "it was sent %.2f s after its subscriber had left", late_us / 1e6);
        sim.stream_free_us = virtual_now_us + sim.given.reply_us;
    }
    if (!sim.reporting && !pf_outbox_empty(&sim.outbox)) {
        sim.reporting = true;
        pf_scheduler_report(sim.scheduler, 0, &sim.outbox);
    }
}

static void step_scheduler(void)
{
    int64_t wake_us;
    if (virtual_now_us >= sim.round_end_us) {
        sim.round_end_us = NEVER;
        pf_scheduler_finish(sim.scheduler, PF_OK);
    }
    if (pf_scheduler_poll(sim.scheduler, &wake_us)) {
        DO(sim.store, pf_scheduler_run(sim.scheduler, sim.store, &store_why));
        sim.round_end_us = virtual_now_us + sim.given.round_us;
    }
}

START_TEST(whoever_leaves_is_not_sent_it_more_than_five_seconds_later)
{
    const pf_dispatch_settings settings = {.retry = {5, 10000, 600000}};
    const int64_t start_us = 1000 * SECOND;
    pf_prng prng = {(uint64_t)_i + 1};

    virtual_now_us = start_us;
    memset(&sim, 0, sizeof sim);
    sim.given = all_conditions[_i];
    sim.round_end_us = NEVER;
    sim.store = open_store((pf_store_options){.url = "sqlite", .lease_timeout_ms = HOUR_MS});
    pf_limit_table *limits = pf_limit_table_new(&settings);
    pf_outbox_init(&sim.outbox);
    pf_origin_queue_init(&sim.queue, pf_limit_table_take(limits, ORIGIN), &sim.outbox);
    sim.scheduler = pf_scheduler_new(&(pf_scheduler_options){.limits = limits,
                                                             .worker_count = 1,
                                                             .budget = 1 << 24,
                                                             .poll_ms = 10000,
                                                             .give = give,
                                                             .check_recalls = check_recalls,
                                                             .receipt = receipt,
                                                             .renewed = renewed});

    /* Two in three leave, early enough for most of them to be waiting still. */
    make_sample_list(sim.store, sim.given.subscribers);
    for (unsigned n = 0; n < sim.given.subscribers; n++) {
        sim.left_us[n] = n % 3 == 2 ? NEVER : start_us + (int64_t)(100 + pf_prng_unit(&prng) * 700) * TICK;
    }
    pf_job_spec spec = default_spec();
    spec.rate = sim.given.job_rate;
    pf_job news = submit_to_sample_list(sim.store, spec, NULL);

    for (; !news.finished_ms || !pf_scheduler_idle(sim.scheduler); virtual_now_us += TICK) {
        ck_assert_int_lt(virtual_now_us, start_us + 5 * MINUTE);
        for (unsigned n = 0; n < sim.given.subscribers; n++) {
            if (sim.left_us[n] == virtual_now_us) {
                edit_subscriber(sim.store, n, NULL);
            }
        }
        step_scheduler();
        step_worker();
        news = virtual_now_us % SECOND == 0 ? job_now(sim.store, &news) : news;
    }
    ck_assert_uint_ge(sim.sent, sim.given.subscribers / 3);
    ck_assert_uint_gt(news.tally.rows[PF_CANCELLED][PF_REASON_LEFT_AUDIENCE], 0);
    ck_assert_uint_eq(news.tally.rows[PF_CANCELLED][PF_REASON_LEFT_AUDIENCE] + sim.sent, sim.given.subscribers);

    pf_origin_queue_deinit(&sim.queue);
    pf_limit_table_drop(limits, sim.queue.limits, virtual_now_us);
    pf_scheduler_free(sim.scheduler);
    pf_limit_table_free(limits);
    virtual_now_us = 0;
}
END_TEST

void add_tests(TCase *tests)
{
    add_store_fixture(tests, false);
    tcase_add_loop_test(tests, whoever_leaves_is_not_sent_it_more_than_five_seconds_later, 0, PF_COUNT(all_conditions));
}
