/* Opening, closing and transactions. The design is in internal.h. */
#include <sys/stat.h>

#include "base/clock.h"
#include "base/mem.h"
#include "base/random.h"
#include "store/internal.h"
#include "store/postgres.h"
#include "store/postgres_connect.h"
#include "store/schema.h"
#include "store/settle.h"
#include "store/sqlite.h"

enum {
    DEFAULT_LEASE_TIMEOUT_MS = 15000,
    MIN_STALL_MS = 1000,
    MAX_STALL_MS = 30000,
    MIGRATION_ATTEMPTS = 3,
};

/* How long one node may hold up the rest: well short of the lease timeout, so that they keep their leases. */
static int64_t stall_ms(const pf_store *store)
{
    int64_t timeout_ms = store->options.lease_timeout_ms;
    return MIN(MAX(timeout_ms / 3, MIN(timeout_ms, MIN_STALL_MS)), MAX_STALL_MS);
}

pf_err pf_store_check_options(const pf_store_options *options, pf_why *why)
{
    if (pf_store_url_is_postgres(options->url)) {
        return pf_postgres_check_url(options->url, why);
    }
    if (options->url && strcmp(options->url, "sqlite") != 0) {
        return pf_fail(why, PF_EINVAL, "store must be sqlite or a postgresql:// URL");
    }
    struct stat status;
    if (options->data_dir && stat(options->data_dir, &status) == 0 && !S_ISDIR(status.st_mode)) {
        return pf_fail(why, PF_EIO, "data_dir: %s is not a folder", options->data_dir);
    }
    return PF_OK;
}

/* Transactions. */

static void on_clocks(void *context, pf_cursor *row)
{
    pf_store *store = context;
    if (pf_store_shared(store)) {
        pf_store_clock_observe(&store->clock, pf_cursor_number(row, 0), store->began_us, pf_monotonic_us());
    }
    store->stored_offset_ms = pf_cursor_number(row, 1);
    pf_store_clock_catch_up(&store->clock, store->stored_offset_ms, pf_cursor_number(row, 2));
    store->changes.backlog = pf_cursor_number(row, 3);
    pf_why why;
    if (pf_schema_check(pf_cursor_number(row, 4), &why) != PF_OK) {
        pf_db_fail(store->db, "%s", why.text);
    }
}

#define DATABASE_TIME "{(date_part('epoch', clock_timestamp()) * 1000)::bigint|0}"

/* The answer comes with the transaction's first round trip. Until then, the clock runs on from the last. */
static void ask_clocks(pf_store *store)
{
    pf_db_ask(store->db, on_clocks, store,
              PF_SQL("SELECT " DATABASE_TIME ", clock_offset_ms, clock_seen_ms, backlog,"
                     " (SELECT max(version) FROM migrations) FROM totals"));
}

static void read_time(pf_store *store)
{
    if (!pf_store_shared(store)) {
        pf_store_clock_observe(&store->clock, pf_wall_ms(), store->began_us, store->began_us);
        if (store->main != store) {
            ask_clocks(store);
        }
    } else if (store->migrated) {
        ask_clocks(store);
    } else {
        int64_t wall_ms = pf_db_number(store->db, PF_SQL("SELECT " DATABASE_TIME));
        store->clock = (pf_store_clock){.wall_ms = wall_ms, .at_us = pf_monotonic_us()};
    }
}

pf_err pf_store_begin(pf_store *store, bool durable, pf_why *why)
{
    pf_db *db = store->db;
    db->failed = false;
    db->driver->begin(db, durable);
    db->writes = 0;
    store->began_us = pf_monotonic_us();
    store->durable = durable;
    store->holds_records_lock = store->holds_counts_lock = false;
    store->upload_writes = 0;
    pf_changes_init(&store->changes);
    pf_staging_init(&store->staging);
    if (store->main != store) {
        store->session.node = store->main->node;
    }
    read_time(store);

    bool reconnected = store->connections != db->connections;
    if (reconnected) {
        pf_db_wait(db);
    }
    pf_err err = pf_db_status(db, why);
    if (err != PF_OK) {
        pf_store_rollback(store);
    } else if (reconnected) {
        store->connections = db->connections;
        store->reap_after_ms = pf_store_now(store) + stall_ms(store);
        pf_events_add_everything(&store->events);
    }
    return err;
}

static void copy_buf(pf_buf *to, const pf_buf *from)
{
    to->len = 0;
    pf_buf_add_str(to, pf_buf_str(from));
}

static void end_transaction(pf_store *store, bool committed)
{
    pf_checkpoints_deinit(&store->checkpoints, committed);
    pf_new_keys_deinit(&store->new_keys);
    pf_expected_records_deinit(&store->expected);
    pf_staging_deinit(&store->staging);
    pf_changes_deinit(&store->changes);
}

/* After the commit, and without waiting: within it, NOTIFY would hold a lock of the whole server's until the flush. */
static void broadcast(pf_store *store, const pf_buf *events)
{
    pf_db *db = store->db;
    pf_buf message = {0};
    pf_events_format(events, store->sender, &message);
    pf_db_run(db, PF_SQL("SELECT pg_notify('" PF_DB_CHANNEL "', $1)", PF_TEXT(pf_buf_text(&message))));
    pf_buf_deinit(&message);
    db->driver->send(db);
    if (db->failed) {
        db->driver->rollback(db);
    }
}

