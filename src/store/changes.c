/* Keeps jobs and totals in step with their batches. Work on batches notes its effect here, and it is applied once for
 * each job, under the store-wide lock, as late as possible. That is also where races are decided: a batch that was
 * being handed back while its job was cancelled or deleted is found when the job is settled. */
#include "base/mem.h"
#include "store/internal.h"

void pf_store_lock(pf_store *store)
{
    if (!store->changes.locked) {
        store->changes.locked = true;
        pf_db_run(store->db, PF_SQL("{SELECT pg_advisory_xact_lock(" PF_DB_LOCK_SPACE ", 1)}"));
    }
}

static pf_job_change *change_of(pf_store *store, int64_t seq)
{
    pf_job_change *change = pf_map_get(&store->changes.jobs, (pf_str){(const char *)&seq, sizeof seq});
    if (!change) {
        change = PF_NEW(pf_job_change);
        change->seq = seq;
        pf_map_put(&store->changes.jobs, (pf_str){(const char *)&change->seq, sizeof change->seq}, change);
    }
    return change;
}

pf_tally *pf_changes_touch(pf_store *store, int64_t job_seq)
{
    pf_job_change *change = change_of(store, job_seq);
    if (!change->unsettled) {
        change->unsettled = true;
        pf_buf_add(&store->changes.unsettled, &job_seq, sizeof job_seq);
    }
    return &change->difference;
}

void pf_changes_announce(pf_store *store, pf_store_event event, int64_t job_seq)
{
    change_of(store, job_seq)->events |= 1U << event;
}

int64_t pf_changes_backlog(pf_store *store)
{
    pf_changes *changes = &store->changes;
    if (changes->backlog < 0) {
        changes->backlog = pf_db_number(store->db, PF_SQL("SELECT backlog FROM totals"));
    }
    return changes->backlog + changes->backlog_change;
}

void pf_changes_save(pf_store *store, pf_job *job)
{
    uint64_t *pending = &job->tally.rows[PF_PENDING][PF_REASON_NONE];
    if (job->state == PF_JOB_CANCELLED && *pending > 0) {
        uint64_t cancelled = pf_queue_cancel_job(store, job->seq);
        *pending -= cancelled;
        job->tally.rows[PF_CANCELLED][PF_REASON_NONE] += cancelled;
        store->changes.backlog_change -= (int64_t)cancelled;
        store->changes.results[PF_CANCELLED] += cancelled;
    }
    bool finishing = job->state != PF_JOB_DRAFT && *pending == 0 && !job->finished_ms;
    if (finishing) {
        job->finished_ms = pf_store_now(store);
        job->started_ms = MIN(job->started_ms, job->finished_ms);
        job->state = job->state == PF_JOB_CANCELLED ? PF_JOB_CANCELLED : PF_JOB_DONE;
    }
    if (job->seq) {
        pf_record_update(store, job);
    } else {
        pf_record_insert(store, job);
    }
    if (finishing) {
        pf_changes_announce(store, PF_EVENT_FINISHED, job->seq);
    }
}

static void drop_work(pf_store *store, int64_t seq)
{
    pf_db_run(store->db,
              PF_SQL("DELETE FROM queue WHERE batch" PF_AMONG("SELECT batch FROM queue WHERE job = $1" PF_SKIP_LOCKED),
                     PF_INT(seq)));
    pf_db_run(store->db, PF_SQL("DELETE FROM leases WHERE batch" PF_AMONG(
                                    "SELECT batch FROM leases WHERE job = $1" PF_SKIP_LOCKED),
                                PF_INT(seq)));
}

void pf_changes_erase(pf_store *store, const pf_job *job)
{
    pf_db *db = store->db;
    pf_db_use_spare(db);
    pf_db_run(db, PF_SQL("DELETE FROM jobs WHERE seq = $1", PF_INT(job->seq)));
    pf_db_run(db, PF_SQL("DELETE FROM job_specs WHERE job = $1", PF_INT(job->seq)));
    pf_db_run(db, PF_SQL("DELETE FROM idempotency_keys WHERE job = $1", PF_INT(job->seq)));
    pf_db_run(db, PF_SQL("INSERT INTO trash VALUES ($1)", PF_INT(job->seq)));
    if (!job->finished_ms) {
        drop_work(store, job->seq);
        store->changes.backlog_change -= (int64_t)pf_tally_count(&job->tally, PF_PENDING);
        pf_changes_announce(store, PF_EVENT_WITHDRAWN, job->seq);
    }
    pf_changes_announce(store, PF_EVENT_FINISHED, job->seq);
}

static void settle_job(pf_store *store, pf_job_change *change)
{
    pf_job job;
    if (pf_record_load(store, change->seq, &job)) {
        for (size_t status = 0; status < PF_STATUS_COUNT; status++) {
            for (size_t reason = 0; reason < PF_REASON_COUNT; reason++) {
                job.tally.rows[status][reason] += change->difference.rows[status][reason];
            }
        }
        store->changes.backlog_change += (int64_t)pf_tally_count(&change->difference, PF_PENDING);
        pf_changes_save(store, &job);
    } else {
        drop_work(store, change->seq);
    }
    memset(&change->difference, 0, sizeof change->difference);
    change->unsettled = false;
}

void pf_changes_settle(pf_store *store)
{
    pf_buf *unsettled = &store->changes.unsettled;
    for (size_t at = 0; at < unsettled->len; at += sizeof(int64_t)) {
        int64_t seq;
        memcpy(&seq, unsettled->ptr + at, sizeof seq);
        pf_store_lock(store);
        settle_job(store, change_of(store, seq));
    }
    unsettled->len = 0;
}

void pf_changes_finish(pf_store *store)
{
    pf_changes_settle(store);
    if (store->changes.backlog_change != 0) {
        pf_store_lock(store);
        pf_db_run(store->db, PF_SQL("UPDATE totals SET backlog = backlog + $1", PF_INT(store->changes.backlog_change)));
    }
}

void pf_changes_close(pf_store *store, bool committed)
{
    for (size_t status = 0; committed && status < PF_STATUS_COUNT; status++) {
        store->results[status] += store->changes.results[status];
    }
    size_t cursor = 0;
    for (pf_job_change *change; (change = pf_map_next(&store->changes.jobs, &cursor));) {
        for (pf_store_event event = 0; committed && event <= PF_EVENT_FINISHED; event++) {
            if (change->events & 1U << event) {
                pf_events_add(store, event, change->seq);
            }
        }
        free(change);
    }
    pf_map_deinit(&store->changes.jobs);
    pf_buf_deinit(&store->changes.unsettled);
}
