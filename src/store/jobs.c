/* A job's life, as its caller directs it. */
#include <endian.h>
#include <inttypes.h>
#include <openssl/evp.h>

#include "base/log.h"
#include "base/mem.h"
#include "store/internal.h"

enum {
    HASH_LEN = 32,
    COUNTED_JOBS_PER_MS = 100,
};

static pf_err no_such_job(const pf_store *store, pf_why *why)
{
    return pf_store_refuse(store, PF_ENOTFOUND, "there is no such job; it may have been deleted or have expired", why);
}

pf_err pf_store_job_by_seq(pf_store *store, int64_t seq, pf_job *job, pf_why *why)
{
    pf_changes_settle(store);
    if (!pf_record_load(store, seq, job)) {
        return no_such_job(store, why);
    }
    return job->damaged ? pf_fail(why, PF_ENOTFOUND, "job %s is damaged; delete it", job->id) : PF_OK;
}

pf_err pf_store_job_get(pf_store *store, const char *id, pf_job *job, pf_why *why)
{
    pf_changes_settle(store);
    /* PostgreSQL would fail the whole transaction over text that is not UTF-8. */
    bool found = pf_utf8_valid(pf_str_of(id)) &&
                 pf_records_query(store, job, 1, PF_SQL(PF_SELECT_JOBS " WHERE id = $1", PF_TEXT(id))) == 1;
    return found ? PF_OK : no_such_job(store, why);
}

static pf_err get_for_change(pf_store *store, const char *id, pf_job *job, pf_why *why)
{
    pf_store_lock(store);
    return pf_store_job_get(store, id, job, why);
}

/* A key is kept as a hash, which bounds its size and takes in its scope: a job's seq, or 0 for submissions. */
static pf_str hash_key(int64_t scope, const char *key, uint8_t hash[HASH_LEN])
{
    uint64_t prefix = htobe64((uint64_t)scope);
    pf_buf text = {0};
    pf_buf_add(&text, &prefix, sizeof prefix);
    pf_buf_add_text(&text, key);
    if (!EVP_Digest(text.ptr, text.len, hash, NULL, EVP_sha256(), NULL)) {
        abort();
    }
    pf_buf_deinit(&text);
    return (pf_str){(const char *)hash, HASH_LEN};
}

static pf_str digest_of(const pf_idempotency *idempotency)
{
    return (pf_str){(const char *)idempotency->digest, sizeof idempotency->digest};
}

/* If the key is known, sets `replayed`, gives its job and abandons the upload. The lock makes a concurrent request
 * with the same key wait, and then find it. */
static pf_err replay(pf_store *store, int64_t scope, const pf_upload *upload, pf_idempotency *idempotency, pf_job *job,
                     pf_why *why)
{
    if (!idempotency) {
        return PF_OK;
    }
    idempotency->replayed = false;
    if (!idempotency->key) {
        return PF_OK;
    }
    pf_store_lock(store);
    uint8_t hash[HASH_LEN];
    int64_t seq = pf_db_number(
        store->db, PF_SQL("SELECT CASE WHEN digest = $2 THEN job ELSE -1 END FROM idempotency_keys WHERE hash = $1",
                          PF_BLOB(hash_key(scope, idempotency->key, hash)), PF_BLOB(digest_of(idempotency))));
    if (seq < 0) {
        return pf_fail(why, PF_EMISMATCH, "this Idempotency-Key was already used with a different body");
    }
    if (seq == 0) {
        return pf_db_status(store->db, why);
    }
    idempotency->replayed = true;
    pf_upload_discard(store, upload->id);
    return pf_store_job_by_seq(store, seq, job, why);
}

