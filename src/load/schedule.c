#include "load/schedule.h"

#include <math.h>

#include "base/clock.h"
#include "base/mem.h"
#include "load/figures.h"

enum {
    DEFAULT_DURATION_MS = 10000
};

#define MAX_LENGTH_MS (INT64_C(365) * 86400000)
#define WARMUP_SHARE_BEFORE_RAMP 0.1

/* The area under the step's rate during its first `seconds`. */
static double pushes_within(const pf_step *step, double seconds)
{
    double ramp_s = (double)step->ramp_us / 1e6;
    double ramping_s = fmin(seconds, ramp_s);
    double slope = step->ramp_us ? (step->rate - step->from_rate) / ramp_s : 0;

    return ramping_s * (step->from_rate + slope * ramping_s / 2) + (seconds - ramping_s) * step->rate;
}

/* The inverse. The root is in the form that stays exact as the slope nears zero. */
static double seconds_for(const pf_step *step, double pushes)
{
    double ramp_s = (double)step->ramp_us / 1e6;
    double in_ramp = pushes_within(step, ramp_s);

    if (pushes >= in_ramp) {
        return ramp_s + (pushes - in_ramp) / step->rate;
    }
    double slope = (step->rate - step->from_rate) / ramp_s;
    double rate_then = sqrt(fmax(step->from_rate * step->from_rate + 2 * slope * pushes, 0));
    return pushes > 0 ? 2 * pushes / (step->from_rate + rate_then) : 0;
}

static void add_step(pf_schedule *schedule, double rate, int64_t length_us, int64_t ramp_us)
{
    const pf_step *previous = schedule->step_count ? &schedule->steps[schedule->step_count - 1] : NULL;
    pf_step *step = &schedule->steps[schedule->step_count++];

    *step = (pf_step){
        .from_us = schedule->end_us,
        .to_us = MIN(schedule->end_us + length_us, PF_NEVER_US),
        .ramp_us = ramp_us,
        .from_rate = previous ? previous->rate : rate,
        .rate = rate,
        .first = schedule->total,
    };
    schedule->end_us = step->to_us;
    /* A step's first push is due at its start, so any fraction means one more. */
    double pushes = ceil(pushes_within(step, (double)length_us / 1e6) - 1e-6);
    schedule->total += (uint64_t)fmin(fmax(pushes, 0), 0x1p62);
}

typedef struct {
    double rate;
    int64_t length_ms; /* 0 if it is to get a share of the duration */
} wish;

static bool parse_step(pf_str text, wish *step)
{
    char number[32];
    char *end;

    if (!pf_str_copy(number, sizeof number, pf_str_trim(pf_str_cut(&text, ':')))) {
        return false;
    }
    *step = (wish){.rate = strtod(number, &end)};
    return !*end && step->rate >= PF_MIN_LOAD_RATE && step->rate <= PF_MAX_LOAD_RATE &&
           (!text.ptr || (pf_duration_parse(pf_str_trim(text), &step->length_ms) && step->length_ms > 0 &&
                          step->length_ms <= MAX_LENGTH_MS));
}

static pf_err parse_steps(const pf_schedule_options *options, wish *steps, size_t *count, pf_why *why)
{
    size_t timed = 0;

    if (options->rate > 0 || options->requests > 0) {
        return pf_fail(why, PF_EINVAL, "--steps cannot go with --%s", options->rate > 0 ? "rate" : "requests");
    }
    *count = 0;
    for (pf_str rest = pf_str_of(options->steps); rest.ptr; ++*count) {
        if (*count == PF_MAX_STEPS || !parse_step(pf_str_cut(&rest, ','), &steps[*count])) {
            return pf_fail(why, PF_EINVAL, "--steps takes up to %d rates, such as 100,200,400 or 100:30s,200:1m",
                           PF_MAX_STEPS);
        }
        timed += steps[*count].length_ms > 0;
    }
    if (timed > 0 && (timed < *count || options->duration_ms > 0)) {
        return pf_fail(why, PF_EINVAL, "give every step its own length, or none of them and a --duration to share");
    }
    return PF_OK;
}

static void stop_after(pf_schedule *schedule, uint64_t requests)
{
    uint64_t total = schedule->steps[1].first + requests;

    schedule->requests = requests;
    if (schedule->paced && total < schedule->total) {
        schedule->end_us = MAX(pf_schedule_due_us(schedule, total), schedule->steps[1].from_us + 1);
        schedule->steps[1].to_us = schedule->end_us;
        schedule->total = total;
    }
}

