#include "store/list_changes.h"

#include "base/mem.h"
#include "store/internal.h"

enum {
    /* PostgreSQL stores these while we pack the next, and takes them without asking its system for memory. */
    BUCKET_BYTES_AT_ONCE = 48 * 1024,
    DAY_MS = 24 * 3600 * 1000,
    COUNT_NAME_SIZE = 1 + MAX(PF_MAX_TAG_LEN + 1, PF_IDENTITY_SIZE),
};

typedef struct {
    int64_t difference;
    char name[];
} count;

void pf_list_changes_deinit(pf_list_changes *changes)
{
    size_t cursor = 0;
    for (count *one; (one = pf_map_next(&changes->counts, &cursor));) {
        free(one);
    }
    pf_map_deinit(&changes->counts);
    pf_db_set_deinit(&changes->new_buckets);
    pf_db_set_deinit(&changes->changed_buckets);
    pf_db_set_deinit(&changes->emptied_buckets);
    pf_index_changes_deinit(&changes->index);
    pf_buf_deinit(&changes->terms_before);
    pf_buf_deinit(&changes->terms_after);
}

static void count_name(pf_list_changes *changes, pf_term_kind kind, pf_str text, int sign)
{
    char name[COUNT_NAME_SIZE] = {(char)kind};
    pf_str_copy(name + 1, sizeof name - 1, text);
    pf_str key = pf_str_of(name);
    count *one = pf_map_get(&changes->counts, key);
    if (!one) {
        one = pf_alloc(1, sizeof *one + key.len + 1);
        memcpy(one->name, name, key.len);
        pf_map_put(&changes->counts, (pf_str){one->name, key.len}, one);
    }
    one->difference += sign;
}

/* Returns whether it is active. */
static bool count_subscription(pf_list_changes *changes, const pf_subscription *one, int sign)
{
    if (!one || one->row.state == PF_ROW_GONE) {
        changes->gone += one ? sign : 0;
        return false;
    }
    changes->active += sign;
    for (pf_str rest = one->row.tags, name; pf_tags_next(&rest, &name);) {
        count_name(changes, PF_TERM_TAG, name, sign);
    }
    if (one->row.identity.len > 0) {
        count_name(changes, PF_TERM_IDENTITY, one->row.identity, sign);
    }
    return true;
}

bool pf_list_changes_count(pf_list_changes *changes, const pf_subscription *before, const pf_subscription *after,
                           bool pruning)
{
    bool was_active = count_subscription(changes, before, -1);
    bool is_active = count_subscription(changes, after, 1);
    changes->added += is_active && !was_active;
    *(pruning ? &changes->pruned : &changes->removed) += was_active && !is_active;

    bool noticeable = was_active && (!is_active || !pf_str_eq(before->row.user, after->row.user) ||
                                     !pf_str_eq(before->row.tags, after->row.tags));
    changes->noticeable |= noticeable;
    return noticeable;
}

static void list_terms(const pf_list_info *list, pf_str packed, pf_buf *terms)
{
    terms->len = 0;
    pf_unpacker in = pf_bucket_open(packed);
    for (pf_subscription one; pf_bucket_next_subscription(&in, &one);) {
        if (one.row.user.ptr) {
            pf_terms_add(terms, list, PF_TERM_USER, one.row.user);
        }
        for (pf_str rest = one.row.tags, name; pf_tags_next(&rest, &name);) {
            pf_terms_add(terms, list, PF_TERM_TAG, name);
        }
        if (one.row.state == PF_ROW_GONE) {
            pf_terms_add(terms, list, PF_TERM_GONE, PF_STR(""));
        }
    }
}

static void write_buckets(pf_list_changes *changes)
{
    pf_db *db = changes->store->db;
    pf_db_each(db, &changes->emptied_buckets, NULL, NULL, "DELETE FROM list_buckets{ USING @*} WHERE id" PF_IS("@1"));
    pf_db_each(db, &changes->changed_buckets, NULL, NULL,
               "UPDATE list_buckets SET removed_version = @2, packed = @3{ FROM @*} WHERE id" PF_IS("@1"));
    pf_db_each(db, &changes->new_buckets, NULL, NULL, "INSERT INTO list_buckets SELECT @1, @2, @3{ FROM @*}");
    pf_db_set_deinit(&changes->emptied_buckets);
    pf_db_set_deinit(&changes->changed_buckets);
    pf_db_set_deinit(&changes->new_buckets);
}

