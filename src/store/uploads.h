/* Rows on their way in: batches that belong to an upload, until a job adopts them. */
#ifndef PF_STORE_UPLOADS_H
#define PF_STORE_UPLOADS_H

#include "store/store.h"

/* Gives the batches to a job that has its seq and state, and queues them unless it is a draft. Their rows are added to
 * its total and tally, which the caller then stores. */
void pf_upload_adopt(pf_store *store, const pf_upload *upload, pf_job *job);

void pf_upload_discard(pf_store *store, int64_t id);

#endif