pf_err pf_schedule_init(pf_schedule *schedule, const pf_schedule_options *options, pf_why *why)
{
    wish steps[PF_MAX_STEPS] = {{.rate = options->rate}};
    size_t count = 1;
    pf_err err = options->steps ? parse_steps(options, steps, &count, why) : PF_OK;

    if (err) {
        return err;
    }
    if (MAX(MAX(options->duration_ms, options->warmup_ms), options->ramp_ms) > MAX_LENGTH_MS) {
        return pf_fail(why, PF_EINVAL, "a run, a warm-up or a ramp lasts at most 365d");
    }
    *schedule = (pf_schedule){.paced = steps[0].rate > 0, .requests = UINT64_MAX};
    if (options->ramp_ms > 0 && !schedule->paced) {
        return pf_fail(why, PF_EINVAL, "--ramp needs a --rate or --steps to rise to");
    }

    int64_t ramp_us = options->ramp_ms * 1000;
    int64_t duration_us = options->duration_ms ? options->duration_ms * 1000
                          : options->requests  ? PF_NEVER_US
                                               : (int64_t)DEFAULT_DURATION_MS * 1000 + (int64_t)count * ramp_us;
    double warmup_share = ramp_us == 0 ? 1 : options->warmup_ms > 0 ? WARMUP_SHARE_BEFORE_RAMP : 0;
    add_step(schedule, steps[0].rate * warmup_share, options->warmup_ms * 1000, 0);
    for (size_t i = 0; i < count; i++) {
        int64_t length_us = steps[i].length_ms ? steps[i].length_ms * 1000 : duration_us / (int64_t)count;
        if (ramp_us > length_us) {
            return pf_fail(why, PF_EINVAL, "--ramp is longer than %s", count > 1 ? "a step" : "the run");
        }
        add_step(schedule, steps[i].rate, length_us, ramp_us);
    }
    if (options->requests > 0) {
        stop_after(schedule, options->requests);
    }
    return PF_OK;
}

int64_t pf_schedule_due_us(const pf_schedule *schedule, uint64_t number)
{
    const pf_step *step = &schedule->steps[schedule->step_count - 1];

    while (step->first > number) {
        step--;
    }
    double offset_us = fmin(round(seconds_for(step, (double)(number - step->first)) * 1e6), (double)PF_NEVER_US);
    return MIN(step->from_us + (int64_t)offset_us, step->to_us - 1);
}

uint64_t pf_schedule_count_due(const pf_schedule *schedule, int64_t before_us)
{
    uint64_t low = 0;
    uint64_t high = schedule->total;

    while (low < high) {
        uint64_t middle = low + (high - low) / 2;
        if (pf_schedule_due_us(schedule, middle) < before_us) {
            low = middle + 1;
        } else {
            high = middle;
        }
    }
    return low;
}

size_t pf_schedule_step_at(const pf_schedule *schedule, int64_t at_us)
{
    size_t i = schedule->step_count - 1;

    while (i > 0 && schedule->steps[i].from_us > at_us) {
        i--;
    }
    return i;
}

double pf_schedule_rate_at(const pf_schedule *schedule, int64_t at_us)
{
    const pf_step *step = &schedule->steps[pf_schedule_step_at(schedule, at_us)];
    int64_t into_us = at_us - step->from_us;

    if (at_us >= schedule->end_us) {
        return 0;
    }
    if (into_us >= step->ramp_us) {
        return step->rate;
    }
    return step->from_rate + (step->rate - step->from_rate) * (double)into_us / (double)step->ramp_us;
}

void pf_schedule_describe(const pf_schedule *schedule, pf_buf *out)
{
    const pf_step *first = &schedule->steps[1];
    char time[PF_TIME_TEXT_SIZE];

    if (!schedule->paced) {
        pf_buf_add_text(out, "flat out");
    } else if (schedule->step_count == 2) {
        pf_buf_printf(out, "%s a second", PF_FIGURE(count, first->rate));
    } else {
        pf_buf_printf(out, "%zu steps from %s to %s a second", schedule->step_count - 1, PF_FIGURE(count, first->rate),
                      PF_FIGURE(count, schedule->steps[schedule->step_count - 1].rate));
    }
    if (schedule->end_us == PF_NEVER_US) {
        pf_buf_printf(out, " for %s pushes", PF_FIGURE(count, schedule->requests));
    } else {
        pf_buf_printf(out, " for %s", pf_duration_format((schedule->end_us - first->from_us + 500) / 1000, time));
    }
    if (first->ramp_us > 0) {
        pf_buf_printf(out, ", ramping over %s", pf_duration_format(first->ramp_us / 1000, time));
    }
    if (first->from_us > 0) {
        pf_buf_printf(out, ", after %s of warm-up", pf_duration_format(first->from_us / 1000, time));
    }
}
