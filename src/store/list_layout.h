/* How a list is stored. Private to the store, but for the order in which an import is best applied.
 *
 * A keyed hash of its endpoint puts a subscription in one of 2^18 buckets, for good. A bucket that is not empty is one
 * row of `list_buckets`, with its subscriptions packed: 19 of them in a list of five million. So the database's cost
 * for a row is shared, a walk is resumed from one number, and no walk meets a subscription twice.
 *
 * The index has an entry for each bucket and each term that occurs in it: a user, a tag, or the state `gone`. Terms are
 * hashed to 27 bits, so what it finds is checked against the subscriptions themselves. Entries are packed too, about
 * 900 to a page in a list of five million. A page is one row of `list_index`, and is chosen by
 *
 *     the bucket's first 6 bits (its shard), and the term's first 7 (its slot)
 *
 * so a term is looked for in 64 pages. In return, a step of an import, which goes in the order of buckets, rewrites
 * only the 128 pages of one shard, and not a page for every user.
 *
 * `list_counts` has the number of active subscriptions with each tag, and with each identity of their own. */
#ifndef PF_STORE_LIST_LAYOUT_H
#define PF_STORE_LIST_LAYOUT_H

#include "base/siphash.h"
#include "store/lists.h"

enum {
    PF_BUCKET_BITS = 18,
    PF_BUCKETS = 1 << PF_BUCKET_BITS,
    PF_SHARD_BITS = 6,
    PF_SHARDS = 1 << PF_SHARD_BITS,
    PF_SHARD_BUCKETS = PF_BUCKETS / PF_SHARDS,
    PF_SLOT_BITS = 7,
    PF_SLOTS = 1 << PF_SLOT_BITS,
    PF_PAGES = PF_SHARDS * PF_SLOTS,

    PF_LIST_STEP_BYTES = 512 * 1024, /* on SQLite, an alert may have to wait for one step */
};

/* Also the first character of a name in `list_counts`. */
typedef enum {
    PF_TERM_USER = 'u',
    PF_TERM_TAG = 't',
    PF_TERM_GONE = 'g',
    PF_TERM_IDENTITY = 'i',
} pf_term_kind;

static inline uint32_t pf_bucket_of(uint64_t salt, pf_str endpoint)
{
    return (uint32_t)(pf_siphash(salt, 0, endpoint) >> (64 - PF_BUCKET_BITS));
}

/* The key of its row. */
static inline int64_t pf_bucket_id(int64_t list_id, uint32_t bucket)
{
    return list_id * PF_BUCKETS + bucket;
}

static inline int64_t pf_page_id(int64_t list_id, uint32_t page)
{
    return list_id * PF_PAGES + page;
}

/* How many of this list's buckets one step may take. */
static inline size_t pf_buckets_per_step(const pf_list_info *list)
{
    const uint64_t least_bytes = 256;
    return PF_LIST_STEP_BYTES / (least_bytes + (list->buckets ? list->bytes / list->buckets : 0)) + 1;
}

#endif
