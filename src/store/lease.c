/* Leasing. One statement locks and reads the batches of all the requests; the leases go with the next round trip. */
#include <inttypes.h>

#include "base/log.h"
#include "store/flow.h"
#include "store/internal.h"
#include "store/membership.h"
#include "store/outcomes.h"
#include "store/results.h"

enum {
    DAMAGED_RETRY_MS = 60000
};

/* A request is its place, the job, the flow, how many earlier requests want that flow too, the lease if it has one, and
 * the limit in bytes. With "=" for BETWEEN, PostgreSQL could get the same order by reading the whole queue along its
 * primary key. */
#define PICKED \
    "(SELECT @1 AS place, @2 AS job, @7 AS max_bytes, CASE @5 WHEN 0 THEN (SELECT batch FROM queue " \
    "WHERE " PF_SQL_READY " AND flow BETWEEN @3 AND @3 ORDER BY flow, batch LIMIT 1 OFFSET @4" PF_SKIP_LOCKED ")" \
    " ELSE (SELECT batch FROM leases WHERE batch = @5 AND fence = @6) END AS batch{ FROM @* OFFSET 0})"

static const char select_batches[] =
    "SELECT " PF_JOB_COLUMNS ", " PF_BATCH_COLUMNS ","
    " {CASE WHEN sum(b.bytes) OVER (ORDER BY place) - b.bytes <= max_bytes THEN }" PF_BATCH_PACKED "{ END},"
    " place, p.batch, b.bytes, b.woken_ms < " PF_SQL_WAKE " FROM " PICKED " p"
    " LEFT JOIN batches b ON b.owner" PF_IS("p.job") " AND b.id = p.batch"
                                                     " LEFT JOIN jobs ON seq" PF_IS(
                                                         "p.job") " WHERE p.batch IS NOT NULL{ ORDER BY place}";

enum {
    PLACE = PF_JOB_COLUMN_COUNT + PF_BATCH_COLUMN_COUNT,
    BATCH,
    BYTES,
    WOKEN,
};

typedef struct {
    pf_store *store;
    pf_lease_request *requests;
    size_t count;
    size_t bytes, max_bytes;
    pf_db_set leases, damaged;
    pf_membership membership;
} leasing;

static bool is_same_flow(const pf_lease_request *a, const pf_lease_request *b)
{
    return a->job_seq == b->job_seq && strcmp(a->key->origin, b->key->origin) == 0 &&
           strcmp(a->key->identity, b->key->identity) == 0;
}

/* Two requests for a flow can meet at one batch, if another node lets go of an earlier one between them. */
static bool is_taken(const leasing *self, const pf_lease_request *request, int64_t batch_id)
{
    for (const pf_lease_request *earlier = self->requests; earlier < request; earlier++) {
        if (earlier->batch && earlier->batch_id == batch_id) {
            return true;
        }
    }
    return false;
}

/* What cannot be read is put aside for a while, so that it does not block what is behind it. */
static bool open_batch(leasing *self, pf_lease_request *request, const pf_cursor *row)
{
    int64_t id = pf_cursor_number(row, BATCH);
    if (request->job) {
        pf_record_read(self->store, row, request->job);
    }
    if (!request->job || !request->job->damaged) {
        pf_why why;
        if (pf_batch_at(row, PF_JOB_COLUMN_COUNT, &request->batch, &why) == PF_OK) {
            return true;
        }
        if (self->store->db->failed) {
            return false;
        }
        pf_log_repeated(PF_LOG_ERROR, "damaged batch", "cannot send batch %" PRId64 ": %s", id, why.text);
    }
    if (request->batch_id == 0) {
        request->skipped = true;
        pf_db_set_add(&self->damaged, PF_ARGS(PF_INT(id), PF_INT(pf_store_retry_now(self->store) + DAMAGED_RETRY_MS)));
    }
    return false;
}

