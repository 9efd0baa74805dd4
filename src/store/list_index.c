/* In memory, an entry is one number: its page, and below that the 32 bits that the page holds for it. A page, in the
 * terms of pack.h, is a byte for its format, and then each of these as its distance from the one before. */
#include "store/list_index.h"

#include "base/log.h"
#include "base/mem.h"
#include "store/internal.h"
#include "store/pack.h"

enum {
    PAGE_FORMAT = 1,
    PLACE_BITS = PF_BUCKET_BITS - PF_SHARD_BITS, /* of a bucket in its shard */
    HASH_BITS = 32 - PLACE_BITS,                 /* of a term in its page */
    TERM_BITS = PF_SLOT_BITS + HASH_BITS,

    FEW_TO_SORT = 96,
    STEP_BYTES = 2 * PF_LIST_STEP_BYTES, /* pages are only read */
    LEAST_PAGE_BYTES = 512,              /* what looking one up costs, as bytes read */
    BYTES_PER_SUBSCRIPTION = 4,
};

/* Terms and entries alike. */
typedef struct {
    uint64_t *at;
    size_t count;
} numbers;

static numbers numbers_in(const pf_buf *buf)
{
    return (numbers){(uint64_t *)(void *)buf->ptr, buf->len / sizeof(uint64_t)};
}

static void add_number(pf_buf *buf, uint64_t number)
{
    pf_buf_add(buf, &number, sizeof number);
}

static int compare_numbers(const void *a, const void *b)
{
    return (*(const uint64_t *)a > *(const uint64_t *)b) - (*(const uint64_t *)a < *(const uint64_t *)b);
}

static numbers sort_unique(pf_buf *buf)
{
    numbers all = numbers_in(buf);
    if (all.count > FEW_TO_SORT) {
        qsort(all.at, all.count, sizeof *all.at, compare_numbers);
    }
    size_t kept = 0;
    for (size_t i = 0; i < all.count; i++) {
        uint64_t number = all.at[i];
        size_t place = kept;
        while (place > 0 && all.at[place - 1] > number) {
            place--;
        }
        if (place == 0 || all.at[place - 1] != number) {
            memmove(&all.at[place + 1], &all.at[place], (kept++ - place) * sizeof number);
            all.at[place] = number;
        }
    }
    buf->len = kept * sizeof *all.at;
    return numbers_in(buf);
}

/* The first that is at least `least`, or the count. */
static size_t first_from(numbers sorted, uint64_t least)
{
    size_t low = 0;
    for (size_t high = sorted.count; low < high;) {
        size_t middle = low + (high - low) / 2;
        if (sorted.at[middle] < least) {
            low = middle + 1;
        } else {
            high = middle;
        }
    }
    return low;
}

void pf_terms_add(pf_buf *terms, const pf_list_info *list, pf_term_kind kind, pf_str text)
{
    add_number(terms, pf_siphash(list->salt, kind, text) >> (64 - TERM_BITS));
}

static uint64_t entry_of(uint64_t term, uint32_t bucket)
{
    return ((uint64_t)(bucket >> PLACE_BITS) << TERM_BITS | term) << PLACE_BITS | bucket % PF_SHARD_BUCKETS;
}

static uint32_t page_of(uint64_t entry)
{
    return (uint32_t)(entry >> 32);
}

typedef struct {
    pf_unpacker in;
    uint64_t entry;
} page_reader;

static page_reader open_page(uint32_t page, pf_str packed)
{
    page_reader reader = {{.rest = packed}, (uint64_t)page << 32};
    if (packed.len > 0 && pf_unpack_byte(&reader.in) != PAGE_FORMAT) {
        reader.in.damaged = true;
    }
    return reader;
}

static inline bool next_entry(page_reader *reader)
{
    if (reader->in.rest.len == 0) {
        return false;
    }
    reader->entry += pf_unpack_number(&reader->in, UINT32_MAX - (uint32_t)reader->entry);
    return !reader->in.damaged;
}

