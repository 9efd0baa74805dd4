#include "store/list_editor.h"

#include <assert.h>

#include "base/mem.h"
#include "store/internal.h"
#include "store/list_changes.h"

enum {
    BLOCK_BYTES = 64 * 1024
};

typedef struct block {
    struct block *next;
    size_t used, size;
    char bytes[];
} block;

typedef struct {
    pf_str endpoint;
    pf_str packed; /* absent once it is erased */
} member;

typedef struct {
    pf_bucket stored;
    bool loaded, changed, noticeable;
    pf_buf members;
} bucket;

struct pf_list_editor {
    pf_store *store;
    pf_list_info list;
    int64_t now_ms;
    block *blocks; /* every subscription that it has met, in each form */
    pf_map by_number;
    pf_buf buckets; /* pointers, in the order first met */
    pf_buf wanted;  /* numbers */
    pf_buf scratch;
    bool creates;
    int64_t growth;       /* in bytes */
    pf_buf last_endpoint; /* which spares hashing one again to put it, once it has been found */
    bucket *last_bucket;
    pf_list_changes changes;
};

pf_err pf_list_editor_open(pf_store *store, const char *name, pf_list_editor **opened, pf_why *why)
{
    pf_list_editor *editor = PF_NEW(pf_list_editor);
    pf_err err = pf_lists_lock(store, name, &editor->list, why);
    if (err != PF_OK) {
        free(editor);
        return err;
    }
    editor->store = store;
    editor->now_ms = pf_store_now(store);
    editor->changes = (pf_list_changes){.store = store, .list = &editor->list};
    *opened = editor;
    return PF_OK;
}

static size_t bucket_count(const pf_list_editor *editor)
{
    return editor->buckets.len / sizeof(bucket *);
}

static bucket *bucket_at(const pf_list_editor *editor, size_t i)
{
    return ((bucket **)(void *)editor->buckets.ptr)[i];
}

static size_t member_count(const bucket *one)
{
    return one->members.len / sizeof(member);
}

static member *member_at(const bucket *one, size_t i)
{
    return (member *)(void *)one->members.ptr + i;
}

void pf_list_editor_free(pf_list_editor *editor)
{
    for (size_t i = 0; i < bucket_count(editor); i++) {
        pf_buf_deinit(&bucket_at(editor, i)->members);
        free(bucket_at(editor, i));
    }
    for (block *next; editor->blocks; editor->blocks = next) {
        next = editor->blocks->next;
        free(editor->blocks);
    }
    pf_list_changes_deinit(&editor->changes);
    pf_map_deinit(&editor->by_number);
    pf_buf_deinit(&editor->buckets);
    pf_buf_deinit(&editor->wanted);
    pf_buf_deinit(&editor->scratch);
    pf_buf_deinit(&editor->last_endpoint);
    free(editor);
}

const pf_list_info *pf_list_editor_list(const pf_list_editor *editor)
{
    return &editor->list;
}

int64_t pf_list_editor_now(const pf_list_editor *editor)
{
    return editor->now_ms;
}

unsigned pf_list_editor_connection(const pf_list_editor *editor)
{
    return editor->store->db->connections;
}

void pf_list_editor_touch(pf_list_editor *editor)
{
    editor->changes.touched = true;
}

static pf_str keep(pf_list_editor *editor, pf_str bytes)
{
    block *last = editor->blocks;
    if (!last || last->size - last->used < bytes.len) {
        size_t size = MAX(bytes.len, BLOCK_BYTES);
        last = pf_realloc(NULL, 1, sizeof *last + size);
        *last = (block){.next = editor->blocks, .size = size};
        editor->blocks = last;
    }
    const char *copy = memcpy(last->bytes + last->used, bytes.ptr, bytes.len);
    last->used += bytes.len;
    return (pf_str){copy, bytes.len};
}

static bucket *find_bucket(const pf_list_editor *editor, uint32_t number)
{
    return pf_map_get(&editor->by_number, (pf_str){(const char *)&number, sizeof number});
}

static bucket *add_bucket(pf_list_editor *editor, uint32_t number)
{
    bucket *one = PF_NEW(bucket);
    one->stored.number = number;
    pf_map_put(&editor->by_number, (pf_str){(const char *)&one->stored.number, sizeof number}, one);
    pf_buf_add(&editor->buckets, (const void *)&one, sizeof(bucket *));
    return one;
}

void pf_list_editor_want(pf_list_editor *editor, pf_str endpoint)
{
    uint32_t number = pf_bucket_of(editor->list.salt, endpoint);
    if (!find_bucket(editor, number)) {
        add_bucket(editor, number);
        pf_buf_add(&editor->wanted, &number, sizeof number);
    }
}

/* One that is loaded already may have been changed since, and stays as it is. */
static void take_bucket(void *context, const pf_bucket *stored)
{
    pf_list_editor *editor = context;
    bucket *one = find_bucket(editor, stored->number);
    one = one ? one : add_bucket(editor, stored->number);
    if (one->loaded) {
        return;
    }
    one->loaded = true;
    one->stored.removed_version = stored->removed_version;
    one->stored.packed = keep(editor, stored->packed);
    pf_unpacker in = pf_bucket_open(one->stored.packed);
    for (pf_str packed; pf_bucket_next(&in, &packed);) {
        pf_buf_add(&one->members, &(member){pf_subscription_endpoint(packed), packed}, sizeof(member));
    }
}

pf_err pf_list_editor_load(pf_list_editor *editor, pf_why *why)
{
    const uint32_t *numbers = (const uint32_t *)(const void *)editor->wanted.ptr;
    size_t count = editor->wanted.len / sizeof *numbers;
    pf_buckets_read(editor->store, editor->list.id, numbers, count, take_bucket, editor);
    for (size_t i = 0; i < count; i++) {
        find_bucket(editor, numbers[i])->loaded = true;
    }
    editor->wanted.len = 0;
    return pf_db_status(editor->store->db, why);
}

