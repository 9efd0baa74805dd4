#include "scheduler/judge.h"

#include <stdio.h>

#include "base/mem.h"

/* The stated bounds. A flow is one job's rows for one origin and identity. */
#define HEALTHY_WAIT (15 * SECOND) /* of a flow, where nothing has gone wrong lately */
#define TROUBLED_WAIT (4 * MINUTE) /* of all flows together, while a limit or an outage is being followed */
#define TROUBLE_MEMORY (60 * MINUTE)
enum {
    /* By one equal job, between two of a flow's rows: when memory is short, and when it is ample. */
    MOST_OVERTAKES = 100,
    MOST_OVERTAKES_IF_AMPLE = 24,
    RUN_THAT_PAUSES = 20,
};

typedef struct {
    unsigned requests, accepted, results;
    unsigned in_flight;
    bool refused, settled;
    bool spent;  /* it had all its attempts before its identity's limit could be told from a few devices' */
    bool unsure; /* its final reply may have been lost */
    int64_t replied_us, hold_us;
    int64_t due_us; /* the latest that it can be due again */
} row_log;

/* What has passed between one identity and one origin. */
typedef struct {
    int64_t request_us, trouble_us;
    int64_t closed_us; /* when the service last would not have taken a push */
    int64_t asked_until_us, quiet_until_us;
    unsigned run, longest_run;
} pair_log;

/* Requests against a rate, as a leaky bucket. */
typedef struct {
    double level;
    int64_t at_us;
} meter;

struct judge {
    world *w;
    bool trace;
    row_log rows[MAX_ROWS];
    int64_t holds[MAX_ROWS];     /* by device */
    unsigned refusals[MAX_ROWS]; /* by device, since its last final reply */
    pair_log pairs[MAX_ORIGINS][IDENTITIES];
    int64_t flow_us[MAX_JOBS][MAX_ORIGINS][IDENTITIES];
    unsigned short untried[MAX_JOBS][MAX_ORIGINS][IDENTITIES];
    unsigned short overtakes[MAX_JOBS][MAX_JOBS];
    meter job_meters[MAX_JOBS], origin_meters[MAX_ORIGINS];
    int64_t worked_us[MAX_ORIGINS];
    int64_t interrupted_us;
    unsigned crashes;
};

judge *judge_new(world *w, bool trace)
{
    judge *j = PF_NEW(judge);

    j->w = w;
    j->trace = trace;
    for (const row *r = w->rows; r < w->rows + w->row_count; r++) {
        j->untried[r->job][r->origin][r->identity]++;
    }
    for (size_t i = 0; i < MAX_ORIGINS; i++) {
        j->worked_us[i] = NEVER;
    }
    return j;
}

void judge_free(judge *j)
{
    free(j);
}

static int64_t expiry_us(const job *b)
{
    return b->ttl_s > 0 ? b->submit_us + b->ttl_s * SECOND : NEVER;
}

/* Since when the job has been free to send; NEVER if it is not now. */
static int64_t running_since(const job *b)
{
    int64_t now_us = virtual_now_us;
    bool held = now_us < b->submit_us || now_us >= MIN(b->cancel_us, expiry_us(b)) ||
                (now_us >= b->pause_us && now_us < b->resume_us);
    return held ? NEVER : now_us >= b->resume_us ? b->resume_us : b->submit_us;
}

static bool within_rate(meter *m, double rate, double burst)
{
    m->level = MAX(m->level - rate * (double)(virtual_now_us - m->at_us) / 1e6, 0) + 1;
    m->at_us = virtual_now_us;
    return rate == 0 || m->level <= burst + rate * 0.025 + 1e-6;
}

/* Each flow can have booked one untried row and one that was turned away, and have had to wait with them. */
static double flows_of(const judge *j, const job *b)
{
    bool seen[MAX_ORIGINS][IDENTITIES] = {0};
    double count = 0;

    for (const row *r = &j->w->rows[b->first_row]; r < &j->w->rows[b->first_row + b->row_count]; r++) {
        count += !seen[r->origin][r->identity];
        seen[r->origin][r->identity] = true;
    }
    return count;
}

