#include "store/repeats.h"

#include "base/mem.h"
#include "store/internal.h"

/* The batch is read again, since another request may be starting the same draft. */
static pf_err cancel_in(pf_store *store, int64_t job_seq, const pf_batch *marked, pf_why *why)
{
    pf_row_result *results = pf_realloc(NULL, marked->count, sizeof *results);
    pf_batch *stored = NULL;
    size_t count = 0;
    size_t found = 1;

    for (uint32_t row = 0; row < marked->count; row++) {
        if (marked->outcomes[row].status == PF_PENDING && marked->outcomes[row].reason == PF_REASON_DUPLICATE) {
            results[count++] =
                (pf_row_result){.row = row, .outcome = {.status = PF_CANCELLED, .reason = PF_REASON_DUPLICATE}};
        }
    }
    pf_err err = count > 0 ? pf_store_read(store, job_seq, marked->id - 1, 0, &stored, &found, why) : PF_OK;
    if (stored && stored->id == marked->id) {
        pf_batch_finish_rows(store, job_seq, stored, results, count);
    }
    pf_batch_free(stored);
    free(results);
    return err;
}

pf_err pf_store_cancel_repeats(pf_store *store, const char *id, pf_batch *const *batches, size_t count, pf_job *job,
                               pf_why *why)
{
    pf_store_lock(store);
    pf_err err = pf_store_job_get(store, id, job, why);

    for (size_t i = 0; i < count && !err && job->state == PF_JOB_DRAFT; i++) {
        err = cancel_in(store, job->seq, batches[i], why);
    }
    return err;
}
