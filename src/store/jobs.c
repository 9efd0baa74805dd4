#include "store/jobs.h"

#include <inttypes.h>

#include "base/log.h"
#include "base/random.h"
#include "store/internal.h"
#include "store/job_queue.h"
#include "store/settle.h"
#include "store/uploads.h"

enum {
    COUNTED_JOBS_PER_MS = 100
};

static pf_err no_such_job(const pf_store *store, pf_why *why)
{
    return pf_store_refuse(store, PF_ENOTFOUND, "there is no such job; it may have been deleted or have expired", why);
}

pf_err pf_store_job_by_seq(pf_store *store, int64_t seq, pf_job *job, pf_why *why)
{
    pf_store_settle(store);
    if (!pf_record_load(store, seq, job)) {
        return no_such_job(store, why);
    }
    return job->damaged ? pf_fail(why, PF_ENOTFOUND, "job %s is damaged; delete it", job->id) : PF_OK;
}

pf_err pf_store_job_get(pf_store *store, const char *id, pf_job *job, pf_why *why)
{
    pf_store_settle(store);
    return pf_record_find(store, id, job) ? PF_OK : no_such_job(store, why);
}

static pf_err get_for_change(pf_store *store, const char *id, pf_job *job, pf_why *why)
{
    pf_store_lock(store);
    return pf_store_job_get(store, id, job, why);
}

static bool has_key(const pf_idempotency *idempotency)
{
    return idempotency && idempotency->key;
}

/* If the key is known, sets `replayed`, gives its job and abandons the upload. */
static pf_err replay(pf_store *store, int64_t scope, const pf_upload *upload, pf_idempotency *idempotency, pf_job *job,
                     pf_why *why)
{
    int64_t seq = has_key(idempotency) ? pf_idempotency_find(store, scope, idempotency) : 0;
    if (idempotency) {
        idempotency->replayed = seq > 0;
    }
    if (seq < 0) {
        return pf_fail(why, PF_EMISMATCH, "this Idempotency-Key was already used with a different body");
    }
    if (seq == 0) {
        return pf_db_status(store->db, why);
    }
    pf_upload_discard(store, upload->id);
    return pf_store_job_by_seq(store, seq, job, why);
}

static pf_err refuse_overflow(const pf_store *store, const pf_upload *upload, uint64_t earlier_rows, pf_why *why)
{
    if (upload->overflow == PF_OVERFLOW_DISK) {
        pf_log_repeated(PF_LOG_ERROR, "disk", "an upload was refused because the data folder's disk is nearly full");
        return pf_fail(why, PF_EFULL, "the server's disk is too full for these rows: delete old jobs, or make room");
    }
    uint64_t limit = store->options.max_backlog;
    uint64_t job_rows = earlier_rows + upload->pending;
    if (job_rows > limit) {
        return pf_fail(why, PF_ETOOBIG,
                       "the job would have %" PRIu64 " rows to send, and at most %" PRIu64
                       " may be waiting (jobs.max_backlog): split it",
                       job_rows, limit);
    }
    return pf_fail(why, PF_EFULL, "the backlog is full: at most %" PRIu64 " rows may be waiting (jobs.max_backlog)",
                   limit);
}

/* 130 random bits, in an alphabet without look-alikes. */
static void choose_id(char id[PF_JOB_ID_SIZE])
{
    uint8_t random[PF_JOB_ID_SIZE - 1];
    pf_random_bytes(random, sizeof random);
    for (size_t i = 0; i < sizeof random; i++) {
        id[i] = "0123456789abcdefghjkmnpqrstvwxyz"[random[i] % 32];
    }
    id[sizeof random] = '\0';
}

static void mark_started(const pf_store *store, pf_job *job)
{
    int64_t now_ms = pf_store_now(store);
    job->started_ms = MAX(MAX(job->spec.send_at_ms, job->spec.local.tz_start_ms), now_ms);
    job->state = job->started_ms > now_ms ? PF_JOB_SCHEDULED : PF_JOB_RUNNING;
}

/* When it is outcomes that leave none pending, settle.c does the same. */
static void finish_if_idle(pf_store *store, pf_job *job)
{
    if (job->state != PF_JOB_DRAFT && !job->resolving && !job->finished_ms &&
        pf_tally_count(&job->tally, PF_PENDING) == 0) {
        job->finished_ms = pf_store_now(store);
        job->started_ms = MIN(job->started_ms, job->finished_ms);
        job->state = job->state == PF_JOB_CANCELLED ? PF_JOB_CANCELLED : PF_JOB_DONE;
        pf_store_announce_finished(store, job);
    }
}

static pf_err save(pf_store *store, pf_job *job, pf_why *why)
{
    finish_if_idle(store, job);
    pf_record_update(store, job);
    return pf_db_status(store->db, why);
}

void pf_store_expect_jobs(pf_store *store, size_t count)
{
    store->staging.expected_jobs = MAX(count, 1);
}

