/* Nodes and what they hold.
 *
 * Leases and uploads belong to a node's session, so one write renews them all. A session lasts until another node finds
 * it past its time and removes it; whatever belongs to no session is then freed. A node that finds its session gone
 * starts another, under the same checks as a new node. On a store that is not shared, there is one session for each run
 * of the process, and it never runs out. */
#include "base/log.h"
#include "base/mem.h"
#include "store/internal.h"

enum {
    REAP_STEP = 256
};

#define WITHOUT_SESSION " WHERE node NOT IN (SELECT id FROM nodes)"

static void remove_lapsed_sessions(pf_store *store)
{
    pf_store_lock(store);
    pf_db_run(store->db, PF_SQL("DELETE FROM nodes WHERE id" PF_AMONG(
                                    "SELECT id FROM nodes WHERE expires_ms < $1 AND id <> $2" PF_SKIP_LOCKED),
                                PF_INT(pf_store_now(store)), PF_INT(store->session.node)));
}

static void free_orphans(pf_store *store)
{
    pf_db *db = store->db;
    int64_t ids[REAP_STEP];
    size_t count;
    do {
        count = pf_db_numbers(
            db, ids, REAP_STEP,
            PF_SQL("SELECT batch FROM leases" WITHOUT_SESSION " LIMIT $1" PF_SKIP_LOCKED, PF_INT(REAP_STEP)));
        for (size_t i = 0; i < count; i++) {
            pf_queue_take_back(store, ids[i]);
        }
    } while (count == REAP_STEP);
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

void pf_nodes_reap(pf_store *store)
{
    int64_t now_ms = pf_store_now(store);
    if (now_ms >= store->reap_after_ms &&
        pf_db_number(store->db, PF_SQL("SELECT EXISTS (SELECT 1 FROM nodes WHERE expires_ms < $1 AND id <> $2)"
                                       " OR EXISTS (SELECT 1 FROM leases" WITHOUT_SESSION ")"
                                       " OR EXISTS (SELECT 1 FROM uploads" WITHOUT_SESSION ")",
                                       PF_INT(now_ms), PF_INT(store->session.node)))) {
        remove_lapsed_sessions(store);
        free_orphans(store);
    }
}

void pf_session_leave(pf_store *store)
{
    pf_store_lock(store);
    pf_db_run(store->db, PF_SQL("DELETE FROM nodes WHERE id = $1", PF_INT(store->session.node)));
    free_orphans(store);
}

static bool next_identity(pf_str *rest, const char **name, const char **public_key)
{
    if (rest->len == 0) {
        return false;
    }
    *name = pf_str_cut(rest, '\0').ptr;
    *public_key = pf_str_cut(rest, '\0').ptr;
    return true;
}

static pf_err declare_identities(pf_store *store, pf_str identities, pf_why *why)
{
    pf_db *db = store->db;
    int64_t node = store->session.node;
    const char *name;
    const char *key;

    /* A lapsed node must not stand in the way; and if it wakes up, it must find that it has to be checked again. */
    remove_lapsed_sessions(store);
    for (pf_str rest = identities; next_identity(&rest, &name, &key);) {
        if (pf_db_number(db, PF_SQL("SELECT 1 FROM identities WHERE name = $1 AND public_key <> $2"
                                    " AND node IN (SELECT id FROM nodes WHERE id <> $3)",
                                    PF_TEXT(name), PF_TEXT(key), PF_INT(node)))) {
            return pf_fail(why, PF_EMISMATCH,
                           "identity \"%s\" has a different key on another node of this cluster; give every node the "
                           "same key, or give the new key a new name",
                           name);
        }
    }
    pf_db_run(db, PF_SQL("DELETE FROM identities WHERE node = $1 OR node NOT IN (SELECT id FROM nodes)", PF_INT(node)));
    for (pf_str rest = identities; next_identity(&rest, &name, &key);) {
        pf_db_run(db, PF_SQL("INSERT INTO identities VALUES ($1, $2, $3)", PF_INT(node), PF_TEXT(name), PF_TEXT(key)));
    }
    return pf_db_status(db, why);
}

static void join(pf_store *store, int64_t expires_ms)
{
    bool again = store->session.node != 0;
    store->session = (pf_session){pf_store_token(store), expires_ms};
    pf_db_run(store->db, PF_SQL("INSERT INTO nodes VALUES ($1, $2)", PF_INT(store->session.node), PF_INT(expires_ms)));
    if (!again) {
        return;
    }
    pf_why why;
    if (pf_schema_check(store, &why) != PF_OK ||
        declare_identities(store, pf_buf_str(&store->identities), &why) != PF_OK) {
        pf_db_fail(store->db, "this node cannot rejoin its cluster: %s", why.text);
        return;
    }
    pf_log_repeated(PF_LOG_WARN, "session lapsed",
                    "this node was out of touch for longer than cluster.lease_timeout; others took over its work");
}

void pf_session_keep(pf_store *store, int64_t min_left_ms)
{
    pf_session *session = &store->session;
    int64_t now_ms = pf_store_now(store);
    if (session->node && (!pf_store_shared(store) || session->expires_ms - now_ms > min_left_ms)) {
        return;
    }
    session->expires_ms = now_ms + store->options.lease_timeout_ms;
    bool renewed =
        session->node && pf_db_number(store->db, PF_SQL("UPDATE nodes SET expires_ms = $2 WHERE id = $1 RETURNING 1",
                                                        PF_INT(session->node), PF_INT(session->expires_ms)));
    if (!renewed && !store->db->failed) {
        join(store, session->expires_ms);
    }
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

    pf_err err = declare_identities(store, pf_buf_str(&packed), why);
    if (err != PF_OK && store->session.node != session.node) {
        pf_session_leave(store);
        store->session = (pf_session){.node = session.node};
    }
    store->identities = err == PF_OK ? packed : previous;
    pf_buf_deinit(err == PF_OK ? &previous : &packed);
    return err;
}

/* How many other nodes hold batches of each job and each origin. A key is the job's seq in decimal, or the origin. */
typedef struct {
    unsigned nodes;
    char key[];
} share;

#define JOB_KEY "CAST(job AS text)"

static void count_other_nodes(pf_store *store, pf_map *shares)
{
    pf_cursor rows = pf_db_query(
        store->db,
        PF_SQL("{SELECT " JOB_KEY ", count(DISTINCT node) FROM leases WHERE node <> $1 GROUP BY job UNION ALL"
               " SELECT origin, count(DISTINCT node) FROM leases WHERE node <> $1 GROUP BY origin}",
               PF_INT(store->session.node)));
    while (pf_cursor_next(&rows)) {
        pf_str key = pf_cursor_bytes(&rows, 0);
        share *entry = pf_alloc(1, sizeof *entry + key.len);
        entry->nodes = (unsigned)pf_cursor_number(&rows, 1);
        memcpy(entry->key, key.ptr, key.len);
        pf_map_put(shares, (pf_str){entry->key, key.len}, entry);
    }
    pf_cursor_close(&rows);
}

static unsigned nodes_sharing(const pf_map *shares, pf_str key)
{
    const share *entry = pf_map_get(shares, key);
    return 1 + (entry ? entry->nodes : 0);
}

/* Fills in the holdings that are still good, and lists in `strays` the ids of our other leases. */
static void match_leases(pf_store *store, const pf_map *holdings, const pf_map *shares, pf_buf *strays)
{
    pf_cursor rows =
        pf_db_query(store->db, PF_SQL("SELECT batch, fence, (SELECT state FROM jobs WHERE seq = job), " JOB_KEY
                                      ", origin FROM leases WHERE node = $1",
                                      PF_INT(store->session.node)));
    while (pf_cursor_next(&rows)) {
        int64_t id = pf_cursor_number(&rows, 0);
        int64_t fence = pf_cursor_number(&rows, 1);
        int64_t state = pf_cursor_number(&rows, 2); /* 0 if the job is gone, since a draft has no leases */
        pf_holding *holding = pf_map_get(holdings, (pf_str){(const char *)&fence, sizeof fence});
        if (holding && holding->batch_id == id && state != 0) {
            holding->lost = false;
            holding->cancelled = state == PF_JOB_CANCELLED;
            holding->job_nodes = nodes_sharing(shares, pf_cursor_bytes(&rows, 3));
            holding->origin_nodes = nodes_sharing(shares, pf_cursor_bytes(&rows, 4));
        } else {
            pf_buf_add(strays, &id, sizeof id);
        }
    }
    pf_cursor_close(&rows);
}

pf_err pf_store_renew(pf_store *store, pf_holding *holdings, size_t count, pf_why *why)
{
    pf_map by_fence = {0};
    for (pf_holding *holding = holdings; count > 0 && holding < holdings + count; holding++) {
        *holding = (pf_holding){holding->batch_id, holding->fence, .lost = true, .job_nodes = 1, .origin_nodes = 1};
        pf_map_put(&by_fence, (pf_str){(const char *)&holding->fence, sizeof holding->fence}, holding);
    }
    pf_map shares = {0};
    if (pf_store_shared(store)) {
        pf_session_keep(store, INT64_MAX);
        pf_nodes_reap(store);
        count_other_nodes(store, &shares);
    }
    pf_buf strays = {0};
    match_leases(store, &by_fence, &shares, &strays);
    for (size_t at = 0; at < strays.len; at += sizeof(int64_t)) {
        int64_t id;
        memcpy(&id, strays.ptr + at, sizeof id);
        if (pf_db_number(store->db, PF_SQL("SELECT 1 FROM leases WHERE batch = $1 AND node = $2{ FOR UPDATE}",
                                           PF_INT(id), PF_INT(store->session.node)))) {
            pf_queue_take_back(store, id);
        }
    }

    /* A failure says nothing about the leases. */
    for (size_t i = 0; store->db->failed && i < count; i++) {
        holdings[i].lost = false;
    }
    size_t cursor = 0;
    for (share *entry; (entry = pf_map_next(&shares, &cursor));) {
        free(entry);
    }
    pf_map_deinit(&shares);
    pf_map_deinit(&by_fence);
    pf_buf_deinit(&strays);
    return pf_db_status(store->db, why);
}

pf_err pf_store_pause_origin(pf_store *store, const pf_origin_pause *pause, pf_why *why)
{
    pf_store_lock(store);
    pf_db_run(store->db, PF_SQL("INSERT INTO pauses VALUES ($1, $2) ON CONFLICT (origin) DO UPDATE"
                                " SET until_ms = excluded.until_ms WHERE pauses.until_ms < excluded.until_ms",
                                PF_TEXT(pause->origin), PF_INT(pf_store_now(store) + pause->left_ms)));
    return pf_db_status(store->db, why);
}

pf_err pf_store_paused_origins(pf_store *store, pf_origin_pause *pauses, size_t *count, pf_why *why)
{
    pf_cursor rows = pf_db_query(store->db, PF_SQL("SELECT origin, until_ms - $1 FROM pauses WHERE until_ms > $1"
                                                   " ORDER BY until_ms DESC LIMIT $2",
                                                   PF_INT(pf_store_now(store)), PF_INT(*count)));
    for (*count = 0; pf_cursor_next(&rows); ++*count) {
        pf_str_copy(pauses[*count].origin, sizeof pauses->origin, pf_cursor_bytes(&rows, 0));
        pauses[*count].left_ms = pf_cursor_number(&rows, 1);
    }
    pf_cursor_close(&rows);
    return pf_db_status(store->db, why);
}
