/* A step reads either the next buckets in order, or those that the index names for some terms. Which it does may change
 * from step to step, since both go in the order of buckets. */
#include "store/list_walk.h"

#include "base/log.h"
#include "base/mem.h"
#include "store/internal.h"
#include "store/list_index.h"

enum {
    DENSE_SHARE = 4 /* the index is no help with what is in more than one bucket out of this many */
};

pf_bucket pf_bucket_at(const pf_cursor *row)
{
    return (pf_bucket){(uint32_t)(pf_cursor_number(row, 0) % PF_BUCKETS), pf_cursor_number(row, 1),
                       pf_cursor_bytes(row, 2)};
}

pf_unpacker pf_bucket_open(pf_str packed)
{
    pf_unpacker in = {.rest = packed};
    if (packed.len > 0 && pf_unpack_byte(&in) != PF_BUCKET_FORMAT) {
        in.damaged = true;
    }
    return in;
}

static bool is_sound(bool sound)
{
    if (!sound) {
        pf_log_repeated(PF_LOG_ERROR, "damaged list", "a few of a list's subscriptions are damaged, and are left out");
    }
    return sound;
}

bool pf_bucket_next(pf_unpacker *in, pf_str *packed)
{
    if (pf_unpack_complete(in)) {
        return false;
    }
    *packed = pf_unpack_str(in, UINT32_MAX);
    return is_sound(!in->damaged);
}

bool pf_bucket_next_subscription(pf_unpacker *in, pf_subscription *subscription)
{
    for (pf_str packed; pf_bucket_next(in, &packed);) {
        if (is_sound(pf_subscription_unpack(packed, subscription))) {
            return true;
        }
    }
    return false;
}

pf_err pf_matcher_init(pf_matcher *matcher, const pf_list_filter *filter, pf_why *why)
{
    matcher->filter = filter;
    matcher->users = (pf_map){0};
    for (pf_str rest = filter->users; rest.len > 0;) {
        pf_map_put(&matcher->users, pf_str_cut(&rest, '\0'), matcher);
    }
    return filter->tags.ptr ? pf_tag_expr_parse(filter->tags, &matcher->tags, why) : PF_OK;
}

void pf_matcher_deinit(pf_matcher *matcher)
{
    pf_map_deinit(&matcher->users);
}

bool pf_matcher_matches(const pf_matcher *matcher, const pf_subscription *subscription)
{
    const pf_list_filter *filter = matcher->filter;
    const pf_row *row = &subscription->row;
    return (!filter->state || row->state == filter->state) && row->seen_ms >= filter->seen_since_ms &&
           (!filter->endpoint.ptr || pf_str_eq(row->endpoint, filter->endpoint)) &&
           (!filter->users.ptr || (row->user.ptr && pf_map_get(&matcher->users, row->user))) &&
           (!filter->tags.ptr || pf_tag_expr_matches(&matcher->tags, row->tags));
}

typedef struct {
    pf_on_bucket *visit;
    void *context;
    size_t count;
    uint32_t last;
} visitor;

static void on_bucket_row(void *context, pf_cursor *row)
{
    visitor *self = context;
    pf_bucket bucket = pf_bucket_at(row);
    self->count++;
    self->last = bucket.number;
    self->visit(self->context, &bucket);
}

void pf_buckets_read(pf_store *store, int64_t list_id, const uint32_t *numbers, size_t count, pf_on_bucket *visit,
                     void *context)
{
    visitor self = {visit, context, 0, 0};
    pf_db_set ids = {0};
    for (size_t i = 0; i < count; i++) {
        pf_db_set_add(&ids, PF_ARGS(PF_INT(pf_bucket_id(list_id, numbers[i]))));
    }
    pf_db_each(store->db, &ids, on_bucket_row, &self,
               "SELECT " PF_BUCKET_COLUMNS " FROM {@*, }list_buckets WHERE id" PF_IS("@1"));
    pf_db_wait(store->db);
    pf_db_set_deinit(&ids);
}

