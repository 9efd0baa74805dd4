/* Finding the buckets that a filter may select from, and the subscriptions in them. Private to the store. */
#ifndef PF_STORE_LIST_WALK_H
#define PF_STORE_LIST_WALK_H

#include "store/db.h"
#include "store/list_layout.h"
#include "store/pack.h"

/* A bucket as it is stored, in the terms of pack.h: this byte, and each packed subscription as a string. */
enum {
    PF_BUCKET_FORMAT = 1
};

typedef struct {
    uint32_t number;
    /* The list's version when a subscription last left it, or changed in a way that an audience could notice. */
    int64_t removed_version;
    pf_str packed;
} pf_bucket;

#define PF_BUCKET_COLUMNS "id, removed_version, packed"
pf_bucket pf_bucket_at(const pf_cursor *row);

/* To go through a bucket's subscriptions. Damage is logged, and ends the bucket. */
pf_unpacker pf_bucket_open(pf_str packed);
bool pf_bucket_next(pf_unpacker *in, pf_str *packed);
bool pf_bucket_next_subscription(pf_unpacker *in, pf_subscription *subscription);

/* A filter that is ready to be applied. */
typedef struct {
    const pf_list_filter *filter;
    pf_tag_expr tags;
    pf_map users;
} pf_matcher;

/* Deinit it in any case. */
PF_MUST_USE pf_err pf_matcher_init(pf_matcher *matcher, const pf_list_filter *filter, pf_why *why);
void pf_matcher_deinit(pf_matcher *matcher);
bool pf_matcher_matches(const pf_matcher *matcher, const pf_subscription *subscription);

/* The bucket lasts for the call, which must run no statement. */
typedef void pf_on_bucket(void *context, const pf_bucket *bucket);

/* Visits the next buckets that may hold a match, in any order, and moves the cursor past them. */
PF_MUST_USE pf_err pf_list_walk(pf_store *store, const pf_list_info *list, const pf_matcher *matcher,
                                pf_list_cursor *cursor, pf_on_bucket *visit, void *context, pf_why *why);

/* Visits those of these buckets that are not empty. */
void pf_buckets_read(pf_store *store, int64_t list_id, const uint32_t *numbers, size_t count, pf_on_bucket *visit,
                     void *context);

#endif
