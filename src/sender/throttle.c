#include "sender/throttle.h"

#include "base/mem.h"

enum {
    WINDOW_US = 250000,
    MIN_ELAPSED_US = 10000,
    CATCH_UP_NS = 10000000, /* a sender that woke late may make up this much */

    /* Evidence, in distinct subscriptions. At a low rate each takes long to gather, so less will do. */
    SCORE_TO_CUT = 12,
    RUN_TO_CUT = 8,
    LEAST_TO_CUT = 2,
    RUN_TO_PAUSE = 20,
    SLOW_RUN_TO_PAUSE = 4,
    MIN_RATE_SAMPLE = 3,
    FUTILE_FACTOR = 4,
    MIN_FUTILE_RATE = 5, /* below it, samples are too small to tell */
    PATIENT_FACTOR = 8,
    MIN_SHARE_SAMPLE = 100,
};

static const double WIDESPREAD_SHARE = 0.2;
static const double MAX_TOLERATED_SHARE = 0.75;
static const double EVIDENCE_S = 0.5;
static const double DEEPEST_CUT = 0.25, MILDEST_CUT = 0.7;
static const double GROWTH = 0.003; /* times the square of the windows since the cut */

static void lift(pf_throttle *throttle)
{
    throttle->rate = 0;
}

bool pf_throttle_active(pf_throttle *throttle, int64_t now_us)
{
    int64_t memory_us = (int64_t)PF_THROTTLE_MEMORY_US * (throttle->patient ? PATIENT_FACTOR : 1);

    if (throttle->rate > 0 && now_us - MAX(throttle->held_us, throttle->paused_until_us) > memory_us) {
        lift(throttle);
    }
    return throttle->rate > 0 || now_us < throttle->paused_until_us;
}

double pf_throttle_throughput(const pf_throttle *throttle, int64_t now_us)
{
    bool pausing = throttle->pause_sent_ns && now_us - throttle->paused_until_us < PF_THROTTLE_MEMORY_US / 8;
    return pausing ? MIN(MAX(throttle->cycle_rate, PF_MIN_LEARNT_RATE), throttle->rate) : throttle->rate;
}

int64_t pf_throttle_ready_at(pf_throttle *throttle, int64_t now_us)
{
    if (!pf_throttle_active(throttle, now_us) || throttle->rate == 0) {
        return throttle->paused_until_us;
    }
    int64_t next_us = (throttle->last_send_ns + (int64_t)(1e9 / throttle->rate)) / 1000;
    if (next_us > now_us) {
        throttle->held_us = now_us;
    }
    return MAX(next_us, throttle->paused_until_us);
}

void pf_throttle_send(pf_throttle *throttle, int64_t now_us)
{
    if (throttle->rate > 0) {
        throttle->last_send_ns =
            MAX(throttle->last_send_ns + (int64_t)(1e9 / throttle->rate), now_us * 1000 - CATCH_UP_NS);
    }
}

/* The more refusals are usual, the more it takes to mean anything. */
static double scaled(const pf_throttle *throttle, double evidence)
{
    double rest = 1 - throttle->tolerated_share;
    return evidence / (rest * rest);
}

/* Each overshoot costs a few refusals, so a short window of few replies counts for less. After a total block, or far
 * below what has been getting through, the search is quick. */
static void grow(pf_throttle *throttle, int64_t now_us)
{
    /* Near the floor a window is one reply, and an overshoot wastes minutes. */
    double idle = MIN((double)(now_us - throttle->window_us) / 6e7, 0.3);
    double weight = MIN(0.3 + throttle->window_replies / 32.0 + idle, 1);
    double mean = (double)throttle->accepted_under_limit * 1e6 / (double)MAX(now_us - throttle->limited_us, 1);
    double windows = throttle->clean_windows += weight;

    throttle->rate *=
        throttle->blocked || throttle->rate < mean / 2 ? 2 : MIN(1 + weight * GROWTH * windows * windows, 2);
    if (throttle->rate > throttle->ceiling) {
        lift(throttle);
    }
}