pf_err pf_store_job_create(pf_store *store, const pf_job_spec *spec, const pf_upload *upload,
                           pf_idempotency *idempotency, pf_job *job, pf_why *why)
{
    pf_err err = replay(store, 0, upload, idempotency, job, why);
    if (err != PF_OK || (idempotency && idempotency->replayed)) {
        return err;
    }
    if (upload->overflow) {
        return refuse_overflow(store, upload, 0, why);
    }
    int64_t seq = pf_staging_next_seq(store);
    /* By way of a copy, since `spec` may be part of `job`. */
    pf_job created = {.seq = seq, .resolving = upload->more, .spec = *spec, .created_ms = pf_store_now(store)};
    *job = created;
    choose_id(job->id);
    if (!job->spec.draft) {
        mark_started(store, job);
    }
    pf_upload_adopt(store, upload, job);
    finish_if_idle(store, job);
    pf_staging_add_job(store, job);
    if (has_key(idempotency)) {
        pf_idempotency_add(store, 0, idempotency, job->seq);
    }
    return pf_db_status(store->db, why);
}

pf_err pf_store_job_extend(pf_store *store, const char *id, const pf_upload *upload, pf_idempotency *idempotency,
                           pf_job *job, pf_why *why)
{
    pf_err err = get_for_change(store, id, job, why);
    if (err == PF_OK) {
        err = replay(store, job->seq, upload, idempotency, job, why);
    }
    if (err != PF_OK || (idempotency && idempotency->replayed)) {
        return err;
    }
    if (job->state != PF_JOB_DRAFT) {
        return pf_fail(why, PF_ECONFLICT, "the job is %s; subscriptions can be added only to a draft",
                       pf_job_state_name(job->state));
    }
    if (job->spec.audience.list[0]) {
        return pf_fail(why, PF_ECONFLICT, "the job has an audience, and so takes no subscriptions");
    }
    if (upload->overflow) {
        return refuse_overflow(store, upload, pf_tally_count(&job->tally, PF_PENDING), why);
    }
    pf_upload_adopt(store, upload, job);
    if (has_key(idempotency)) {
        pf_idempotency_add(store, job->seq, idempotency, job->seq);
    }
    return save(store, job, why);
}

pf_err pf_store_job_append(pf_store *store, int64_t seq, const pf_upload *upload, pf_job *job, pf_why *why)
{
    pf_store_lock(store);
    if (!pf_record_load(store, seq, job)) {
        return no_such_job(store, why);
    }
    if (!job->resolving) {
        return pf_fail(why, PF_ECONFLICT, "the job takes no more rows");
    }
    if (upload->overflow) {
        return refuse_overflow(store, upload, 0, why);
    }
    job->resolving = upload->more;
    pf_upload_adopt(store, upload, job);
    return save(store, job, why);
}

pf_err pf_store_job_start(pf_store *store, const char *id, pf_job *job, pf_why *why)
{
    pf_err err = get_for_change(store, id, job, why);
    if (err != PF_OK) {
        return err;
    }
    if (job->state == PF_JOB_CANCELLED) {
        return pf_fail(why, PF_ECONFLICT, "the job was cancelled, and cannot be started");
    }
    if (job->state != PF_JOB_DRAFT) {
        return PF_OK;
    }
    mark_started(store, job);
    pf_queue_time_job(store, job, job->seq, true);
    pf_queue_add(store, job, job->seq);
    pf_changes_announce(&store->changes, PF_EVENT_WORK, job->seq);
    return save(store, job, why);
}

pf_err pf_store_job_cancel(pf_store *store, const char *id, pf_job *job, pf_why *why)
{
    pf_err err = get_for_change(store, id, job, why);
    if (err != PF_OK || job->state == PF_JOB_DONE || job->state == PF_JOB_CANCELLED) {
        return err;
    }
    if (job->state == PF_JOB_DRAFT) {
        /* Batches are cancelled by taking them from the queue. */
        pf_queue_add(store, job, job->seq);
    }
    int64_t rows;
    pf_queue_cancel_job(store, job->seq, &rows);
    pf_db_wait(store->db);
    job->tally.rows[PF_PENDING][PF_REASON_NONE] -= (uint64_t)rows;
    job->tally.rows[PF_CANCELLED][PF_REASON_NONE] += (uint64_t)rows;
    store->changes.results[PF_CANCELLED] += (uint64_t)rows;
    store->changes.backlog_change -= rows;

    if (pf_job_held_until_ms(job, pf_store_now(store))) {
        job->started_ms = 0;
    }
    job->state = PF_JOB_CANCELLED;
    job->resolving = false;
    pf_changes_announce(&store->changes, PF_EVENT_WITHDRAWN, job->seq);
    return save(store, job, why);
}

static pf_err get_under_way(pf_store *store, const char *id, const char *verb, pf_job *job, pf_why *why)
{
    pf_err err = get_for_change(store, id, job, why);
    if (err == PF_OK && (job->state == PF_JOB_DRAFT || job->state == PF_JOB_DONE || job->state == PF_JOB_CANCELLED)) {
        return pf_fail(why, PF_ECONFLICT, "the job is %s%s, and cannot be %s", job->state == PF_JOB_DRAFT ? "a " : "",
                       pf_job_state_name(job->state), verb);
    }
    return err;
}

