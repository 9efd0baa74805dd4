/* Webhooks that are owed. A job's `webhook_due_ms` is 0 when none is. */
#include "store/internal.h"
#include "store/settle.h"

#define WEBHOOK_DUE " WHERE webhook_due_ms > 0 AND webhook_due_ms <= $1"
#define IN_TURN " ORDER BY webhook_due_ms, seq LIMIT $2"

pf_err pf_store_webhook_claim(pf_store *store, int64_t claim_ms, pf_job *jobs, unsigned *attempts, size_t *count,
                              pf_why *why)
{
    pf_db *db = store->db;
    pf_store_settle(store);
    int64_t now_ms = pf_store_now(store);
    /* Most calls find nothing, and need no lock for that. */
    if (!pf_db_number(db, PF_SQL("SELECT 1 FROM jobs" WEBHOOK_DUE " LIMIT 1", PF_INT(now_ms)))) {
        *count = 0;
        return pf_db_status(db, why);
    }
    pf_store_lock_records(store);
    pf_cursor rows = pf_db_query(db, PF_SQL("SELECT " PF_JOB_COLUMNS ", webhook_attempts FROM jobs" WEBHOOK_DUE IN_TURN,
                                            PF_INT(now_ms), PF_INT(*count)));
    pf_db_set claims = {0};
    for (*count = 0; pf_cursor_next(&rows); ++*count) {
        pf_record_read(store, &rows, &jobs[*count]);
        attempts[*count] = (unsigned)pf_cursor_number(&rows, PF_JOB_COLUMN_COUNT) + 1;
        pf_db_set_add(&claims, PF_ARGS(PF_INT(jobs[*count].seq), PF_INT(pf_store_now(store) + claim_ms)));
    }
    pf_cursor_close(&rows);
    pf_db_each(db, &claims, NULL, NULL,
               "UPDATE jobs SET webhook_due_ms = @2, webhook_attempts = webhook_attempts + 1{ FROM @*}"
               " WHERE seq" PF_IS("@1"));
    pf_db_set_deinit(&claims);
    return pf_db_status(db, why);
}

pf_err pf_store_webhook_settle(pf_store *store, int64_t job_seq, int64_t retry_in_ms, pf_why *why)
{
    pf_store_lock_records(store);
    /* A node that comes back late must not revive a webhook that another has delivered. */
    pf_db_run(store->db, PF_SQL("UPDATE jobs SET webhook_due_ms = $2 WHERE seq = $1 AND webhook_due_ms <> 0",
                                PF_INT(job_seq), PF_INT(retry_in_ms < 0 ? 0 : pf_store_now(store) + retry_in_ms)));
    return pf_db_status(store->db, why);
}

pf_err pf_store_webhook_postpone(pf_store *store, int64_t job_seq, int64_t wait_ms, pf_why *why)
{
    pf_store_lock_records(store);
    pf_db_run(store->db, PF_SQL("UPDATE jobs SET webhook_due_ms = $2, webhook_attempts = webhook_attempts - 1"
                                " WHERE seq = $1 AND webhook_due_ms <> 0",
                                PF_INT(job_seq), PF_INT(pf_store_now(store) + wait_ms)));
    return pf_db_status(store->db, why);
}
