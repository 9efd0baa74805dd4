/* A job that is `resolving` has a row in `resolutions`, with the cursor of its walk through the list. A step's rows and
 * the cursor after them are committed together, so each subscription is chosen once, whatever crashes. */
#include "store/audience.h"

#include "base/clock.h"
#include "base/mem.h"
#include "store/internal.h"
#include "store/list_layout.h"
#include "store/prune.h"

enum {
    FULL_WAIT_MS = 200,
    /* A job that waits is looked at now and then, so that its users are forgotten if it has been deleted. */
    DRAFT_WAIT_MS = 60 * 1000,
    SCHEDULED_WAIT_MS = 3600 * 1000,
};

/* The rows of one step, by origin and start. */
typedef struct {
    const char *identity; /* for rows without their own, if the list's is no longer the job's */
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

static void choose(void *context, const pf_subscription *one)
{
    chosen_rows *self = context;
    const pf_row *stored = &one->row;
    pf_row row = {
        .index = self->count++,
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
    pf_rows_add(rows_for(self, one->origin, row.tz), &row);
}

/* Uploads the next step's rows. */
static pf_err take_step(pf_store *store, const pf_job_spec *spec, pf_str users, int64_t started_ms,
                        const pf_list_info *list, pf_list_cursor *cursor, pf_upload *upload, pf_why *why)
{
    const pf_job_audience *audience = &spec->audience;
    pf_list_filter filter = {
        .users = audience->by_user ? users : (pf_str){0},
        .tags = audience->tags[0] ? pf_str_of(audience->tags) : (pf_str){0},
        .state = PF_ROW_ACTIVE,
    };
    int64_t within_ms;
    if (audience->seen_within[0] && pf_duration_parse(pf_str_of(audience->seen_within), &within_ms)) {
        filter.seen_since_ms = started_ms - within_ms;
    }
    chosen_rows chosen = {.identity = strcmp(list->identity, spec->identity) != 0 ? list->identity : NULL,
                          .local_ms = spec->local.time_ms};
    pf_err err = pf_lists_read(store, list, &filter, cursor, choose, &chosen, why);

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

pf_err pf_audience_create_job(pf_store *store, const pf_job_spec *spec, const pf_list_info *list,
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
        err = take_step(store, &bound, users, now_ms, list, &cursor, &upload, why);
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
        pf_db_run(store->db,
                  PF_SQL("INSERT INTO resolutions VALUES ($1, $2, $3, $4, $5)", PF_INT(job->seq),
                         PF_INT(due_ms_of(store, job)), PF_INT(cursor.list_id), PF_INT(cursor.bucket), PF_BLOB(users)));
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
    pf_buf users;
    int64_t due_ms; /* for the next step */
} resolution;

static void on_resolution(void *context, pf_cursor *row)
{
    resolution *self = context;
    self->seq = pf_cursor_number(row, 0);
    self->cursor.list_id = pf_cursor_number(row, 1);
    self->cursor.bucket = (uint32_t)(pf_cursor_number(row, 2) & (PF_BUCKETS - 1));
    pf_buf_add_str(&self->users, pf_cursor_bytes(row, 3));
}

/* Half of the backlog is left to other jobs, so that a large list cannot get an alert refused. */
static pf_err has_room(pf_store *store, const pf_job *job, bool *room, pf_why *why)
{
    uint64_t limit = store->options.max_backlog;
    pf_backlog backlog = {0};
    pf_err err =
        limit > 0 && pf_tally_count(&job->tally, PF_PENDING) > 0 ? pf_store_backlog(store, &backlog, why) : PF_OK;
    /* The backlog leaves out a job that is still scheduled. */
    backlog.rows += job->state == PF_JOB_SCHEDULED ? pf_tally_count(&job->tally, PF_PENDING) : 0;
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

static pf_err resolve_some(pf_store *store, resolution *self, pf_job *job, pf_why *why)
{
    pf_list_info list;
    pf_list_cursor cursor = self->cursor;
    pf_upload upload = {0};
    pf_err err = find_list(store, &job->spec, &list, why);
    if (err == PF_OK) {
        int64_t from_ms =
            job->spec.local.time_ms ? MAX(pf_job_spec_earliest_ms(&job->spec), job->created_ms) : job->started_ms;
        err = take_step(store, &job->spec, pf_buf_str(&self->users), from_ms, &list, &cursor, &upload, why);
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
    pf_staging_write(store); /* the bulk of it, before appending takes the cluster's locks */
    err = pf_store_job_append(store, job->seq, &upload, job, why);
    if (err != PF_OK && err != PF_ESTORE) {
        job->resolving = false;
        err = pf_store_upload_abandon(store, &upload, why);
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
    resolution self = {0};
    pf_db_ask(db, on_resolution, &self,
              PF_SQL("SELECT job, list, bucket, users FROM resolutions WHERE due_ms <= $1"
                     " ORDER BY due_ms LIMIT 1" PF_SKIP_LOCKED,
                     PF_INT(now_ms)));
    pf_db_ask_number(db, &next_ms, PF_SQL("SELECT min(due_ms) FROM resolutions WHERE due_ms > $1", PF_INT(now_ms)));
    pf_db_wait(db);

    step->worked = self.seq != 0;
    step->wait_ms = next_ms ? next_ms - now_ms : 0;
    pf_err err = step->worked ? advance(store, &self, why) : pf_db_status(db, why);
    pf_buf_deinit(&self.users);
    return err;
}