static void check_turns(judge *j, const row *r)
{
    const world *w = j->w;
    const job *served = &w->jobs[r->job];
    bool ample = w->budget == AMPLE_BUDGET;

    memset(j->overtakes[r->job], 0, sizeof j->overtakes[0]);
    for (unsigned i = 0; i < w->job_count; i++) {
        const job *other = &w->jobs[i];
        /* It may be waiting for the store. */
        int64_t since_us = ample ? MAX(j->flow_us[i][r->origin][r->identity], j->interrupted_us) : 0;
        if (i != r->job && other->priority == served->priority && other->rate == 0 && other->ttl_s > 0 &&
            MAX(running_since(other), since_us) < virtual_now_us - (ample ? SECOND / 2 : 5 * SECOND) &&
            j->untried[i][r->origin][r->identity] > 0 && w->devices[other->first_row].retry_after_ms == 0 &&
            !j->pairs[r->origin][r->identity].trouble_us) {
            require(w, ++j->overtakes[i][r->job] <= (ample ? MOST_OVERTAKES_IF_AMPLE : MOST_OVERTAKES),
                    "job %u keeps going ahead of job %u", r->job, i);
        }
    }
}

void judge_request(judge *j, unsigned number, const reply *coming)
{
    const world *w = j->w;
    const row *r = &w->rows[number];
    const job *b = &w->jobs[r->job];
    row_log *log = &j->rows[number];
    pair_log *pair = &j->pairs[r->origin][r->identity];
    int64_t now_us = virtual_now_us;
    int64_t lag_us = SECOND; /* for a pause or a cancellation to take effect */

    if (j->trace) {
        printf("%10.3f row %u (job %u, origin %u, identity %u) gets %u\n", (double)now_us / 1e6, number, r->job,
               r->origin, r->identity, coming->code);
    }
    require(w, log->in_flight++ == 0, "row %u is in flight twice", number);
    require(w, !log->settled, "row %u is sent again after its final reply", number);
    require(w, now_us >= MAX(j->holds[r->device], log->hold_us), "row %u is sent before its subscription's Retry-After",
            number);
    require(w, now_us >= pair->quiet_until_us, "row %u is sent before its identity's Retry-After", number);
    require(w, now_us < expiry_us(b) + MILLISECOND * 50, "row %u is sent after its TTL", number);
    require(w, now_us < b->cancel_us + lag_us && (now_us < b->pause_us + lag_us || now_us >= b->resume_us),
            "row %u is sent while its job is stopped", number);
    require(w, within_rate(&j->job_meters[r->job], b->rate, 1 + 2 * flows_of(j, b) * w->workers),
            "job %u is over its rate", r->job);
    require(w, within_rate(&j->origin_meters[r->origin], w->services[r->origin].configured_rate, 1 + w->workers),
            "origin %u is over its rate", r->origin);
    check_turns(j, r);

    j->untried[r->job][r->origin][r->identity] -= log->requests++ == 0;
    log->accepted += coming->verdict.status == PF_ACCEPTED;
    pair->request_us = j->flow_us[r->job][r->origin][r->identity] = now_us;
    if (!quota_allows(quota_of(j->w, r->origin, r->identity))) {
        for (unsigned i = 0; i < IDENTITIES; i++) {
            if (quota_of(j->w, r->origin, i) == quota_of(j->w, r->origin, r->identity)) {
                j->pairs[r->origin][i].closed_us = now_us;
            }
        }
    }
}

void judge_reply(judge *j, unsigned number, const reply *came)
{
    const row *r = &j->w->rows[number];
    row_log *log = &j->rows[number];
    pair_log *pair = &j->pairs[r->origin][r->identity];
    int64_t now_us = virtual_now_us;
    int64_t asked_us = now_us + came->verdict.retry_after_ms * MILLISECOND;

    log->in_flight--;
    log->settled = came->verdict.status != PF_PENDING;
    log->replied_us = now_us;
    log->hold_us = asked_us;
    /* Under a limit on the sender, the rows of one device share its backoff. */
    j->refusals[r->device] = log->settled ? 0 : j->refusals[r->device] + came->by_quota;
    unsigned setbacks = MAX(log->requests, j->refusals[r->device]);
    log->due_us = asked_us + MIN(160 * SECOND << MIN(MAX(setbacks, 5) - 5, 2), 10 * MINUTE);
    if (came->verdict.retry_after_ms > 0) {
        j->holds[r->device] = MAX(j->holds[r->device], asked_us);
    }
    if (log->settled) {
        j->worked_us[r->origin] = MIN(j->worked_us[r->origin], now_us);
    }
    if (came->by_quota) {
        pair->trouble_us = now_us;
        pair->asked_until_us = asked_us;
        /* Where attempts are limited, a row may have paid for a refusal without being sent. */
        pair->run += !log->refused && r->device == number && !(j->w->attempts_chosen && j->w->restart_count);
        pair->longest_run = MAX(pair->longest_run, pair->run);
        log->refused = true;
        log->spent |= log->requests >= MAX_ATTEMPTS && pair->longest_run < RUN_THAT_PAUSES;
        pair->quiet_until_us = pair->run == RUN_THAT_PAUSES && !pair->quiet_until_us ? asked_us : pair->quiet_until_us;
    } else if (came->code != 0) {
        pair->run = 0;
        pair->quiet_until_us = 0;
    }
}

