/* Learns how fast a service will take messages, from what it accepts and refuses. No I/O, and no locking.
 *
 * Each refusal adds one to a score, and each acceptance takes a little off (a CUSUM test). Scattered refusals therefore
 * change nothing. When the score passes a threshold the rate is cut, and a long run of refusals also pauses sending for
 * their Retry-After. The rate then grows for as long as it is what slows sending, slowly at first and then ever faster.
 *
 * The caller passes only refusals that say something about the sender: each subscription once. */
#ifndef PF_SENDER_THROTTLE_H
#define PF_SENDER_THROTTLE_H

#include <stdbool.h>
#include <stdint.h>

#define PF_MIN_LEARNT_RATE (1.0 / 60)

enum {
    PF_MAX_PAUSE_MS = 15 * 60 * 1000,
    PF_THROTTLE_MEMORY_US = 120000000, /* a limit that slows nothing for this long is lifted */
};

/* Zeroed is ready. */
typedef struct {
    double rate; /* messages a second; 0 for no limit */
    int64_t paused_until_us;
    bool patient; /* the caller's to set: its messages back off, so the limit is kept through longer lulls */

    int64_t last_send_ns; /* on the timeline of `rate` */
    int64_t held_us;      /* when it last made something wait */
    int64_t cut_us;       /* replies to requests sent before this say nothing about the present rate */
    double ceiling;       /* what the first cut came down from */
    int64_t limited_us;   /* and when */
    uint64_t accepted_under_limit, accepted_since_cut;
    unsigned refused_since_cut;
    bool blocked; /* nothing was accepted between the last two cuts */

    double score;
    unsigned accepted, refused; /* since the score was 0 */
    unsigned run;               /* refusals in a row */
    unsigned run_asking;        /* those at its end that all had a Retry-After */
    int64_t run_sent_ns, run_retry_after_ms;
    int64_t pause_sent_ns; /* of the first refusal that led to the pause */

    /* From the end of one pause to the end of the next. */
    int64_t cycle_us;
    uint64_t cycle_accepted;
    double cycle_rate; /* of the last that is complete */

    int64_t window_us; /* when the present window began */
    unsigned window_replies;
    double reply_rate; /* in the last window */
    double clean_windows;

    double best_rate_taken; /* between two cuts, in a series that has not helped */
    double tolerated_share;
    unsigned sample_replies, sample_refused;
} pf_throttle;

typedef enum {
    PF_THROTTLE_UNCHANGED,
    PF_THROTTLE_CUT,
    PF_THROTTLE_FUTILE, /* slowing down did not help, so the refusals are for single devices. The limit is lifted */
} pf_throttle_change;

/* `sent_ns` is when the latest of them was sent. */
void pf_throttle_accepted(pf_throttle *throttle, unsigned count, int64_t sent_ns, int64_t now_us);

/* `outer_rate` is another limit that these messages are under, or 0. */
pf_throttle_change pf_throttle_refused(pf_throttle *throttle, int64_t sent_ns, int64_t retry_after_ms,
                                       double outer_rate, int64_t now_us);

/* When the next message may go: `now_us` or earlier if it may go now. */
int64_t pf_throttle_ready_at(pf_throttle *throttle, int64_t now_us);
void pf_throttle_send(pf_throttle *throttle, int64_t now_us);

/* What gets through in the long run, pauses included; 0 for no limit. */
double pf_throttle_throughput(const pf_throttle *throttle, int64_t now_us);

/* Whether a limit or a pause is in force. */
bool pf_throttle_active(pf_throttle *throttle, int64_t now_us);

#endif
