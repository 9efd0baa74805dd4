/* The real scheduling code and a real store, under a virtual clock, against modelled push services.
 *
 *     SEED=17 scheduler_simulation_test                     replays one seed, and prints its world and every request
 *     FIRST_SEED=0 SEEDS=100000 scheduler_simulation_test   runs that many */
#include <sqlite3.h>
#include <stdio.h>
#include <sys/syscall.h>
#include <time.h>
#include <unistd.h>

#include "base/log.h"
#include "base/mem.h"
#include "scheduler/node.h"
#include "store/internal.h"
#include "support/suite.h"

#define START (1000 * SECOND)
#define JUDGING_PERIOD (5 * SECOND)

enum {
    DEFAULT_SEEDS = 500,
    SEEDS_PER_TEST = 10,
    MAX_STEPS_AT_ONCE = 1000,
    EPOCH_S = 1800000000,
};

static uint64_t first_seed, seed_count;
static bool replaying, simulating;

/* Takes the place of the C library's, for all the code in this program. */
int clock_gettime(clockid_t id, struct timespec *now) /* NOLINT(readability-inconsistent-declaration-parameter-name) */
{
    if (!simulating) {
        return (int)syscall(SYS_clock_gettime, id, now);
    }
    *now = (struct timespec){virtual_now_us / SECOND + (id == CLOCK_REALTIME ? EPOCH_S : 0),
                             virtual_now_us % SECOND * 1000};
    return 0;
}

typedef struct {
    world world;
    judge *judge;
    pf_store *store;
    node *node; /* NULL while it is away */
    unsigned restarts;
    int64_t back_us;
    struct {
        char id[PF_JOB_ID_SIZE];
        int64_t seq;
    } stored[MAX_JOBS];
    unsigned finished;
} simulation;

static simulation *running;

static void on_job_finished(const pf_job *stored)
{
    (void)stored;
    running->finished++;
}

/* Users. */

static void add_batch(simulation *sim, pf_upload *upload, pf_rows **rows)
{
    if (*rows) {
        assert_ok(pf_store_upload_add(sim->store, upload, *rows, NULL));
        pf_rows_free(*rows);
        *rows = NULL;
    }
}

static void submit(simulation *sim, unsigned number)
{
    static const uint8_t key[PF_P256_POINT_LEN];
    const world *w = &sim->world;
    const job *j = &w->jobs[number];
    pf_rows *open[MAX_ORIGINS] = {NULL};
    pf_upload upload = {0};
    pf_job stored;

    for (unsigned i = 0; i < j->row_count; i++) {
        const row *r = &w->rows[j->first_row + i];
        char endpoint[256];
        char digits[PF_U64_DIGITS];
        snprintf(endpoint, sizeof endpoint, "%s/%0160u", w->services[r->origin].name, r->device);
        pf_row packed = {
            .index = i,
            .endpoint = pf_str_of(endpoint),
            .p256dh = key,
            .auth = key,
            .payload = pf_str_from_u64(j->first_row + i, digits),
            .identity = r->own_identity ? pf_str_of(identity_names[r->identity]) : (pf_str){0},
        };
        open[r->origin] = open[r->origin] ? open[r->origin] : pf_rows_new(w->services[r->origin].name);
        pf_rows_add(open[r->origin], &packed);
        if (open[r->origin]->count == j->batch_rows) {
            add_batch(sim, &upload, &open[r->origin]);
        }
    }
    for (unsigned origin = 0; origin < w->origin_count; origin++) {
        add_batch(sim, &upload, &open[origin]);
    }
    pf_job_spec_init(&stored.spec);
    stored.spec.message.ttl_s = j->ttl_s;
    stored.spec.priority = j->priority;
    stored.spec.rate = j->rate;
    pf_str_copy(stored.spec.identity, PF_IDENTITY_SIZE, pf_str_of(identity_names[j->identity]));
    assert_ok(pf_store_job_create(sim->store, &stored.spec, &upload, NULL, &stored, NULL));
    memcpy(sim->stored[number].id, stored.id, PF_JOB_ID_SIZE);
    sim->stored[number].seq = stored.seq;
}