void pf_list_changes_add_bucket(pf_list_changes *changes, const pf_bucket *before, pf_str after, bool noticeable)
{
    bool existed = before->packed.len > 0;
    int64_t id = pf_bucket_id(changes->list->id, before->number);
    /* A new bucket may stand where one was emptied. */
    int64_t removed_version = noticeable || !existed ? changes->list->version + 1 : before->removed_version;

    if (after.len > 0) {
        pf_db_set_add(existed ? &changes->changed_buckets : &changes->new_buckets,
                      PF_ARGS(PF_INT(id), PF_INT(removed_version), PF_BLOB(after)));
    } else if (existed) {
        pf_db_set_add(&changes->emptied_buckets, PF_ARGS(PF_INT(id)));
    }
    if (changes->new_buckets.bytes.len + changes->changed_buckets.bytes.len >= BUCKET_BYTES_AT_ONCE) {
        write_buckets(changes);
    }
    changes->touched = true;
    changes->buckets += (after.len > 0) - existed;
    changes->bytes += (int64_t)after.len - (int64_t)before->packed.len;
    list_terms(changes->list, before->packed, &changes->terms_before);
    list_terms(changes->list, after, &changes->terms_after);
    pf_index_changes_add(&changes->index, before->number, &changes->terms_before, &changes->terms_after);
}

static void write_counts(const pf_list_changes *changes, pf_db *db)
{
    pf_db_set changed = {0};
    pf_db_set fallen = {0};
    size_t cursor = 0;
    for (const count *one; (one = pf_map_next(&changes->counts, &cursor));) {
        if (one->difference != 0) {
            pf_db_set_add(&changed, PF_ARGS(PF_INT(changes->list->id), PF_TEXT(one->name), PF_INT(one->difference)));
        }
        if (one->difference < 0) {
            pf_db_set_add(&fallen, PF_ARGS(PF_INT(changes->list->id), PF_TEXT(one->name)));
        }
    }
    pf_db_each(db, &changed, NULL, NULL,
               "INSERT INTO list_counts SELECT @1, @2, @3{ FROM @*} WHERE true"
               " ON CONFLICT (list, name) DO UPDATE SET total = list_counts.total + excluded.total");
    pf_db_each(db, &fallen, NULL, NULL,
               "DELETE FROM list_counts{ USING @*} WHERE list" PF_IS("@1") " AND name" PF_IS("@2") " AND total <= 0");
    pf_db_set_deinit(&changed);
    pf_db_set_deinit(&fallen);
}

void pf_list_changes_write(pf_list_changes *changes)
{
    pf_store *store = changes->store;
    pf_db *db = store->db;
    const pf_list_info *list = changes->list;
    if (!changes->touched) {
        return;
    }
    write_buckets(changes);
    pf_index_changes_write(&changes->index, store, list->id);
    write_counts(changes, db);

    pf_db_run(db, PF_SQL("UPDATE lists SET version = version + 1, active = active + $2, gone = gone + $3,"
                         " buckets = buckets + $4, bytes = bytes + $5,"
                         " removed_version = CASE WHEN $6 = 1 THEN version + 1 ELSE removed_version END WHERE id = $1",
                         PF_INT(list->id), PF_INT(changes->active), PF_INT(changes->gone), PF_INT(changes->buckets),
                         PF_INT(changes->bytes), PF_INT(changes->noticeable)));
    if (changes->added + changes->removed + changes->pruned > 0) {
        pf_db_run(db, PF_SQL("INSERT INTO list_days VALUES ($1, $2, $3, $4, $5, $6) ON CONFLICT (list, day) DO UPDATE"
                             " SET added = list_days.added + $3, removed = list_days.removed + $4,"
                             " pruned = list_days.pruned + $5, active = $6",
                             PF_INT(list->id), PF_INT(pf_store_now(store) / DAY_MS), PF_INT(changes->added),
                             PF_INT(changes->removed), PF_INT(changes->pruned),
                             PF_INT((int64_t)list->active + changes->active)));
    }
}
