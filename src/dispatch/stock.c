#include "dispatch/stock.h"

#include <assert.h>

#include "base/clock.h"

enum {
    /* What a lease costs besides its batch: its order, its pass, and perhaps a lane. */
    LEASE_OVERHEAD = 8192,
    /* Smaller batches are no reason to open connections on another worker. */
    SPREADING_ROWS = PF_BATCH_ROWS / 4,
    SUPPLY_KEY_SIZE = sizeof(int64_t) + PF_ORIGIN_SIZE,
};

typedef struct pf_stock_job {
    int64_t seq;
    uint64_t total;
    pf_order *order;
    size_t supplies;
} stock_job;

typedef struct pf_stock_origin {
    char text[PF_ORIGIN_SIZE];
    size_t bytes[PF_PRIORITY_COUNT];
    size_t supplies;
} stock_origin;

void pf_stock_init(pf_stock *stock, pf_depot *depot, size_t budget)
{
    *stock = (pf_stock){.depot = depot, .budget = budget};
    pf_list_init(&stock->leases);
    pf_list_init(&stock->hungry);
}

void pf_stock_deinit(pf_stock *stock)
{
    assert(stock->lease_count == 0);
    for (pf_supply *supply; (supply = pf_stock_hungriest(stock));) {
        pf_stock_sate(stock, supply);
    }
    pf_map_deinit(&stock->supplies);
    pf_map_deinit(&stock->jobs);
    pf_map_deinit(&stock->origins);
}

static pf_str job_key(const int64_t *seq)
{
    return (pf_str){(const char *)seq, sizeof *seq};
}

static pf_str supply_key(const pf_flow_key *key, char out[SUPPLY_KEY_SIZE])
{
    size_t len = strlen(key->origin);
    memcpy(out, &key->job_seq, sizeof key->job_seq);
    memcpy(out + sizeof key->job_seq, key->origin, len + 1);
    return (pf_str){out, sizeof key->job_seq + len};
}

pf_supply *pf_stock_find(const pf_stock *stock, const pf_flow_key *key)
{
    char bytes[SUPPLY_KEY_SIZE];
    return pf_map_get(&stock->supplies, supply_key(key, bytes));
}

bool pf_stock_knows_job(const pf_stock *stock, int64_t job_seq)
{
    return pf_map_get(&stock->jobs, job_key(&job_seq)) != NULL;
}

/* The next of the flow's workers, in rotation, that has no fresh batch waiting. */
static bool find_wanting_worker(const pf_supply *supply, unsigned *nth)
{
    for (unsigned step = 1; step <= supply->spread; step++) {
        *nth = (supply->last_nth + step) % supply->spread;
        if (!supply->has_fresh[*nth]) {
            return true;
        }
    }
    return false;
}

pf_stock_answer pf_stock_wants(const pf_stock *stock, const pf_flow_key *key)
{
    const pf_supply *supply = pf_stock_find(stock, key);
    const stock_origin *origin = pf_map_get(&stock->origins, pf_str_of(key->origin));
    unsigned nth;

    if (supply && !find_wanting_worker(supply, &nth)) {
        return PF_STOCK_ENOUGH;
    }
    /* Within an origin, a flow's first batch has the better claim, so that jobs share it. Overall, a flow that is
     * moving has, so that slow ones filling the budget do not stall it. */
    if (origin && origin->bytes[key->priority] >= stock->budget / 3) {
        return PF_STOCK_ORIGIN_FULL;
    }
    if (supply && supply->leases > 0 && origin && origin->bytes[key->priority] >= stock->budget / 4) {
        return PF_STOCK_ENOUGH;
    }
    size_t limit = supply ? stock->budget + stock->budget / 4 : stock->budget;
    bool reserved = stock->bytes_by_priority[key->priority] < stock->budget / 16;
    return stock->bytes < limit || reserved ? PF_STOCK_WANTED : PF_STOCK_FULL;
}

static stock_job *join_job(pf_stock *stock, int64_t seq, const pf_job *job)
{
    stock_job *known = pf_map_get(&stock->jobs, job_key(&seq));
    if (!known) {
        assert(job);
        known = PF_NEW(stock_job);
        *known = (stock_job){.seq = seq, .total = job->total, .order = pf_order_new(&job->spec, job->started_ms)};
        pf_map_put(&stock->jobs, job_key(&known->seq), known);
    }
    known->supplies++;
    return known;
}

