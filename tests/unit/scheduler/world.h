/* The simulation's world: jobs, modelled push services and a virtual clock, all drawn from one seed. */
#ifndef PF_TESTS_WORLD_H
#define PF_TESTS_WORLD_H

#include "base/random.h"
#include "store/store.h"
#include "webpush/verdict.h"

#define MILLISECOND ((int64_t)1000)
#define SECOND (1000 * MILLISECOND)
#define MINUTE (60 * SECOND)
#define NEVER (INT64_MAX / 2)

enum {
    MAX_ORIGINS = 12,
    IDENTITIES = 3,
    MAX_JOBS = 128,
    MAX_ROWS = 1024,
    MAX_WORKERS = 2,
    MAX_RESTARTS = 3,
    SHORT_BUDGET = 128 << 10,
    AMPLE_BUDGET = 48 << 20,
    MAX_ATTEMPTS = 5,
    REQUEST_TIMEOUT_S = 30,
    LONG_TTL_S = 2 * 3600,
};

/* What clock_gettime() gives while a simulation runs. */
extern int64_t virtual_now_us;

typedef struct {
    enum {
        QUOTA_NONE,
        QUOTA_BUCKET,
        QUOTA_WINDOW, /* `burst` in each `burst / rate` seconds */
    } kind;
    double rate, burst;
    int64_t retry_after_ms;

    double tokens;
    int64_t updated_us;
} quota;

typedef struct {
    char name[32];
    int64_t latency_us;
    size_t streams; /* for each worker */
    double configured_rate;
    double stall_share;

    bool shared_quota; /* the first binds all identities */
    quota quotas[IDENTITIES];

    int64_t outage_from_us, outage_until_us;
    bool unreachable; /* in the outage; otherwise it gives 503 */
} service;

typedef struct {
    enum {
        DEVICE_HEALTHY,
        DEVICE_GONE,
        DEVICE_REFUSING, /* always 429 */
        DEVICE_BROKEN,   /* always 500 */
    } kind;
    int64_t retry_after_ms;
} device;

typedef struct {
    unsigned job, origin, identity;
    unsigned device; /* the number of the first row that has it */
    bool own_identity;
} row;

typedef struct {
    unsigned first_row, row_count, batch_rows;
    unsigned identity;
    pf_priority priority;
    double rate;
    uint32_t ttl_s;
    int64_t submit_us, pause_us, resume_us, cancel_us; /* NEVER for never */
} job;

typedef struct {
    uint64_t seed;
    pf_prng prng;

    int64_t grace_us;
    bool attempts_chosen;
    unsigned workers;
    size_t budget;
    int64_t store_latency_us;
    double store_failure_share;
    struct {
        int64_t at_us, away_us;
        bool crash;
    } restarts[MAX_RESTARTS];
    unsigned restart_count;

    service services[MAX_ORIGINS];
    job jobs[MAX_JOBS];
    row rows[MAX_ROWS];
    device devices[MAX_ROWS];
    unsigned origin_count, job_count, row_count;
} world;

extern const char *const identity_names[IDENTITIES];

/* Times in it count from `virtual_now_us`. */
void world_draw(world *w, uint64_t seed);
void world_print(const world *w);

typedef struct {
    pf_verdict verdict;
    unsigned code;
    int64_t delay_us;
    bool by_quota;
} reply;

/* The service gets a request now. */
reply world_serve(world *w, const row *to);

bool service_is_out(const service *s);

/* Whether the quota has room now. */
bool quota_allows(quota *q);
quota *quota_of(world *w, unsigned origin, unsigned identity);

/* Ends the test, saying how to run this seed again. */
#define require(w, condition, ...) ((condition) ? (void)0 : world_fail((w), __VA_ARGS__))
PF_PRINTF(2, 3) void world_fail(const world *w, const char *format, ...);

#endif
