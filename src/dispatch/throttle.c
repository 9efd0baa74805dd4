#include "dispatch/throttle.h"

#include "base/mem.h"

enum {
    WINDOW_US = 250000,
    MIN_ELAPSED_US = 10000,
    MIN_CLEAN_REPLIES = 4,
    MIN_THROTTLED = 20,
    MIN_THROTTLED_AGAIN = 6,
    MIN_RATE = 5,
    MAX_PAUSE_MS = 15 * 60 * 1000,
    MAX_FUTILE_CUTS = 3,
    MEMORY_US = 120000000, /* longer than the default backoffs */
};

static const double SHARE_NOISE = 0.1;
static const double WIDESPREAD_SHARE = 0.2;
static const double TOTAL_SHARE = 0.9;
static const double GROWTH = 1.25;

void pf_throttle_sample_add(pf_throttle_sample *sum, const pf_throttle_sample *part)
{
    if (part->throttled > 0 && (sum->throttled == 0 || part->retry_after_ms < sum->retry_after_ms)) {
        sum->retry_after_ms = part->retry_after_ms;
    }
    sum->answered += part->answered;
    sum->throttled += part->throttled;
}

bool pf_throttle_remembers(int64_t cut_us, int64_t now_us)
{
    return cut_us > 0 && now_us - cut_us < MEMORY_US;
}

static void cut(pf_throttle *throttle, double rate, double share, int64_t now_us)
{
    double before = throttle->limit > 0 ? MIN(throttle->limit, rate) : rate;
    double kept = MIN(MAX(1 - share, 0.125), 0.5);

    throttle->limit = MAX(before * kept, MIN_RATE);
    throttle->refused_rate = before;
    throttle->cut_us = now_us;
    if (share >= TOTAL_SHARE) {
        int64_t pause_us = MIN(throttle->window.retry_after_ms, MAX_PAUSE_MS) * 1000;
        throttle->paused_until_us = MAX(throttle->paused_until_us, now_us + pause_us);
        throttle->futile_cuts = 0;
    } else if (++throttle->futile_cuts >= MAX_FUTILE_CUTS) {
        /* Each cut went below what was being accepted, which would have satisfied a rate limit. These refusals are for
         * single devices, and crawling would only make everyone else's message late. */
        throttle->tolerated_share = MIN(share, TOTAL_SHARE - WIDESPREAD_SHARE);
    }
}

static void relax(pf_throttle *throttle, double rate, double share, int64_t now_us)
{
    if (throttle->limit <= 4 * rate) {
        throttle->limit *= GROWTH;
    } else if (rate > throttle->refused_rate || !pf_throttle_remembers(throttle->cut_us, now_us)) {
        throttle->limit = 0;
    }
    throttle->futile_cuts = 0;
    throttle->tolerated_share = MIN(throttle->tolerated_share, share + SHARE_NOISE);
}

bool pf_throttle_observe(pf_throttle *throttle, const pf_throttle_sample *sample, int64_t now_us)
{
    pf_throttle_sample *window = &throttle->window;

    if (sample->answered + sample->throttled == 0) {
        return false;
    }
    if (window->answered + window->throttled == 0) {
        throttle->window_from_us = now_us;
    }
    pf_throttle_sample_add(window, sample);

    int64_t elapsed_us = MAX(now_us - throttle->window_from_us, MIN_ELAPSED_US);
    double replies = window->answered + window->throttled;
    double rate = replies * 1e6 / (double)elapsed_us;
    double share = window->throttled / replies;
    double excess = share - throttle->tolerated_share;
    bool widespread = excess >= WIDESPREAD_SHARE;
    /* At a low limit, waiting for as much evidence as the first cut needed would waste many attempts. */
    bool recurring = throttle->limit > 0 && elapsed_us >= WINDOW_US;

    if (widespread && window->throttled >= (recurring ? MIN_THROTTLED_AGAIN : MIN_THROTTLED)) {
        cut(throttle, rate, share, now_us);
    } else if (widespread || elapsed_us < WINDOW_US || replies < MIN_CLEAN_REPLIES) {
        return false;
    } else {
        relax(throttle, rate, share, now_us);
    }
    *window = (pf_throttle_sample){0};
    return widespread;
}
