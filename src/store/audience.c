/* A job that is `resolving` has a row in `resolutions`, with the cursor of its walk through the list. A step's rows and
 * the cursor after them are committed together, so each subscription is chosen once, whatever crashes. */
#include "store/audience.h"

#include "base/clock.h"
#include "base/mem.h"
#include "store/internal.h"
#include "store/list_layout.h"
#include "store/prune.h"

enum {
    SENT_PER_LEAD_ROW = 4,
    LEAST_MEAN_BATCH_ROWS = 100,
    MAX_READS = 8, /* in one step */
    AHEAD_WAIT_MS = 20,
    FULL_WAIT_MS = 200,
    /* A job that waits is looked at now and then, so that its users are forgotten if it has been deleted. */
    DRAFT_WAIT_MS = 60 * 1000,
    SCHEDULED_WAIT_MS = 3600 * 1000,
};

/* What a job's record in `resolutions` has beside its spec. */
typedef struct {
    pf_str users;
    pf_str identities; /* that it may use; empty for any */
    int64_t started_ms;
} terms;

/* The rows of one step, by origin and start. */
typedef struct {
    const char *identity; /* for rows without their own, if the list's is no longer the job's */
    pf_str allowed;       /* identities, as in `terms` */
    int64_t local_ms;     /* the job's `send_at_local`, or 0 */
    pf_map open;
    pf_buf all; /* pointers */
    uint64_t count;
} chosen_rows;

static pf_rows *rows_for(chosen_rows *self, pf_str origin, pf_str zone)
{
    char room[PF_ROWS_KEY_SIZE];
    int64_t start_ms = self->local_ms ? pf_zone_instant(zone, self->local_ms) : 0;
    pf_rows *rows = pf_map_get(&self->open, pf_rows_make_key(origin, start_ms, room));
    if (!rows || pf_rows_full(rows)) {
        rows = pf_rows_new_for(origin, start_ms);
        pf_map_put(&self->open, pf_rows_key(rows), rows);
        pf_buf_add(&self->all, (const void *)&rows, sizeof(pf_rows *));
    }
    return rows;
}

static bool is_allowed(pf_str allowed, pf_str identity)
{
    for (pf_str rest = allowed; rest.len > 0;) {
        if (pf_str_eq(pf_str_cut(&rest, '\0'), identity)) {
            return true;
        }
    }
    return allowed.len == 0;
}

static void choose(void *context, const pf_subscription *one)
{
    chosen_rows *self = context;
    const pf_row *stored = &one->row;
    pf_row row = {
        .index = self->count,
        .id = stored->id,
        .endpoint = stored->endpoint,
        .p256dh = stored->p256dh,
        .auth = stored->auth,
        .encoding = stored->encoding,
        .identity = stored->identity.ptr ? stored->identity : pf_str_of(self->identity),
        .lang = stored->lang,
        .tz = stored->tz,
        .user = stored->user,
    };
    if (!row.identity.ptr || is_allowed(self->allowed, row.identity)) {
        pf_rows_add(rows_for(self, one->origin, row.tz), &row);
        self->count++;
    }
}

/* Many time zones cut one read into tiny batches. A longer step is the lesser cost. */
static bool is_in_crumbs(const chosen_rows *self)
{
    return self->local_ms && self->count < LEAST_MEAN_BATCH_ROWS * (self->all.len / sizeof(pf_rows *));
}

/* Uploads the next step's rows. */
static pf_err take_step(pf_store *store, const pf_job_spec *spec, terms given, const pf_list_info *list,
                        pf_list_cursor *cursor, pf_upload *upload, pf_why *why)
{
    const pf_job_audience *audience = &spec->audience;
    pf_list_filter filter = {
        .users = audience->by_user ? given.users : (pf_str){0},
        .tags = audience->tags[0] ? pf_str_of(audience->tags) : (pf_str){0},
        .state = PF_ROW_ACTIVE,
    };
    int64_t within_ms;
    if (audience->seen_within[0] && pf_duration_parse(pf_str_of(audience->seen_within), &within_ms)) {
        filter.seen_since_ms = given.started_ms - within_ms;
    }
    chosen_rows chosen = {.identity = strcmp(list->identity, spec->identity) != 0 ? list->identity : NULL,
                          .allowed = given.identities,
                          .local_ms = spec->local.time_ms};
    pf_staging_start(store); /* the batches' ids then come with the walk's first round trip */
    pf_err err = pf_lists_read(store, list, &filter, cursor, choose, &chosen, why);
    for (unsigned reads = 1; err == PF_OK && !cursor->done && reads < MAX_READS && is_in_crumbs(&chosen); reads++) {
        err = pf_lists_read(store, list, &filter, cursor, choose, &chosen, why);
    }

    *upload = (pf_upload){.more = !cursor->done, .past_backlog = true};
    for (size_t i = 0; i < chosen.all.len / sizeof(pf_rows *); i++) {
        pf_rows *rows = ((pf_rows **)(void *)chosen.all.ptr)[i];
        err = err == PF_OK ? pf_store_upload_add(store, upload, rows, why) : err;
        pf_rows_free(rows);
    }
    pf_map_deinit(&chosen.open);
    pf_buf_deinit(&chosen.all);
    return err;
}

