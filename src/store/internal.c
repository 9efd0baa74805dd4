#include "store/internal.h"

#include "base/clock.h"

bool pf_store_shared(const pf_store *store)
{
    return store->db->driver->shared;
}

int64_t pf_store_now(const pf_store *store)
{
    return pf_store_clock_wall(&store->clock, pf_monotonic_us());
}

int64_t pf_store_retry_now(const pf_store *store)
{
    return pf_store_now(store) + store->clock.retry_offset_ms;
}

int64_t pf_store_token(pf_store *store)
{
    return ++store->last_token;
}

pf_err pf_store_refuse(const pf_store *store, pf_err err, const char *text, pf_why *why)
{
    return store->db->failed ? pf_db_status(store->db, why) : pf_fail(why, err, "%s", text);
}

void pf_store_lock_records(pf_store *store)
{
    if (!store->holds_records_lock) {
        store->holds_records_lock = true;
        pf_db_run(store->db, PF_SQL("{SELECT pg_advisory_xact_lock(" PF_DB_LOCK_SPACE ", 2)}"));
    }
}

void pf_store_lock_counts(pf_store *store)
{
    if (!store->holds_counts_lock) {
        store->holds_counts_lock = true;
        pf_db_run(store->db, PF_SQL("{SELECT pg_advisory_xact_lock(" PF_DB_LOCK_SPACE ", 1)}"));
    }
}

void pf_store_lock(pf_store *store)
{
    pf_store_lock_records(store);
    pf_store_lock_counts(store);
}

void pf_store_announce_finished(pf_store *store, const pf_job *job)
{
    pf_changes_announce(&store->changes, PF_EVENT_FINISHED, job->seq);
    if (store->options.on_job_finished) {
        pf_buf_add(&store->changes.finished_jobs, job, sizeof *job);
    }
}

bool pf_store_untouched(const pf_store *store)
{
    return store->db->writes == 0 && pf_list_empty(&store->changes.jobs) && !store->staging.unwritten &&
           !store->checkpoints.unwritten;
}
