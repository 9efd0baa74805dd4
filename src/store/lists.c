/* A list's own record: its settings, and the figures that its editors keep. */
#include "store/lists.h"

#include "base/mem.h"
#include "base/random.h"
#include "store/internal.h"
#include "store/list_layout.h"

enum {
    MAX_RANKED_TAGS = 10000,
    DAY_MS = 24 * 3600 * 1000,
};

#define SELECT_LISTS \
    "SELECT id, name, created_ms, active, gone, identity, sites, public_tags, salt, version, buckets, bytes FROM " \
    "lists"

static void read_list(void *context, pf_cursor *row)
{
    pf_list_info *list = context;
    list->id = pf_cursor_number(row, 0);
    pf_str_copy(list->name, sizeof list->name, pf_cursor_bytes(row, 1));
    list->created_ms = pf_cursor_number(row, 2);
    list->active = (uint64_t)pf_cursor_number(row, 3);
    list->gone = (uint64_t)pf_cursor_number(row, 4);
    pf_str_copy(list->identity, sizeof list->identity, pf_cursor_bytes(row, 5));
    pf_str_copy(list->sites, sizeof list->sites, pf_cursor_bytes(row, 6));
    pf_str_copy(list->public_tags, sizeof list->public_tags, pf_cursor_bytes(row, 7));
    list->salt = (uint64_t)pf_cursor_number(row, 8);
    list->version = pf_cursor_number(row, 9);
    list->buckets = (uint64_t)pf_cursor_number(row, 10);
    list->bytes = (uint64_t)pf_cursor_number(row, 11);
}

pf_err pf_lists_not_found(const char *name, pf_why *why)
{
    return pf_fail(why, PF_ENOTFOUND, "there is no list \"%s\"; make it first, with PUT /v1/lists/%s", name, name);
}

static pf_err find(pf_store *store, const char *name, pf_list_info *list, pf_why *why, const char *sql,
                   const pf_value *args)
{
    list->id = 0;
    pf_db_ask(store->db, read_list, list, sql, args);
    pf_db_wait(store->db);
    return list->id || store->db->failed ? pf_db_status(store->db, why) : pf_lists_not_found(name, why);
}

pf_err pf_lists_get(pf_store *store, const char *name, pf_list_info *list, pf_why *why)
{
    return find(store, name, list, why, PF_SQL(SELECT_LISTS " WHERE name = $1", PF_TEXT(name)));
}

pf_err pf_lists_lock(pf_store *store, const char *name, pf_list_info *list, pf_why *why)
{
    return find(store, name, list, why, PF_SQL(SELECT_LISTS " WHERE name = $1{ FOR UPDATE}", PF_TEXT(name)));
}

pf_err pf_lists_make(pf_store *store, const char *name, const char *identity, pf_list_info *list, bool *made,
                     pf_why *why)
{
    uint64_t salt;
    pf_random_bytes(&salt, sizeof salt);
    pf_db_run(store->db,
              PF_SQL("INSERT INTO lists (name, identity, salt, created_ms, swept_ms) SELECT $1, $2, $3, $4, $4"
                     " WHERE NOT EXISTS (SELECT 1 FROM lists WHERE name = $1) ON CONFLICT (name) DO NOTHING",
                     PF_TEXT(name), PF_TEXT(identity), PF_INT(salt), PF_INT(pf_store_now(store))));
    pf_err err = pf_lists_lock(store, name, list, why);
    *made = err == PF_OK && list->salt == salt;
    return err;
}

pf_err pf_lists_save_settings(pf_store *store, const pf_list_info *list, pf_why *why)
{
    pf_db_run(store->db,
              PF_SQL("UPDATE lists SET identity = $2, sites = $3, public_tags = $4 WHERE id = $1", PF_INT(list->id),
                     PF_TEXT(list->identity), PF_TEXT(list->sites), PF_TEXT(list->public_tags)));
    return pf_db_status(store->db, why);
}

pf_err pf_lists_delete(pf_store *store, const pf_list_info *list, pf_why *why)
{
    pf_db_use_spare(store->db);
    pf_db_run(store->db, PF_SQL("DELETE FROM lists WHERE id = $1", PF_INT(list->id)));
    pf_db_run(store->db, PF_SQL("INSERT INTO list_trash VALUES ($1)", PF_INT(list->id)));
    return pf_db_status(store->db, why);
}

