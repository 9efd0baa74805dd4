/* What the engine has done since it started, and how each origin stands. */
#ifndef PF_SENDER_STATS_H
#define PF_SENDER_STATS_H

#include "http_client/client.h"
#include "p256/p256.h"
#include "webpush/keyring.h"
#include "webpush/outcome.h"

enum {
    PF_LATENCY_BUCKETS = 14,
    PF_MAX_LISTED_LIMITS = 8,
};

/* Each bucket's upper bound. A last bucket takes the rest. */
extern const double pf_latency_bounds_s[PF_LATENCY_BUCKETS - 1];

typedef struct {
    uint64_t buckets[PF_LATENCY_BUCKETS]; /* not cumulative */
    double sum_s;
} pf_histogram;

typedef struct {
    uint64_t results[PF_STATUS_COUNT];
    uint64_t requests; /* that have ended, one way or another */
    uint64_t retries;  /* planned */
    uint64_t connections_opened;
    pf_histogram request_latency; /* from submission to the reply */
} pf_counters;

typedef enum {
    PF_ORIGIN_UP,
    PF_ORIGIN_THROTTLED,
    PF_ORIGIN_PAUSED,
    PF_ORIGIN_DOWN,
} pf_origin_state;

/* A limit that an origin has put on one identity. */
typedef struct {
    char identity[PF_IDENTITY_SIZE];
    double rate_limit;       /* or 0 */
    int64_t paused_until_ms; /* or 0 */
} pf_identity_stats;

typedef struct {
    char origin[PF_ORIGIN_SIZE];
    bool configured;
    pf_origin_state state;
    pf_protocol protocol;
    size_t connections;
    size_t in_flight;
    size_t queued;            /* in memory and due */
    double rate_limit;        /* in force now, configured or learnt; 0 for none */
    int64_t paused_until_ms;  /* or 0 */
    int64_t token_expires_ms; /* of the last token used, or 0 */
    pf_reason last_fault;
    pf_identity_stats limits[PF_MAX_LISTED_LIMITS];
    size_t limit_count;
    pf_counters counters; /* since its pool was last created */
} pf_origin_stats;

typedef struct {
    unsigned threads;
    pf_crypto crypto;
    pf_counters counters;
    uint64_t jobs_all_rejected, jobs_all_gone; /* once for each origin that began by answering a job so */
    pf_origin_stats *origins;                  /* those with a pool or a limit, busiest first */
    size_t origin_count;
} pf_stats;

void pf_stats_deinit(pf_stats *stats);

/* Adds up senders' figures. An origin is listed once for each sender until the origins are merged. */
void pf_stats_add(pf_stats *sum, const pf_stats *part);
void pf_stats_merge_origins(pf_stats *stats);

const char *pf_origin_state_name(pf_origin_state state);

void pf_histogram_add(pf_histogram *histogram, double seconds);
void pf_counters_add(pf_counters *sum, const pf_counters *part);

#endif
