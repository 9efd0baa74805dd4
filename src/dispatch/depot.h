/* The inside of pf_depot, for the rest of this module. */
#ifndef PF_DISPATCH_DEPOT_H
#define PF_DISPATCH_DEPOT_H

#include "base/map.h"
#include "dispatch/courier.h"
#include "dispatch/gate.h"
#include "http_client/pool.h"
#include "store/store.h"

struct pf_depot {
    const pf_dispatch_settings *settings;
    pf_keyring *keyring;
    pf_network *network;
    unsigned courier_count;
    size_t sockets_each;
    pf_map configured; /* origin text to pf_origin_settings */

    pthread_mutex_t lock;
    pf_map gates;
};

/* A reference to the origin's gate, which lasts while anyone has one. */
pf_gate *pf_depot_take_gate(pf_depot *depot, const pf_origin *origin);
void pf_depot_drop_gate(pf_depot *depot, pf_gate *gate);

/* Fills in one courier's share of the origin's connections. */
void pf_depot_connection_caps(const pf_depot *depot, const char *origin, unsigned courier, pf_pool_options *options);

/* What a node learns from, and tells, the others. */
void pf_depot_share_origin(pf_depot *depot, const char *origin, unsigned nodes);
void pf_depot_adopt_pause(pf_depot *depot, const pf_origin_pause *pause, int64_t now_us);

/* Lists up to `max` pauses that began here since the last call. */
size_t pf_depot_new_pauses(pf_depot *depot, int64_t now_us, pf_origin_pause *pauses, size_t max);

#endif
