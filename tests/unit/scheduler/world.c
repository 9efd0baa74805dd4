#include "scheduler/world.h"

#include <inttypes.h>
#include <stdarg.h>
#include <stdio.h>

#include "base/mem.h"
#include "support/suite.h"

int64_t virtual_now_us;
const char *const identity_names[IDENTITIES] = {"default", "shop", "blog"};

static bool chance(world *w, double share)
{
    return pf_prng_unit(&w->prng) < share;
}

static int64_t between(world *w, int64_t least, int64_t most)
{
    return least + (int64_t)(pf_prng_next(&w->prng) % (uint64_t)(most - least + 1));
}

#define ONE_OF(w, ...) (((const double[]){__VA_ARGS__})[between((w), 0, PF_COUNT(((const double[]){__VA_ARGS__})) - 1)])

static void draw_quota(world *w, quota *q)
{
    q->kind = chance(w, 0.7) ? QUOTA_BUCKET : QUOTA_WINDOW;
    q->rate = ONE_OF(w, 1.0 / 60, 0.2, 0.2, 1, 1000.0 / 60);
    q->burst = q->kind == QUOTA_WINDOW ? MAX((double)(int64_t)(q->rate * 60 + 0.5), 1) : ONE_OF(w, 1, 10, 60);
    q->burst = MIN(q->burst, 60);
    q->retry_after_ms = (int64_t)ONE_OF(w, 0, 0, 1000, 60000);
    q->tokens = q->burst;
    q->updated_us = virtual_now_us;
}

static void draw_service(world *w, service *s, unsigned number)
{
    snprintf(s->name, sizeof s->name, "https://push%u.example", number);
    s->latency_us = between(w, 1, 200) * MILLISECOND;
    s->streams = (size_t)ONE_OF(w, 8, 30, 100);
    s->configured_rate = chance(w, 0.15) ? ONE_OF(w, 2, 10) : 0;
    s->stall_share = chance(w, 0.3) ? 0.02 : 0;
    s->outage_from_us = s->outage_until_us = NEVER;

    double trouble = pf_prng_unit(&w->prng);
    if (trouble < 0.3) {
        s->shared_quota = chance(w, 0.4);
        draw_quota(w, &s->quotas[0]);
    } else if (trouble < 0.5) {
        s->outage_from_us = virtual_now_us + between(w, 0, 40000) * MILLISECOND;
        s->outage_until_us = s->outage_from_us + between(w, 5, 600) * SECOND;
        s->unreachable = chance(w, 0.5);
    } else if (trouble < 0.55) {
        s->outage_from_us = 0;
        s->unreachable = chance(w, 0.5);
    } else if (trouble < 0.6 && w->attempts_chosen) {
        s->shared_quota = true;
        s->quotas[0] = (quota){QUOTA_BUCKET, .retry_after_ms = (int64_t)ONE_OF(w, 0, 1000)};
    }
}

static void draw_device(world *w, device *d, double bad_share)
{
    if (chance(w, bad_share)) {
        d->kind = chance(w, 0.7) ? DEVICE_REFUSING : DEVICE_BROKEN;
        d->retry_after_ms = d->kind == DEVICE_REFUSING ? (int64_t)ONE_OF(w, 0, 900000) : 0;
    } else if (chance(w, 0.05)) {
        d->kind = DEVICE_GONE;
    }
}

static void draw_rows(world *w, job *j, double bad_share)
{
    unsigned home = (unsigned)between(w, 0, w->origin_count - 1);
    bool spread = chance(w, 0.4);
    bool mixed = chance(w, 0.1);
    bool one_device = j->row_count <= 40 && !spread && !mixed && chance(w, 0.1);

    j->first_row = w->row_count;
    for (unsigned i = 0; i < j->row_count; i++) {
        unsigned number = w->row_count++;
        row *r = &w->rows[number];
        r->job = (unsigned)(j - w->jobs);
        r->origin = spread ? (unsigned)between(w, 0, w->origin_count - 1) : home;
        r->own_identity = mixed && chance(w, 0.5);
        r->identity = r->own_identity ? (unsigned)between(w, 0, IDENTITIES - 1) : j->identity;
        r->device = one_device ? j->first_row : number;
        draw_device(w, &w->devices[number], one_device ? 0.8 : bad_share);
    }
}