/* Does what users do at this instant. Returns when they next do something. */
static int64_t act(simulation *sim)
{
    int64_t next_us = NEVER;

    assert_ok(pf_store_begin(sim->store, false, NULL));
    for (unsigned i = 0; i < sim->world.job_count; i++) {
        const job *j = &sim->world.jobs[i];
        const int64_t times[] = {j->pause_us, j->resume_us, j->cancel_us, j->submit_us};
        pf_err (*const calls[])(pf_store *, const char *, pf_job *,
                                pf_why *) = {pf_store_job_pause, pf_store_job_resume, pf_store_job_cancel, NULL};
        for (size_t k = 0; k < PF_COUNT(times); k++) {
            pf_job stored;
            if (times[k] > virtual_now_us) {
                next_us = MIN(next_us, times[k]);
            } else if (times[k] == virtual_now_us && calls[k]) {
                ck_assert_int_ne(calls[k](sim->store, sim->stored[i].id, &stored, NULL), PF_ESTORE);
            } else if (times[k] == virtual_now_us) {
                submit(sim, i);
            }
        }
    }
    assert_ok(pf_store_commit(sim->store, NULL));
    if (sim->node) {
        node_hear(sim->node);
    }
    return next_us;
}

static void read_results(simulation *sim, unsigned number)
{
    const job *j = &sim->world.jobs[number];
    uint64_t counts[PF_STATUS_COUNT] = {0};
    pf_job stored;
    pf_batch *batch;

    for (int64_t after_id = 0;; after_id = batch->id, pf_batch_free(batch)) {
        size_t count = 1;
        assert_ok(pf_store_read(sim->store, sim->stored[number].seq, after_id, 0, &batch, &count, NULL));
        if (count == 0) {
            break;
        }
        for (uint32_t i = 0; i < batch->count; i++) {
            pf_row packed;
            pf_batch_row(batch, i, &packed);
            judge_result(sim->judge, j->first_row + (unsigned)packed.index, &batch->outcomes[i]);
            counts[batch->outcomes[i].status]++;
        }
    }
    assert_ok(pf_store_job_get(sim->store, sim->stored[number].id, &stored, NULL));
    for (pf_status status = 0; status < PF_STATUS_COUNT; status++) {
        require(&sim->world, pf_tally_count(&stored.tally, status) == counts[status], "job %u miscounts its %s rows",
                number, pf_status_name(status));
    }
}

/* The operator. Returns the time of the next step. */
static int64_t operate(simulation *sim)
{
    world *w = &sim->world;

    if (sim->node && sim->restarts < w->restart_count && virtual_now_us >= w->restarts[sim->restarts].at_us) {
        bool crash = w->restarts[sim->restarts].crash;
        if (sim->back_us == 0 && !crash) {
            node_drain(sim->node);
        }
        sim->back_us = NEVER;
        if (crash || node_stopped(sim->node)) {
            node_free(sim->node);
            sim->node = NULL;
            sim->back_us = virtual_now_us + w->restarts[sim->restarts++].away_us;
            judge_interruption(sim->judge, crash ? CRASHED : RESTARTED);
        }
    }
    if (!sim->node && virtual_now_us >= sim->back_us) {
        sim->back_us = 0;
        sim->node = node_start(w, sim->judge, sim->store);
        judge_interruption(sim->judge, DELAYED);
    }
    return sim->back_us ? sim->back_us : sim->restarts < w->restart_count ? w->restarts[sim->restarts].at_us : NEVER;
}

