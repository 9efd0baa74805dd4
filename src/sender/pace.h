/* A rate limit that threads share without a lock.
 *
 * The limit is a timeline on which each message occupies 1/rate seconds. A sender books the next free stretch and
 * sleeps until it begins. So senders are served in turn, and are not all woken for every message. */
#ifndef PF_SENDER_PACE_H
#define PF_SENDER_PACE_H

#include <stdatomic.h>
#include <stddef.h>
#include <stdint.h>

/* The stricter of two rates, where 0 is no limit. */
static inline double pf_lower_rate(double a, double b)
{
    return a == 0 || (b > 0 && b < a) ? b : a;
}

/* Zeroed is ready. */
typedef struct {
    _Atomic int64_t booked_until_ns;
} pf_pace;

/* One sender's booking. The sender takes what it uses off `messages`. */
typedef struct {
    size_t messages;
    int64_t from_us, until_ns;
} pf_credit;

/* Gives back what is left of a booking. */
void pf_pace_refund(pf_pace *pace, pf_credit *credit, double rate);

/* How many of `wanted` may go now, booking more if the credit is spent. If none, try again at `credit->from_us`. */
size_t pf_pace_allow(pf_pace *pace, pf_credit *credit, double rate, size_t wanted, int64_t now_us);

#endif
