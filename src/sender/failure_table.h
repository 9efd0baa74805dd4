/* The subscriptions of one origin that have failed lately. No I/O, and no locking.
 *
 * It tells a device that always fails from an origin that is failing. A failure is the subscription's own if a request
 * sent just after it was answered. Until then it is in doubt. The table is a bounded cache: losing an entry costs one
 * more request, or one more attempt. */
#ifndef PF_SENDER_FAILURE_TABLE_H
#define PF_SENDER_FAILURE_TABLE_H

#include <stdatomic.h>

#include "base/list.h"
#include "base/map.h"

enum {
    PF_MAX_FAILURE_ENTRIES = 32768 /* over all origins */
};

typedef struct {
    uint64_t subscription; /* a keyed hash of its endpoint */
    pf_list link, doubt_link;
    bool own;
    const void *identity; /* if the failure was a refusal, whose; it is only compared */
    uint64_t run;         /* the caller's mark */
    int64_t sent_ns, failed_us;
    int64_t since_us;      /* when it began to fail in this way */
    unsigned repeats;      /* how often it has since then */
    int64_t hold_until_us; /* its Retry-After */

    /* Of its rows that were turned away. */
    int64_t counted_us;    /* when a refusal last counted towards slowing such rows; 0 for never */
    int64_t rest_until_us; /* they back off together, or one device with many rows could take every turn */
    unsigned rests;
} pf_failure_entry;

typedef struct {
    pf_map by_subscription;
    pf_list entries; /* the longest untouched first */
    pf_list doubts;
    size_t doubt_count;
    atomic_size_t *total;
} pf_failure_table;

/* `total` counts the entries of all tables. */
void pf_failure_table_init(pf_failure_table *table, atomic_size_t *total);

/* Leaves it empty, with nothing to release. */
void pf_failure_table_clear(pf_failure_table *table);

pf_failure_entry *pf_failure_table_find(const pf_failure_table *table, uint64_t subscription);

/* Finds or makes the entry. Unless it is `own`, it is in doubt from now. */
pf_failure_entry *pf_failure_table_add(pf_failure_table *table, uint64_t subscription, bool own, int64_t sent_ns,
                                       int64_t now_us);
void pf_failure_table_forget(pf_failure_table *table, uint64_t subscription);

/* A request sent at `sent_ns` was answered. `identity` is whose it was, or NULL if the answer was a refusal. */
void pf_failure_table_answered(pf_failure_table *table, const void *identity, int64_t sent_ns, int64_t now_us);

#endif