static void publish(pf_store *store)
{
    const pf_changes *changes = &store->changes;
    for (size_t status = 0; status < PF_STATUS_COUNT; status++) {
        if (changes->results[status] > 0) {
            store->main->results[status] += changes->results[status];
        }
    }
    pf_events_add_all(&store->events, &changes->events);
    if (changes->events.len > 0 && pf_store_shared(store)) {
        broadcast(store, &changes->events);
    }
    for (size_t at = 0; at < changes->finished_jobs.len; at += sizeof(pf_job)) {
        store->options.on_job_finished((const void *)(changes->finished_jobs.ptr + at));
    }
}

pf_err pf_store_commit(pf_store *store, pf_why *why)
{
    pf_store_settle_last(store);
    int64_t offset_ms = store->clock.retry_offset_ms;
    store->db->driver->commit(store->db);

    pf_err err = pf_db_status(store->db, why);
    if (err != PF_OK) {
        pf_store_rollback(store);
        return err;
    }
    store->stored_offset_ms = MAX(store->stored_offset_ms, offset_ms);
    store->committed_session = store->session;
    store->node = store->session.node;
    copy_buf(&store->committed_identities, &store->identities);
    publish(store);
    end_transaction(store, true);
    return PF_OK;
}

void pf_store_rollback(pf_store *store)
{
    store->db->driver->rollback(store->db);
    store->session = store->committed_session;
    copy_buf(&store->identities, &store->committed_identities);
    end_transaction(store, false);
}

/* Opening and closing. */

static pf_err open_db(pf_store *store, const pf_store_options *options, pf_why *why)
{
    bool main = store->main == store;
    if (pf_store_url_is_postgres(options->url)) {
        store->db = pf_postgres_open(options->url, stall_ms(store), main);
        return PF_OK;
    }
    return main ? pf_sqlite_open(options->data_dir, &store->db, why)
                : pf_sqlite_open_reader(options->data_dir, &store->db, why);
}

static pf_err join_cluster(pf_store *store, pf_why *why)
{
    pf_db_use_spare(store->db);
    pf_err err = pf_schema_migrate(store, why);
    if (err != PF_OK) {
        pf_store_rollback(store);
        return err;
    }
    if (!pf_store_shared(store)) {
        /* We have the folder's lock, so whoever was here is dead. */
        pf_db_run(store->db, PF_SQL("DELETE FROM nodes"));
    }
    ask_clocks(store);
    pf_db_wait(store->db);
    pf_session_keep(store, 0);
    pf_nodes_reap(store);
    err = pf_store_commit(store, why);
    if (err == PF_OK) {
        /* Gives back the room that migrating took, if it can. */
        pf_db_run(store->db, PF_SQL("{|PRAGMA wal_checkpoint(TRUNCATE)}"));
    }
    return err;
}

/* Altering tables can deadlock with an older node that is at work in them, and the server may choose us to give way. */
static pf_err set_up(pf_store *store, pf_why *why)
{
    for (int attempt = 1;; attempt++) {
        pf_err err = pf_store_begin(store, true, why);
        if (err != PF_OK) {
            return err;
        }
        err = join_cluster(store, why);
        if (err != PF_ESTORE || !pf_store_shared(store) || attempt == MIGRATION_ATTEMPTS) {
            store->migrated = err == PF_OK;
            return err;
        }
    }
}

static pf_err try_connection(pf_store *store, pf_why *why)
{
    store->migrated = true;
    pf_err err = pf_store_begin(store, false, why);
    return err == PF_OK ? pf_store_commit(store, why) : err;
}

static void destroy(pf_store *store)
{
    if (store->db) {
        store->db->driver->close(store->db);
    }
    pf_buf_deinit(&store->identities);
    pf_buf_deinit(&store->committed_identities);
    pf_buf_deinit(&store->events);
    free(store);
}

static pf_err open_store(pf_store *main, const pf_store_options *options, pf_store **opened, pf_why *why)
{
    pf_store *store = PF_NEW(pf_store);
    store->main = main ? main : store;
    store->options = *options;
    store->options.url = NULL;
    store->options.data_dir = NULL;
    if (options->lease_timeout_ms <= 0) {
        store->options.lease_timeout_ms = DEFAULT_LEASE_TIMEOUT_MS;
    }
    store->connections = 1;
    /* A scratch database has no other user, before or beside us, and so runs the same way every time. */
    if (options->data_dir || pf_store_url_is_postgres(options->url)) {
        uint64_t seed;
        pf_random_bytes(&seed, sizeof seed);
        store->last_token = (int64_t)(seed >> 2);
    }
    store->sender = main ? main->sender : pf_store_token(store);

    pf_err err = open_db(store, options, why);
    if (err == PF_OK) {
        err = main ? try_connection(store, why) : set_up(store, why);
    }
    if (err != PF_OK) {
        destroy(store);
        return err;
    }
    *opened = store;
    return PF_OK;
}

pf_err pf_store_open(const pf_store_options *options, pf_store **store, pf_why *why)
{
    pf_err err = pf_store_check_options(options, why);
    return err == PF_OK ? open_store(NULL, options, store, why) : err;
}

pf_err pf_store_open_another(pf_store *main, const pf_store_options *options, pf_store **store, pf_why *why)
{
    return open_store(main, options, store, why);
}

void pf_store_close(pf_store *store)
{
    if (!store) {
        return;
    }
    if (store->main == store && pf_store_begin(store, true, NULL) == PF_OK) {
        pf_session_leave(store);
        /* If this fails, the leases run out instead. */
        pf_err ignored = pf_store_commit(store, NULL);
        (void)ignored;
    }
    destroy(store);
}