static void remember_key(pf_store *store, int64_t scope, const pf_idempotency *idempotency, const pf_job *job)
{
    if (idempotency && idempotency->key) {
        uint8_t hash[HASH_LEN];
        pf_db_run(store->db, PF_SQL("INSERT INTO idempotency_keys VALUES ($1, $2, $3)",
                                    PF_BLOB(hash_key(scope, idempotency->key, hash)), PF_BLOB(digest_of(idempotency)),
                                    PF_INT(job->seq)));
    }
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

static void mark_started(const pf_store *store, pf_job *job)
{
    int64_t now_ms = pf_store_now(store);
    job->started_ms = MAX(job->spec.send_at_ms, now_ms);
    job->state = job->started_ms > now_ms ? PF_JOB_SCHEDULED : PF_JOB_RUNNING;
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
    /* By way of a copy, since `spec` may be part of `job`. */
    pf_job created = {.state = PF_JOB_DRAFT, .spec = *spec, .created_ms = pf_store_now(store)};
    *job = created;
    if (!job->spec.draft) {
        mark_started(store, job);
    }
    pf_upload_take(store, upload, job);
    pf_changes_save(store, job);
    pf_upload_attach(store, upload, job);
    remember_key(store, 0, idempotency, job);
    if (!job->spec.draft) {
        pf_queue_add_job(store, job);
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
    if (upload->overflow) {
        return refuse_overflow(store, upload, pf_tally_count(&job->tally, PF_PENDING), why);
    }
    pf_upload_take(store, upload, job);
    pf_changes_save(store, job);
    pf_upload_attach(store, upload, job);
    remember_key(store, job->seq, idempotency, job);
    return pf_db_status(store->db, why);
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
    if (job->state == PF_JOB_DRAFT) {
        mark_started(store, job);
        pf_changes_save(store, job);
        pf_queue_add_job(store, job);
    }
    return pf_db_status(store->db, why);
}

pf_err pf_store_job_cancel(pf_store *store, const char *id, pf_job *job, pf_why *why)
{
    pf_err err = get_for_change(store, id, job, why);
    if (err != PF_OK || job->state == PF_JOB_DONE || job->state == PF_JOB_CANCELLED) {
        return err;
    }
    if (job->state == PF_JOB_DRAFT) {
        /* Batches are cancelled by taking them from the queue. */
        pf_queue_add_job(store, job);
    }
    if (job->state == PF_JOB_SCHEDULED) {
        job->started_ms = 0;
    }
    job->state = PF_JOB_CANCELLED;
    pf_changes_save(store, job);
    pf_changes_announce(store, PF_EVENT_WITHDRAWN, job->seq);
    return pf_db_status(store->db, why);
}

pf_err pf_store_job_delete(pf_store *store, const char *id, pf_why *why)
{
    pf_job job;
    pf_err err = get_for_change(store, id, &job, why);
    if (err != PF_OK) {
        return err;
    }
    pf_changes_erase(store, &job);
    return pf_db_status(store->db, why);
}

pf_err pf_store_job_list(pf_store *store, int64_t before_seq, const pf_job_state *state, pf_job *jobs, size_t *count,
                         pf_why *why)
{
    pf_changes_settle(store);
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
        pf_changes_settle(store);
#define STARTED " FILTER (WHERE started_ms <= $1)"
        pf_cursor row = pf_db_query(store->db, PF_SQL("SELECT count(*)" STARTED ", CAST(sum(pending)" STARTED
                                                      " AS bigint), $1 - min(started_ms)" STARTED
                                                      ", count(*) FROM jobs WHERE state = " PF_SQL_RUNNING,
                                                      PF_INT(pf_store_now(store))));
#undef STARTED
        if (pf_cursor_next(&row)) {
            store->counted.jobs = (uint64_t)pf_cursor_number(&row, 0);
            store->counted.rows = (uint64_t)pf_cursor_number(&row, 1);
            store->counted.oldest_age_ms = pf_cursor_number(&row, 2);
            store->recount_at_us = store->began_us + pf_cursor_number(&row, 3) / COUNTED_JOBS_PER_MS * 1000;
        }
        pf_cursor_close(&row);
    }
    *backlog = store->counted;
    return pf_db_status(store->db, why);
}