/* With `send_at_local`, the job is then still scheduled, until it turns out to have rows in a zone that is due. */
static bool may_choose(const pf_store *store, const pf_job *job)
{
    return job->state != PF_JOB_DRAFT && pf_job_spec_earliest_ms(&job->spec) <= pf_store_now(store);
}

static int64_t due_ms_of(const pf_store *store, const pf_job *job)
{
    int64_t now_ms = pf_store_now(store);
    if (job->state == PF_JOB_DRAFT) {
        return now_ms + DRAFT_WAIT_MS;
    }
    return may_choose(store, job) ? now_ms : MIN(pf_job_spec_earliest_ms(&job->spec), now_ms + SCHEDULED_WAIT_MS);
}

pf_err pf_audience_create_job(pf_store *store, const pf_job_spec *spec, const pf_list_info *list, pf_str identities,
                              pf_idempotency *idempotency, pf_job *job, pf_why *why)
{
    pf_job_spec bound = *spec;
    pf_str users = spec->audience.users ? pf_buf_str(spec->audience.users) : PF_STR("");
    bound.audience.users = NULL;
    bound.audience.list_id = list->id;
    bound.audience.list_version = list->version;

    int64_t now_ms = pf_store_now(store);
    pf_list_cursor cursor = {0};
    pf_upload upload = {.more = true};
    pf_err err = PF_OK;
    if (!spec->draft && pf_job_spec_earliest_ms(spec) <= now_ms) {
        err = take_step(store, &bound, (terms){users, identities, now_ms}, list, &cursor, &upload, why);
    }
    if (err == PF_OK) {
        err = pf_store_job_create(store, &bound, &upload, idempotency, job, why);
    }
    if (err != PF_OK) {
        return pf_store_upload_abandon(store, &upload, why) == PF_OK ? err : PF_ESTORE;
    }
    if (idempotency && idempotency->replayed) {
        return PF_OK;
    }
    pf_pruning_expect(store, job);
    if (job->resolving) {
        pf_db_run(store->db, PF_SQL("INSERT INTO resolutions VALUES ($1, $2, $3, $4, $5, $6)", PF_INT(job->seq),
                                    PF_INT(due_ms_of(store, job)), PF_INT(cursor.list_id), PF_INT(cursor.bucket),
                                    PF_BLOB(users), PF_BLOB(identities)));
    }
    return pf_db_status(store->db, why);
}

pf_err pf_audience_wake(pf_store *store, const pf_job *job, pf_why *why)
{
    const pf_value *args = PF_ARGS(PF_INT(job->seq), PF_INT(due_ms_of(store, job)));
    pf_db_run(store->db,
              "UPDATE resolutions SET due_ms = $2 WHERE job" PF_AMONG(
                  "SELECT job FROM resolutions WHERE job = $1" PF_SKIP_LOCKED),
              args);
    pf_db_run(
        store->db,
        "UPDATE prunings SET due_ms = $2 WHERE job" PF_AMONG("SELECT job FROM prunings WHERE job = $1" PF_SKIP_LOCKED),
        args);
    return pf_db_status(store->db, why);
}

typedef struct {
    int64_t seq;
    pf_list_cursor cursor;
    pf_buf users, identities;
    int64_t due_ms; /* for the next step */
    bool rests;
} resolution;

static void on_resolution(void *context, pf_cursor *row)
{
    resolution *self = context;
    self->seq = pf_cursor_number(row, 0);
    self->cursor.list_id = pf_cursor_number(row, 1);
    self->cursor.bucket = (uint32_t)(pf_cursor_number(row, 2) & (PF_BUCKETS - 1));
    pf_buf_add_str(&self->users, pf_cursor_bytes(row, 3));
    pf_buf_add_str(&self->identities, pf_cursor_bytes(row, 4));
}

/* Half of the backlog is left to other jobs, so that a large list cannot get an alert refused. */
static pf_err has_room(pf_store *store, const pf_job *job, bool *room, pf_why *why)
{
    uint64_t limit = store->options.max_backlog;
    pf_backlog backlog = {0};
    /* The store's total, which has drafts and scheduled jobs too, may have come with the transaction's start. */
    int64_t total = store->changes.backlog;
    *room = limit == 0 || pf_tally_count(&job->tally, PF_PENDING) == 0 || (total >= 0 && (uint64_t)total <= limit / 2);
    if (*room) {
        return PF_OK;
    }
    /* Rows that are not being sent make no room, so a job that is scheduled or paused reckons with all of them. */
    if (job->state != PF_JOB_RUNNING) {
        *room = (uint64_t)pf_db_number(store->db, PF_SQL("SELECT backlog FROM totals")) <= limit / 2;
        return pf_db_status(store->db, why);
    }
    pf_err err = pf_store_backlog(store, &backlog, why);
    *room = backlog.rows <= limit / 2;
    return err;
}

