/* Renewing a node's leases, and telling it what has become of them. Unless something is amiss, it is one round trip. */
#include "store/internal.h"

/* How many other nodes hold batches of a job or an origin. A key is the job's seq in decimal, or the origin. */
typedef struct {
    unsigned nodes;
    char key[];
} share;

typedef struct {
    pf_map holdings; /* by fence */
    pf_map shares;
    pf_buf strays; /* the ids of this node's other leases */
} renewal;

#define JOB_KEY "CAST(job AS text)"

static void on_share(void *context, pf_cursor *row)
{
    pf_str key = pf_cursor_bytes(row, 0);
    share *entry = pf_alloc(1, sizeof *entry + key.len);
    entry->nodes = (unsigned)pf_cursor_number(row, 1);
    memcpy(entry->key, key.ptr, key.len);
    pf_map_put(context, (pf_str){entry->key, key.len}, entry);
}

static unsigned nodes_sharing(const pf_map *shares, pf_str key)
{
    const share *entry = pf_map_get(shares, key);
    return 1 + (entry ? entry->nodes : 0);
}

static void on_lease(void *context, pf_cursor *row)
{
    renewal *self = context;
    int64_t id = pf_cursor_number(row, 0);
    int64_t fence = pf_cursor_number(row, 1);
    int64_t state = pf_cursor_number(row, 2); /* 0 if the job is gone, since a draft has no leases */
    pf_holding *holding = pf_map_get(&self->holdings, (pf_str){(const char *)&fence, sizeof fence});
    if (holding && holding->batch_id == id && state != 0) {
        holding->lost = false;
        holding->withdrawn = state == PF_JOB_CANCELLED || state == PF_JOB_PAUSED;
        holding->job_nodes = nodes_sharing(&self->shares, pf_cursor_bytes(row, 3));
        holding->origin_nodes = nodes_sharing(&self->shares, pf_cursor_bytes(row, 4));
    } else {
        pf_buf_add(&self->strays, &id, sizeof id);
    }
}

static void free_strays(pf_store *store, const pf_buf *strays)
{
    for (size_t at = 0; at < strays->len; at += sizeof(int64_t)) {
        int64_t id;
        memcpy(&id, strays->ptr + at, sizeof id);
        pf_leases_take_back(store, PF_SQL("SELECT batch, job FROM leases WHERE batch = $1 AND node = $2{ FOR UPDATE}",
                                          PF_INT(id), PF_INT(store->session.node)));
    }
}

static void renew(pf_store *store, renewal *self)
{
    pf_db *db = store->db;
    pf_session *session = &store->session;
    int64_t renewed = 1;
    int64_t lapsed = 0;
    if (pf_store_shared(store)) {
        session->expires_ms = pf_store_now(store) + store->options.lease_timeout_ms;
        pf_db_ask_number(db, &renewed,
                         PF_SQL("UPDATE nodes SET expires_ms = $2 WHERE id = $1 RETURNING 1", PF_INT(session->node),
                                PF_INT(session->expires_ms)));
        pf_nodes_ask_lapsed(store, &lapsed);
        pf_db_ask(db, on_share, &self->shares,
                  PF_SQL("SELECT " JOB_KEY ", count(DISTINCT node) FROM leases WHERE node <> $1 GROUP BY job UNION ALL"
                         " SELECT origin, count(DISTINCT node) FROM leases WHERE node <> $1 GROUP BY origin",
                         PF_INT(session->node)));
    }
    /* What is left of a session that has been removed is for any node to take. */
    pf_db_ask(db, on_lease, self,
              PF_SQL("SELECT batch, fence, (SELECT state FROM jobs WHERE seq = job), " JOB_KEY ", origin FROM leases"
                     " WHERE node = $1{ AND EXISTS (SELECT FROM nodes WHERE id = $1)}",
                     PF_INT(session->node)));
    pf_db_wait(db);

    if (!renewed) {
        pf_session_keep(store, INT64_MAX);
    }
    if (lapsed) {
        pf_nodes_reap(store);
    }
    free_strays(store, &self->strays);
}

pf_err pf_store_renew(pf_store *store, pf_holding *holdings, size_t count, pf_why *why)
{
    renewal self = {0};
    for (pf_holding *holding = holdings; count > 0 && holding < holdings + count; holding++) {
        *holding = (pf_holding){holding->batch_id, holding->fence, .lost = true, .job_nodes = 1, .origin_nodes = 1};
        pf_map_put(&self.holdings, (pf_str){(const char *)&holding->fence, sizeof holding->fence}, holding);
    }
    renew(store, &self);

    /* A failure says nothing about the leases. */
    for (size_t i = 0; store->db->failed && i < count; i++) {
        holdings[i].lost = false;
    }
    size_t cursor = 0;
    for (share *entry; (entry = pf_map_next(&self.shares, &cursor));) {
        free(entry);
    }
    pf_map_deinit(&self.shares);
    pf_map_deinit(&self.holdings);
    pf_buf_deinit(&self.strays);
    return pf_db_status(store->db, why);
}
