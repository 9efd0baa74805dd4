/* What one generator measures. Its own thread writes; only pf_meter_look() is for another. */
#ifndef PF_LOAD_METER_H
#define PF_LOAD_METER_H

#include <pthread.h>

#include "load/result.h"
#include "sender/stats.h"

enum {
    PF_METER_PERIOD_MS = 50,
    PF_ACCEPTED_CAUSE = PF_CAUSE_COUNT,
    PF_NOT_SENT = -1, /* in place of a time */
};

/* How things stand, added up over generators. */
typedef struct {
    pf_load_counts recent; /* since the last look */
    size_t connections, in_flight;
    uint64_t waiting; /* due, and not yet sent */
    bool unreachable; /* a push has failed for want of a connection */
    unsigned running;
} pf_load_gauges;

/* A generator's state, taken every PF_METER_PERIOD_MS. */
typedef struct {
    int64_t now_us;
    int64_t idle_us; /* that its loop has slept in all */
    const pf_stats *stats;
    uint64_t backlog; /* due, and not yet with the sender */
    double rate;      /* its share of the set rate, or 0 */
    bool counts;      /* past the warm-up, and still sending */
    bool full;        /* it holds as many unfinished pushes as it may */
} pf_meter_sample;

typedef struct {
    pf_load_tally *steps;
    size_t step_count;
    char details[PF_CAUSE_COUNT][PF_DETAIL_SIZE];
    int64_t limited_us[PF_LIMIT_COUNT];
    int64_t sampled_us, idle_us;
    pf_protocol protocol;
    pf_crypto crypto;
    uint64_t connections_opened;

    pthread_mutex_t lock;
    pf_load_gauges gauges;
} pf_meter;

/* `meter` is zeroed. */
void pf_meter_init(pf_meter *meter, size_t step_count);
void pf_meter_deinit(pf_meter *meter);

/* A request has ended, with this status or with 0. */
void pf_meter_request(pf_meter *meter, size_t step, unsigned code, int64_t sent_us);

/* Pushes have ended. Their latency runs from `since_us`; with PF_NOT_SENT they have none. */
void pf_meter_end(pf_meter *meter, size_t step, size_t cause, int64_t since_us, int64_t now_us, uint64_t times);

void pf_meter_take_sample(pf_meter *meter, const pf_meter_sample *sample);
void pf_meter_note_unreachable(pf_meter *meter);
void pf_meter_note_finished(pf_meter *meter);

void pf_meter_look(pf_meter *meter, pf_load_gauges *sum);
void pf_meter_add_to(const pf_meter *meter, pf_load_result *result);

#endif
