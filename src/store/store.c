/* Opening, closing and transactions. The design is in internal.h. */
#include <sys/stat.h>

#include "base/clock.h"
#include "base/mem.h"
#include "base/random.h"
#include "store/internal.h"
#include "store/postgres.h"
#include "store/postgres_connect.h"
#include "store/sqlite.h"

enum {
    DEFAULT_LEASE_TIMEOUT_MS = 15000,
    MIN_STALL_MS = 1000,
    MAX_STALL_MS = 30000,
    PROBE_BYTES = 2 * PF_BATCH_BYTES,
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

static pf_err open_db(pf_store *store, const pf_store_options *options, pf_why *why)
{
    pf_err err = pf_store_check_options(options, why);
    if (err != PF_OK) {
        return err;
    }
    if (!pf_store_url_is_postgres(options->url)) {
        return pf_sqlite_open(options->data_dir, &store->db, why);
    }
    store->db = pf_postgres_open(options->url, stall_ms(store), true);
    return PF_OK;
}

static pf_err set_up(pf_store *store, pf_why *why)
{
    pf_err err = pf_store_begin(store, true, why);
    if (err != PF_OK) {
        return err;
    }
    pf_db_use_spare(store->db);
    err = pf_schema_migrate(store, why);
    if (err != PF_OK) {
        pf_store_rollback(store);
        return err;
    }
    if (!pf_store_shared(store)) {
        /* We have the folder's lock, so whoever was here is dead. */
        pf_db_run(store->db, PF_SQL("DELETE FROM nodes"));
    }
    pf_session_keep(store, 0);
    pf_nodes_reap(store);
    return pf_store_commit(store, why);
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

pf_err pf_store_open(const pf_store_options *options, pf_store **opened, pf_why *why)
{
    pf_store *store = PF_NEW(pf_store);
    store->options = *options;
    store->options.url = NULL;
    store->options.data_dir = NULL;
    if (options->lease_timeout_ms <= 0) {
        store->options.lease_timeout_ms = DEFAULT_LEASE_TIMEOUT_MS;
    }
    store->connections = 1;
    uint64_t seed;
    pf_random_bytes(&seed, sizeof seed);
    store->last_token = (int64_t)(seed >> 2);

    pf_err err = open_db(store, options, why);
    if (err == PF_OK) {
        err = set_up(store, why);
    }
    if (err != PF_OK) {
        destroy(store);
        return err;
    }
    *opened = store;
    return PF_OK;
}

void pf_store_close(pf_store *store)
{
    if (!store) {
        return;
    }
    if (pf_store_begin(store, true, NULL) == PF_OK) {
        pf_session_leave(store);
        /* If this fails, the leases run out instead. */
        pf_err ignored = pf_store_commit(store, NULL);
        (void)ignored;
    }
    destroy(store);
}

bool pf_store_shared(const pf_store *store)
{
    return store->db->driver->shared;
}

pf_err pf_store_begin(pf_store *store, bool durable, pf_why *why)
{
    pf_db *db = store->db;
    db->failed = false;
    db->driver->begin(db, durable);
    store->began_ms = pf_store_shared(store)
                          ? pf_db_number(db, PF_SQL("SELECT (date_part('epoch', clock_timestamp()) * 1000)::bigint"))
                          : pf_wall_ms();
    store->began_us = pf_monotonic_us();
    store->changes = (pf_changes){.backlog = -1};
    store->durable = durable;
    store->upload_writes = 0;
    db->writes = 0;

    pf_err err = pf_db_status(db, why);
    if (err != PF_OK) {
        pf_store_rollback(store);
    } else if (store->connections != db->connections) {
        store->connections = db->connections;
        store->reap_after_ms = store->began_ms + stall_ms(store);
        pf_events_add_everything(store);
    }
    return err;
}

static void copy_buf(pf_buf *to, const pf_buf *from)
{
    to->len = 0;
    pf_buf_add_str(to, pf_buf_str(from));
}

/* Nobody acts on an open upload's rows, or has been promised them. Adopting them flushes the log up to there, and finds
 * out if any were lost. So a transaction that did nothing else need not wait for the disk. */
static bool only_added_rows(const pf_store *store)
{
    return store->upload_writes > 0 && store->upload_writes == store->db->writes && store->changes.jobs.count == 0;
}

pf_err pf_store_commit(pf_store *store, pf_why *why)
{
    if (!store->durable && only_added_rows(store)) {
        pf_db_run(store->db, PF_SQL("{SET LOCAL synchronous_commit = off}"));
    }
    pf_changes_finish(store);
    pf_events_broadcast(store);
    store->db->driver->commit(store->db);

    pf_err err = pf_db_status(store->db, why);
    if (err != PF_OK) {
        pf_store_rollback(store);
        return err;
    }
    store->committed_session = store->session;
    copy_buf(&store->committed_identities, &store->identities);
    pf_changes_close(store, true);
    return PF_OK;
}

void pf_store_rollback(pf_store *store)
{
    store->db->driver->rollback(store->db);
    store->session = store->committed_session;
    copy_buf(&store->identities, &store->committed_identities);
    pf_changes_close(store, false);
}

int64_t pf_store_now(const pf_store *store)
{
    return store->began_ms + (pf_monotonic_us() - store->began_us) / 1000;
}

int64_t pf_store_token(pf_store *store)
{
    return ++store->last_token;
}

pf_err pf_store_refuse(const pf_store *store, pf_err err, const char *text, pf_why *why)
{
    return store->db->failed ? pf_db_status(store->db, why) : pf_fail(why, err, "%s", text);
}

static pf_err write_probe(pf_store *store, pf_str filler, pf_why *why)
{
    pf_err err = pf_store_begin(store, true, why);
    if (err != PF_OK) {
        return err;
    }
    pf_session_keep(store, store->options.lease_timeout_ms);
    pf_store_lock(store);
    pf_db_run(store->db, PF_SQL("DELETE FROM probes"));
    if (filler.ptr) {
        pf_db_run(store->db, PF_SQL("INSERT INTO probes VALUES ($1)", PF_BLOB(filler)));
    }
    return pf_store_commit(store, why);
}

static pf_err flush(pf_store *store, pf_why *why)
{
    store->db->failed = false;
    if (store->db->driver->flush) {
        store->db->driver->flush(store->db);
    }
    return pf_db_status(store->db, why);
}

pf_err pf_store_probe(pf_store *store, pf_why *why)
{
    /* Flushing first frees the log, and keeps probes from using up what little room may be left in it. */
    pf_err err = flush(store, why);
    if (err == PF_OK) {
        char *filler = pf_alloc(PROBE_BYTES, 1);
        pf_random_bytes(filler, PROBE_BYTES);
        err = write_probe(store, (pf_str){filler, PROBE_BYTES}, why);
        free(filler);
    }
    if (err == PF_OK) {
        err = flush(store, why);
    }
    return err == PF_OK ? write_probe(store, (pf_str){0}, why) : err;
}