/* A list that was deleted and made again is the job's list still, unless it now belongs to another identity. */
static pf_err find_list(pf_store *store, const pf_job_spec *spec, pf_list_info *list, pf_why *why)
{
    pf_err err = pf_lists_get(store, spec->audience.list, list, why);
    if (err == PF_OK && list->id != spec->audience.list_id && strcmp(list->identity, spec->identity) != 0) {
        return pf_lists_not_found(list->name, why);
    }
    return err;
}

/* Such a job rests between steps, which leaves the store to alerts. It never stops for that, and the lead that it may
 * have grows with what it has sent: rows that wait for one origin, or for their time zone, must not hold back others.
 */
static bool is_far_ahead(const pf_job *job)
{
    uint64_t pending = pf_tally_count(&job->tally, PF_PENDING);
    return pending > PF_LEAD_ROWS + (job->total - pending) / SENT_PER_LEAD_ROW;
}

static pf_err resolve_some(pf_store *store, resolution *self, pf_job *job, pf_why *why)
{
    pf_list_info list;
    pf_list_cursor cursor = self->cursor;
    pf_upload upload = {0};
    pf_err err = find_list(store, &job->spec, &list, why);
    if (err == PF_OK) {
        int64_t from_ms =
            job->spec.local.time_ms ? MAX(pf_job_spec_earliest_ms(&job->spec), job->created_ms) : job->started_ms;
        terms given = {pf_buf_str(&self->users), pf_buf_str(&self->identities), from_ms};
        err = take_step(store, &job->spec, given, &list, &cursor, &upload, why);
    }
    if (err == PF_ESTORE) {
        return err;
    }
    if (upload.overflow) {
        self->due_ms += FULL_WAIT_MS;
        return PF_OK;
    }
    /* Without its list, the job ends with the rows that it has. */
    upload.more &= err == PF_OK;
    self->cursor = cursor;
    err = pf_store_job_append(store, job->seq, &upload, job, why);
    if (err != PF_OK && err != PF_ESTORE) {
        job->resolving = false;
        err = pf_store_upload_abandon(store, &upload, why);
    }
    self->rests = job->resolving && is_far_ahead(job);
    if (self->rests) {
        self->due_ms = pf_store_now(store) + AHEAD_WAIT_MS;
    }
    return err;
}

static pf_err advance(pf_store *store, resolution *self, pf_why *why)
{
    pf_job job;
    pf_err err = pf_store_job_by_seq(store, self->seq, &job, why);
    if (err == PF_OK && job.resolving) {
        bool room = false;
        self->due_ms = due_ms_of(store, &job);
        if (may_choose(store, &job)) {
            err = has_room(store, &job, &room, why);
            self->due_ms += room ? 0 : FULL_WAIT_MS;
        }
        err = err == PF_OK && room ? resolve_some(store, self, &job, why) : err;
    }
    if (err == PF_OK && job.resolving) {
        /* So the cluster's locks are not held through a flush. A crash may then undo the step, rows and cursor alike,
         * but not once any of them has been leased: that commit flushes this one. */
        pf_db_run(store->db, PF_SQL("{SET LOCAL synchronous_commit = off}"));
        pf_db_run(store->db,
                  PF_SQL("UPDATE resolutions SET due_ms = $2, list = $3, bucket = $4 WHERE job = $1", PF_INT(self->seq),
                         PF_INT(self->due_ms), PF_INT(self->cursor.list_id), PF_INT(self->cursor.bucket)));
    } else {
        pf_db_run(store->db, PF_SQL("DELETE FROM resolutions WHERE job = $1", PF_INT(self->seq)));
    }
    return pf_db_status(store->db, why);
}

pf_err pf_audiences_resolve(pf_store *store, pf_upkeep_step *step, pf_why *why)
{
    pf_db *db = store->db;
    int64_t now_ms = pf_store_now(store);
    int64_t next_ms;
    int64_t others_due;
    resolution self = {0};
    pf_db_ask(db, on_resolution, &self,
              PF_SQL("SELECT job, list, bucket, users, identities FROM resolutions WHERE due_ms <= $1"
                     " ORDER BY due_ms LIMIT 1" PF_SKIP_LOCKED,
                     PF_INT(now_ms)));
    pf_db_ask_number(db, &next_ms, PF_SQL("SELECT min(due_ms) FROM resolutions WHERE due_ms > $1", PF_INT(now_ms)));
    pf_db_ask_number(
        db, &others_due,
        PF_SQL("SELECT 1 FROM resolutions WHERE due_ms <= $1 ORDER BY due_ms LIMIT 1 OFFSET 1", PF_INT(now_ms)));
    pf_db_wait(db);

    pf_err err = self.seq ? advance(store, &self, why) : pf_db_status(db, why);
    step->worked = self.seq && (!self.rests || others_due);
    step->wait_ms = next_ms ? next_ms - now_ms : 0;
    if (self.rests && (step->wait_ms == 0 || step->wait_ms > AHEAD_WAIT_MS)) {
        step->wait_ms = AHEAD_WAIT_MS + 1; /* a timer may be a little early */
    }
    pf_buf_deinit(&self.users);
    pf_buf_deinit(&self.identities);
    return err;
}
