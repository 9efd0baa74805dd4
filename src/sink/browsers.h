/* The WebSockets of the sink's browsers, and the relay behind them. */
#ifndef PF_SINK_BROWSERS_H
#define PF_SINK_BROWSERS_H

#include "http_server/server.h"
#include "sink/mint.h"
#include "sink/relay.h"

typedef struct pf_browsers pf_browsers;

/* Borrows `mint`. A `redeliver_ms` of 0 gives the default. */
pf_browsers *pf_browsers_new(uv_loop_t *loop, pf_mint *mint, int64_t redeliver_ms,
                             void (*on_acknowledged)(void *context, uint64_t message_id), void *context);

/* Once the servers that hand it requests have closed. The memory goes on a later loop turn. */
void pf_browsers_close(pf_browsers *browsers);

/* Answers a request for a WebSocket. The browser's endpoints will start with `origin`. */
void pf_browsers_upgrade(pf_browsers *browsers, pf_exchange *exchange, const char *origin);

/* The relay, and the clock that it goes by. */
pf_relay *pf_browsers_relay(const pf_browsers *browsers);
int64_t pf_browsers_now_ms(const pf_browsers *browsers);

/* Adds a member to an open JSON object. */
void pf_browsers_write_stats(pf_browsers *browsers, pf_buf *out);

#endif