/* Each way to take a step returns the first bucket that it has not covered. */

static uint32_t step_in_order(pf_store *store, const pf_list_info *list, uint32_t from, pf_on_bucket *visit,
                              void *context)
{
    visitor self = {visit, context, 0, 0};
    size_t max = pf_buckets_per_step(list);
    pf_db_ask(store->db, on_bucket_row, &self,
              PF_SQL("SELECT " PF_BUCKET_COLUMNS " FROM list_buckets WHERE id BETWEEN $1 AND $2 ORDER BY id LIMIT $3",
                     PF_INT(pf_bucket_id(list->id, from)), PF_INT(pf_bucket_id(list->id, PF_BUCKETS - 1)),
                     PF_INT(max)));
    pf_db_wait(store->db);
    return self.count < max ? PF_BUCKETS : self.last + 1;
}

static uint32_t step_by_index(pf_store *store, const pf_list_info *list, pf_buf *terms, uint32_t from,
                              pf_on_bucket *visit, void *context)
{
    size_t count = pf_buckets_per_step(list);
    uint32_t *numbers = pf_realloc(NULL, count, sizeof *numbers);
    if (pf_index_find(store, list, terms, &from, numbers, &count)) {
        pf_buckets_read(store, list->id, numbers, count, visit, context);
    } else {
        from = step_in_order(store, list, from, visit, context);
    }
    free(numbers);
    return from;
}

static void on_tag_count(void *context, pf_cursor *row)
{
    ((uint64_t *)context)[pf_cursor_number(row, 0)] = (uint64_t)pf_cursor_number(row, 1);
}

/* How many active subscriptions have each of the names. */
static void count_tags(pf_store *store, const pf_list_info *list, const pf_tag_expr *expr, uint64_t *counts)
{
    pf_db_set names = {0};
    for (unsigned i = 0; i < expr->name_count; i++) {
        char name[1 + PF_MAX_TAG_LEN + 1] = {PF_TERM_TAG};
        pf_str_copy(name + 1, sizeof name - 1, expr->names[i]);
        pf_db_set_add(&names, PF_ARGS(PF_INT(i), PF_INT(list->id), PF_TEXT(name)));
    }
    pf_db_each(store->db, &names, on_tag_count, counts,
               "SELECT @1, (SELECT total FROM list_counts WHERE list = @2 AND name = @3){ FROM @*}");
    pf_db_wait(store->db);
    pf_db_set_deinit(&names);
}

static void choose_tags(pf_store *store, const pf_list_info *list, const pf_tag_expr *expr, pf_buf *terms)
{
    uint64_t counts[PF_MAX_TAG_EXPR_NAMES] = {0};
    uint64_t chosen;
    if (!pf_tag_expr_cover(expr, counts, &chosen)) {
        return;
    }
    count_tags(store, list, expr, counts);
    pf_tag_expr_cover(expr, counts, &chosen);
    uint64_t total = 0;
    for (unsigned i = 0; i < expr->name_count; i++) {
        if (chosen >> i & 1) {
            pf_terms_add(terms, list, PF_TERM_TAG, expr->names[i]);
            total += counts[i];
        }
    }
    terms->len = total > list->buckets / DENSE_SHARE ? 0 : terms->len;
}

/* Terms of which every match has one; or none, if reading everything is as quick. */
static void choose_terms(pf_store *store, const pf_list_info *list, const pf_matcher *matcher, pf_buf *terms)
{
    const pf_list_filter *filter = matcher->filter;
    if (list->buckets <= PF_SHARDS) {
        return;
    }
    if (filter->users.ptr && matcher->users.count <= list->buckets / DENSE_SHARE) {
        for (pf_str rest = filter->users; rest.len > 0;) {
            pf_terms_add(terms, list, PF_TERM_USER, pf_str_cut(&rest, '\0'));
        }
    } else if (filter->state == PF_ROW_GONE && list->gone <= list->buckets / DENSE_SHARE) {
        pf_terms_add(terms, list, PF_TERM_GONE, PF_STR(""));
    } else if (filter->tags.ptr) {
        choose_tags(store, list, &matcher->tags, terms);
    }
}

