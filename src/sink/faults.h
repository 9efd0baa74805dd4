/* What the sink gets wrong on purpose. No I/O. */
#ifndef PF_SINK_FAULTS_H
#define PF_SINK_FAULTS_H

#include "base/err.h"
#include "base/random.h"
#include "base/str.h"
#include "p256/p256.h"

typedef enum {
    PF_MISHAP_NONE,
    PF_MISHAP_STATUS,
    PF_MISHAP_RESET,  /* of the stream */
    PF_MISHAP_REFUSE, /* REFUSED_STREAM */
    PF_MISHAP_DROP,   /* a TCP reset */
    PF_MISHAP_STALL,  /* no answer */
    PF_MISHAP_GOAWAY, /* the push is accepted, and its connection retired */
    PF_MISHAP_LOSE,   /* the push is accepted, and goes nowhere */
    PF_MISHAP_COUNT,
} pf_mishap;

const char *pf_mishap_name(pf_mishap mishap);

typedef struct {
    pf_mishap mishap;
    unsigned code; /* for PF_MISHAP_STATUS */
    double share;
} pf_fault_share;

enum {
    PF_MAX_FAULT_SHARES = 16
};

typedef struct {
    pf_fault_share shares[PF_MAX_FAULT_SHARES];
    size_t share_count;
    int64_t latency_ms;
    int64_t jitter_ms;      /* up to this much more latency */
    uint64_t retry_after_s; /* sent with 429 and 503; 0 for the profile's */
    uint64_t rate_limit;    /* pushes a second; 0 for none */
    bool limits_one_key;    /* the limit is only for pushes signed with `limited_key` */
    uint8_t limited_key[PF_P256_POINT_LEN];
    double throttled_share; /* of endpoints, which always get 429 */
    uint64_t goaway_after;  /* requests on one connection; 0 for no limit */
} pf_faults;

/* Adds the shares in a list such as "410=2%,429=0.01,reset=0.1%". On failure `faults` is unchanged. */
PF_MUST_USE pf_err pf_faults_parse(pf_faults *faults, pf_str list, pf_why *why);

/* Chooses what befalls one push. `fate`, in [0, 1), decides on 404 and 410: give the same for the same subscription,
 * and what is gone stays gone. */
pf_fault_share pf_faults_draw(const pf_faults *faults, double fate, pf_prng *prng);

/* The same for the same path and seed. */
bool pf_faults_throttle_device(const pf_faults *faults, pf_str path, uint64_t seed);

/* A token bucket that holds one second's worth. Zeroed, it is full. */
typedef struct {
    double used;
    int64_t at_us;
} pf_rate_gate;

bool pf_rate_gate_pass(pf_rate_gate *gate, uint64_t per_second, int64_t now_us);

#endif