static void count_replies(pf_throttle *throttle, unsigned count, bool accepted, int64_t now_us)
{
    int64_t elapsed_us = now_us - throttle->window_us;

    if (elapsed_us >= WINDOW_US && (accepted || throttle->rate == 0)) {
        if (throttle->rate > 0 && throttle->held_us >= throttle->window_us &&
            throttle->score < scaled(throttle, 1) * (1 + throttle->window_replies / 16.0)) {
            grow(throttle, now_us);
        }
        throttle->reply_rate = throttle->window_replies * 1e6 / (double)elapsed_us;
        throttle->window_us = now_us;
        throttle->window_replies = 0;
    }
    throttle->window_replies += count;

    throttle->sample_refused += accepted ? 0 : count;
    if ((throttle->sample_replies += count) >= MIN_SHARE_SAMPLE) {
        double share = (double)throttle->sample_refused / throttle->sample_replies;
        throttle->tolerated_share = MIN(throttle->tolerated_share, share + WIDESPREAD_SHARE * (share > 0.05));
        throttle->sample_replies = throttle->sample_refused = 0;
    }
}

void pf_throttle_accepted(pf_throttle *throttle, unsigned count, int64_t sent_ns, int64_t now_us)
{
    throttle->cycle_us = throttle->cycle_us ? throttle->cycle_us : now_us;
    throttle->cycle_accepted += count;
    if (sent_ns > throttle->run_sent_ns) {
        throttle->run = 0;
    }
    /* The service took a later message than those that it refused, so their Retry-After was not for the sender. */
    if (throttle->pause_sent_ns && sent_ns > throttle->pause_sent_ns) {
        throttle->paused_until_us = MIN(throttle->paused_until_us, now_us);
        throttle->pause_sent_ns = 0;
    }
    if (sent_ns / 1000 < throttle->cut_us) {
        return;
    }
    double share = WIDESPREAD_SHARE + throttle->tolerated_share;
    throttle->accepted_since_cut += count;
    throttle->accepted_under_limit += count;
    throttle->accepted += count;
    throttle->score = MAX(throttle->score - count * share / (1 - share), 0);
    if (throttle->score == 0) {
        throttle->accepted = throttle->refused = 0;
    }
    count_replies(throttle, count, true, now_us);
}

/* The service's allowance was used up at both cuts, so what it took between them is its rate. */
static double rate_taken(const pf_throttle *throttle, int64_t now_us)
{
    return (double)throttle->accepted_since_cut * 1e6 / (double)MAX(now_us - throttle->cut_us, 1);
}

/* Sending far more slowly than the service has just been accepting would satisfy any rate limit. */
static bool is_futile(pf_throttle *throttle, int64_t now_us)
{
    double accepted = (double)throttle->accepted_since_cut;
    double share = throttle->refused_since_cut / (throttle->refused_since_cut + accepted);

    if (throttle->rate == 0 || share < WIDESPREAD_SHARE * 0.75) {
        throttle->best_rate_taken = 0;
    } else if (accepted >= MIN_RATE_SAMPLE && throttle->rate >= MIN_FUTILE_RATE &&
               throttle->rate < throttle->best_rate_taken / FUTILE_FACTOR) {
        throttle->tolerated_share = MIN(MAX(share, throttle->tolerated_share + 0.1), MAX_TOLERATED_SHARE);
        return true;
    } else if (accepted >= MIN_RATE_SAMPLE) {
        throttle->best_rate_taken = MAX(throttle->best_rate_taken, rate_taken(throttle, now_us));
    }
    return false;
}

