/* The inside of pf_sink, for the rest of this module. Calls go one way: sink.c to routes.c to push.c, and each of them
 * to the parts named here. */
#ifndef PF_SINK_STATE_H
#define PF_SINK_STATE_H

#include "sink/browsers.h"
#include "sink/delay.h"
#include "sink/tokens.h"

struct pf_sink {
    pf_sink_options options; /* its strings are not read after the start */
    pf_server *server;
    pf_server *browser_server; /* or NULL */
    unsigned open_servers;
    char address[PF_ORIGIN_SIZE];
    char browser_address[PF_ORIGIN_SIZE];
    pf_buf certificate;

    bool origin_fixed;
    pf_origin origin; /* of the request in hand */
    pf_buf authority; /* what `origin` was parsed from */

    pf_mint *mint;
    pf_ece *ece;
    pf_history history;
    pf_tokens tokens;
    pf_browsers *browsers;
    pf_relay *relay;                /* of `browsers` */
    uint64_t connections_forgotten; /* opened before the counts were last reset */
    pf_map ended;                   /* the numbers of deleted subscriptions */
    pf_buf last_plaintext;
    pf_buf scratch;

    pf_prng prng;
    pf_rate_gate gate;
    pf_delay delay;
    pf_list spare_requests;

    void (*on_closed)(void *context);
    void *closed_context;
};

int64_t pf_sink_now_ms(const pf_sink *sink);

static inline bool pf_sink_has_ended(const pf_sink *sink, const uint64_t *number)
{
    if (pf_relay_owns(*number)) {
        return !pf_relay_channel(sink->relay, *number);
    }
    return sink->ended.count > 0 && pf_map_get(&sink->ended, (pf_str){(const char *)number, sizeof *number});
}

#endif
