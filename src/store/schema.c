/* The schema, as the list of steps that build it. Never edit a migration that has been released: add another.
 * Add one too, even if empty, for a new packed format or reason, so that older nodes are refused and never meet it.
 * Each must also empty `nodes`, which frees the older nodes' leases and makes them look at the version. */
#include "store/schema.h"

#include <inttypes.h>

#include "store/internal.h"
#include "store/spec.h"

#define KEY " {bigint|integer} PRIMARY KEY"
#define SERIAL_KEY " {bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY|integer PRIMARY KEY AUTOINCREMENT}"
#define NUMBER " bigint NOT NULL"
#define TEXT " text{ COLLATE \"C\"} NOT NULL"
#define BYTES " {bytea|blob} NOT NULL"
#define CLUSTERED "{| WITHOUT ROWID}"
/* For tables whose rows change many times a second, whatever their size. */
#define BUSY "{ WITH (fillfactor = 70, autovacuum_vacuum_scale_factor = 0.02, vacuum_truncate = false)}"

/* NOLINTBEGIN(bugprone-suspicious-missing-comma): statements are pieced together from literals */
static const char *const migration_1[] = {
    "CREATE TABLE jobs (seq" SERIAL_KEY ", id" TEXT " UNIQUE, state" NUMBER ", total" NUMBER ", pending" NUMBER
    ", tally" BYTES ", created_ms" NUMBER ", draft_changed_ms" NUMBER ", started_ms" NUMBER ", finished_ms" NUMBER
    ", webhook_due_ms" NUMBER ", webhook_attempts" NUMBER ")" BUSY,
    "CREATE INDEX jobs_by_state ON jobs (state, seq)",
    "CREATE INDEX jobs_finished ON jobs (finished_ms) WHERE finished_ms > 0 AND webhook_due_ms = 0",
    "CREATE INDEX jobs_drafts ON jobs (draft_changed_ms) WHERE draft_changed_ms > 0",
    "CREATE INDEX jobs_with_webhook ON jobs (webhook_due_ms) WHERE webhook_due_ms > 0",
    "CREATE INDEX jobs_cancelling ON jobs (state, finished_ms) WHERE state = " PF_SQL_CANCELLED " AND finished_ms = 0",
    "CREATE TABLE job_specs (job" KEY ", spec" BYTES ")",
    "CREATE TABLE idempotency_keys (hash" BYTES " PRIMARY KEY, digest" BYTES ", job" NUMBER ")" CLUSTERED,
    "CREATE INDEX idempotency_keys_by_job ON idempotency_keys (job)",
    "CREATE TABLE totals (backlog" NUMBER ")" BUSY,
    "INSERT INTO totals VALUES (0)",

    "CREATE TABLE uploads (id" KEY ", node" NUMBER ", row_count" NUMBER ", pending" NUMBER ")" BUSY,
    /* `owner` is a job's seq or, until a job adopts the batch, its upload's id negated. */
    "CREATE TABLE batches (id {bigint GENERATED ALWAYS AS IDENTITY|integer PRIMARY KEY AUTOINCREMENT}, owner" NUMBER
    ", origin" TEXT ", first_index" NUMBER ", row_count" NUMBER ", bytes" NUMBER ", pending" NUMBER ", statuses" NUMBER
    ", outcomes" BYTES "{, PRIMARY KEY (owner, id)})" BUSY,
    "{|CREATE INDEX batches_by_owner ON batches (owner)}",
    /* Only scratch databases have finished batches taken out. In PostgreSQL this would slow every checkpoint. */
    "{|CREATE INDEX batches_final ON batches (owner) WHERE " PF_SQL_FINAL "}",
    "CREATE TABLE batch_rows (id" KEY ", packed" BYTES ")",
    /* Keys and tokens do not compress. */
    "{ALTER TABLE batch_rows ALTER packed SET STORAGE EXTERNAL}",
    "CREATE TABLE trash (owner" KEY ")",

    /* `flow` is explained in flow.h. `due_ms` is 0 once the batch is ready. */
    "CREATE TABLE queue (batch" KEY ", job" NUMBER ", flow" TEXT ", due_ms" NUMBER ")" BUSY,
    "CREATE INDEX queue_ready ON queue (flow, batch) WHERE due_ms = 0",
    "CREATE INDEX queue_waiting ON queue (due_ms) WHERE due_ms > 0",
    "CREATE INDEX queue_by_job ON queue (job)",
    "CREATE TABLE leases (batch" KEY ", job" NUMBER ", flow" TEXT ", origin" TEXT ", node" NUMBER ", fence" NUMBER
    ")" BUSY,
    "CREATE INDEX leases_by_job ON leases (job)",

    "CREATE TABLE nodes (id" KEY ", expires_ms" NUMBER ")" BUSY,
    "CREATE TABLE identities (node" NUMBER ", name" TEXT ", public_key" TEXT ", PRIMARY KEY (node, name))" CLUSTERED,
    "CREATE TABLE pauses (origin" TEXT " PRIMARY KEY, until_ms" NUMBER ")" CLUSTERED,
    "CREATE TABLE probes (filler" BYTES ")",
    "{ALTER TABLE probes ALTER filler SET STORAGE EXTERNAL}",
    NULL,
};

