#include "load/load.h"

#include <stdio.h>
#include <sys/resource.h>
#include <unistd.h>

#include "base/mem.h"
#include "load/checks.h"
#include "load/figures.h"
#include "load/generator.h"
#include "load/live.h"
#include "load/run.h"

enum {
    LOOK_US = 10000,
    SPARE_DESCRIPTORS = 64, /* for the loops, and a few connections to send on */
};

static pf_err check_descriptors(size_t browsers, pf_why *why)
{
    struct rlimit limit;

    if (getrlimit(RLIMIT_NOFILE, &limit) == 0 && limit.rlim_cur < browsers + SPARE_DESCRIPTORS) {
        return pf_fail(why, PF_ETOOBIG,
                       "each browser needs an open file, and this process may have only %llu: raise `ulimit -Hn` above "
                       "%zu, or use fewer --browsers",
                       (unsigned long long)limit.rlim_cur, browsers + SPARE_DESCRIPTORS);
    }
    return PF_OK;
}

static pf_err await_browsers(const pf_run_options *options, pf_why *why)
{
    size_t count = options->plan->browsers.count;
    pf_receivers_state state = {0};
    pf_live live = {0};
    pf_err err = PF_OK;

    while (!err && state.connected < count) {
        bool signalled = pf_run_sleep(options->signals, LOOK_US);
        pf_receivers_look(options->receivers, &state);
        /* A service that cannot keep them even now might never have them all at once. */
        if (state.refused || state.disconnections > count) {
            err = pf_fail(why, PF_EIO, "a browser could not connect, with %zu of %zu connected: %s", state.connected,
                          count, state.trouble);
        } else if (signalled) {
            err = pf_fail(why, PF_EIO, "interrupted before the start");
        } else if (options->plan->live) {
            pf_live_connecting(&live, state.connected, count);
        }
    }
    pf_live_erase(&live);
    return err;
}

static pf_err connect_browsers(pf_run_options *options, pf_audience **audience, pf_why *why)
{
    const pf_load_plan *plan = options->plan;
    pf_err err = check_descriptors(plan->browsers.count, why);

    if (!err && !plan->allow_public_services) {
        err = pf_refuse_public_service(plan->browsers.service.origin.host, why);
    }
    if (err) {
        return err;
    }
    options->arrivals = pf_arrivals_new(PF_ARRIVALS_WINDOW);
    unsigned threads = pf_generators_count(&(pf_dispatch_settings){.threads = plan->settings->threads});
    if ((err = pf_receivers_start(plan, options->arrivals, threads, &options->receivers, why)) ||
        (err = await_browsers(options, why))) {
        return err;
    }
    return pf_receivers_audience(options->receivers, audience, why);
}

static void announce(const pf_trial *trial)
{
    pf_buf text = {0};
    pf_buf out = {0};

    pf_trial_describe(trial, &text);
    pf_page_line(&(pf_page){&out, pf_terminal_columns(STDERR_FILENO)}, "trial", "%s", pf_buf_text(&text));
    fputs(pf_buf_text(&out), stderr);
    pf_buf_deinit(&text);
    pf_buf_deinit(&out);
}

static pf_err run_trial(const pf_run_options *options, const pf_trial *trial, bool first, pf_load_result **result,
                        pf_why *why)
{
    const pf_step *model = &options->plan->schedule.steps[1];
    pf_schedule_options schedule = {
        .rate = trial->set_rate,
        .warmup_ms = model->from_us / 1000,
        .duration_ms = (model->to_us - model->from_us) / 1000 * (trial->is_long ? PF_LONG_TRIAL_FACTOR : 1),
    };
    pf_load_plan plan = *options->plan;
    pf_run_options own = *options;

    own.plan = &plan;
    plan.start_at_ms = first ? plan.start_at_ms : 0;
    plan.thresholds.set[PF_MIN_RATE] = false; /* it is for the answer */
    pf_err err = pf_schedule_init(&plan.schedule, &schedule, why);
    return err ? err : pf_run(&own, result, why);
}

/* The result is that of the best trial, or of the last if none held. A new best is always the newest trial. */
static pf_err find_capacity(const pf_run_options *options, pf_load_result **result, pf_why *why)
{
    pf_capacity search = {0};
    pf_trial next = {.set_rate = options->plan->schedule.steps[1].rate};
    pf_load_result *kept = NULL;
    bool interrupted;

    do {
        pf_load_result *latest;
        pf_err err = run_trial(options, &next, search.count == 0, &latest, why);
        if (err) {
            pf_load_result_free(kept);
            return err;
        }
        interrupted = latest->interrupted;
        if (!interrupted) {
            pf_load_judge_trial(latest, &next);
            search.trials[search.count++] = next;
            announce(&next);
        }
        const pf_trial *best = pf_capacity_best(&search);
        if (!best || (!interrupted && best == &search.trials[search.count - 1])) {
            pf_load_result_free(kept);
            kept = latest;
        } else {
            pf_load_result_free(latest);
        }
    } while (!interrupted && pf_capacity_next(&search, &next));

    if (kept) {
        kept->search = search;
        kept->thresholds = options->plan->thresholds;
        kept->interrupted = interrupted;
    }
    *result = kept;
    return PF_OK;
}

pf_err pf_load_test(const pf_load_plan *plan, pf_load_result **result, pf_why *why)
{
    pf_load_plan whole = *plan;
    pf_audience *registered = NULL;
    sigset_t signals;
    sigset_t before;
    pf_run_options options = {.plan = plan, .signals = &signals};

    /* New threads inherit the mask, which leaves these signals to pf_run_sleep(). */
    sigemptyset(&signals);
    sigaddset(&signals, SIGINT);
    sigaddset(&signals, SIGTERM);
    pthread_sigmask(SIG_BLOCK, &signals, &before);

    pf_err err = plan->browsers.count > 0 ? connect_browsers(&options, &registered, why) : PF_OK;
    whole.audience = registered ? registered : plan->audience;
    options.plan = &whole;
    if (!err && !plan->allow_public_services) {
        err = pf_audience_refuse_public_services(whole.audience, why);
    }
    if (!err) {
        err = plan->find_capacity ? find_capacity(&options, result, why) : pf_run(&options, result, why);
    }
    pf_receivers_stop(options.receivers);
    pf_arrivals_free(options.arrivals);
    pf_audience_free(registered);
    while (pf_run_sleep(&signals, 0)) {
        /* A late Ctrl-C is not to cost the report. */
    }
    pthread_sigmask(SIG_SETMASK, &before, NULL);
    return err;
}