/* Changing. */

void pf_index_changes_deinit(pf_index_changes *changes)
{
    pf_buf_deinit(&changes->added);
    pf_buf_deinit(&changes->removed);
}

void pf_index_changes_add(pf_index_changes *changes, uint32_t bucket, pf_buf *terms_before, pf_buf *terms_after)
{
    numbers old = sort_unique(terms_before);
    numbers new = sort_unique(terms_after);
    for (size_t i = 0, j = 0; i < old.count || j < new.count;) {
        if (j == new.count || (i < old.count && old.at[i] < new.at[j])) {
            add_number(&changes->removed, entry_of(old.at[i++], bucket));
        } else if (i == old.count || new.at[j] < old.at[i]) {
            add_number(&changes->added, entry_of(new.at[j++], bucket));
        } else {
            i++;
            j++;
        }
    }
}

typedef struct {
    numbers added, removed;
    pf_buf packed;
    uint64_t last; /* of the entries in `packed` */
    pf_db_set changed, emptied;
} rewrite;

static void pack_entry(rewrite *self, uint64_t entry)
{
    pf_pack_number(&self->packed, entry - self->last);
    self->last = entry;
}

/* A page that does not exist yet comes empty. One that is damaged is left so, and is then never trusted. */
static void on_page_to_change(void *context, pf_cursor *row)
{
    rewrite *self = context;
    int64_t id = pf_cursor_number(row, 0);
    uint32_t page = (uint32_t)(id % PF_PAGES);
    page_reader old = open_page(page, pf_cursor_bytes(row, 1));
    size_t added = first_from(self->added, old.entry);
    size_t removed = first_from(self->removed, old.entry);

    self->last = old.entry;
    self->packed.len = 0;
    pf_buf_add_char(&self->packed, PAGE_FORMAT);
    while (next_entry(&old)) {
        for (; added < self->added.count && self->added.at[added] <= old.entry; added++) {
            if (self->added.at[added] < old.entry) {
                pack_entry(self, self->added.at[added]);
            }
        }
        while (removed < self->removed.count && self->removed.at[removed] < old.entry) {
            removed++;
        }
        if (removed == self->removed.count || self->removed.at[removed] != old.entry) {
            pack_entry(self, old.entry);
        }
    }
    for (; added < self->added.count && page_of(self->added.at[added]) == page; added++) {
        pack_entry(self, self->added.at[added]);
    }
    if (old.in.damaged) {
        return;
    }
    if (self->packed.len > 1) {
        pf_db_set_add(&self->changed, PF_ARGS(PF_INT(id), PF_BLOB(pf_buf_str(&self->packed))));
    } else {
        pf_db_set_add(&self->emptied, PF_ARGS(PF_INT(id)));
    }
}

void pf_index_changes_write(pf_index_changes *changes, pf_store *store, int64_t list_id)
{
    pf_db *db = store->db;
    rewrite self = {.added = sort_unique(&changes->added), .removed = sort_unique(&changes->removed)};
    pf_db_set ids = {0};
    for (size_t i = 0, j = 0; i < self.added.count || j < self.removed.count;) {
        uint32_t page = MIN(i < self.added.count ? page_of(self.added.at[i]) : PF_PAGES,
                            j < self.removed.count ? page_of(self.removed.at[j]) : PF_PAGES);
        pf_db_set_add(&ids, PF_ARGS(PF_INT(pf_page_id(list_id, page))));
        i = first_from(self.added, (uint64_t)(page + 1) << 32);
        j = first_from(self.removed, (uint64_t)(page + 1) << 32);
    }
    pf_db_each(db, &ids, on_page_to_change, &self,
               "SELECT @1, (SELECT packed FROM list_index WHERE id = @1){ FROM @*}");
    pf_db_wait(db);
    pf_db_each(db, &self.emptied, NULL, NULL, "DELETE FROM list_index{ USING @*} WHERE id" PF_IS("@1"));
    pf_db_each(db, &self.changed, NULL, NULL,
               "INSERT INTO list_index {SELECT @1, @2 FROM @*|VALUES (@1, @2)}"
               " ON CONFLICT (id) DO UPDATE SET packed = excluded.packed");
    pf_db_set_deinit(&ids);
    pf_db_set_deinit(&self.changed);
    pf_db_set_deinit(&self.emptied);
    pf_buf_deinit(&self.packed);
}