static const char *const migration_2[] = {
    "DELETE FROM nodes",
    /* A publication of all tables refuses changes to one whose rows it cannot identify. */
    "{ALTER TABLE totals REPLICA IDENTITY FULL}",
    "{ALTER TABLE probes REPLICA IDENTITY FULL}",
    /* See clock.h. */
    "ALTER TABLE totals ADD clock_offset_ms" NUMBER " DEFAULT 0",
    "ALTER TABLE totals ADD clock_seen_ms" NUMBER " DEFAULT 0",

    "ALTER TABLE jobs ADD has_webhook" NUMBER " DEFAULT 0",
    "ALTER TABLE jobs ADD resolving" NUMBER " DEFAULT 0",
    "ALTER TABLE batches ADD names_identity" NUMBER " DEFAULT 1",
    "ALTER TABLE batches ADD woken_ms" NUMBER " DEFAULT 0",
    /* For `send_at_local`: see job_queue.h. */
    "ALTER TABLE batches ADD start_ms" NUMBER " DEFAULT 0",
    "ALTER TABLE jobs ADD last_start_ms" NUMBER " DEFAULT 0",
    "CREATE TABLE wakes (origin" TEXT " PRIMARY KEY, at_ms" NUMBER ")" CLUSTERED,
    "CREATE TABLE resuming (job" KEY ")",

    /* `due_ms` is on the retry clock, and these on the wall clock. `start_ms` is 0 once it has come. */
    "ALTER TABLE queue ADD start_ms" NUMBER " DEFAULT 0",
    "ALTER TABLE queue ADD expires_ms" NUMBER " DEFAULT 0",
    "ALTER TABLE queue ADD paused" NUMBER " DEFAULT 0",
    "ALTER TABLE leases ADD expires_ms" NUMBER " DEFAULT 0",
    "DROP INDEX queue_ready",
    "UPDATE queue SET start_ms = due_ms, due_ms = 0"
    " WHERE due_ms > 0 AND due_ms = (SELECT started_ms FROM jobs WHERE seq = job)",
    "UPDATE queue SET flow = substr(flow, 1, length(flow) - 16) || substr(flow, length(flow) - 16)",
    "UPDATE leases SET flow = substr(flow, 1, length(flow) - 16) || substr(flow, length(flow) - 16)",
    "CREATE INDEX queue_ready ON queue (flow, batch) WHERE " PF_SQL_READY,
    "CREATE INDEX queue_scheduled ON queue (start_ms) WHERE start_ms > 0",
    "CREATE INDEX queue_expiring ON queue (expires_ms) WHERE expires_ms > 0",
    /* So that an older node that has not yet noticed fails to make a job, queue a batch or lease one. */
    "{ALTER TABLE jobs ALTER has_webhook DROP DEFAULT}",
    "{ALTER TABLE queue ALTER expires_ms DROP DEFAULT}",
    "{ALTER TABLE leases ALTER expires_ms DROP DEFAULT}",

    /* See origins.h. The old pauses were not kept by identity, and are learnt again. */
    "DROP TABLE pauses",
    "CREATE TABLE origins (origin" TEXT " PRIMARY KEY, worked" NUMBER ", failing_since_ms" NUMBER ", seen_ms" NUMBER
    ", resume" NUMBER ")" CLUSTERED,
    "CREATE INDEX origins_by_age ON origins (seen_ms)",
    "CREATE INDEX origins_resumed ON origins (resume) WHERE resume > 0",
    "CREATE TABLE limits (origin" TEXT ", identity" TEXT ", node" NUMBER ", down" NUMBER ", rate" NUMBER
    ", paused_until_ms" NUMBER ", shared" NUMBER ", expires_ms" NUMBER
    ", PRIMARY KEY (origin, identity, node))" CLUSTERED BUSY,
    "CREATE INDEX limits_by_expiry ON limits (expires_ms)",
    "CREATE TABLE first_replies (job" NUMBER ", origin" TEXT ", status" NUMBER ", replies" NUMBER ", closed" NUMBER
    ", PRIMARY KEY (job, origin))" CLUSTERED,

    /* For pf_store_take_results(). In PostgreSQL the index would slow every checkpoint. */
    "CREATE TABLE taken (batch" KEY ", pending" NUMBER ", marks" BYTES ")",
    "{|DROP INDEX batches_final}",
    "{|CREATE INDEX batches_begun ON batches (owner) WHERE pending < row_count}",

    /* See engagement.h. */
    "CREATE TABLE engagement (job" KEY ", shown" NUMBER ", clicked" NUMBER ")" BUSY,
    "CREATE TABLE engagement_bits (job" NUMBER ", word" NUMBER ", shown" NUMBER ", clicked" NUMBER
    ", PRIMARY KEY (job, word))" CLUSTERED BUSY,

    /* Lists: see list_layout.h. */
    "CREATE TABLE lists (id" SERIAL_KEY ", name" TEXT " UNIQUE, identity" TEXT ", salt" NUMBER ", created_ms" NUMBER
    ", sites" TEXT " DEFAULT '', public_tags" TEXT " DEFAULT '', version" NUMBER " DEFAULT 0, removed_version" NUMBER
    " DEFAULT 0, active" NUMBER " DEFAULT 0, gone" NUMBER " DEFAULT 0, buckets" NUMBER " DEFAULT 0, bytes" NUMBER
    " DEFAULT 0, swept_ms" NUMBER ", sweep_bucket" NUMBER " DEFAULT 0, spared_origin" TEXT
    " DEFAULT '', spared_ms" NUMBER " DEFAULT 0)" BUSY,
    "CREATE INDEX lists_with_gone ON lists (swept_ms) WHERE gone > 0",
    "CREATE TABLE list_buckets (id" KEY ", removed_version" NUMBER ", packed" BYTES
    "){ WITH (toast_tuple_target = 8160)}",
    "{ALTER TABLE list_buckets ALTER packed SET STORAGE EXTERNAL}",
    "CREATE TABLE list_index (id" KEY ", packed" BYTES "){ WITH (toast_tuple_target = 8160)}",
    "{ALTER TABLE list_index ALTER packed SET STORAGE EXTERNAL}",
    "CREATE TABLE list_counts (list" NUMBER ", name" TEXT ", total" NUMBER ", PRIMARY KEY (list, name))" CLUSTERED BUSY,
    "CREATE TABLE list_days (list" NUMBER ", day" NUMBER ", added" NUMBER ", removed" NUMBER ", pruned" NUMBER
    ", active" NUMBER ", PRIMARY KEY (list, day))" CLUSTERED BUSY,
    "CREATE TABLE list_trash (list" KEY ")",
    "CREATE TABLE resolutions (job" KEY ", due_ms" NUMBER ", list" NUMBER ", bucket" NUMBER ", users" BYTES
    ", identities" BYTES ")" BUSY,
    "CREATE INDEX resolutions_due ON resolutions (due_ms)",
    "CREATE TABLE prunings (job" KEY ", due_ms" NUMBER ", counted" NUMBER ", after_batch" NUMBER ")" BUSY,
    "CREATE INDEX prunings_due ON prunings (due_ms)",
    "CREATE TABLE pruning_groups (job" NUMBER ", name" TEXT ", accepted" NUMBER ", gone" NUMBER ", longest_run" NUMBER
    ", run" NUMBER ", PRIMARY KEY (job, name))" CLUSTERED,
    NULL,
};
/* NOLINTEND(bugprone-suspicious-missing-comma) */