static void grant(leasing *self, pf_lease_request *request, const pf_cursor *row)
{
    pf_store *store = self->store;
    bool is_new = request->batch_id == 0;
    if (pf_cursor_number(row, PF_JOB_STATE_COLUMN) != PF_JOB_RUNNING) {
        pf_changes_of(&store->changes, request->job_seq)->review |= is_new;
        return;
    }
    request->skipped = is_new && is_taken(self, request, pf_cursor_number(row, BATCH));
    if (request->skipped || !open_batch(self, request, row)) {
        return;
    }
    if (pf_cursor_number(row, WOKEN)) {
        pf_outcomes_replace_due_times(request->batch->outcomes, request->batch->count, 0);
    }
    pf_membership_add(&self->membership, request, pf_cursor_bytes(row, PF_JOB_SPEC_COLUMN));
    if (is_new) {
        request->batch_id = request->batch->id;
        request->fence = pf_store_token(store);
        pf_db_set_add(&self->leases, PF_ARGS(PF_INT(request->batch_id), PF_TEXT(request->batch->origin),
                                             PF_INT(store->session.node), PF_INT(request->fence)));
    }
}

static void on_batch(void *context, pf_cursor *row)
{
    leasing *self = context;
    size_t place = (size_t)pf_cursor_number(row, PLACE);
    grant(self, &self->requests[place], row);
    self->bytes += (size_t)pf_cursor_number(row, BYTES);
    row->enough = self->bytes > self->max_bytes;
    while (row->enough && ++place < self->count) {
        self->requests[place].skipped = true;
    }
}

static void ask_batches(leasing *self)
{
    pf_db_set wanted = {0};
    for (size_t i = 0; i < self->count; i++) {
        pf_lease_request *request = &self->requests[i];
        request->batch = NULL;
        request->skipped = false;
        size_t ahead = 0;
        for (size_t j = 0; j < i; j++) {
            ahead += self->requests[j].batch_id == 0 && is_same_flow(&self->requests[j], request);
        }
        char flow[PF_FLOW_SIZE];
        pf_flow_format(request->key->priority, request->key->origin, request->key->identity, request->job_seq, flow);
        pf_db_set_add(&wanted, PF_ARGS(PF_INT(i), PF_INT(request->job_seq), PF_TEXT(flow), PF_INT(ahead),
                                       PF_INT(request->batch_id), PF_INT(request->fence), PF_INT(self->max_bytes)));
    }
    pf_db_each(self->store->db, &wanted, on_batch, self, select_batches);
    pf_db_set_deinit(&wanted);
}

pf_err pf_store_lease(pf_store *store, pf_lease_request *requests, size_t count, size_t max_bytes, pf_why *why)
{
    pf_db *db = store->db;
    if (count == 0) {
        return pf_db_status(db, why);
    }
    pf_staging_write(store);
    pf_checkpoints_write(store);
    pf_session_keep(store, store->options.lease_timeout_ms / 2);

    leasing self = {store, requests, count, .max_bytes = MIN(max_bytes, INT64_MAX)};
    ask_batches(&self);
    pf_db_wait(db);
    pf_db_each(db, &self.leases, NULL, NULL,
               "INSERT INTO leases SELECT batch, job, flow, @2, @3, @4, expires_ms FROM {@*, }queue"
               " WHERE batch" PF_IS("@1"));
    pf_db_each(db, &self.leases, NULL, NULL, "DELETE FROM queue{ USING @*} WHERE batch" PF_IS("@1"));
    pf_db_each(db, &self.damaged, NULL, NULL, "UPDATE queue SET due_ms = @2{ FROM @*} WHERE batch" PF_IS("@1"));
    pf_db_set_deinit(&self.leases);
    pf_db_set_deinit(&self.damaged);
    pf_membership_check(&self.membership, store);

    for (size_t i = 0; db->failed && i < count; i++) {
        pf_batch_free(requests[i].batch);
        requests[i].batch = NULL;
    }
    return pf_db_status(db, why);
}
