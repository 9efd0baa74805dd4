/* The limits of every origin in use or used lately, and the changes that are worth telling others. No I/O; any thread.
 */
#ifndef PF_SENDER_LIMIT_TABLE_H
#define PF_SENDER_LIMIT_TABLE_H

#include "sender/origin_limits.h"

enum {
    PF_PAUSE_PRECISION_US = 500000 /* a pause that moves by less is not reported again */
};

typedef struct pf_limit_table pf_limit_table;

/* Borrows `settings`. */
pf_limit_table *pf_limit_table_new(const pf_dispatch_settings *settings);
void pf_limit_table_free(pf_limit_table *table);

/* NULL unless the origin is configured. */
const pf_origin_settings *pf_limit_table_settings(const pf_limit_table *table, const char *origin);

/* A reference. NULL if the text is not an origin in its usual form. */
pf_origin_limits *pf_limit_table_take(pf_limit_table *table, const char *origin);
void pf_limit_table_retain(pf_limit_table *table, pf_origin_limits *limits);
void pf_limit_table_drop(pf_limit_table *table, pf_origin_limits *limits, int64_t now_us);

/* The state of an origin if `identity` is empty, and otherwise the limit on that identity there. */
typedef struct {
    char origin[PF_ORIGIN_SIZE];
    char identity[PF_IDENTITY_SIZE];
    bool worked, failing, down;
    bool wants_history; /* see pf_origin_limits_adopt_history() */
    int64_t failing_since_us;
    pf_limit limit;
    bool pause_is_shared; /* it began here, and binds all the identity's rows on every node */
} pf_limit_change;

bool pf_limit_table_has_changes(const pf_limit_table *table);

/* Takes up to `max` changes, and returns how many. */
size_t pf_limit_table_take_changes(pf_limit_table *table, int64_t now_us, pf_limit_change *changes, size_t max);

/* Has everything reported again, after changes were taken and lost. */
void pf_limit_table_republish(pf_limit_table *table);

/* Adds the origins that are in trouble, since those may have no pool. */
void pf_limit_table_add_stats(pf_limit_table *table, int64_t now_us, int64_t now_ms, pf_stats *stats);

/* Adds one identity's requests, retries and results at an origin. */
void pf_limit_table_add_traffic(pf_limit_table *table, const char *origin, const char *identity, pf_counters *sum);

#endif