/* Finding. */

typedef struct {
    numbers terms;
    bool damaged;
    uint64_t found[PF_BUCKETS / 64]; /* a bit for each bucket */
} search;

static void on_page_to_search(void *context, pf_cursor *row)
{
    search *self = context;
    uint32_t page = (uint32_t)(pf_cursor_number(row, 0) % PF_PAGES);
    uint32_t first_bucket = page / PF_SLOTS * PF_SHARD_BUCKETS;
    page_reader reader = open_page(page, pf_cursor_bytes(row, 1));
    size_t i = first_from(self->terms, (uint64_t)(page % PF_SLOTS) << HASH_BITS);

    while (i < self->terms.count && next_entry(&reader)) {
        uint64_t term = (reader.entry >> PLACE_BITS) % (1U << TERM_BITS);
        while (i < self->terms.count && self->terms.at[i] < term) {
            i++;
        }
        if (i < self->terms.count && self->terms.at[i] == term) {
            uint32_t bucket = first_bucket + (uint32_t)(reader.entry % PF_SHARD_BUCKETS);
            self->found[bucket / 64] |= UINT64_C(1) << bucket % 64;
        }
    }
    self->damaged |= reader.in.damaged;
}

/* Chooses a step's worth of whole shards, and returns the first bucket after them. */
static uint32_t choose_pages(const pf_list_info *list, numbers terms, uint32_t from, pf_db_set *ids)
{
    size_t max = STEP_BYTES / (LEAST_PAGE_BYTES + (list->active + list->gone) * BYTES_PER_SUBSCRIPTION / PF_PAGES);
    uint32_t shard = from / PF_SHARD_BUCKETS;
    /* One term takes one step in a list of any size, so that an alert has its rows at once. */
    for (; shard < PF_SHARDS && ids->count < MAX(max, PF_SHARDS); shard++) {
        for (size_t i = 0; i < terms.count;) {
            uint32_t slot = (uint32_t)(terms.at[i] >> HASH_BITS);
            pf_db_set_add(ids, PF_ARGS(PF_INT(pf_page_id(list->id, shard * PF_SLOTS + slot))));
            i = first_from(terms, (uint64_t)(slot + 1) << HASH_BITS);
        }
    }
    return shard * PF_SHARD_BUCKETS;
}

bool pf_index_find(pf_store *store, const pf_list_info *list, pf_buf *terms, uint32_t *from, uint32_t *buckets,
                   size_t *count)
{
    search self = {.terms = sort_unique(terms)};
    pf_db_set ids = {0};
    uint32_t end = choose_pages(list, self.terms, *from, &ids);
    pf_db_each(store->db, &ids, on_page_to_search, &self,
               "SELECT id, packed FROM {@*, }list_index WHERE id" PF_IS("@1"));
    pf_db_wait(store->db);
    pf_db_set_deinit(&ids);
    if (self.damaged) {
        pf_log_repeated(PF_LOG_ERROR, "damaged list index",
                        "the index of the list \"%s\" is damaged, which makes some look-ups slow; export the list, "
                        "and import it into a new one",
                        list->name);
        return false;
    }
    size_t max = *count;
    uint32_t bucket = *from;
    for (*count = 0; bucket < end && *count < max;) {
        uint64_t rest = self.found[bucket / 64] >> bucket % 64;
        if (rest & 1) {
            buckets[(*count)++] = bucket;
        }
        bucket = rest > 1 ? bucket + 1 : (bucket | 63) + 1;
    }
    *from = bucket;
    return true;
}