pf_err pf_list_walk(pf_store *store, const pf_list_info *list, const pf_matcher *matcher, pf_list_cursor *cursor,
                    pf_on_bucket *visit, void *context, pf_why *why)
{
    const pf_list_filter *filter = matcher->filter;
    if (cursor->list_id && cursor->list_id != list->id) {
        return pf_fail(why, PF_ENOTFOUND, "the list \"%s\" was deleted meanwhile", list->name);
    }
    uint32_t end = PF_BUCKETS;
    if (filter->endpoint.ptr) {
        uint32_t number = pf_bucket_of(list->salt, filter->endpoint);
        pf_buckets_read(store, list->id, &number, 1, visit, context);
    } else if (!filter->users.ptr || filter->users.len > 0) {
        pf_buf terms = {0};
        choose_terms(store, list, matcher, &terms);
        end = terms.len > 0 ? step_by_index(store, list, &terms, cursor->bucket, visit, context)
                            : step_in_order(store, list, cursor->bucket, visit, context);
        pf_buf_deinit(&terms);
    }
    *cursor = (pf_list_cursor){list->id, end, end == PF_BUCKETS};
    return pf_db_status(store->db, why);
}

typedef struct {
    pf_matcher matcher;
    void (*visit)(void *context, const pf_subscription *one);
    void *context;
} selection;

static void visit_matches(void *context, const pf_bucket *bucket)
{
    const selection *self = context;
    pf_unpacker in = pf_bucket_open(bucket->packed);
    for (pf_subscription one; pf_bucket_next_subscription(&in, &one);) {
        if (pf_matcher_matches(&self->matcher, &one)) {
            self->visit(self->context, &one);
        }
    }
}

pf_err pf_lists_read(pf_store *store, const pf_list_info *list, const pf_list_filter *filter, pf_list_cursor *cursor,
                     void (*visit)(void *context, const pf_subscription *one), void *context, pf_why *why)
{
    selection self = {.visit = visit, .context = context};
    pf_err err = pf_matcher_init(&self.matcher, filter, why);
    if (err == PF_OK) {
        err = pf_list_walk(store, list, &self.matcher, cursor, visit_matches, &self, why);
    }
    pf_matcher_deinit(&self.matcher);
    return err;
}

static void count_one(void *context, const pf_subscription *one)
{
    (void)one;
    ++*(uint64_t *)context;
}

pf_err pf_lists_count(pf_store *store, const pf_list_info *list, const pf_list_filter *filter, pf_list_cursor *cursor,
                      uint64_t *count, pf_why *why)
{
    bool by_labels = !filter->endpoint.ptr && !filter->users.ptr && !filter->seen_since_ms && !cursor->list_id;
    pf_tag_expr expr;
    if (by_labels && !filter->tags.ptr) {
        *count += (filter->state != PF_ROW_GONE ? list->active : 0) + (filter->state != PF_ROW_ACTIVE ? list->gone : 0);
    } else if (by_labels && filter->state == PF_ROW_ACTIVE && pf_tag_expr_parse(filter->tags, &expr, NULL) == PF_OK &&
               expr.name_count == 1) {
        uint64_t with = 0;
        count_tags(store, list, &expr, &with);
        with = MIN(with, list->active);
        *count += (pf_tag_expr_matches(&expr, expr.names[0]) ? with : 0) +
                  (pf_tag_expr_matches(&expr, PF_STR("")) ? list->active - with : 0);
    } else {
        return pf_lists_read(store, list, filter, cursor, count_one, count, why);
    }
    cursor->done = true;
    return pf_db_status(store->db, why);
}
