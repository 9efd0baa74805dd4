/* Webhooks that are owed. A job's `webhook_due_ms` is 0 when none is. */
#include "store/internal.h"

#define WEBHOOK_DUE " WHERE webhook_due_ms > 0 AND webhook_due_ms <= $1"

pf_err pf_store_webhook_claim(pf_store *store, int64_t claim_ms, pf_job *jobs, unsigned *attempts, size_t *count,
                              pf_why *why)
{
    pf_db *db = store->db;
    pf_changes_settle(store);
    int64_t now_ms = pf_store_now(store);
    /* Most calls find nothing, and need no lock for that. */
    if (!pf_db_number(db, PF_SQL("SELECT 1 FROM jobs" WEBHOOK_DUE " LIMIT 1", PF_INT(now_ms)))) {
        *count = 0;
        return pf_db_status(db, why);
    }
    pf_store_lock(store);
    *count = pf_records_query(
        store, jobs, *count,
        PF_SQL(PF_SELECT_JOBS WEBHOOK_DUE " ORDER BY webhook_due_ms LIMIT $2", PF_INT(now_ms), PF_INT(*count)));
    for (size_t i = 0; i < *count; i++) {
        attempts[i] = (unsigned)pf_db_number(
            db, PF_SQL("UPDATE jobs SET webhook_due_ms = $2, webhook_attempts = webhook_attempts + 1 WHERE seq = $1"
                       " RETURNING webhook_attempts",
                       PF_INT(jobs[i].seq), PF_INT(pf_store_now(store) + claim_ms)));
    }
    return pf_db_status(db, why);
}

pf_err pf_store_webhook_settle(pf_store *store, int64_t job_seq, int64_t retry_in_ms, pf_why *why)
{
    pf_store_lock(store);
    /* A node that comes back late must not revive a webhook that another has delivered. */
    pf_db_run(store->db, PF_SQL("UPDATE jobs SET webhook_due_ms = $2 WHERE seq = $1 AND webhook_due_ms <> 0",
                                PF_INT(job_seq), PF_INT(retry_in_ms < 0 ? 0 : pf_store_now(store) + retry_in_ms)));
    return pf_db_status(store->db, why);
}