typedef struct {
    void (*visit)(void *context, const pf_list_info *list);
    void *context;
} visitor;

static void visit_list(void *context, pf_cursor *row)
{
    const visitor *self = context;
    pf_list_info list;
    read_list(&list, row);
    self->visit(self->context, &list);
}

pf_err pf_lists_each(pf_store *store, const char *after, size_t max,
                     void (*visit)(void *context, const pf_list_info *list), void *context, pf_why *why)
{
    visitor self = {visit, context};
    pf_db_ask(store->db, visit_list, &self,
              PF_SQL(SELECT_LISTS " WHERE name > $1 ORDER BY name LIMIT $2", PF_TEXT(after), PF_INT(max)));
    pf_db_wait(store->db);
    return pf_db_status(store->db, why);
}

static void on_tag(void *context, pf_cursor *row)
{
    pf_list_figures *figures = context;
    pf_str_copy(figures->tags[figures->tag_count].name, sizeof figures->tags->name, pf_cursor_bytes(row, 0));
    figures->tags[figures->tag_count++].count = (uint64_t)pf_cursor_number(row, 1);
}

static void on_day(void *context, pf_cursor *row)
{
    pf_list_figures *figures = context;
    size_t i = figures->day_count++;
    figures->days[i].start_ms = pf_cursor_number(row, 0) * DAY_MS;
    figures->days[i].added = (uint64_t)pf_cursor_number(row, 1);
    figures->days[i].removed = (uint64_t)pf_cursor_number(row, 2);
    figures->days[i].pruned = (uint64_t)pf_cursor_number(row, 3);
    figures->days[i].active = (uint64_t)pf_cursor_number(row, 4);
}

static void on_spared(void *context, pf_cursor *row)
{
    pf_list_figures *figures = context;
    pf_str_copy(figures->spared_origin, sizeof figures->spared_origin, pf_cursor_bytes(row, 0));
    figures->spared_ms = pf_cursor_number(row, 1);
}

_Static_assert(PF_TERM_TAG == 't' && PF_TERM_IDENTITY == 'i', "the statements below spell these out");

pf_err pf_lists_figures(pf_store *store, const pf_list_info *list, pf_list_figures *figures, pf_why *why)
{
    pf_db *db = store->db;
    figures->tag_count = figures->day_count = 0;
    figures->spared_ms = 0;
    pf_db_ask(
        db, on_tag, figures,
        PF_SQL("SELECT substr(name, 2), total FROM (SELECT name, total FROM list_counts WHERE list = $1"
               " AND name > 't' AND name < 'u' ORDER BY name LIMIT $2) AS tags ORDER BY total DESC, name LIMIT $3",
               PF_INT(list->id), PF_INT(MAX_RANKED_TAGS), PF_INT(PF_LIST_TOP_TAGS)));
    pf_db_ask(db, on_day, figures,
              PF_SQL("SELECT day, added, removed, pruned, active FROM list_days WHERE list = $1"
                     " ORDER BY day DESC LIMIT $2",
                     PF_INT(list->id), PF_INT(PF_LIST_DAYS)));
    pf_db_ask(db, on_spared, figures,
              PF_SQL("SELECT spared_origin, spared_ms FROM lists WHERE id = $1", PF_INT(list->id)));
    pf_db_wait(db);
    return pf_db_status(db, why);
}

static void on_identity(void *context, pf_cursor *row)
{
    pf_buf_add_str(context, pf_cursor_bytes(row, 0));
    pf_buf_add_char(context, '\0');
}

pf_err pf_lists_own_identities(pf_store *store, const pf_list_info *list, pf_buf *names, pf_why *why)
{
    /* A key is limited to far fewer than this, so these are enough to refuse it. */
    const int64_t max = 1000;
    pf_db_ask(store->db, on_identity, names,
              PF_SQL("SELECT substr(name, 2) FROM list_counts WHERE list = $1 AND name > 'i' AND name < 'j'"
                     " ORDER BY name LIMIT $2",
                     PF_INT(list->id), PF_INT(max)));
    pf_db_wait(store->db);
    return pf_db_status(store->db, why);
}