/* Fills in the columns whose values only the specs have. */
static void finish_migration_2(pf_db *db)
{
    enum {
        STEP = 1000
    };
    int64_t last_seq = 0;
    for (size_t count = STEP; count == STEP;) {
        pf_db_set jobs = {0};
        pf_cursor rows = pf_db_query(db, PF_SQL("SELECT seq, started_ms, (SELECT spec FROM job_specs WHERE job = seq)"
                                                " FROM jobs WHERE seq > $1 AND finished_ms = 0 ORDER BY seq LIMIT $2",
                                                PF_INT(last_seq), PF_INT(STEP)));
        for (count = 0; pf_cursor_next(&rows); count++) {
            last_seq = pf_cursor_number(&rows, 0);
            pf_job job = {.started_ms = pf_cursor_number(&rows, 1)};
            if (pf_spec_unpack(pf_cursor_bytes(&rows, 2), &job.spec)) {
                pf_db_set_add(&jobs, PF_ARGS(PF_INT(last_seq), PF_INT(pf_job_expires_ms(&job)),
                                             PF_INT(job.spec.webhook_url[0] != '\0')));
            }
        }
        pf_cursor_close(&rows);
        pf_db_each(db, &jobs, NULL, NULL, "UPDATE jobs SET has_webhook = 1{ FROM @*} WHERE @3 = 1 AND seq" PF_IS("@1"));
        pf_db_each(db, &jobs, NULL, NULL, "UPDATE queue SET expires_ms = @2{ FROM @*} WHERE job" PF_IS("@1"));
        pf_db_each(db, &jobs, NULL, NULL, "UPDATE leases SET expires_ms = @2{ FROM @*} WHERE job" PF_IS("@1"));
        pf_db_set_deinit(&jobs);
    }
}

