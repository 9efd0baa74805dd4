/* The leases that this node holds, and the rules for taking more. No I/O; store thread only.
 *
 * Memory is shared out so that nobody waits for somebody slower. A flow gets one batch, and another only when that one
 * is running low; a flow that keeps running low spreads to more workers. No origin may hold more than a part of the
 * budget at any one priority, and each priority has a part that the others cannot take. */
#ifndef PF_DISPATCH_STOCK_H
#define PF_DISPATCH_STOCK_H

#include "base/map.h"
#include "dispatch/worker.h"

/* One flow's share of the stock. It exists while the flow has leases or is hungry. */
typedef struct pf_supply {
    pf_flow_key key;
    struct pf_stock_job *job;
    struct pf_stock_origin *origin;
    pf_list hungry_link;
    bool dry; /* the store had nothing ready when last asked */
    size_t leases;
    unsigned width, spread, last_nth;
    bool has_fresh[]; /* for each of the origin's workers */
} pf_supply;

typedef struct {
    pf_depot *depot;
    size_t budget, bytes;
    size_t bytes_by_priority[PF_PRIORITY_COUNT];
    pf_map supplies, jobs, origins;
    pf_list leases; /* the oldest first */
    size_t lease_count;
    pf_list hungry; /* supplies that may want a batch */
} pf_stock;

typedef enum {
    PF_STOCK_WANTED,
    PF_STOCK_ENOUGH,
    PF_STOCK_ORIGIN_FULL,
    PF_STOCK_FULL,
} pf_stock_answer;

void pf_stock_init(pf_stock *stock, pf_depot *depot, size_t budget);
void pf_stock_deinit(pf_stock *stock);

/* Whether this flow should be leased another batch. */
pf_stock_answer pf_stock_wants(const pf_stock *stock, const pf_flow_key *key);

pf_supply *pf_stock_find(const pf_stock *stock, const pf_flow_key *key);
bool pf_stock_knows_job(const pf_stock *stock, int64_t job_seq);

/* Makes a lease for a batch that was wanted, and gives the number of the worker that it is for. `job` may be NULL if
 * the stock knows it. */
pf_lease *pf_stock_add(pf_stock *stock, const pf_flow_key *key, const pf_job *job, pf_batch *batch, int64_t fence,
                       unsigned *worker);

/* Each of these can make the lease's flow hungry. Removal does not free the lease. */
void pf_stock_underway(pf_stock *stock, pf_lease *lease);
void pf_stock_remove(pf_stock *stock, pf_lease *lease);

/* The supply that has been hungry longest, or NULL. It stays listed until it is sated, which may free it. */
pf_supply *pf_stock_hungriest(const pf_stock *stock);
void pf_stock_sate(pf_stock *stock, pf_supply *supply);

#endif