static void run(simulation *sim)
{
    world *w = &sim->world;
    int64_t act_us = START;
    int64_t judging_us = START;

    for (unsigned steps = 0; sim->finished < w->job_count;) {
        /* A TTL of 0 never runs out, so its rows take as long as the slowest quota needs. */
        require(w, virtual_now_us < START + LONG_TTL_S * SECOND + (10 + 2 * w->row_count) * MINUTE,
                "only %u of %u jobs have finished", sim->finished, w->job_count);
        act_us = act_us <= virtual_now_us ? act(sim) : act_us;
        int64_t next_us = operate(sim);
        if (sim->node) {
            int64_t node_us = node_step(sim->node);
            next_us = node_stopped(sim->node) ? virtual_now_us : MIN(next_us, node_us);
        }
        if (virtual_now_us >= judging_us) {
            judging_us = virtual_now_us + JUDGING_PERIOD;
            if (sim->node) {
                node_be_judged(sim->node);
            }
        }
        next_us = MIN(next_us, MIN(act_us, judging_us));
        steps = next_us > virtual_now_us + w->store_latency_us ? 0 : steps + 1;
        require(w, steps < MAX_STEPS_AT_ONCE * (1 + w->job_count / 4), "the node is spinning");
        virtual_now_us = MAX(next_us, virtual_now_us);
    }
}

static void simulate(uint64_t seed)
{
    simulation *sim = running = PF_NEW(simulation);

    simulating = true;
    virtual_now_us = START;
    world_draw(&sim->world, seed);
    if (replaying) {
        world_print(&sim->world);
    }
    sim->judge = judge_new(&sim->world, replaying);
    assert_ok(
        pf_store_open(&(pf_store_options){.url = "sqlite", .on_job_finished = on_job_finished}, &sim->store, NULL));
    run(sim);

    assert_ok(pf_store_begin(sim->store, false, NULL));
    for (unsigned i = 0; i < sim->world.job_count; i++) {
        read_results(sim, i);
    }
    pf_store_rollback(sim->store);
    judge_end(sim->judge);
    if (sim->node) {
        node_free(sim->node);
    }
    pf_store_close(sim->store);
    judge_free(sim->judge);
    free(sim);
    simulating = false;
}

START_TEST(every_promise_holds)
{
    pf_log_configure(replaying ? PF_LOG_INFO : PF_LOG_ERROR, PF_LOG_TEXT);
    setvbuf(stdout, NULL, _IOLBF, 0);
    for (uint64_t i = (uint64_t)_i * SEEDS_PER_TEST; i < MIN((_i + 1U) * SEEDS_PER_TEST, seed_count); i++) {
        simulate(first_seed + i);
    }
}
END_TEST

/* Worlds beyond the usual seeds that are hard in a way of their own. */
static const uint64_t hard_seeds[] = {
    16506, /* stalled requests fill the memory */
    26618, /* a paced job is put back in the store, and nothing else wakes the node */
    26513, /* the rows whose refusals reveal a limit of one a minute */
    26456, /* as that, with two identities that share the limit */
    54186, /* a healthy device's many rows are all refused at once */
    7128,  /* an urgent job's rows are all for one device that always refuses, under a limit on the sender */
};

START_TEST(every_promise_holds_in_a_hard_world)
{
    pf_log_configure(PF_LOG_ERROR, PF_LOG_TEXT);
    simulate(hard_seeds[_i]);
}
END_TEST

static uint64_t variable(const char *name, uint64_t otherwise)
{
    const char *text = getenv(name);
    uint64_t value;
    return text && pf_str_to_u64(pf_str_of(text), &value) ? value : otherwise;
}

void add_tests(TCase *tests)
{
    sqlite3_config(SQLITE_CONFIG_SINGLETHREAD); /* only for speed */
    sqlite3_config(SQLITE_CONFIG_MEMSTATUS, 0);
    replaying = getenv("SEED") != NULL;
    first_seed = variable("SEED", variable("FIRST_SEED", 0));
    seed_count = replaying ? 1 : variable("SEEDS", DEFAULT_SEEDS);
    tcase_add_loop_test(tests, every_promise_holds, 0, (int)((seed_count + SEEDS_PER_TEST - 1) / SEEDS_PER_TEST));
    if (!replaying) {
        tcase_add_loop_test(tests, every_promise_holds_in_a_hard_world, 0, PF_COUNT(hard_seeds));
    }
}
