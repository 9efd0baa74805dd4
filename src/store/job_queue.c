#include "store/job_queue.h"

#include "store/flow.h"
#include "store/internal.h"

#define THOSE_OF_JOB(condition) \
    " WHERE batch" PF_AMONG("SELECT batch FROM queue WHERE job = $1" condition PF_SKIP_LOCKED)

static const int64_t wake_memory_ms = 90LL * 24 * 3600 * 1000; /* longer than any row waits */

/* Of a batch, if $2 is the start in its job's own zone. One that no job has adopted yet may still lack it. */
#define BATCH_START "CASE start_ms WHEN 0 THEN $2 ELSE start_ms END"

static void on_starts(void *context, pf_cursor *row)
{
    int64_t *starts_ms = context;
    starts_ms[0] = pf_cursor_number(row, 0);
    starts_ms[1] = pf_cursor_number(row, 1);
}

void pf_queue_time_job(pf_store *store, pf_job *job, int64_t owner, bool first_rows)
{
    int64_t starts_ms[2] = {0};

    if (!job->spec.local.time_ms) {
        return;
    }
    pf_db_ask(store->db, on_starts, starts_ms,
              PF_SQL("SELECT min(" BATCH_START "), max(" BATCH_START ") FROM batches WHERE owner = $1 AND pending > 0",
                     PF_INT(owner), PF_INT(job->spec.local.tz_start_ms)));
    pf_db_wait(store->db);

    int64_t now_ms = pf_store_now(store);
    /* An audience's rows may be chosen late, as after downtime. That gives them no new TTL. */
    int64_t first_ms = MAX(starts_ms[0], job->spec.draft ? MIN(now_ms, job->started_ms) : job->created_ms);
    if (starts_ms[0] > 0 && (first_rows || first_ms < job->started_ms)) {
        job->started_ms = first_ms;
    }
    job->last_start_ms = starts_ms[1];
    if (job->state != PF_JOB_PAUSED) {
        job->state = job->started_ms > now_ms ? PF_JOB_SCHEDULED : PF_JOB_RUNNING;
    }
}

void pf_queue_add(pf_store *store, const pf_job *job, int64_t owner)
{
    /* The two ways in which its flows go on after the origin. */
    char own[PF_FLOW_SIZE];
    char mixed[PF_FLOW_SIZE];
    pf_flow_format(job->spec.priority, "", job->spec.identity, job->seq, own);
    pf_flow_format(job->spec.priority, "", "", job->seq, mixed);
    const char priority[] = {own[0], '\0'};
    int64_t now_ms = pf_store_now(store);
    int64_t ttl_ms = pf_job_expires_ms(job) ? pf_job_expires_ms(job) - job->started_ms : 0;
    pf_db_run(store->db,
              PF_SQL("INSERT INTO queue SELECT id, $3, $4 || origin || CASE names_identity WHEN 0 THEN $5 ELSE $6 END,"
                     " 0, CASE WHEN " BATCH_START " > $7 THEN " BATCH_START " ELSE $8 END,"
                     " CASE WHEN $10 > 0 THEN {greatest|max}(" BATCH_START ", $9) + $10 ELSE 0 END, $11"
                     " FROM batches WHERE owner = $1 AND pending > 0",
                     PF_INT(owner), PF_INT(job->spec.local.tz_start_ms), PF_INT(job->seq), PF_TEXT(priority),
                     PF_TEXT(own + 1), PF_TEXT(mixed + 1), PF_INT(now_ms), PF_INT(pf_job_held_until_ms(job, now_ms)),
                     PF_INT(job->started_ms), PF_INT(ttl_ms), PF_INT(job->state == PF_JOB_PAUSED)));
}

void pf_queue_cancel_job(pf_store *store, int64_t job_seq, int64_t *rows)
{
    pf_db *db = store->db;
    pf_db_run(db, PF_SQL("UPDATE queue SET due_ms = -1" THOSE_OF_JOB(""), PF_INT(job_seq)));

#define THOSE_MARKED " WHERE owner = $1 AND id" PF_AMONG("SELECT batch FROM queue WHERE job = $1 AND due_ms = -1")
    pf_db_ask_number(db, rows,
                     PF_SQL("SELECT CAST(sum(pending) AS bigint) FROM batches" THOSE_MARKED, PF_INT(job_seq)));
    pf_db_run(db, PF_SQL("UPDATE batches SET pending = 0, statuses = (statuses & -2) | $2" THOSE_MARKED,
                         PF_INT(job_seq), PF_INT(1 << PF_CANCELLED)));
#undef THOSE_MARKED
    pf_db_run(db, PF_SQL("DELETE FROM queue WHERE job = $1 AND due_ms = -1", PF_INT(job_seq)));
}

void pf_queue_pause_job(pf_store *store, int64_t job_seq)
{
    pf_db_run(store->db, PF_SQL("UPDATE queue SET paused = 1" THOSE_OF_JOB(" AND paused = 0"), PF_INT(job_seq)));
}

void pf_queue_resume_job(pf_store *store, int64_t job_seq)
{
    pf_db_run(store->db, PF_SQL("UPDATE queue SET paused = 0" THOSE_OF_JOB(" AND paused = 1"), PF_INT(job_seq)));
    /* No lease would ever come across one that was skipped, so the sweep must. */
    pf_db_run(store->db, PF_SQL("{INSERT INTO resuming SELECT job FROM queue WHERE job = $1 AND paused = 1 LIMIT 1"
                                " ON CONFLICT DO NOTHING}",
                                PF_INT(job_seq)));
}

void pf_queue_drop_job(pf_store *store, int64_t job_seq)
{
    pf_db_run(store->db, PF_SQL("DELETE FROM queue" THOSE_OF_JOB(""), PF_INT(job_seq)));
    pf_db_run(store->db, PF_SQL("DELETE FROM leases WHERE batch" PF_AMONG(
                                    "SELECT batch FROM leases WHERE job = $1" PF_SKIP_LOCKED),
                                PF_INT(job_seq)));
}

/* The rows' own due times are inside their batches' outcomes, which other nodes may be writing. So the time of waking
 * is stored once, and whoever next reads a batch finds those times void: see PF_SQL_WAKE. */
void pf_queue_wake_origin(pf_store *store, const char *origin)
{
    pf_db *db = store->db;
    int64_t now_ms = pf_store_retry_now(store);
    pf_checkpoints_write(store);
    pf_store_lock(store);
    pf_db_run(db, PF_SQL("DELETE FROM wakes WHERE at_ms < $1", PF_INT(now_ms - wake_memory_ms)));
    pf_db_run(db, PF_SQL("INSERT INTO wakes VALUES ($1, $2) ON CONFLICT (origin) DO UPDATE"
                         " SET at_ms = {greatest|max}(wakes.at_ms + 1, $2)",
                         PF_TEXT(origin), PF_INT(now_ms)));
    pf_db_run(db, PF_SQL("UPDATE queue SET due_ms = 0 WHERE batch" PF_AMONG(
                             "SELECT batch FROM queue WHERE due_ms > 0"
                             " AND substr(flow, 2, length($1) + 1) = $1 || ' '" PF_SKIP_LOCKED),
                         PF_TEXT(origin)));
    pf_changes_announce(&store->changes, PF_EVENT_WORK, 0);
}
