/* What is known of one origin, which every sender obeys: whether it is down, the limit on each identity, and the
 * subscriptions that must be left alone. It decides whom each failure is due to. No I/O; any thread. */
#ifndef PF_SENDER_ORIGIN_LIMITS_H
#define PF_SENDER_ORIGIN_LIMITS_H

#include <pthread.h>

#include "sender/breaker.h"
#include "sender/delivery.h"
#include "sender/failure_table.h"
#include "sender/quota.h"
#include "sender/stats.h"

enum {
    PF_REPUBLISH_US = 30000000 /* what is in use is reported this often, even if it has not changed */
};

typedef struct pf_origin_limits {
    pf_origin origin;
    const pf_dispatch_settings *dispatch;
    const pf_origin_settings *settings; /* NULL unless configured */
    pf_pace pace;                       /* of the configured rate */
    atomic_uint nodes;                  /* that are sending here, and so share that rate */

    /* Hints that spare senders the lock. */
    atomic_bool down;
    _Atomic int64_t holds_until_us;
    atomic_uint confirmations; /* rises whenever waiting rows may have become chargeable */
    atomic_bool unpublished;
    atomic_bool *any_unpublished;

    pthread_mutex_t lock;
    pf_breaker breaker;
    bool history_known; /* `breaker.worked` can be relied on */
    uint64_t answers;
    int64_t answered_sent_ns; /* of the latest request to be answered */
    pf_failure_table failures;
    pf_map identities_by_name;
    pf_list identities;
    struct {
        bool worked, failing, down;
        int64_t at_us;
    } published;

    /* Under the table's lock. */
    unsigned refs;
    pf_list link, idle_link;
    int64_t idle_since_us;
} pf_origin_limits;

typedef struct pf_identity_limits {
    char name[PF_IDENTITY_SIZE];
    pf_origin_limits *origin;
    atomic_bool limited; /* a hint */
    _Atomic uint64_t requests;
    _Atomic uint64_t results[PF_STATUS_COUNT]; /* those that are pending are retries */

    /* Under the origin's lock. */
    pf_list link;
    unsigned refs;
    pf_quota quota;
    pf_fault_record refusal; /* confirmed only while the origin has never accepted anything from this identity */
    uint64_t hearing;        /* see pf_origin_limits_adopt_pause() */
    pf_limit published;
    bool published_own_pause;
    int64_t published_us;
} pf_identity_limits;

/* For limit_table.h, which owns them. */
pf_origin_limits *pf_origin_limits_new(const pf_origin *origin, const pf_dispatch_settings *dispatch,
                                       const pf_origin_settings *settings, atomic_size_t *failure_entries,
                                       atomic_bool *any_unpublished);
void pf_origin_limits_free(pf_origin_limits *limits);

/* A reference, which needs one to the origin for as long. */
pf_identity_limits *pf_identity_limits_take(pf_origin_limits *origin, pf_str name);
void pf_identity_limits_drop(pf_identity_limits *identity);

/* Before sending. */

/* This node's share; 0 for no limit. */
double pf_origin_limits_configured_rate(const pf_origin_limits *limits);

/* When a row of this kind may go: `now_us` or earlier if now. Sending it uses up its turn. */
int64_t pf_identity_limits_ready_at(pf_identity_limits *identity, bool turned_away, int64_t now_us);
void pf_identity_limits_send(pf_identity_limits *identity, bool turned_away, int64_t now_us);

/* What holds back rows of this kind. Nothing does while they are being charged unsent. */
pf_limit pf_identity_limits_get(pf_identity_limits *identity, bool turned_away, int64_t now_us);

/* Until when this subscription's rows of one kind must wait; `now_us` or earlier if they need not. */
int64_t pf_origin_limits_hold(pf_origin_limits *limits, pf_str endpoint, bool turned_away, int64_t now_us);

/* While the origin is down: claims the right to send one request, or says when to ask again. */
bool pf_origin_limits_claim_probe(pf_origin_limits *limits, int64_t now_us, int64_t *again_us);
void pf_origin_limits_end_probe(pf_origin_limits *limits);

/* Whether the slice's rows that were due by `fault->confirmed_us` lose an attempt now, without being sent. */
bool pf_origin_limits_charges(const pf_slice *slice, int64_t now_us, pf_fault_record *fault);

/* After sending. */

/* Answers that were neither faults nor refusals, for rows of one kind. Senders gather them, to take the lock seldom. */
typedef struct {
    pf_identity_limits *identity;
    bool turned_away;
    unsigned count;
    int64_t sent_ns;  /* the latest */
    bool relented;    /* the last of them had been refused before */
    pf_str recovered; /* the last one's endpoint, if it had failed before */
} pf_answers;

void pf_origin_limits_answered(const pf_answers *answers, int64_t now_us);

/* A request failed, and may be tried again. `delivery` still has the outcome of its attempt before. Returns 0 if the
 * row pays an attempt for it, and otherwise the level of its backoff: see pf_setback. A row that paid for one of the
 * refusals by which a limit on the sender was learnt gets that attempt back. */
unsigned pf_origin_limits_failed(pf_delivery *delivery, const pf_fault_record *fault, bool probe, int64_t now_us);

void pf_origin_limits_unreachable(pf_origin_limits *limits, const pf_fault_record *fault, int64_t now_us);

/* From outside. */

/* Forgets every pause, learnt limit and Retry-After, and that the origin is down. */
void pf_origin_limits_lift(pf_origin_limits *limits);

/* A pause that another node, or an earlier process, was asked for; 0 for none. The longest of one `hearing` holds, and
 * replaces those of earlier ones. */
void pf_origin_limits_adopt_pause(pf_origin_limits *limits, pf_str name, int64_t until_us, uint64_t hearing);

/* What the store knew of a failing origin. */
void pf_origin_limits_adopt_history(pf_origin_limits *limits, bool worked, int64_t failing_since_us);

/* Fills in the state, the limits and the last fault. */
void pf_origin_limits_describe(pf_origin_limits *limits, int64_t now_us, int64_t now_ms, pf_origin_stats *stats);

#endif
