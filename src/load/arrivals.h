/* Matches the pushes that a service accepted with those that browsers received. Each payload starts with a stamp that
 * holds its number, its step and when it was due, so all that is kept of a push is two bits. Either fact may come
 * first: a push often arrives before its 201 does. Any thread; no I/O. Times are on the monotonic clock. */
#ifndef PF_LOAD_ARRIVALS_H
#define PF_LOAD_ARRIVALS_H

#include "load/result.h"

enum {
    PF_STAMP_LEN = 16,
    PF_ARRIVALS_WINDOW = 1 << 28, /* 64 MiB at most */
};

typedef struct pf_arrivals pf_arrivals;

/* A push that arrives after `window` later ones have been stamped stays lost. */
pf_arrivals *pf_arrivals_new(uint64_t window);
void pf_arrivals_free(pf_arrivals *arrivals);

/* Starts counting afresh. What is still to come from earlier runs is ignored. */
void pf_arrivals_begin(pf_arrivals *arrivals, const pf_schedule *schedule, int64_t start_us);

void pf_arrivals_stamp(pf_arrivals *arrivals, size_t step, int64_t due_us, char payload[PF_STAMP_LEN]);

/* The service has accepted this push. */
void pf_arrivals_expect(pf_arrivals *arrivals, pf_str payload);

/* A browser's latest time offline: when it set out to connect again, and when it was back. Zero if it never was. */
typedef struct {
    int64_t returning_us, back_us;
} pf_absence;

void pf_arrivals_receive(pf_arrivals *arrivals, pf_str payload, const pf_absence *absence, int64_t now_us);

/* A message that did not decrypt has no stamp to go by, so a hash of its body tells a copy from another one. */
void pf_arrivals_reject(pf_arrivals *arrivals, uint64_t hash, int64_t now_us);

/* Adds what has arrived since the last look. Returns how many accepted pushes are still to come, without the warm-up.
 */
uint64_t pf_arrivals_look(pf_arrivals *arrivals, pf_delivery_counts *recent);

/* What is still to come is lost. */
void pf_arrivals_add_to(pf_arrivals *arrivals, pf_load_result *result);

#endif
