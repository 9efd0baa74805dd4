/* Cancelling the rows of a draft that repeat an earlier row's endpoint. */
#ifndef PF_STORE_REPEATS_H
#define PF_STORE_REPEATS_H

#include "store/store.h"

/* `batches` were read from the job earlier, and the caller has given each repeat the reason PF_REASON_DUPLICATE. Those
 * are cancelled, unless they are no longer pending or the job is no longer a draft. Gives the job as it was before,
 * and leaves it locked, so that no upload is added before this transaction ends. */
PF_MUST_USE pf_err pf_store_cancel_repeats(pf_store *store, const char *id, pf_batch *const *batches, size_t count,
                                           pf_job *job, pf_why *why);

#endif
