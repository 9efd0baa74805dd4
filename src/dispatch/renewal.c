#include "dispatch/renewal.h"

#include "base/clock.h"
#include "dispatch/depot.h"
#include "dispatch/order.h"

enum {
    MAX_PAUSES = 128
};

static pf_err exchange_pauses(pf_depot *depot, pf_store *store, pf_why *why)
{
    pf_origin_pause pauses[MAX_PAUSES];
    size_t count = pf_depot_new_pauses(depot, pf_monotonic_us(), pauses, MAX_PAUSES);
    pf_err err = PF_OK;

    for (size_t i = 0; !err && i < count; i++) {
        err = pf_store_pause_origin(store, &pauses[i], why);
    }
    count = MAX_PAUSES;
    if (!err) {
        err = pf_store_paused_origins(store, pauses, &count, why);
    }
    for (size_t i = 0; !err && i < count; i++) {
        pf_depot_adopt_pause(depot, &pauses[i], pf_monotonic_us());
    }
    return err;
}

static void apply(pf_stock *stock, pf_lease *lease, const pf_holding *holding)
{
    if (holding->lost || holding->cancelled) {
        pf_worker_recall(lease);
    } else {
        lease->parcel.order->nodes = MAX(holding->job_nodes, 1);
        pf_depot_share_origin(stock->depot, lease->parcel.batch->origin, holding->origin_nodes);
    }
}

pf_err pf_renew_leases(pf_stock *stock, pf_store *store, pf_why *why)
{
    pf_holding *holdings = pf_alloc(stock->lease_count, sizeof *holdings);
    size_t count = 0;

    PF_LIST_EACH (link, &stock->leases) {
        const pf_lease *lease = PF_CONTAINER(link, pf_lease, feeder.link);
        holdings[count++] = (pf_holding){.batch_id = lease->parcel.batch->id, .fence = lease->fence};
    }
    pf_err err = pf_store_renew(store, holdings, count, why);
    if (!err) {
        const pf_holding *holding = holdings;
        PF_LIST_EACH (link, &stock->leases) {
            apply(stock, PF_CONTAINER(link, pf_lease, feeder.link), holding++);
        }
    }
    free(holdings);
    return err || !pf_store_shared(store) ? err : exchange_pauses(stock->depot, store, why);
}
