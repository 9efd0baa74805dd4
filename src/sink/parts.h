/* What the files of the sink share.
 *
 *   sink.c    starting and stopping, and a request's life
 *   routes.c  subscribing, minting, reading back
 *   push.c    judging a push, and answering it
 *   delay.c   holding answers back */
#ifndef PF_SINK_PARTS_H
#define PF_SINK_PARTS_H

#include "base/list.h"
#include "sink/tokens.h"

enum {
    PF_SINK_DELAY_LANES = 32
};

typedef struct pf_sink_request {
    pf_sink *sink;
    pf_exchange *exchange;
    pf_list link; /* in a delay lane, or among the spares */
    void (*handle)(struct pf_sink_request *request);
    pf_str name; /* the path after its route's prefix */
    pf_buf body; /* cut short once it is over the profile's limit */
    pf_buf text; /* the answer's location or detail; a listing's origin */

    /* For a push. */
    pf_mishap mishap;
    pf_answer answer;
    int64_t due_us;

    /* For a listing. */
    void (*add_line)(struct pf_sink_request *request, uint64_t number, pf_buf *out);
    uint64_t next, end;
    pf_mint_id id;
    size_t endpoint_len;
} pf_sink_request;

/* Each lane has one fixed delay, so it is in order of time by itself, and one timer serves any number of answers. */
typedef struct {
    uv_timer_t timer;
    int64_t wake_us;
    pf_list lanes[PF_SINK_DELAY_LANES];
} pf_sink_delay;

struct pf_sink {
    pf_sink_options options; /* its strings are not read after the start */
    pf_server *server;
    char address[PF_ORIGIN_SIZE];
    pf_buf certificate;

    bool origin_fixed;
    pf_origin origin; /* of the request in hand */
    pf_buf authority; /* what `origin` was parsed from */

    pf_mint *mint;
    pf_ece *ece;
    pf_history history;
    pf_tokens tokens;
    uint64_t connections_forgotten; /* opened before the counts were last reset */
    pf_map ended;                   /* the numbers of deleted subscriptions */
    pf_buf last_plaintext;
    pf_buf scratch;

    pf_prng prng;
    pf_rate_gate gate;
    pf_sink_delay delay;
    pf_list spare_requests;

    void (*on_closed)(void *context);
    void *closed_context;
};

int64_t pf_sink_now_ms(const pf_sink *sink);

static inline bool pf_sink_has_ended(const pf_sink *sink, const uint64_t *number)
{
    return sink->ended.count > 0 && pf_map_get(&sink->ended, (pf_str){(const char *)number, sizeof *number});
}

/* routes.c. Sets the request's `handle` and `name`, or answers it and returns false. */
bool pf_sink_route(pf_sink_request *request);

/* push.c */
void pf_sink_take_push(pf_sink_request *request);
void pf_sink_answer_push(pf_sink_request *request);

/* delay.c. Holding calls pf_sink_answer_push() after the configured latency, unless the request is unlinked first. */
void pf_sink_delay_init(pf_sink *sink, uv_loop_t *loop);
void pf_sink_delay_hold(pf_sink_request *request);

#endif
