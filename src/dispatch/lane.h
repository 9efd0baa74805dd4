/* The inside of a courier, for courier.c, lane.c and lane_reply.c.
 *
 * A lane is a courier's dealings with one origin: a pool, a queue, and a view of the origin's gate. Whenever something
 * happens that may let a lane send, it is put on the courier's ready list. Once a loop turn the courier loads pushes
 * from ready lanes onto a tray, encrypts the whole tray at once, and submits it. */
#ifndef PF_DISPATCH_LANE_H
#define PF_DISPATCH_LANE_H

#include "base/random.h"
#include "dispatch/depot.h"
#include "dispatch/push.h"
#include "dispatch/queue.h"

enum {
    PF_LANE_TOKENS = 4
};

typedef struct pf_lane {
    pf_courier *courier;
    pf_gate *gate;
    pf_service service;
    pf_pool *pool;
    uv_timer_t timer;
    pf_list ready_link;
    pf_list idle_link; /* listed while it has no pass */
    int64_t idle_since_us;

    pf_queue queue;
    size_t passes;
    size_t in_flight;
    pf_credit credit;
    int64_t expiry_checked_ms;

    pf_gate_news news;
    int64_t cut_us;
    enum {
        PF_PROBE_NONE,
        PF_PROBE_CLAIMED,
        PF_PROBE_SENT,
    } probe;
    uint32_t probe_spot; /* see pf_pass_bring_forward() */
    /* A round ends when a request sent during it comes back unprocessed. */
    unsigned round;
    unsigned rounds_unanswered;

    struct {
        char identity[PF_IDENTITY_SIZE];
        pf_token *token;
    } tokens[PF_LANE_TOKENS];
    unsigned next_token;
    int64_t token_expires_ms;
    pf_counters counters;
} pf_lane;

typedef struct {
    pf_push *pushes[PF_P256_BATCH];
    size_t count;
    pf_sealing sealings[PF_P256_BATCH]; /* for the encrypted pushes, in the same order */
    size_t sealing_count;
} pf_tray;

struct pf_courier {
    uv_loop_t *loop;
    pf_depot *depot;
    unsigned number;
    pf_courier_events events;
    pf_client *client;
    pf_ece *ece;
    pf_prng prng;
    uv_idle_t turn; /* runs while there is something to do */
    uv_timer_t tidy;
    unsigned open_handles;

    int64_t now_us, now_ms; /* as of the last pf_courier_tick() */
    int64_t send_until_us;

    pf_map lanes;
    pf_list ready_lanes;
    pf_list idle_lanes; /* the longest idle first */
    size_t idle_lane_count;
    pf_list arrivals;   /* passes not yet screened */
    pf_list departures; /* passes to return */

    pf_tray tray;
    pf_list spare_pushes;
    size_t in_flight;
    pf_counters retired; /* of lanes that have been closed */
};

/* courier.c */
void pf_courier_tick(pf_courier *courier);
void pf_courier_wake(pf_courier *courier, pf_lane *lane);
void pf_courier_check_pass(pf_courier *courier, pf_pass *pass); /* after its waiting rows or its flights changed */
void pf_courier_handle_closed(pf_courier *courier);

/* lane.c */
pf_lane *pf_lane_new(pf_courier *courier, const pf_origin *origin);
void pf_lane_close(pf_lane *lane);
void pf_lane_admit(pf_lane *lane, pf_pass *pass);
void pf_lane_abort(pf_lane *lane);
void pf_lane_give_up_probe(pf_lane *lane); /* if it was claimed and not sent */
void pf_lane_describe(pf_lane *lane, pf_origin_stats *stats);

/* Adds what may go now to the tray. True if the lane should be asked again; otherwise it has arranged to be woken. */
bool pf_lane_load(pf_lane *lane, pf_tray *tray);

/* lane_reply.c */
void pf_lane_on_reply(pf_request *request, const pf_reply *reply);
void pf_lane_on_unreachable(void *context, pf_fault fault, const char *text);

/* Settles a row without a request. A pending verdict costs it an attempt. */
void pf_lane_settle(pf_pass *pass, uint32_t row, const pf_verdict *verdict);

/* Settles a push that will not be submitted after all. */
void pf_lane_withdraw(pf_push *push, const pf_verdict *verdict);

/* Settles the waiting rows whose TTL has run out. */
void pf_lane_expire(pf_lane *lane);

/* Charges the origin's outage to the waiting rows that were due by `confirmed_ms`. */
void pf_lane_charge(pf_lane *lane, const pf_trouble *trouble, int64_t confirmed_ms);

#endif
