#include "store/upkeep.h"

#include "base/random.h"
#include "store/internal.h"

enum {
    PROBE_BYTES = 2 * PF_BATCH_BYTES
};

static pf_err write_probe(pf_store *store, pf_str filler, pf_why *why)
{
    pf_err err = pf_store_begin(store, true, why);
    if (err != PF_OK) {
        return err;
    }
    pf_session_keep(store, store->options.lease_timeout_ms);
    pf_store_lock_records(store);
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

pf_err pf_store_ping(pf_store *store, pf_why *why)
{
    pf_err err = pf_store_begin(store, false, why);
    return err == PF_OK ? pf_store_commit(store, why) : err;
}

pf_err pf_store_stay_alive(pf_store *store, pf_why *why)
{
    int64_t left_ms = store->session.expires_ms - pf_store_now(store);
    if (store->main != store || left_ms > store->options.lease_timeout_ms * 2 / 3) {
        return PF_OK;
    }
    pf_err err = pf_store_begin(store, false, why);
    if (err != PF_OK) {
        return err;
    }
    pf_session_keep(store, INT64_MAX);
    return pf_store_commit(store, why);
}

pf_err pf_store_hear(pf_store *store, pf_why *why)
{
    pf_db *db = store->db;
    if (!db->driver->hear) {
        return PF_OK;
    }
    pf_buf messages = {0};
    db->failed = false;
    db->driver->hear(db, &messages);
    pf_events_parse(&store->events, store->sender, pf_buf_str(&messages));
    pf_buf_deinit(&messages);
    return pf_db_status(db, why);
}