typedef struct {
    pf_list_editor *editor;
    pf_buf numbers;
} selection;

static void select_bucket(void *context, const pf_bucket *stored)
{
    selection *self = context;
    take_bucket(self->editor, stored);
    pf_buf_add(&self->numbers, &stored->number, sizeof stored->number);
}

pf_err pf_list_editor_select(pf_list_editor *editor, const pf_list_filter *filter, pf_list_cursor *cursor,
                             void (*visit)(void *context, const pf_subscription *one), void *context, pf_why *why)
{
    selection self = {.editor = editor};
    pf_matcher matcher;
    pf_err err = pf_matcher_init(&matcher, filter, why);
    if (err == PF_OK) {
        err = pf_list_walk(editor->store, &editor->list, &matcher, cursor, select_bucket, &self, why);
    }
    for (size_t at = 0; err == PF_OK && at < self.numbers.len / sizeof(uint32_t); at++) {
        const bucket *one = find_bucket(editor, ((const uint32_t *)(const void *)self.numbers.ptr)[at]);
        for (size_t i = 0; i < member_count(one); i++) {
            pf_subscription subscription;
            if (pf_subscription_unpack(member_at(one, i)->packed, &subscription) &&
                pf_matcher_matches(&matcher, &subscription)) {
                visit(context, &subscription);
            }
        }
    }
    pf_matcher_deinit(&matcher);
    pf_buf_deinit(&self.numbers);
    return err;
}

static bucket *bucket_for(pf_list_editor *editor, pf_str endpoint)
{
    if (!editor->last_bucket || !pf_str_eq(endpoint, pf_buf_str(&editor->last_endpoint))) {
        editor->last_bucket = find_bucket(editor, pf_bucket_of(editor->list.salt, endpoint));
        editor->last_endpoint.len = 0;
        pf_buf_add_str(&editor->last_endpoint, endpoint);
    }
    assert(editor->last_bucket && editor->last_bucket->loaded);
    return editor->last_bucket;
}

static member *find_member(const bucket *one, pf_str endpoint)
{
    for (size_t i = 0; i < member_count(one); i++) {
        if (pf_str_eq(member_at(one, i)->endpoint, endpoint)) {
            return member_at(one, i);
        }
    }
    return NULL;
}

bool pf_list_editor_find(pf_list_editor *editor, pf_str endpoint, pf_subscription *found)
{
    const member *place = find_member(bucket_for(editor, endpoint), endpoint);
    return place && pf_subscription_unpack(place->packed, found);
}

/* `after` is NULL to erase. */
static void replace(pf_list_editor *editor, pf_str endpoint, const pf_subscription *after, bool pruning)
{
    bucket *one = bucket_for(editor, endpoint);
    member *place = find_member(one, endpoint);
    editor->scratch.len = 0;
    if (after) {
        pf_subscription_pack(after, &editor->scratch);
    }
    if (pf_str_eq(place ? place->packed : (pf_str){0}, pf_buf_str(&editor->scratch))) {
        return;
    }
    pf_subscription before;
    bool existed = place && pf_subscription_unpack(place->packed, &before);
    one->changed = true;
    editor->growth += (int64_t)editor->scratch.len - (int64_t)(place ? place->packed.len : 0);
    one->noticeable |= pf_list_changes_count(&editor->changes, existed ? &before : NULL, after, pruning);

    pf_str packed = after ? keep(editor, pf_buf_str(&editor->scratch)) : (pf_str){0};
    if (place) {
        place->packed = packed;
    } else {
        pf_buf_add(&one->members, &(member){pf_subscription_endpoint(packed), packed}, sizeof(member));
        editor->creates = true;
    }
}

void pf_list_editor_put(pf_list_editor *editor, const pf_subscription *subscription)
{
    replace(editor, subscription->row.endpoint, subscription, false);
}

void pf_list_editor_erase(pf_list_editor *editor, pf_str endpoint)
{
    replace(editor, endpoint, NULL, false);
}

void pf_list_editor_prune(pf_list_editor *editor, const pf_subscription *subscription)
{
    pf_subscription gone = *subscription;
    pf_subscription_set_state(&gone, PF_ROW_GONE, editor->now_ms);
    replace(editor, gone.row.endpoint, &gone, true);
}

static pf_str pack_bucket(const bucket *one, pf_buf *out)
{
    out->len = 0;
    for (size_t i = 0; i < member_count(one); i++) {
        if (member_at(one, i)->packed.ptr) {
            if (out->len == 0) {
                pf_buf_add_char(out, PF_BUCKET_FORMAT);
            }
            pf_pack_str(out, member_at(one, i)->packed);
        }
    }
    return pf_buf_str(out);
}

pf_err pf_list_editor_save(pf_list_editor *editor, pf_why *why)
{
    pf_db *db = editor->store->db;
    pf_list_changes *changes = &editor->changes;
    if (editor->growth < 0) {
        pf_db_use_spare(db);
    } else if (editor->creates && db->driver->has_room && !db->driver->has_room(db, 2 * (size_t)editor->growth)) {
        return pf_store_refuse(editor->store, PF_EFULL,
                               "the server's disk is too full for more subscriptions: delete old jobs, or make room",
                               why);
    }
    for (size_t i = 0; i < bucket_count(editor); i++) {
        const bucket *one = bucket_at(editor, i);
        if (one->changed) {
            pf_list_changes_add_bucket(changes, &one->stored, pack_bucket(one, &editor->scratch), one->noticeable);
        }
    }
    pf_list_changes_write(changes);
    return pf_db_status(db, why);
}