void judge_interruption(judge *j, interruption kind)
{
    j->interrupted_us = virtual_now_us;
    if (kind == DELAYED) {
        return;
    }
    j->crashes += kind == CRASHED;
    memset(j->holds, 0, sizeof j->holds);
    memset(j->overtakes, 0, sizeof j->overtakes);
    memset(j->job_meters, 0, sizeof j->job_meters);
    memset(j->origin_meters, 0, sizeof j->origin_meters);
    for (unsigned i = 0; i < j->w->row_count; i++) {
        row_log *log = &j->rows[i];
        log->in_flight = 0;
        if (kind == CRASHED && log->replied_us >= virtual_now_us - 2 * SECOND) {
            log->unsure = log->settled;
            log->settled = false;
            log->hold_us = 0;
        }
    }
    for (unsigned o = 0; o < MAX_ORIGINS; o++) {
        j->worked_us[o] = j->worked_us[o] < virtual_now_us - 2 * SECOND ? j->worked_us[o] : NEVER;
        for (unsigned i = 0; i < IDENTITIES; i++) {
            pair_log *pair = &j->pairs[o][i];
            pair->run = 0;
            pair->quiet_until_us = pair->trouble_us < virtual_now_us - 2 * SECOND ? pair->quiet_until_us : 0;
        }
    }
}

/* Whether a sender with the promised patience keeps this row until its service takes it. */
static bool is_owed_delivery(const judge *j, const row *r)
{
    const world *w = j->w;
    const service *s = &w->services[r->origin];
    const quota *q = quota_of(j->w, r->origin, r->identity);

    if (w->devices[r->device].kind > DEVICE_GONE || w->jobs[r->job].ttl_s == 0) {
        return false;
    }
    if (s->outage_from_us != NEVER) {
        return w->grace_us > 0 && j->worked_us[r->origin] < s->outage_from_us;
    }
    /* Without a grace, it takes a run of refusals to tell a limit from a few devices. */
    return q->kind == QUOTA_NONE ||
           (!w->attempts_chosen && j->pairs[r->origin][r->identity].longest_run >= RUN_THAT_PAUSES &&
            !w->restart_count && !j->rows[r - w->rows].spent);
}

static void note_closures(judge *j, const bool *full)
{
    for (unsigned o = 0; o < j->w->origin_count; o++) {
        const service *s = &j->w->services[o];
        for (unsigned i = 0; i < IDENTITIES; i++) {
            pair_log *pair = &j->pairs[o][i];
            if (service_is_out(s) || full[o] || !quota_allows(quota_of(j->w, o, i))) {
                pair->closed_us = virtual_now_us;
            }
            if (service_is_out(s)) {
                pair->trouble_us = virtual_now_us;
            }
        }
    }
}

