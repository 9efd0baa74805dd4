/* The limit that an origin puts on one identity, and whether a refusal is due to it. No I/O, and no locking.
 *
 * A limit on the whole origin needs no state of its own: every identity that sends there meets it, and learns its
 * share.
 *
 * There are two throttles. Only a subscription's first refusal can slow everything down. Rows that were turned away and
 * are refused again slow only each other, so a few devices that always refuse never hold up new messages. */
#ifndef PF_SENDER_QUOTA_H
#define PF_SENDER_QUOTA_H

#include "sender/settings.h"
#include "sender/throttle.h"

/* Zeroed is ready. */
typedef struct {
    pf_throttle all;
    pf_throttle turned_away;
    int64_t heard_pause_us; /* the end of a pause that another node, or an earlier process, was asked for */

    bool ever_accepted;
    uint64_t accepted; /* so far */
    unsigned streak;   /* acceptances in a row */
    int64_t accepted_us, accept_gap_us;
    int64_t untried_accepted_us;
    int64_t retry_after_us; /* the latest that came with a cut */
    int64_t relented_us;    /* when a row that had been refused was last accepted */

    /* The latest sign of a limit on the sender: a cut or, after one, a refused row being accepted. 0 for none. */
    int64_t evidence_us;
    uint64_t unresolved;      /* subscriptions refused since the limit showed itself, less those accepted since */
    uint64_t accepted_before; /* that time */
    bool silent;              /* nothing has been accepted since the last cut */
} pf_quota;

typedef struct {
    enum {
        PF_REFUSAL_FIRST,  /* of its subscription */
        PF_REFUSAL_AGAIN,  /* of a row that was turned away */
        PF_REFUSAL_SAME,   /* as that, but its subscription has been counted: see pf_quota_recount_us() */
        PF_REFUSAL_SUSPECT /* of a subscription that may have a limit of its own */
    } kind;
    bool repeat;     /* the row's last request was refused too */
    int64_t away_ms; /* and so long ago */
    int64_t sent_ns;
    int64_t retry_after_ms;
} pf_refusal;

typedef enum {
    PF_LIMIT_UNKNOWN,   /* the sender is under no limit that we know of */
    PF_LIMIT_ON_SENDER, /* it is, and that explains the refusal */
    PF_LIMIT_DOUBTFUL,  /* it is, but others are getting through where this row again did not */
} pf_refusal_cause;

/* `relented` of the `count` had been refused before, and `turned_away` says of which kind they all are. */
void pf_quota_accepted(pf_quota *quota, const pf_retry_settings *retry, unsigned count, unsigned relented,
                       bool turned_away, int64_t sent_ns, int64_t now_us);
pf_refusal_cause pf_quota_refused(pf_quota *quota, const pf_retry_settings *retry, const pf_refusal *refusal,
                                  int64_t now_us);

/* A subscription that was last counted before this time may count again: that takes both an acceptance and a cut. */
int64_t pf_quota_recount_us(const pf_quota *quota);

/* Another identity that is being limited has had a push accepted. The limit may be the origin's, and have gone to it.
 */
void pf_quota_share_evidence(pf_quota *quota, const pf_retry_settings *retry, int64_t now_us);

int64_t pf_quota_ready_at(pf_quota *quota, bool turned_away, int64_t now_us);
void pf_quota_send(pf_quota *quota, bool turned_away, int64_t now_us);

/* What binds rows of one kind now. */
typedef struct {
    bool active;
    double rate;             /* or 0 */
    double throughput;       /* see pf_throttle_throughput() */
    int64_t paused_until_us; /* or 0 */
} pf_limit;

pf_limit pf_quota_limit(pf_quota *quota, bool turned_away, int64_t now_us);

/* What to tell users. The limit on rows that were turned away is left out while others are getting through. */
pf_limit pf_quota_shown_limit(pf_quota *quota, int64_t now_us);

/* Forgets the limits, and keeps what is known of acceptances. */
void pf_quota_lift(pf_quota *quota);

#endif