static void draw_job(world *w, job *j, bool crowd, double bad_share)
{
    j->row_count = (unsigned)(crowd ? ONE_OF(w, 1, 1, 1, 5) : ONE_OF(w, 1, 3, 10, 20, 40, 40, 150));
    j->row_count = MIN(j->row_count, MAX_ROWS - w->row_count);
    j->batch_rows = (unsigned)ONE_OF(w, 10, 40, 1000);
    j->identity = (unsigned)ONE_OF(w, 0, 0, 0, 1, 2);
    j->priority = (pf_priority)ONE_OF(w, PF_PRIORITY_HIGH, PF_PRIORITY_NORMAL, PF_PRIORITY_NORMAL, PF_PRIORITY_NORMAL,
                                      PF_PRIORITY_LOW);
    j->rate = chance(w, 0.2) ? (j->row_count > 40 ? 20 : ONE_OF(w, 0.1, 1, 20)) : 0;
    j->ttl_s = chance(w, 0.15) ? (uint32_t)ONE_OF(w, 0, 30, 300) : LONG_TTL_S;
    j->submit_us = virtual_now_us + (chance(w, crowd ? 0.9 : 0.4) ? 0 : between(w, 0, 120000) * MILLISECOND);
    j->pause_us = chance(w, 0.05) ? j->submit_us + between(w, 1, 20000) * MILLISECOND : NEVER;
    j->resume_us = j->pause_us == NEVER ? NEVER : j->pause_us + between(w, 1, 60000) * MILLISECOND;
    j->cancel_us = chance(w, 0.05) ? j->submit_us + between(w, 1, 20000) * MILLISECOND : NEVER;
    draw_rows(w, j, bad_share);
}

void world_draw(world *w, uint64_t seed)
{
    *w = (world){.seed = seed, .prng = {seed}};
    w->attempts_chosen = chance(w, 0.1);
    w->grace_us = w->attempts_chosen || chance(w, 0.1) ? 0 : 15 * MINUTE;
    w->workers = (unsigned)between(w, 1, MAX_WORKERS);
    w->budget = (size_t)ONE_OF(w, SHORT_BUDGET, SHORT_BUDGET, AMPLE_BUDGET);
    w->store_latency_us = (int64_t)ONE_OF(w, 100, 100, 20000);
    w->store_failure_share = chance(w, 0.1) ? 0.03 : 0;

    int64_t at_us = virtual_now_us;
    for (; w->restart_count < MAX_RESTARTS && chance(w, 0.3); w->restart_count++) {
        at_us += between(w, 1, 100000) * MILLISECOND;
        w->restarts[w->restart_count].at_us = at_us;
        at_us += (w->restarts[w->restart_count].away_us = between(w, 1, 5000) * MILLISECOND) + MINUTE;
        w->restarts[w->restart_count].crash = chance(w, 0.5);
    }
    w->origin_count = (unsigned)ONE_OF(w, 1, 1, 2, 2, 3, 3, 3, MAX_ORIGINS);
    for (unsigned i = 0; i < w->origin_count; i++) {
        draw_service(w, &w->services[i], i);
    }
    bool crowd = chance(w, 0.08);
    double bad_share = chance(w, 0.3) ? 0.02 : 0;
    w->job_count = (unsigned)(crowd ? between(w, 40, MAX_JOBS) : between(w, 1, 5));
    for (unsigned i = 0; i < w->job_count; i++) {
        draw_job(w, &w->jobs[i], crowd, bad_share);
    }
}

static double seconds(int64_t at_us)
{
    return at_us == NEVER ? -1 : (double)at_us / 1e6;
}