static const struct {
    const char *const *statements;
    void (*finish)(pf_db *db); /* for what SQL cannot do; or NULL */
} migrations[] = {{migration_1, NULL}, {migration_2, finish_migration_2}};

pf_err pf_schema_check(int64_t version, pf_why *why)
{
    if (version < 0 || version > (int64_t)PF_COUNT(migrations)) {
        return pf_fail(why, PF_EMISMATCH,
                       "the store's schema is version %" PRId64 ", newer than the version %zu that this pushfan "
                       "knows; upgrade pushfan",
                       version, PF_COUNT(migrations));
    }
    return PF_OK;
}

pf_err pf_schema_migrate(pf_store *store, pf_why *why)
{
    pf_db *db = store->db;
    /* Another node may be migrating, which takes longer than ordinary work. */
    pf_db_run(db, PF_SQL("{SET LOCAL lock_timeout = 0}"));
    pf_store_lock(store);
    /* Unlike IF NOT EXISTS, this needs no privilege when an administrator has made the schema. */
    pf_db_run(db, PF_SQL("{DO $$ BEGIN IF NOT EXISTS (SELECT FROM pg_namespace WHERE nspname = 'pushfan')"
                         " THEN CREATE SCHEMA pushfan; END IF; END $$}"));
    pf_db_run(db, PF_SQL("CREATE TABLE IF NOT EXISTS migrations (version" KEY ", applied_ms" NUMBER ")"));

    int64_t found = pf_db_number(db, PF_SQL("SELECT max(version) FROM migrations"));
    pf_err err = pf_schema_check(found, why);
    if (err != PF_OK) {
        return err;
    }
    for (size_t version = (size_t)found; version < PF_COUNT(migrations); version++) {
        for (const char *const *statement = migrations[version].statements; *statement; statement++) {
            pf_db_run(db, *statement, &(pf_value){.type = PF_VALUE_END});
        }
        if (migrations[version].finish) {
            migrations[version].finish(db);
        }
        pf_db_run(db,
                  PF_SQL("INSERT INTO migrations VALUES ($1, $2)", PF_INT(version + 1), PF_INT(pf_store_now(store))));
    }
    return pf_db_status(db, why);
}
