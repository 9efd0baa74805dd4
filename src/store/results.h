/* Reading batches back. */
#ifndef PF_STORE_RESULTS_H
#define PF_STORE_RESULTS_H

#include "store/db.h"
#include "store/store.h"

#define PF_BATCH_COLUMNS "b.id, b.origin, b.row_count, b.first_index, b.statuses, b.outcomes, b.start_ms"
#define PF_BATCH_PACKED "{(SELECT r.packed FROM batch_rows r WHERE r.id = b.id)|NULL}" /* see read_blob in db.h */
#define PF_SELECT_BATCHES "SELECT " PF_BATCH_COLUMNS ", " PF_BATCH_PACKED " FROM batches b"
enum {
    PF_BATCH_COLUMN_COUNT = 8
};

/* Opens the batch whose columns, as in PF_SELECT_BATCHES, start at `first`. PF_EINVAL if it is damaged. */
PF_MUST_USE pf_err pf_batch_at(const pf_cursor *cursor, int first, pf_batch **batch, pf_why *why);

/* The first batches that `owner` has, as pf_store_read() would give them. */
PF_MUST_USE pf_err pf_batches_read_first(pf_store *store, int64_t owner, pf_batch **batches, size_t *count,
                                         pf_why *why);

/* The set has an owner, a first id and a last id for each range. */
void pf_batches_erase(pf_store *store, const pf_db_set *ranges);

#endif