static void cut(pf_throttle *throttle, double outer_rate, int64_t now_us)
{
    double kept = 0.8 * throttle->accepted / (throttle->accepted + throttle->refused);
    double before = throttle->rate;

    if (before == 0) {
        int64_t elapsed_us = MAX(now_us - throttle->window_us, MIN_ELAPSED_US);
        before = MAX(throttle->reply_rate, throttle->window_replies * 1e6 / (double)elapsed_us);
        throttle->ceiling = MAX(before, 1000);
        throttle->limited_us = now_us;
        throttle->accepted_under_limit = 0;
        before = outer_rate > 0 ? MIN(before, outer_rate) : before;
    } else {
        kept = MAX(kept, 0.9 * rate_taken(throttle, now_us) / before);
    }
    throttle->blocked = throttle->rate > 0 && throttle->accepted_since_cut == 0;
    throttle->rate = MAX(before * MIN(MAX(kept, DEEPEST_CUT), MILDEST_CUT), PF_MIN_LEARNT_RATE);
    throttle->last_send_ns = now_us * 1000;
    throttle->held_us = now_us;
}

static void extend_run(pf_throttle *throttle, int64_t sent_ns, int64_t retry_after_ms, bool slow, int64_t now_us)
{
    if (throttle->run++ == 0) {
        throttle->run_sent_ns = sent_ns;
        throttle->run_asking = 0;
    }
    if (throttle->run_asking == 0) {
        throttle->run_retry_after_ms = PF_MAX_PAUSE_MS;
    }
    throttle->run_asking = retry_after_ms > 0 ? throttle->run_asking + 1 : 0;
    throttle->run_retry_after_ms = MIN(throttle->run_retry_after_ms, retry_after_ms);
    int64_t until_us = now_us + throttle->run_retry_after_ms * 1000;
    if (throttle->run_asking >= scaled(throttle, slow ? SLOW_RUN_TO_PAUSE : RUN_TO_PAUSE) &&
        until_us > MAX(throttle->paused_until_us, now_us)) {
        if (now_us >= throttle->paused_until_us) {
            throttle->cycle_rate =
                (double)throttle->cycle_accepted * 1e6 / (double)MAX(until_us - throttle->cycle_us, 1);
            throttle->cycle_accepted = 0;
        }
        throttle->paused_until_us = throttle->cycle_us = until_us;
        throttle->pause_sent_ns = throttle->run_sent_ns;
    }
}

pf_throttle_change pf_throttle_refused(pf_throttle *throttle, int64_t sent_ns, int64_t retry_after_ms,
                                       double outer_rate, int64_t now_us)
{
    pf_throttle_active(throttle, now_us);
    double rate = throttle->rate > 0 ? throttle->rate : outer_rate;
    double enough = rate > 0 ? MIN(MAX(rate * EVIDENCE_S, LEAST_TO_CUT), SCORE_TO_CUT) : SCORE_TO_CUT;
    bool stale = sent_ns / 1000 < throttle->cut_us;

    extend_run(throttle, sent_ns, retry_after_ms, enough < RUN_TO_CUT && !stale, now_us);
    if (stale) {
        return PF_THROTTLE_UNCHANGED;
    }
    count_replies(throttle, 1, false, now_us);
    throttle->refused++;
    throttle->score++;
    throttle->refused_since_cut++;
    if (throttle->score < scaled(throttle, enough) &&
        MIN(throttle->run, throttle->refused) < scaled(throttle, RUN_TO_CUT)) {
        return PF_THROTTLE_UNCHANGED;
    }
    bool futile = is_futile(throttle, now_us);
    if (futile) {
        lift(throttle);
    } else {
        cut(throttle, outer_rate, now_us);
    }
    throttle->cut_us = throttle->window_us = now_us;
    throttle->score = 0;
    throttle->accepted = throttle->refused = throttle->window_replies = 0;
    throttle->clean_windows = 0;
    throttle->accepted_since_cut = throttle->refused_since_cut = 0;
    return futile ? PF_THROTTLE_FUTILE : PF_THROTTLE_CUT;
}
