#include "dispatch/engine.h"

#include "dispatch/depot.h"
#include "dispatch/feeder.h"

struct pf_engine {
    pf_depot *depot;
    pf_feeder *feeder;
    unsigned worker_count;
    pf_worker **workers;
};

pf_err pf_engine_start(const pf_dispatch_settings *settings, pf_keyring *keyring, pf_store_thread *store_thread,
                       pf_engine **out, pf_why *why)
{
    unsigned count = settings->threads ? settings->threads : pf_usable_cores();
    pf_depot *depot;
    pf_err err = pf_depot_new(settings, keyring, count, &depot, why);
    if (err) {
        return err;
    }
    pf_engine *engine = PF_NEW(pf_engine);
    engine->depot = depot;
    engine->feeder = pf_feeder_new(store_thread, depot);
    engine->workers = pf_alloc(count, sizeof(pf_worker *));

    pf_worker_events events = pf_feeder_worker_events(engine->feeder);
    for (unsigned i = 0; i < count; i++) {
        err = pf_worker_start(depot, i, store_thread, &events, &engine->workers[i], why);
        if (err) {
            pf_engine_free(engine);
            return err;
        }
        engine->worker_count++;
    }
    pf_feeder_start(engine->feeder, engine->workers);
    *out = engine;
    return PF_OK;
}

void pf_engine_stop(pf_engine *engine, int64_t grace_ms, pf_mailbox *reply_to, void (*on_stopped)(void *context),
                    void *context)
{
    pf_feeder_stop(engine->feeder, grace_ms, reply_to, on_stopped, context);
}

void pf_engine_free(pf_engine *engine)
{
    if (!engine) {
        return;
    }
    for (unsigned i = 0; i < engine->worker_count; i++) {
        pf_worker_free(engine->workers[i]);
    }
    pf_feeder_free(engine->feeder);
    pf_depot_free(engine->depot);
    free(engine->workers);
    free(engine);
}

pf_err pf_engine_reload(pf_engine *engine, pf_why *why)
{
    return pf_network_reload(engine->depot->network, why);
}

void pf_engine_stats(pf_engine *engine, pf_stats *stats)
{
    *stats = (pf_stats){0};
    for (unsigned i = 0; i < engine->worker_count; i++) {
        pf_worker_add_stats(engine->workers[i], stats);
    }
    pf_stats_merge_origins(stats);
}
