/* One pass over a parcel: which of its rows are waiting to go, and what became of those that went. No I/O. */
#ifndef PF_DISPATCH_PASS_H
#define PF_DISPATCH_PASS_H

#include "base/list.h"
#include "dispatch/order.h"
#include "webpush/verdict.h"

typedef struct pf_pass {
    pf_parcel *parcel;
    pf_list link; /* in its flow while it has rows waiting; otherwise the courier's */
    struct pf_lane *lane;
    struct pf_flow *flow; /* set while it is queued */
    bool recalled;
    bool underway;
    double jitter; /* the same for all its rows, so that their retries fall due together */

    uint32_t in_flight;
    uint32_t taken;
    int64_t first_taken_us;
    int64_t spared_ms; /* no waiting row was due by this time */

    /* The waiting rows: a stack, so that a row put back goes next. */
    uint32_t waiting;
    uint8_t *bounces;
    uint16_t rows[];
} pf_pass;

/* The rows that are pending and due at `now_ms` start out waiting. */
pf_pass *pf_pass_new(pf_parcel *parcel, double jitter, int64_t now_ms);
void pf_pass_free(pf_pass *pass);

/* Moves the next waiting row into flight. */
uint32_t pf_pass_take(pf_pass *pass, int64_t now_us);

/* Makes the waiting row at `spot`, in 2^32nds of the way through them, the next to go. */
void pf_pass_bring_forward(pf_pass *pass, uint32_t spot);

/* Whether a row that the service did not process may be sent again for free. */
bool pf_pass_may_bounce(pf_pass *pass, uint32_t row);

/* Removes the waiting rows for which `settled` returns true. */
void pf_pass_sift(pf_pass *pass, bool (*settled)(void *context, pf_pass *pass, uint32_t row), void *context);

/* Whether the waiting rows will soon be gone, at the pace so far. */
bool pf_pass_running_low(const pf_pass *pass, int64_t now_us);

/* Writes a row's outcome. With `attempted` it costs an attempt, and a pending verdict is given its retry time. */
pf_status pf_pass_record(pf_pass *pass, uint32_t row, const pf_verdict *verdict, unsigned code, bool attempted,
                         const pf_retry_settings *retry, int64_t now_ms);

#endif
