#include "store/membership.h"

#include "base/mem.h"
#include "store/internal.h"
#include "store/list_walk.h"
#include "store/spec.h"

typedef struct {
    uint32_t bucket;
    uint32_t row;
    bool stays;
} candidate;

typedef struct {
    const pf_lease_request *request;
    pf_job_audience audience;
    char identity[PF_IDENTITY_SIZE];

    int64_t list_id; /* 0 if the job's list is no more */
    uint64_t salt;
    int64_t since_version;
    bool doubtful;

    candidate *candidates; /* the pending rows, by bucket */
    size_t count;
} check;

void pf_membership_add(pf_membership *membership, const pf_lease_request *request, pf_str packed_spec)
{
    pf_job_spec spec;
    if (pf_spec_unpack(packed_spec, &spec) && spec.audience.list[0]) {
        check *one = PF_NEW(check);
        *one = (check){.request = request, .audience = spec.audience, .doubtful = true};
        memcpy(one->identity, spec.identity, sizeof one->identity);
        pf_buf_add(&membership->checks, (const void *)&one, sizeof(check *));
    }
}

static check *check_at(const pf_membership *membership, size_t i)
{
    return ((check **)(void *)membership->checks.ptr)[i];
}

/* A list that was made again under the job's name and identity stands in for it, but its versions say nothing. */
static void on_list(void *context, pf_cursor *row)
{
    check *self = check_at(context, (size_t)pf_cursor_number(row, 0));
    bool same = pf_cursor_number(row, 1) == self->audience.list_id;
    if (same || pf_str_is(pf_cursor_bytes(row, 4), self->identity)) {
        self->list_id = pf_cursor_number(row, 1);
        self->salt = (uint64_t)pf_cursor_number(row, 2);
        self->since_version = same ? self->audience.list_version : -1;
        self->doubtful = pf_cursor_number(row, 3) > self->since_version;
    }
}

static int compare_candidates(const void *a, const void *b)
{
    uint32_t first = ((const candidate *)a)->bucket;
    uint32_t second = ((const candidate *)b)->bucket;
    return (first > second) - (first < second);
}

static void find_candidates(check *self, size_t place, pf_db_set *buckets)
{
    const uint8_t *out = self->request->rows_out;
    self->candidates = pf_alloc(self->request->batch->count, sizeof *self->candidates);
    for (uint32_t i = 0; i < self->request->batch->count; i++) {
        if (self->request->batch->outcomes[i].status == PF_PENDING && !(out && out[i / 8] >> i % 8 & 1)) {
            pf_row row;
            pf_batch_row(self->request->batch, i, &row);
            self->candidates[self->count++] = (candidate){pf_bucket_of(self->salt, row.endpoint), i, false};
        }
    }
    qsort(self->candidates, self->count, sizeof *self->candidates, compare_candidates);
    for (size_t i = 0; self->list_id && i < self->count; i++) {
        if (i == 0 || self->candidates[i].bucket != self->candidates[i - 1].bucket) {
            pf_db_set_add(buckets, PF_ARGS(PF_INT(place), PF_INT(i),
                                           PF_INT(pf_bucket_id(self->list_id, self->candidates[i].bucket)),
                                           PF_INT(self->since_version)));
        }
    }
}

static bool still_belongs(const check *self, uint32_t i, pf_str bucket)
{
    const pf_job_audience *audience = &self->audience;
    pf_row row;
    pf_batch_row(self->request->batch, i, &row);
    pf_unpacker in = pf_bucket_open(bucket);
    for (pf_str packed; pf_bucket_next(&in, &packed);) {
        pf_subscription one;
        pf_tag_expr expr;
        if (pf_str_eq(pf_subscription_endpoint(packed), row.endpoint) && pf_subscription_unpack(packed, &one)) {
            return one.row.state == PF_ROW_ACTIVE && (!audience->by_user || pf_str_eq(one.row.user, row.user)) &&
                   (!audience->tags[0] || (pf_tag_expr_parse(pf_str_of(audience->tags), &expr, NULL) == PF_OK &&
                                           pf_tag_expr_matches(&expr, one.row.tags)));
        }
    }
    return false;
}

/* A bucket that nobody has left comes without its subscriptions, and one that is empty does not come. */
static void on_bucket(void *context, pf_cursor *row)
{
    check *self = check_at(context, (size_t)pf_cursor_number(row, 0));
    candidate *first = &self->candidates[pf_cursor_number(row, 1)];
    pf_str packed = pf_cursor_bytes(row, 2);
    for (candidate *one = first; one < self->candidates + self->count && one->bucket == first->bucket; one++) {
        one->stays = packed.len == 0 || still_belongs(self, one->row, packed);
    }
}

static void cancel_leavers(const check *self, pf_store *store)
{
    pf_row_result *results = pf_alloc(self->count, sizeof *results);
    size_t count = 0;
    for (size_t i = 0; i < self->count; i++) {
        uint32_t row = self->candidates[i].row;
        if (!self->candidates[i].stays) {
            results[count].row = row;
            results[count++].outcome = (pf_outcome){
                .status = PF_CANCELLED,
                .reason = PF_REASON_LEFT_AUDIENCE,
                .attempts = self->request->batch->outcomes[row].attempts,
            };
        }
    }
    pf_batch_finish_rows(store, self->request->job_seq, self->request->batch, results, count);
    free(results);
}

void pf_membership_check(pf_membership *membership, pf_store *store)
{
    pf_db *db = store->db;
    size_t count = membership->checks.len / sizeof(check *);
    pf_db_set wanted = {0};
    for (size_t i = 0; i < count; i++) {
        pf_db_set_add(&wanted, PF_ARGS(PF_INT(i), PF_TEXT(check_at(membership, i)->audience.list)));
    }
    pf_db_each(db, &wanted, on_list, membership,
               "SELECT @1, id, salt, removed_version, identity FROM {@*, }lists WHERE name" PF_IS("@2"));
    pf_db_wait(db);
    pf_db_set_deinit(&wanted);

    for (size_t i = 0; i < count; i++) {
        if (check_at(membership, i)->doubtful) {
            find_candidates(check_at(membership, i), i, &wanted);
        }
    }
    pf_db_each(db, &wanted, on_bucket, membership,
               "SELECT @1, @2, CASE WHEN removed_version > @4 THEN packed END FROM {@*, }list_buckets"
               " WHERE id" PF_IS("@3"));
    pf_db_wait(db);
    pf_db_set_deinit(&wanted);

    for (size_t i = 0; i < count; i++) {
        check *one = check_at(membership, i);
        if (one->doubtful && !db->failed) {
            cancel_leavers(one, store);
        }
        free(one->candidates);
        free(one);
    }
    pf_buf_deinit(&membership->checks);
}
