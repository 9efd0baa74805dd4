/* Idempotency keys. A key's scope is a job's seq, or 0 for submissions. */
#ifndef PF_STORE_IDEMPOTENCY_H
#define PF_STORE_IDEMPOTENCY_H

#include "store/db.h"
#include "store/store.h"

/* The hashes of keys that were looked up ahead, and that no job has. */
typedef struct {
    pf_map by_hash;
    pf_db_set unasked;
} pf_new_keys;

void pf_new_keys_deinit(pf_new_keys *keys);

/* Gives the job that has the key, or 0, or -1 if it was used with another digest. A request with the same key in
 * another transaction waits for this one to end, and then finds it. */
int64_t pf_idempotency_find(pf_store *store, int64_t scope, const pf_idempotency *idempotency);
void pf_idempotency_add(pf_store *store, int64_t scope, const pf_idempotency *idempotency, int64_t job_seq);

/* Asks, without waiting, about the keys that are expected. */
void pf_idempotency_ask(pf_store *store);

#endif
