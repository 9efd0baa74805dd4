#include "store/session.h"

#include "base/log.h"
#include "store/internal.h"

void pf_sessions_remove_lapsed(pf_store *store)
{
    pf_store_lock(store);
    pf_db_run(store->db, PF_SQL("DELETE FROM nodes WHERE id" PF_AMONG(
                                    "SELECT id FROM nodes WHERE expires_ms < $1 AND id <> $2" PF_SKIP_LOCKED),
                                PF_INT(pf_store_now(store)), PF_INT(store->session.node)));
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

pf_err pf_session_declare_identities(pf_store *store, pf_str identities, pf_why *why)
{
    pf_db *db = store->db;
    int64_t node = store->session.node;
    const char *name;
    const char *key;

    /* A lapsed node must not stand in the way; and if it wakes up, it must find that it has to be checked again. */
    pf_sessions_remove_lapsed(store);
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
    if (pf_session_declare_identities(store, pf_buf_str(&store->identities), &why) != PF_OK) {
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
    if (store->main != store ||
        (session->node && (!pf_store_shared(store) || session->expires_ms - now_ms > min_left_ms))) {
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
