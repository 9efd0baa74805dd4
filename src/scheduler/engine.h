/* Sends whatever the store has ready: a scheduler on the store's thread, and a worker thread for each core. */
#ifndef PF_SCHEDULER_ENGINE_H
#define PF_SCHEDULER_ENGINE_H

#include "sender/settings.h"
#include "sender/stats.h"
#include "store/thread.h"

typedef struct pf_engine pf_engine;

/* Borrows all three until it is freed. Fails if the network settings cannot be used. */
PF_MUST_USE pf_err pf_engine_start(const pf_dispatch_settings *settings, pf_keyring *keyring,
                                   pf_store_thread *store_thread, pf_engine **engine, pf_why *why);

/* Sends nothing new, gives requests in flight `grace_ms` to end, records their outcomes and hands every lease back.
 * Then `on_stopped` runs on the loop of `reply_to`. Calling it again can only shorten the grace. */
void pf_engine_stop(pf_engine *engine, int64_t grace_ms, pf_mailbox *reply_to, void (*on_stopped)(void *context),
                    void *context);

/* After on_stopped, and before the store thread is stopped. */
void pf_engine_free(pf_engine *engine);

/* Any thread. Reads the CA file and client certificates again; on failure the old ones stay. */
PF_MUST_USE pf_err pf_engine_reload(pf_engine *engine, pf_why *why);

/* Any thread. The figures are at most about 100 ms old. */
void pf_engine_stats(pf_engine *engine, pf_stats *stats);

/* Only their `counters`, which costs the same however many origins there are. */
pf_counters pf_engine_counters(pf_engine *engine);

/* Any thread. Adds one identity's requests, retries and results at an origin. */
void pf_engine_add_traffic(pf_engine *engine, const char *origin, const char *identity, pf_counters *sum);

#endif