static stock_origin *join_origin(pf_stock *stock, const char *text)
{
    stock_origin *origin = pf_map_get(&stock->origins, pf_str_of(text));
    if (!origin) {
        origin = PF_NEW(stock_origin);
        pf_str_copy(origin->text, sizeof origin->text, pf_str_of(text));
        pf_map_put(&stock->origins, pf_str_of(origin->text), origin);
    }
    origin->supplies++;
    return origin;
}

static pf_supply *supply_new(pf_stock *stock, const pf_flow_key *key, const pf_job *job)
{
    unsigned width = pf_depot_width(stock->depot, key->origin);
    pf_supply *supply = pf_alloc(1, sizeof *supply + width + SUPPLY_KEY_SIZE);

    supply->key = *key;
    supply->job = join_job(stock, key->job_seq, job);
    supply->origin = join_origin(stock, key->origin);
    supply->width = width;
    supply->spread = 1;
    pf_list_init(&supply->hungry_link);
    pf_map_put(&stock->supplies, supply_key(key, (char *)&supply->has_fresh[width]), supply);
    return supply;
}

static void supply_free(pf_stock *stock, pf_supply *supply)
{
    char bytes[SUPPLY_KEY_SIZE];

    pf_map_remove(&stock->supplies, supply_key(&supply->key, bytes));
    if (--supply->job->supplies == 0) {
        pf_map_remove(&stock->jobs, job_key(&supply->job->seq));
        pf_order_unref(supply->job->order);
        free(supply->job);
    }
    if (--supply->origin->supplies == 0) {
        free(pf_map_remove(&stock->origins, pf_str_of(supply->origin->text)));
    }
    free(supply);
}

static void account(pf_stock *stock, const pf_supply *supply, size_t added, size_t removed)
{
    stock->bytes += added - removed;
    stock->bytes_by_priority[supply->key.priority] += added - removed;
    supply->origin->bytes[supply->key.priority] += added - removed;
}

pf_lease *pf_stock_add(pf_stock *stock, const pf_flow_key *key, const pf_job *job, pf_batch *batch, int64_t fence,
                       unsigned *worker)
{
    pf_supply *supply = pf_stock_find(stock, key);
    if (!supply) {
        supply = supply_new(stock, key, job);
    }
    unsigned nth = 0;
    find_wanting_worker(supply, &nth);
    supply->last_nth = nth;
    supply->has_fresh[nth] = true;
    supply->dry = batch->count == supply->job->total;
    supply->leases++;
    *worker = pf_depot_courier(stock->depot, key->origin, nth);

    pf_lease *lease = PF_NEW(pf_lease);
    lease->parcel = (pf_parcel){.batch = batch, .order = supply->job->order};
    lease->fence = fence;
    lease->feeder.supply = supply;
    lease->feeder.nth = nth;
    lease->feeder.fresh = true;
    lease->feeder.bytes = batch->size + LEASE_OVERHEAD;
    lease->feeder.since_us = pf_monotonic_us();
    pf_list_append(&stock->leases, &lease->feeder.link);
    stock->lease_count++;
    account(stock, supply, lease->feeder.bytes, 0);
    return lease;
}

static void make_way(pf_stock *stock, pf_lease *lease)
{
    pf_supply *supply = lease->feeder.supply;

    if (lease->feeder.fresh) {
        lease->feeder.fresh = false;
        supply->has_fresh[lease->feeder.nth] = false;
    }
    /* A flow whose lease was taken away waits its turn with those that have none. */
    if (!supply->dry && !lease->recalled && pf_list_empty(&supply->hungry_link)) {
        pf_list_append(&stock->hungry, &supply->hungry_link);
    }
}

void pf_stock_underway(pf_stock *stock, pf_lease *lease)
{
    pf_supply *supply = lease->feeder.supply;

    if (lease->parcel.batch->count >= SPREADING_ROWS) {
        supply->spread = MIN(supply->spread * 2, supply->width);
    }
    make_way(stock, lease);
}

void pf_stock_remove(pf_stock *stock, pf_lease *lease)
{
    pf_supply *supply = lease->feeder.supply;

    make_way(stock, lease);
    account(stock, supply, 0, lease->feeder.bytes);
    pf_list_remove(&lease->feeder.link);
    stock->lease_count--;
    if (--supply->leases == 0 && pf_list_empty(&supply->hungry_link)) {
        supply_free(stock, supply);
    }
}

pf_supply *pf_stock_hungriest(const pf_stock *stock)
{
    return pf_list_empty(&stock->hungry) ? NULL : PF_CONTAINER(stock->hungry.next, pf_supply, hungry_link);
}

void pf_stock_sate(pf_stock *stock, pf_supply *supply)
{
    pf_list_remove(&supply->hungry_link);
    if (supply->leases == 0) {
        supply_free(stock, supply);
    }
}
