#include "store/list_sweep.h"

#include "base/mem.h"
#include "store/internal.h"
#include "store/list_editor.h"
#include "store/list_layout.h"

enum {
    MAX_BUCKETS = 256,
    MAX_PAGES = 64,
    MAX_COUNTS = 4096,
    PASSES_PER_KEEP = 30, /* so one is kept a day longer, at most, than thirty days ask for */
};

pf_err pf_lists_empty_trash(pf_store *store, pf_upkeep_step *step, pf_why *why)
{
    pf_db *db = store->db;
    int64_t id = pf_db_number(db, PF_SQL("SELECT list FROM list_trash ORDER BY list LIMIT 1" PF_SKIP_LOCKED));
    step->worked = id != 0;
    if (id == 0) {
        return pf_db_status(db, why);
    }
    pf_db_use_spare(db);
    int64_t left[3];
    pf_db_ask_number(
        db, &left[0],
        PF_SQL("DELETE FROM list_buckets WHERE id" PF_AMONG(
                   "SELECT id FROM list_buckets WHERE id BETWEEN $1 AND $2 ORDER BY id LIMIT $3") " RETURNING 1",
               PF_INT(pf_bucket_id(id, 0)), PF_INT(pf_bucket_id(id, PF_BUCKETS - 1)), PF_INT(MAX_BUCKETS)));
    pf_db_ask_number(
        db, &left[1],
        PF_SQL("DELETE FROM list_index WHERE id" PF_AMONG(
                   "SELECT id FROM list_index WHERE id BETWEEN $1 AND $2 ORDER BY id LIMIT $3") " RETURNING 1",
               PF_INT(pf_page_id(id, 0)), PF_INT(pf_page_id(id, PF_PAGES - 1)), PF_INT(MAX_PAGES)));
    pf_db_ask_number(db, &left[2],
                     PF_SQL("DELETE FROM list_counts WHERE list = $1 AND name" PF_AMONG(
                                "SELECT name FROM list_counts WHERE list = $1 ORDER BY name LIMIT $2") " RETURNING 1",
                            PF_INT(id), PF_INT(MAX_COUNTS)));
    pf_db_wait(db);
    if (!left[0] && !left[1] && !left[2]) {
        pf_db_run(db, PF_SQL("DELETE FROM list_days WHERE list = $1", PF_INT(id)));
        pf_db_run(db, PF_SQL("DELETE FROM list_trash WHERE list = $1", PF_INT(id)));
    }
    return pf_db_status(db, why);
}

typedef struct {
    char name[PF_LIST_NAME_SIZE];
    pf_list_cursor cursor;
    pf_list_editor *editor;
    int64_t before_ms;
} pass;

static void on_due_list(void *context, pf_cursor *row)
{
    pass *self = context;
    pf_str_copy(self->name, sizeof self->name, pf_cursor_bytes(row, 0));
    self->cursor.bucket = (uint32_t)(pf_cursor_number(row, 1) & (PF_BUCKETS - 1));
}

static void erase_if_old(void *context, const pf_subscription *one)
{
    const pass *self = context;
    if (one->state_ms <= self->before_ms) {
        pf_list_editor_erase(self->editor, one->row.endpoint);
    }
}

pf_err pf_lists_expire_gone(pf_store *store, pf_upkeep_step *step, pf_why *why)
{
    pf_db *db = store->db;
    int64_t now_ms = pf_store_now(store);
    int64_t keep_ms = store->options.keep_gone_ms;
    pass self = {.before_ms = now_ms - keep_ms};
    if (keep_ms > 0) {
        pf_db_ask(db, on_due_list, &self,
                  PF_SQL("SELECT name, sweep_bucket FROM lists WHERE gone > 0 AND swept_ms < $1"
                         " ORDER BY swept_ms LIMIT 1" PF_SKIP_LOCKED,
                         PF_INT(now_ms - MAX(keep_ms / PASSES_PER_KEEP, 1000))));
        pf_db_wait(db);
    }
    step->worked = self.name[0] != '\0';
    if (!step->worked) {
        return pf_db_status(db, why);
    }
    pf_err err = pf_list_editor_open(store, self.name, &self.editor, why);
    if (err != PF_OK) {
        return err;
    }
    err = pf_list_editor_select(self.editor, &(pf_list_filter){.state = PF_ROW_GONE}, &self.cursor, erase_if_old, &self,
                                why);
    if (err == PF_OK && (err = pf_list_editor_save(self.editor, why)) == PF_OK) {
        pf_db_run(db, PF_SQL("UPDATE lists SET sweep_bucket = $2, swept_ms = CASE WHEN $2 = 0 THEN $3 ELSE swept_ms END"
                             " WHERE id = $1",
                             PF_INT(self.cursor.list_id), PF_INT(self.cursor.bucket % PF_BUCKETS), PF_INT(now_ms)));
        err = pf_db_status(db, why);
    }
    pf_list_editor_free(self.editor);
    return err;
}
