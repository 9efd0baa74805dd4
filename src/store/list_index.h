/* Which of a list's buckets have a user, a tag or the state `gone`: see list_layout.h. Private to the store. */
#ifndef PF_STORE_LIST_INDEX_H
#define PF_STORE_LIST_INDEX_H

#include "store/list_layout.h"

/* Entries on their way in and out. Start from zero. */
typedef struct {
    pf_buf added, removed;
} pf_index_changes;

void pf_index_changes_deinit(pf_index_changes *changes);

/* Notes, once for each bucket, the terms that it had and those that it has now. Either may be in any order, with
 * repeats, and is left sorted. */
void pf_index_changes_add(pf_index_changes *changes, uint32_t bucket, pf_buf *terms_before, pf_buf *terms_after);

/* The list is locked. Costs a round trip if anything has changed. */
void pf_index_changes_write(pf_index_changes *changes, pf_store *store, int64_t list_id);

/* Adds to an array of terms. */
void pf_terms_add(pf_buf *terms, const pf_list_info *list, pf_term_kind kind, pf_str text);

/* Gives the next buckets that may have one of the terms, in order: up to `*count` of them, from `*from` on, which it
 * moves past all that it has covered. One round trip. False, with nothing changed, if the index is damaged there. */
bool pf_index_find(pf_store *store, const pf_list_info *list, pf_buf *terms, uint32_t *from, uint32_t *buckets,
                   size_t *count);

#endif
