/* What follows from an editor's changes: the index, the counts and the list's own record. Private to the store. */
#ifndef PF_STORE_LIST_CHANGES_H
#define PF_STORE_LIST_CHANGES_H

#include "store/list_index.h"
#include "store/list_walk.h"

/* Start with everything but `store` and `list` zeroed. */
typedef struct {
    pf_store *store;
    const pf_list_info *list;
    bool touched;
    int64_t active, gone; /* differences, as are the next two */
    int64_t buckets, bytes;
    uint64_t added, removed, pruned;
    bool noticeable; /* by an audience */
    pf_map counts;

    pf_db_set new_buckets, changed_buckets, emptied_buckets;
    pf_index_changes index;
    pf_buf terms_before, terms_after;
} pf_list_changes;

void pf_list_changes_deinit(pf_list_changes *changes);

/* Either may be NULL. Returns whether an audience that chose `before` might not choose `after`. */
bool pf_list_changes_count(pf_list_changes *changes, const pf_subscription *before, const pf_subscription *after,
                           bool pruning);

/* `before` is empty for a bucket that is new, and `after` for one that has no subscription left.
 * It may be written at once. */
void pf_list_changes_add_bucket(pf_list_changes *changes, const pf_bucket *before, pf_str after, bool noticeable);

/* Costs a round trip if the index changes. */
void pf_list_changes_write(pf_list_changes *changes);

#endif
