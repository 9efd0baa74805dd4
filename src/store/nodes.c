#include "store/nodes.h"

#include "store/internal.h"
#include "store/uploads.h"

enum {
    REAP_STEP = 256
};

#define WITHOUT_SESSION " WHERE node NOT IN (SELECT id FROM nodes)"

size_t pf_leases_take_back(pf_store *store, const char *sql, const pf_value *args)
{
    pf_db *db = store->db;
    pf_checkpoints_write(store);
    pf_db_set batches = {0};
    pf_cursor rows = pf_db_query(db, sql, args);
    while (pf_cursor_next(&rows)) {
        pf_db_set_add(&batches, PF_ARGS(PF_INT(pf_cursor_number(&rows, 0))));
        pf_changes_of(&store->changes, pf_cursor_number(&rows, 1))->review = true;
        pf_changes_announce(&store->changes, PF_EVENT_WORK, pf_cursor_number(&rows, 1));
    }
    pf_cursor_close(&rows);
    pf_db_each(db, &batches, NULL, NULL,
               "INSERT INTO queue SELECT batch, job, flow, 0, 0, expires_ms, 0 FROM {@*, }leases WHERE batch" PF_IS(
                   "@1") " AND (SELECT pending FROM batches WHERE owner = job AND id = batch) > 0");
    pf_db_each(db, &batches, NULL, NULL, "DELETE FROM leases{ USING @*} WHERE batch" PF_IS("@1"));
    size_t count = batches.count;
    pf_db_set_deinit(&batches);
    return count;
}

static void free_orphans(pf_store *store)
{
    pf_db *db = store->db;
    size_t count;
    do {
        count = pf_leases_take_back(
            store,
            PF_SQL("SELECT batch, job FROM leases" WITHOUT_SESSION " LIMIT $1" PF_SKIP_LOCKED, PF_INT(REAP_STEP)));
    } while (count == REAP_STEP);
    int64_t ids[REAP_STEP];
    do {
        count = pf_db_numbers(
            db, ids, REAP_STEP,
            PF_SQL("SELECT id FROM uploads" WITHOUT_SESSION " LIMIT $1" PF_SKIP_LOCKED, PF_INT(REAP_STEP)));
        for (size_t i = 0; i < count; i++) {
            pf_upload_discard(store, ids[i]);
        }
    } while (count == REAP_STEP);
    pf_db_run(db, PF_SQL("DELETE FROM identities" WITHOUT_SESSION));
}

void pf_nodes_ask_lapsed(pf_store *store, int64_t *found)
{
    int64_t now_ms = pf_store_now(store);
    *found = 0;
    if (now_ms >= store->reap_after_ms) {
        pf_db_ask_number(store->db, found,
                         PF_SQL("SELECT EXISTS (SELECT 1 FROM nodes WHERE expires_ms < $1 AND id <> $2)"
                                " OR EXISTS (SELECT 1 FROM leases" WITHOUT_SESSION ")"
                                " OR EXISTS (SELECT 1 FROM uploads" WITHOUT_SESSION ")",
                                PF_INT(now_ms), PF_INT(store->session.node)));
    }
}

void pf_nodes_reap(pf_store *store)
{
    pf_sessions_remove_lapsed(store);
    free_orphans(store);
}

void pf_session_leave(pf_store *store)
{
    pf_store_lock(store);
    pf_db_run(store->db, PF_SQL("DELETE FROM nodes WHERE id = $1", PF_INT(store->session.node)));
    free_orphans(store);
}

pf_err pf_store_claim_identities(pf_store *store, const pf_identity *identities, size_t count, pf_why *why)
{
    if (!pf_store_shared(store)) {
        return pf_db_status(store->db, why);
    }
    pf_buf packed = {0};
    for (size_t i = 0; i < count; i++) {
        const char *key = pf_key_public(identities[i].key);
        pf_buf_add(&packed, identities[i].name, strlen(identities[i].name) + 1);
        pf_buf_add(&packed, key, strlen(key) + 1);
    }
    /* If the session has lapsed, the old identities must not keep this node from rejoining with new ones. */
    pf_buf previous = store->identities;
    pf_session session = store->session;
    store->identities = (pf_buf){0};
    pf_session_keep(store, INT64_MAX);

    pf_err err = pf_session_declare_identities(store, pf_buf_str(&packed), why);
    if (err != PF_OK && store->session.node != session.node) {
        pf_session_leave(store);
        store->session = (pf_session){.node = session.node};
    }
    store->identities = err == PF_OK ? packed : previous;
    pf_buf_deinit(err == PF_OK ? &previous : &packed);
    return err;
}