void world_print(const world *w)
{
    printf("grace %.0f s, attempts chosen %d, %u workers, budget %zu, store %" PRId64 " us, failing %.2f\n",
           seconds(w->grace_us), w->attempts_chosen, w->workers, w->budget, w->store_latency_us,
           w->store_failure_share);
    for (unsigned i = 0; i < w->restart_count; i++) {
        printf("%s at %.3f\n", w->restarts[i].crash ? "crash" : "restart", seconds(w->restarts[i].at_us));
    }
    for (const service *s = w->services; s < w->services + w->origin_count; s++) {
        const quota *q = &s->quotas[0];
        printf("%s: %" PRId64 " us, %zu streams, rate %g, stalls %g, out %.3f to %.3f (unreachable %d), quota kind %u "
               "rate %g burst %g Retry-After %" PRId64 " shared %d\n",
               s->name, s->latency_us, s->streams, s->configured_rate, s->stall_share, seconds(s->outage_from_us),
               seconds(s->outage_until_us), s->unreachable, q->kind, q->rate, q->burst, q->retry_after_ms,
               s->shared_quota);
    }
    for (const job *j = w->jobs; j < w->jobs + w->job_count; j++) {
        printf("job %td: rows %u+%u by %u, identity %u, priority %u, rate %g, TTL %u, at %.3f, pause %.3f to %.3f, "
               "cancel %.3f\n",
               j - w->jobs, j->first_row, j->row_count, j->batch_rows, j->identity, j->priority, j->rate, j->ttl_s,
               seconds(j->submit_us), seconds(j->pause_us), seconds(j->resume_us), seconds(j->cancel_us));
    }
}

void world_fail(const world *w, const char *format, ...)
{
    char text[512];
    va_list args;

    va_start(args, format);
    vsnprintf(text, sizeof text, format, args);
    va_end(args);
    ck_abort_msg("seed %" PRIu64 ", at %.3f s: %s. Replay it with SEED=%" PRIu64, w->seed, seconds(virtual_now_us),
                 text, w->seed);
}

/* The services. */

bool service_is_out(const service *s)
{
    return virtual_now_us >= s->outage_from_us && virtual_now_us < s->outage_until_us;
}

quota *quota_of(world *w, unsigned origin, unsigned identity)
{
    service *s = &w->services[origin];
    return &s->quotas[s->shared_quota ? 0 : identity];
}

bool quota_allows(quota *q)
{
    if (q->kind == QUOTA_BUCKET) {
        q->tokens = MIN(q->tokens + q->rate * (double)(virtual_now_us - q->updated_us) / 1e6, q->burst);
    } else if (q->kind == QUOTA_WINDOW) {
        int64_t length_us = (int64_t)(q->burst / q->rate * 1e6);
        q->tokens = virtual_now_us / length_us > q->updated_us / length_us ? q->burst : q->tokens;
    }
    q->updated_us = virtual_now_us;
    return q->kind == QUOTA_NONE || q->tokens >= 1;
}

static reply answer(int64_t delay_us, unsigned code, pf_status status, pf_reason reason, int64_t retry_after_ms)
{
    return (reply){.verdict = {status, reason, retry_after_ms, ""}, .code = code, .delay_us = delay_us};
}

reply world_serve(world *w, const row *to)
{
    const service *s = &w->services[to->origin];
    const device *d = &w->devices[to->device];
    quota *q = quota_of(w, to->origin, to->identity);
    int64_t delay_us = s->latency_us + between(w, 0, s->latency_us / 10);

    if (service_is_out(s)) {
        return answer(delay_us, 503, PF_PENDING, PF_REASON_SERVER_ERROR, 0);
    }
    if (chance(w, s->stall_share)) {
        return answer(REQUEST_TIMEOUT_S * SECOND, 0, PF_PENDING, PF_REASON_TIMEOUT, 0);
    }
    if (d->kind == DEVICE_REFUSING) {
        return answer(delay_us, 429, PF_PENDING, PF_REASON_THROTTLED, d->retry_after_ms);
    }
    if (d->kind == DEVICE_BROKEN) {
        return answer(delay_us, 500, PF_PENDING, PF_REASON_SERVER_ERROR, 0);
    }
    if (!quota_allows(q)) {
        reply refusal = answer(delay_us, 429, PF_PENDING, PF_REASON_THROTTLED, q->retry_after_ms);
        refusal.by_quota = true;
        return refusal;
    }
    q->tokens--;
    return d->kind == DEVICE_GONE ? answer(delay_us, 410, PF_GONE, PF_REASON_UNSUBSCRIBED, 0)
                                  : answer(delay_us, 201, PF_ACCEPTED, PF_REASON_NONE, 0);
}