void judge_waits(judge *j, const bool *full)
{
    const world *w = j->w;
    int64_t now_us = virtual_now_us;

    note_closures(j, full);
    for (unsigned number = 0; number < w->row_count; number++) {
        const row *r = &w->rows[number];
        const row_log *log = &j->rows[number];
        const job *b = &w->jobs[r->job];
        const pair_log *pair = &j->pairs[r->origin][r->identity];
        if (log->settled || log->unsure || log->in_flight || running_since(b) == NEVER || !is_owed_delivery(j, r) ||
            (b->ttl_s < LONG_TTL_S && (log->requests > 0 || j->holds[r->device] > 0))) {
            continue;
        }
        int64_t since_us = MAX(MAX(running_since(b), j->interrupted_us), MAX(log->due_us, j->holds[r->device]));
        since_us = MAX(since_us, MAX(pair->closed_us, pair->asked_until_us));
        /* A job's rate, or an origin's, is shared by turns. */
        int64_t turn_us = b->rate > 0 ? (int64_t)((3 + flows_of(j, b)) * 1e6 / b->rate) : 0;
        since_us = b->rate > 0 ? MAX(since_us, j->job_meters[r->job].at_us) : since_us;
        double origin_rate = w->services[r->origin].configured_rate;
        turn_us += origin_rate > 0 ? (int64_t)(w->row_count / origin_rate * 1e6) : 0;

        if (pair->trouble_us && now_us - pair->trouble_us < TROUBLE_MEMORY) {
            require(w, now_us - MAX(since_us, pair->request_us) <= TROUBLED_WAIT + turn_us,
                    "row %u waits although origin %u would take it again", number, r->origin);
        } else {
            require(w, now_us - MAX(since_us, j->flow_us[r->job][r->origin][r->identity]) <= HEALTHY_WAIT + turn_us,
                    "row %u of job %u waits although origin %u would take it", number, r->job, r->origin);
        }
    }
}

void judge_memory(judge *j, size_t counted_bytes, size_t waiting_bytes, const unsigned *job_rows)
{
    const world *w = j->w;

    require(w, waiting_bytes <= counted_bytes, "%zu bytes of rows wait, and only %zu are counted", waiting_bytes,
            counted_bytes);
    require(w, counted_bytes <= 2 * w->budget, "%zu bytes are held, for a budget of %zu", counted_bytes, w->budget);
    /* Three seconds' worth of untried rows, and as much of those that were turned away. */
    for (unsigned i = 0; i < w->job_count; i++) {
        const job *b = &w->jobs[i];
        require(w, b->rate == 0 || job_rows[i] <= 2 * (3 * b->rate + 2) * flows_of(j, b),
                "job %u holds %u rows, at a rate of %g", i, job_rows[i], b->rate);
    }
}

void judge_result(judge *j, unsigned number, const pf_outcome *outcome)
{
    const world *w = j->w;
    const row *r = &w->rows[number];
    const job *b = &w->jobs[r->job];
    row_log *log = &j->rows[number];
    pf_status status = outcome->status;
    const char *name = pf_status_name(status);

    require(w, log->results++ == 0, "row %u has two results", number);
    require(w, status != PF_PENDING, "row %u is pending in a finished job", number);
    require(w, log->accepted <= 1 + j->crashes, "row %u was delivered %u times", number, log->accepted);
    require(w, status == PF_ACCEPTED ? log->accepted > 0 : log->accepted <= j->crashes,
            "row %u is %s, and was accepted %u times", number, name, log->accepted);
    require(w, status != PF_GONE || w->devices[r->device].kind == DEVICE_GONE, "row %u is not gone", number);
    require(w, status != PF_CANCELLED || b->cancel_us != NEVER, "row %u was not cancelled", number);
    require(w, outcome->attempts <= MAX_ATTEMPTS, "row %u had %u attempts", number, outcome->attempts);
    if (is_owed_delivery(j, r)) {
        require(w,
                status != PF_FAILED && (status != PF_EXPIRED || b->ttl_s < LONG_TTL_S ||
                                        quota_of(j->w, r->origin, r->identity)->kind != QUOTA_NONE),
                "row %u is %s, and a patient sender would have delivered it", number, name);
    }
    const service *s = &w->services[r->origin];
    bool hopeless = s->outage_until_us == NEVER && s->outage_from_us == 0;
    bool never_accepts = s->quotas[0].kind == QUOTA_BUCKET && s->quotas[0].rate == 0;
    if ((hopeless || never_accepts) && b->ttl_s == LONG_TTL_S && b->cancel_us == NEVER &&
        w->devices[r->device].retry_after_ms == 0) {
        require(w, status == PF_FAILED, "row %u is %s, at an origin that never took anything", number, name);
    }
}

void judge_end(judge *j)
{
    for (unsigned i = 0; i < j->w->row_count; i++) {
        require(j->w, j->rows[i].results == 1, "row %u has no result", i);
    }
}
