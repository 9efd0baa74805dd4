#include "load/capacity.h"

#include <math.h>

#include "load/figures.h"
#include "load/schedule.h"

#define PRECISION 1.05
#define FIRST_RETREAT 0.8 /* what fails only a long trial is seldom far off */

static size_t long_failures(const pf_capacity *search)
{
    size_t count = 0;

    for (size_t i = 0; i < search->count; i++) {
        count += search->trials[i].is_long && search->trials[i].verdict != PF_TRIAL_HELD;
    }
    return count;
}

const pf_trial *pf_capacity_ceiling(const pf_capacity *search)
{
    const pf_trial *lowest = NULL;

    for (const pf_trial *trial = search->trials; trial < search->trials + search->count; trial++) {
        if (trial->verdict != PF_TRIAL_HELD && (!lowest || trial->set_rate <= lowest->set_rate)) {
            lowest = trial;
        }
    }
    return lowest;
}

const pf_trial *pf_capacity_best(const pf_capacity *search)
{
    bool only_long = long_failures(search) > 0;
    const pf_trial *best = NULL;

    for (const pf_trial *trial = search->trials; trial < search->trials + search->count; trial++) {
        if (trial->verdict == PF_TRIAL_HELD && (trial->is_long || !only_long) &&
            (!best || trial->set_rate >= best->set_rate)) {
            best = trial;
        }
    }
    return best;
}

bool pf_capacity_next(const pf_capacity *search, pf_trial *next)
{
    const pf_trial *best = pf_capacity_best(search);
    const pf_trial *ceiling = pf_capacity_ceiling(search);
    size_t misled = long_failures(search);

    *next = (pf_trial){.is_long = misled > 0};
    if (search->count == PF_MAX_TRIALS || (!best && !ceiling)) {
        return false;
    }
    if (!best) {
        /* A service that takes nothing at all has a wrong address or key, and no lower rate will help. */
        next->set_rate = floor(ceiling->set_rate * (misled == 1 ? FIRST_RETREAT : 0.5));
        return next->set_rate >= 1 && (ceiling->accepted_rate > 0 || ceiling->verdict == PF_TRIAL_GENERATOR);
    }
    double low = best->set_rate;
    if (!ceiling && low * 2 <= PF_MAX_LOAD_RATE) {
        next->set_rate = low * 2;
    } else if (ceiling && ceiling->set_rate > fmax(low * PRECISION, low + 2)) {
        next->set_rate = fmax(round(sqrt(low * ceiling->set_rate)), floor(low) + 1);
    } else {
        *next = (pf_trial){.set_rate = low, .is_long = true};
        return !best->is_long;
    }
    return true;
}

void pf_trial_describe(const pf_trial *trial, pf_buf *out)
{
    pf_buf_printf(out, "%s a second%s %s: %s accepted a second, ", PF_FIGURE(count, trial->set_rate),
                  trial->is_long ? ", for longer," : "", trial->verdict == PF_TRIAL_HELD ? "held" : "failed",
                  PF_FIGURE(count, trial->accepted_rate));
    if (trial->verdict == PF_TRIAL_HELD) {
        pf_buf_printf(out, "p99 %s", PF_FIGURE(ms, trial->p99_ms));
    } else {
        pf_buf_printf(out, "%s%s", trial->cause,
                      trial->verdict == PF_TRIAL_GENERATOR ? ", with the generator at its limit" : "");
    }
}

void pf_capacity_describe(const pf_capacity *search, pf_buf *out)
{
    const pf_trial *best = pf_capacity_best(search);
    const pf_trial *ceiling = pf_capacity_ceiling(search);
    bool ours = ceiling && ceiling->verdict == PF_TRIAL_GENERATOR;

    if (best) {
        pf_buf_printf(out, "%s%s a second%s.", ours || !ceiling ? "at least " : "", PF_FIGURE(count, best->set_rate),
                      best->is_long ? "" : ", not confirmed");
    } else {
        pf_buf_add_text(out, "no rate held.");
    }
    if (ours) {
        pf_buf_printf(out, " The generator gave out first, at %s a second, so the service may take more.",
                      PF_FIGURE(count, ceiling->set_rate));
    } else if (ceiling) {
        pf_buf_printf(out, " At %s a second, %s.", PF_FIGURE(count, ceiling->set_rate), ceiling->cause);
    }
}