pf_err pf_store_job_pause(pf_store *store, const char *id, pf_job *job, pf_why *why)
{
    pf_err err = get_under_way(store, id, "paused", job, why);
    if (err != PF_OK || job->state == PF_JOB_PAUSED) {
        return err;
    }
    job->state = PF_JOB_PAUSED;
    pf_queue_pause_job(store, job->seq);
    pf_changes_announce(&store->changes, PF_EVENT_WITHDRAWN, job->seq);
    return save(store, job, why);
}

pf_err pf_store_job_resume(pf_store *store, const char *id, pf_job *job, pf_why *why)
{
    pf_err err = get_under_way(store, id, "resumed", job, why);
    if (err != PF_OK || job->state != PF_JOB_PAUSED) {
        return err;
    }
    job->state = pf_job_held_until_ms(job, pf_store_now(store)) ? PF_JOB_SCHEDULED : PF_JOB_RUNNING;
    pf_queue_resume_job(store, job->seq);
    pf_changes_announce(&store->changes, PF_EVENT_WORK, job->seq);
    return save(store, job, why);
}

void pf_job_erase(pf_store *store, const pf_job *job)
{
    pf_db_set seq = {0};
    pf_db_set_add(&seq, PF_ARGS(PF_INT(job->seq)));
    pf_records_erase(store, &seq);
    pf_db_set_deinit(&seq);
    if (!job->finished_ms) {
        pf_queue_drop_job(store, job->seq);
        store->changes.backlog_change -= (int64_t)pf_tally_count(&job->tally, PF_PENDING);
        pf_changes_announce(&store->changes, PF_EVENT_WITHDRAWN, job->seq);
    }
    pf_changes_announce(&store->changes, PF_EVENT_FINISHED, job->seq);
}

pf_err pf_store_job_delete(pf_store *store, const char *id, pf_why *why)
{
    pf_job job;
    pf_err err = get_for_change(store, id, &job, why);
    if (err != PF_OK) {
        return err;
    }
    pf_job_erase(store, &job);
    return pf_db_status(store->db, why);
}

pf_err pf_store_job_list(pf_store *store, int64_t before_seq, const pf_job_state *state, pf_job *jobs, size_t *count,
                         pf_why *why)
{
    pf_store_settle(store);
    int64_t below = before_seq > 0 ? before_seq : INT64_MAX;
    if (!state) {
        *count = pf_records_query(
            store, jobs, *count,
            PF_SQL(PF_SELECT_JOBS " WHERE seq < $1 ORDER BY seq DESC LIMIT $2", PF_INT(below), PF_INT(*count)));
        return pf_db_status(store->db, why);
    }
    bool scheduled = *state == PF_JOB_SCHEDULED;
    int64_t now_ms = pf_store_now(store);
    *count = pf_records_query(store, jobs, *count,
                              PF_SQL(PF_SELECT_JOBS " WHERE state = $1 AND seq < $2 AND started_ms BETWEEN $3 AND $4"
                                                    " ORDER BY seq DESC LIMIT $5",
                                     PF_INT(scheduled ? PF_JOB_RUNNING : *state), PF_INT(below),
                                     PF_INT(scheduled ? now_ms + 1 : 0),
                                     PF_INT(*state == PF_JOB_RUNNING ? now_ms : INT64_MAX), PF_INT(*count)));
    return pf_db_status(store->db, why);
}

/* Counting visits every running and scheduled job. The more there were, the longer the answer is reused, which keeps
 * watchers to a small share of the store's time. */
pf_err pf_store_backlog(pf_store *store, pf_backlog *backlog, pf_why *why)
{
    if (store->began_us >= store->recount_at_us) {
        pf_store_settle(store);
#define STARTED " FILTER (WHERE started_ms <= $1)"
        pf_cursor row =
            pf_db_query(store->db, PF_SQL("SELECT count(*)" STARTED ", CAST(sum(pending)" STARTED
                                          " AS bigint), $1 - min({greatest|max}(started_ms, last_start_ms))" STARTED
                                          ", count(*) FROM jobs WHERE state = " PF_SQL_RUNNING,
                                          PF_INT(pf_store_now(store))));
#undef STARTED
        if (pf_cursor_next(&row)) {
            store->counted.jobs = (uint64_t)pf_cursor_number(&row, 0);
            store->counted.rows = (uint64_t)pf_cursor_number(&row, 1);
            store->counted.oldest_age_ms = MAX(pf_cursor_number(&row, 2), 0);
            store->recount_at_us = store->began_us + pf_cursor_number(&row, 3) / COUNTED_JOBS_PER_MS * 1000;
        }
        pf_cursor_close(&row);
    }
    *backlog = store->counted;
    return pf_db_status(store->db, why);
}
